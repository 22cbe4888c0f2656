//! Days, weeks, months and years, whose lengths vary.

use chrono::{DateTime, Datelike, NaiveDate, NaiveTime, TimeDelta, TimeZone, Timelike};
use chrono_tz::Tz;
use serde::{Deserialize, Serialize};

use super::time::{DAY, END_OF_TIME, Micros};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Unit {
    Day,
    /// From Monday.
    Week,
    Month,
    Year,
}

impl Unit {
    pub const ALL: [Self; 4] = [Self::Day, Self::Week, Self::Month, Self::Year];

    /// As the policy file spells it.
    pub fn name(self) -> &'static str {
        ["day", "week", "month", "year"][self as usize]
    }

    /// Of the longest, without a change of the clocks.
    pub(super) fn length(self) -> Micros {
        [1, 7, 31, 366][self as usize] * DAY
    }

    pub(super) fn mean_length(self) -> Micros {
        const YEAR: Micros = DAY * 146_097 / 400;
        [DAY, 7 * DAY, YEAR / 12, YEAR][self as usize]
    }
}

/// Where in a year, a month and a day the periods start. A shorter month starts on its last day.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Anchor {
    pub month: u8,
    pub day: u8,
    /// Since midnight.
    pub second: u32,
}

impl Anchor {
    pub const fn on_day(day: u8) -> Self {
        Self { month: 1, day, second: 0 }
    }

    pub fn at(instant: Micros) -> Self {
        let time = DateTime::from_timestamp_micros(instant).unwrap_or_default();
        Self { month: time.month() as u8, day: time.day() as u8, second: time.num_seconds_from_midnight() }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Calendar {
    pub unit: Unit,
    pub anchor: Anchor,
    pub zone: Tz,
}

impl Calendar {
    pub const fn utc(unit: Unit) -> Self {
        Self { unit, anchor: Anchor::on_day(1), zone: Tz::UTC }
    }

    /// The start and end of the period that holds `at`.
    pub(super) fn around(self, at: Micros) -> (Micros, Micros) {
        let at = at.clamp(0, END_OF_TIME);
        let date = DateTime::from_timestamp_micros(at).unwrap_or_default().with_timezone(&self.zone).date_naive();
        let start = self.start(date, 0);
        if at < start {
            return (self.start(date, -1), start);
        }
        match self.start(date, 1) {
            // The clocks were put back across midnight.
            end if end <= at => (end, self.start(date, 2)),
            end => (start, end),
        }
    }

    /// Of the period that starts in the day, week, month or year which is `offset` after that of `date`.
    fn start(self, date: NaiveDate, offset: i32) -> Micros {
        let month = |months: i32| {
            let index = date.year() * 12 + date.month0() as i32 + months;
            let first = NaiveDate::from_ymd_opt(index / 12, index as u32 % 12 + 1, 1).unwrap_or(date);
            first.with_day(self.anchor.day.clamp(1, first.num_days_in_month()).into()).unwrap_or(first)
        };
        let first_day = match self.unit {
            Unit::Day => date + TimeDelta::days(offset.into()),
            Unit::Week => date + TimeDelta::days((7 * offset - date.weekday().num_days_from_monday() as i32).into()),
            Unit::Month => month(offset),
            Unit::Year => month(12 * offset + i32::from(self.anchor.month) - date.month() as i32),
        };
        let local = first_day.and_time(NaiveTime::MIN) + TimeDelta::seconds(self.anchor.second.into());
        // Where the clocks skip midnight, the day starts when they resume.
        let mut times = (0..=96).map(|quarter| local + TimeDelta::minutes(15 * quarter));
        let first = times.find_map(|time| self.zone.from_local_datetime(&time).earliest());
        first.map_or(local.and_utc().timestamp_micros(), |time| time.timestamp_micros())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(text: &str) -> Micros {
        let whole = format!("{text}{}Z", &"T00:00:00"[(text.len() - 10).min(9)..]);
        DateTime::parse_from_rfc3339(&whole).unwrap().timestamp_micros()
    }

    #[test]
    fn months_follow_the_calendar_and_clamp_the_day() {
        for (day, now, start, end) in [
            (1, "2026-12-31T23:59:59.999999", "2026-12-01", "2027-01-01"),
            (1, "2027-01-01T00:00:00", "2027-01-01", "2027-02-01"),
            (1, "2028-02-29T12:00:00", "2028-02-01", "2028-03-01"),
            (15, "2027-01-14T12:00:00", "2026-12-15", "2027-01-15"),
            (31, "2027-02-27T00:00:00", "2027-01-31", "2027-02-28"),
            (31, "2027-02-28T00:00:00", "2027-02-28", "2027-03-31"),
            (30, "2028-03-29T00:00:00", "2028-02-29", "2028-03-30"),
        ] {
            let calendar = Calendar { anchor: Anchor::on_day(day), ..Calendar::utc(Unit::Month) };
            assert_eq!(calendar.around(at(now)), (at(start), at(end)), "{now}");
        }
    }

    #[test]
    fn periods_start_at_the_zones_midnight() {
        for (unit, zone, now, start, end) in [
            (Unit::Day, Tz::America__Los_Angeles, "2027-03-14T12", "2027-03-14T08", "2027-03-15T07"),
            (Unit::Day, Tz::America__Los_Angeles, "2027-11-08T07:59", "2027-11-07T07", "2027-11-08T08"),
            // Havana skips midnight in March, and has it twice in November.
            (Unit::Day, Tz::America__Havana, "2025-03-09T12", "2025-03-09T05", "2025-03-10T04"),
            (Unit::Day, Tz::America__Havana, "2025-11-02T05:30", "2025-11-02T04", "2025-11-03T05"),
            (Unit::Week, Tz::UTC, "2027-01-03T23", "2026-12-28", "2027-01-04"),
            (Unit::Month, Tz::Asia__Tokyo, "2027-01-31T15", "2027-01-31T15", "2027-02-28T15"),
            (Unit::Year, Tz::Asia__Kolkata, "2027-06-01", "2026-12-31T18:30", "2027-12-31T18:30"),
        ] {
            assert_eq!(Calendar { zone, ..Calendar::utc(unit) }.around(at(now)), (at(start), at(end)), "{zone} {now}");
        }
    }

    #[test]
    fn periods_run_from_an_anchor() {
        let anchor = Anchor::at(at("2024-02-29T15:30:10"));
        for (unit, now, start, end) in [
            (Unit::Day, "2027-01-05T15:30:09", "2027-01-04T15:30:10", "2027-01-05T15:30:10"),
            (Unit::Month, "2027-02-28T15:30:10", "2027-02-28T15:30:10", "2027-03-29T15:30:10"),
            (Unit::Year, "2028-01-01", "2027-02-28T15:30:10", "2028-02-29T15:30:10"),
        ] {
            assert_eq!(Calendar { anchor, ..Calendar::utc(unit) }.around(at(now)), (at(start), at(end)), "{now}");
        }
    }
}

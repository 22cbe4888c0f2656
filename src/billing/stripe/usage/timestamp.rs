//! The time of a meter event, which decides the invoice that it is on.
//!
//! Stripe sums by whole minutes, and a period can start at any second. So no event gets a time in the minute that two
//! periods share.

use crate::limit::{Anchor, Calendar, Micros, Period, SECOND, Unit};

pub const MINUTE: Micros = 60 * SECOND;
/// Stripe's sums lag behind its events.
pub const SUMS_LAG: Micros = 5 * MINUTE;
pub const ROUND_INTERVAL: Micros = 20 * SECOND;

pub fn floor_minute(time: Micros) -> Micros {
    time - time.rem_euclid(MINUTE)
}

pub fn ceil_minute(time: Micros) -> Micros {
    floor_minute(time.saturating_add(MINUTE - 1))
}

fn month_around(anchor: Anchor, time: Micros) -> (Micros, Micros) {
    Period::Calendar(Calendar { anchor, ..Calendar::utc(Unit::Month) }).around(time)
}

/// The whole minutes of the month up to `period_end`, which may be that of a former anchor.
pub fn span(anchor: Anchor, period_end: Micros) -> (Micros, Micros) {
    let (start, end) = month_around(anchor, period_end - 1);
    let start = if end == period_end { start } else { month_around(Anchor::at(period_end), period_end - 1).0 };
    (ceil_minute(start), floor_minute(period_end))
}

/// As near to the previous round as the period allows, and before `cutoff` if the period began before that.
///
/// That round is when the use began. With `now`, a round between a cancellation and its webhook would miss the invoice.
pub fn stamp(anchor: Anchor, period_end: Micros, now: Micros, cutoff: Option<Micros>) -> Micros {
    let (first, end) = span(anchor, period_end);
    let end = cutoff.map(floor_minute).filter(|cutoff| *cutoff > first).map_or(end, |cutoff| cutoff.min(end));
    let time = now.min(end - SECOND).max(first);
    // A count that ran when the anchor changed reaches across the start of one of Stripe's periods.
    let (first_of_invoice, end_of_invoice) = span(anchor, month_around(anchor, time).1);
    time.min(now - ROUND_INTERVAL).min(end_of_invoice - SECOND).max(first_of_invoice.max(first))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::clock::parse_time;

    fn at(time: &str) -> Micros {
        parse_time(&format!("2027-{time}Z")).unwrap()
    }

    #[test]
    fn an_event_is_in_a_whole_minute_of_its_period() {
        let anchor = Anchor::at(at("01-31T09:30:20"));
        for (end, now, cutoff, expected) in [
            ("02-28T09:30:20", "02-10T00:00:07", None, "02-09T23:59:47"),
            ("02-28T09:30:20", "01-31T09:30:25", None, "01-31T09:31:00"),
            ("02-28T09:30:20", "02-28T09:30:21", None, "02-28T09:29:59"),
            ("02-28T09:30:20", "03-05T00:00:00", None, "02-28T09:29:59"),
            ("02-28T09:30:20", "02-10T00:00:07", Some("02-09T12:00:30"), "02-09T11:59:59"),
            ("02-28T09:30:20", "02-10T00:00:07", Some("01-09T12:00:30"), "02-09T23:59:47"),
            ("02-01T00:00:00", "01-31T09:30:25", None, "01-31T09:31:00"),
            ("02-01T00:00:00", "02-01T00:00:25", None, "01-31T23:59:59"),
        ] {
            assert_eq!(stamp(anchor, at(end), at(now), cutoff.map(at)), at(expected), "{end} {now}");
        }
    }
}

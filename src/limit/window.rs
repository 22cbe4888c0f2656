//! `fixed` and `rolling`: a count that starts again when its window ends.

use super::{
    Allowance, Carry, DAY, END_OF_TIME, HOUR, Kind, LARGEST_USED, Micros, Reading, Receipt, Rule, Wait, day_of,
};

/// A clock that is further than this before a month's start was wrong, and has not merely been adjusted.
const LARGEST_STEP_BACK: Micros = HOUR;
const LONGEST_MONTH: Micros = 31 * DAY;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Window {
    pub end: Micros,
    pub used: u64,
    /// Added to `max` until the window ends.
    pub granted: u64,
    /// Of a monthly window, since the Unix epoch. 0 where it is not known.
    pub first_day: u32,
    pub resets: u32,
    /// Only under a limit with `rollover`.
    pub carry: Option<Box<Carry>>,
}

impl Window {
    /// An unused one, for the period that holds `now`.
    pub fn open(rule: &Rule, now: Micros) -> Self {
        let (start, end) = match rule.kind {
            Kind::Rolling => (now, rule.period.after(now)),
            _ => rule.period.around(now),
        };
        Self { end, first_day: if rule.period.is_monthly() { day_of(start) } else { 0 }, ..Self::default() }
    }

    /// The window in force. Only its end is compared, so a clock that steps back stays in it.
    pub fn at(&self, rule: &Rule, now: Micros) -> Self {
        if now < self.end {
            return self.clone();
        }
        let next = Self::open(rule, now);
        let carry = self.carry.as_ref().and_then(|carry| carry.next(rule, (self.end, self.used), next.end));
        Self { carry: carry.map(Box::new), ..next }
    }

    /// Becomes the window in force, and notes the values that will decide what it carries over.
    #[inline]
    pub fn enter(&mut self, rule: &Rule, now: Micros) {
        if now >= self.end {
            *self = self.at(rule, now);
        }
        if rule.rollover.is_some() || self.carry.is_some() {
            self.carry.get_or_insert_default().allowance = Allowance::of(rule);
        }
    }

    /// What replaces this window when its anchor moves. `next` is the rule's present period.
    pub fn realigned(&self, next: Self, forgiven: u64) -> Self {
        let carry = self.carry.as_deref().map(|carry| Box::new(Carry { left_at: 0, ..*carry }));
        Self { used: next.used.max(self.used.saturating_sub(forgiven)), carry, ..next }
    }

    pub fn carried(&self) -> u64 {
        self.carry.as_ref().map_or(0, |carry| carry.units())
    }

    /// Whether a request at `now` belongs to this monthly window, and neither to a later nor to an earlier one.
    pub fn is_month_of(&self, now: Micros) -> bool {
        (self.month_start() - LARGEST_STEP_BACK..self.end).contains(&now)
    }

    /// For a charge at `now`.
    pub fn receipt(&self, rule: &Rule, now: Micros) -> Receipt {
        let day = if rule.period.is_monthly() { day_of(now.max(self.month_start())) } else { 0 };
        Receipt { until: self.end, day, resets: self.resets }
    }

    pub fn reset(&mut self) {
        self.used = 0;
        self.resets += 1;
    }

    /// One that carries over is needed however long its subject stays away.
    pub fn idle_at(&self) -> Micros {
        if self.carry.as_ref().is_some_and(|carry| carry.allowance.is_some()) { END_OF_TIME } else { self.end }
    }

    /// What it has left, also once it has ended.
    pub fn room(&self, rule: &Rule) -> u64 {
        self.reading(rule, None, 0).remaining.unwrap_or(u64::MAX)
    }

    /// Whether settling up goes to the present window. Once its window has ended, a quota of a day or more is
    /// left alone. A shorter limit takes the units now, or long requests would always escape it.
    pub fn settles_now(rule: &Rule, now: Micros, receipt: Receipt) -> bool {
        rule.period.length() < DAY && now >= receipt.until
    }

    pub(super) fn read(&self, rule: &Rule, now: Micros, amount: u64) -> Reading {
        if now < self.end {
            return self.reading(rule, Some(self.end), amount);
        }
        let window = self.at(rule, now);
        window.reading(rule, Some(if rule.kind == Kind::Rolling { now } else { window.end }), amount)
    }

    pub(super) fn spend(&mut self, rule: &Rule, now: Micros, amount: u64) -> Receipt {
        self.enter(rule, now);
        self.used = (self.used + amount).min(LARGEST_USED);
        self.receipt(rule, now)
    }

    pub(super) fn refund(&mut self, receipt: Receipt, amount: u64) {
        if self.holds(receipt) {
            self.used = self.used.saturating_sub(amount);
        } else if let Some(carry) = &mut self.carry {
            carry.correct(receipt.until, -(amount as i64));
        }
    }

    /// Adds to the charge of this receipt.
    pub(super) fn settle(&mut self, rule: &Rule, now: Micros, receipt: Receipt, amount: u64) {
        if Self::settles_now(rule, now, receipt) {
            self.spend(rule, now, amount);
        } else if self.holds(receipt) {
            self.used = (self.used + amount).min(LARGEST_USED);
        } else if let Some(carry) = &mut self.carry {
            carry.correct(receipt.until, amount as i64);
        }
    }

    fn reading(&self, rule: &Rule, reset_at: Option<Micros>, amount: u64) -> Reading {
        let added = self.granted + self.carried();
        let mut reading = Reading::new(rule, added, self.used, reset_at, amount, |_| Wait::Until(self.end));
        if self.end == END_OF_TIME {
            reading.reset_at = None;
            reading.wait = if reading.fits() { Wait::None } else { Wait::Forever };
        } else if reading.wait == Wait::Forever && self.fits_after_rollover(rule, amount) {
            reading.wait = Wait::Until(self.end);
        }
        reading
    }

    #[cold]
    fn fits_after_rollover(&self, rule: &Rule, amount: u64) -> bool {
        let rule = Rule { since: 0, ..*rule };
        self.carry.is_some() && amount <= self.at(&rule, self.end).room(&rule)
    }

    fn holds(&self, receipt: Receipt) -> bool {
        self.end == receipt.until && self.resets <= receipt.resets
    }

    fn month_start(&self) -> Micros {
        if self.first_day > 0 { Micros::from(self.first_day) * DAY } else { self.end - LONGEST_MONTH }
    }
}

//! Which decisions the batch script takes.

use crate::limit::{Kind, LARGEST_MAX, Rule};
use crate::store::redis::step::{Action, Step};
use crate::store::redis::step_call::has_calendar;

/// The script numbers everything with one byte. Redis serves nobody else during a call, and this many steps take it
/// under a millisecond.
pub(super) const MAX_STEPS_IN_CALL: usize = u8::MAX as usize;

/// Below this, the script's sums are exact in a double.
const LARGEST_MISSING: u128 = 4_000_000_000_000_000;

pub(super) fn is_usual(steps: &[Step]) -> bool {
    let is_repeated = |index: usize| steps[..index].iter().any(|earlier| earlier.key == steps[index].key);
    (1..=MAX_STEPS_IN_CALL).contains(&steps.len())
        && steps.iter().all(is_usual_step)
        && !(0..steps.len()).any(is_repeated)
}

/// The most that a counter may hold for the script to add `units` to it. `None` if even an unused one holds too much.
///
/// A window holds units, and a bucket the tokens that it misses times its period. Neither passes [`LARGEST_MAX`]
/// units, so that can stand for an unlimited `max`.
pub(super) fn ceiling(rule: &Rule, units: u64) -> Option<i64> {
    let scale = if rule.kind == Kind::Bucket { rule.period.length() as u128 } else { 1 };
    let largest = (u128::from(LARGEST_MAX) * scale).min(LARGEST_MISSING);
    largest.checked_sub(u128::from(units) * scale).map(|ceiling| ceiling as i64)
}

fn is_usual_step(Step { rule, action, amount, line, .. }: &Step) -> bool {
    let is_usual_kind = match rule.kind {
        Kind::Fixed => rule.rollover.is_none() && (line.is_none() || (has_calendar(rule) && rule.period.is_monthly())),
        Kind::Rolling => !has_calendar(rule) && line.is_none(),
        Kind::Bucket => {
            // Where it would often be handed back, asking first only costs a call.
            let likely_use = rule.capacity().unwrap_or(0).min(1_000_000);
            rule.max.units() != Some(0) && ceiling(rule, likely_use).is_some()
        }
        _ => false,
    };
    is_usual_kind
        && matches!(action, Action::Enforce | Action::Shadow | Action::Probe | Action::Peek)
        && ceiling(rule, *amount).is_some()
}

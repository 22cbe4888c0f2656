//! Encodes a call of `lua/batch.lua`.
//!
//! The keys are the counters, sorted by rule, and then the ledger of each that is billed. The arguments are a header
//! with the rules and charges, the groups as bytes, and today's field in each of those ledgers.

use super::contents::Contents;
use super::usual::ceiling;
use crate::limit::{DAY, END_OF_TIME, LARGEST_MAX, Micros};
use crate::store::billed_month;
use crate::store::redis::link::{Call, Script};
use crate::store::redis::packing::put_numbers;
use crate::store::redis::step::Step;
use crate::store::redis::step_call::has_calendar;
use crate::store::redis::{layout, ledger};

static BATCH: Script = Script::new(include_str!("../lua/batch.lua"));

/// What the script knows of a counter's rule. The tenants of one plan have the same, and it is sent once.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Terms {
    kind: u8,
    capacity: i64,
    rate: i64,
    length: Micros,
    /// The end of the calendar's period, or 0 without a calendar.
    end: Micros,
    first_day: i64,
    /// While the server's clock is in this span, it agrees with ours about the period and the day.
    span: (Micros, Micros),
    /// 0 unless it is billed.
    digest: i64,
}

impl Terms {
    fn of(Step { rule, line, .. }: &Step, now: Micros) -> Self {
        let [capacity, rate] = [rule.capacity(), rule.max.units()].map(|units| units.unwrap_or(LARGEST_MAX) as i64);
        let (kind, length) = (rule.kind as u8, rule.period.length());
        let terms = Self { kind, capacity, rate, length, end: 0, first_day: 0, span: (0, END_OF_TIME), digest: 0 };
        if !has_calendar(rule) {
            return terms;
        }
        let ((start, end), day) = (rule.period.around(now), now / DAY);
        Self {
            end,
            first_day: if rule.period.is_monthly() { start / DAY } else { 0 },
            span: (start.max(day * DAY), end.min((day + 1) * DAY)),
            digest: line.as_ref().map_or(0, |line| line.digest(rule)),
            ..terms
        }
    }
}

/// Also returns the indexes of the counters, in the order of the call's keys.
pub(super) fn encode(contents: &Contents, now: Micros, uses_server_clock: bool, grace: Micros) -> (Call, Vec<usize>) {
    let Contents { counters, charges, groups, .. } = contents;
    let terms: Vec<_> = counters.iter().map(|counter| Terms::of(counter.step, now)).collect();
    let mut order: Vec<_> = (0..counters.len()).collect();
    order.sort_by_key(|&index| &terms[index]);
    // Lua counts from 1.
    let mut numbers = vec![0; order.len()];
    order.iter().zip(1..=u8::MAX).for_each(|(&index, number)| numbers[index] = number);
    let rules = order.chunk_by(|&one, &other| terms[one] == terms[other]);

    let mut header = Vec::with_capacity(512);
    put_numbers(&mut header, &[if uses_server_clock { -1 } else { now }, grace]);
    header.extend([counters.len(), rules.clone().count(), charges.len()].map(|count| count as u8));
    for sharing in rules {
        let (first, last) = (sharing[0], sharing[sharing.len() - 1]);
        let Terms { kind, capacity, rate, length, end, first_day, span, digest } = terms[first];
        let most_asked = sharing.iter().map(|&index| counters[index].asked).max().unwrap_or(0);
        let ceiling = ceiling(&counters[first].step.rule, most_asked).unwrap_or(-1);
        header.extend([kind, numbers[first], numbers[last]]);
        put_numbers(&mut header, &[capacity, rate, length, ceiling, end, first_day, span.0, span.1, digest]);
    }
    charges.iter().for_each(|charge| put_numbers(&mut header, &[charge.needs() as i64, charge.takes() as i64]));

    let mut group_bytes = Vec::with_capacity(8 * groups.len());
    for group in groups {
        group_bytes.extend([group.count, group.steps.len() as u8]);
        group_bytes
            .extend(group.steps.iter().flat_map(|&(counter, charge)| [numbers[usize::from(counter)], charge + 1]));
    }

    let line_of = |&index: &usize| {
        let (step, Terms { end, digest, .. }) = (counters[index].step, &terms[index]);
        let line = step.line.as_ref().filter(|_| *digest > 0)?;
        let field = ledger::field(ledger::letter_of(line.billing), *end, (now / DAY) as u32, &line.counter);
        Some((layout::usage_beside(&step.key, billed_month(*end)), field))
    };
    let (ledgers, fields): (Vec<_>, Vec<_>) = order.iter().filter_map(line_of).unzip();
    let keys: Vec<_> = order.iter().map(|&index| &counters[index].step.key).chain(&ledgers).collect();
    (Call::script(&BATCH, &keys).arg(header).arg(group_bytes).arg(fields), order)
}

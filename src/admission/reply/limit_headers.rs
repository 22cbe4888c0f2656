//! The headers that describe limits.

use std::cell::Cell;

use super::headers::Headers;
use super::placeholders::Placeholders;
use crate::admission::charges::Charges;
use crate::limit::{Calendar, Kind, Micros, Period, Reading, SECOND, Unit, whole_seconds};
use crate::policy::HeaderLabel;

static RATE_LIMIT: HeaderLabel = HeaderLabel::new("ratelimit", "RateLimit");
static RATE_LIMIT_POLICY: HeaderLabel = HeaderLabel::new("ratelimit-policy", "RateLimit-Policy");

pub(super) fn add<'a>(values: Placeholders<'_, 'a>, headers: &mut Headers<'a>) {
    let (policy, charges, shown) = (&values.context.limiter.policy, values.charges, values.shown);
    for block in &policy.header_blocks {
        let in_block =
            |index: &usize| block.of.as_ref().is_none_or(|of| of.contains(&charges.charge(*index).meter.limit.id));
        // A link shows only in a block that names it.
        let link = || {
            let mut named = block.of.iter().flatten().filter_map(|limit| charges.index_of(*limit));
            named.find(|index| charges.is_enforced_link(*index))
        };
        if let Some(tightest) = shown.iter().copied().find(in_block).or_else(link) {
            headers.add_templates(&block.set, &Placeholders { charge: Some(tightest), ..values });
        }
    }
    if policy.standard_headers && !shown.is_empty() {
        headers.add_with(&RATE_LIMIT, |out| write_list(charges, shown, out, write_state));
        headers.add_with(&RATE_LIMIT_POLICY, |out| write_list(charges, shown, out, write_policy));
    }
}

/// An RFC 9651 list of strings with parameters. It has no way to say "unlimited".
fn write_list(
    charges: &Charges,
    shown: &[usize],
    out: &mut Vec<u8>,
    parameters: impl Fn(&Charges, usize, &Reading, &mut Vec<u8>),
) {
    let limited =
        shown.iter().filter_map(|&index| Some((index, charges.available(index).and(charges.reading(index))?)));
    for (position, (index, reading)) in limited.enumerate() {
        out.extend_from_slice(if position == 0 { b"\"" } else { b", \"" });
        let mut name = charges.charge(index).meter.limit.public_name().as_bytes();
        while let Some(special) = name.iter().position(|byte| matches!(byte, b'"' | b'\\')) {
            out.extend_from_slice(&name[..special]);
            out.extend_from_slice(&[b'\\', name[special]]);
            name = &name[special + 1..];
        }
        out.extend_from_slice(name);
        out.push(b'"');
        parameters(charges, index, reading, out);
    }
}

fn write_state(charges: &Charges, index: usize, reading: &Reading, out: &mut Vec<u8>) {
    write_parameter(";r=", charges.available(index), out);
    // Clients sleep for `t` after a refusal, so there it must agree with Retry-After.
    let until_reset = reading.reset_at.map(|reset_at| whole_seconds(reset_at - charges.read_at()));
    write_parameter(";t=", if charges.refuses(index) { charges.seconds_to_wait(index) } else { until_reset }, out);
}

fn write_policy(charges: &Charges, index: usize, _: &Reading, out: &mut Vec<u8>) {
    let rule = &charges.charge(index).meter.rule;
    write_parameter(";q=", charges.along_chain(index, |link| link.max), out);
    let window = match rule.period {
        _ if rule.kind.counts_slots() => None,
        Period::Endless => None,
        Period::Calendar(calendar) => Some(length_at(calendar, charges.read_at())),
        period => Some(period.length()),
    };
    write_parameter(";w=", window.filter(|length| length % SECOND == 0).map(whole_seconds), out);
    if rule.kind == Kind::Concurrent {
        out.extend_from_slice(b";qu=\"concurrent-requests\"");
    }
}

/// Finding a period takes a thousand instructions, and most requests ask for the same one as the last.
fn length_at(calendar: Calendar, at: Micros) -> Micros {
    thread_local! {
        static LAST: Cell<(Calendar, Micros, Micros)> = const { Cell::new((Calendar::utc(Unit::Month), 0, 0)) };
    }
    let (known, start, end) = LAST.get();
    if known == calendar && (start..end).contains(&at) {
        return end - start;
    }
    let (start, end) = Period::Calendar(calendar).around(at);
    LAST.set((calendar, start, end));
    end - start
}

#[inline(always)]
fn write_parameter(prefix: &str, value: Option<u64>, out: &mut Vec<u8>) {
    if let Some(value) = value {
        out.extend_from_slice(prefix.as_bytes());
        out.extend_from_slice(itoa::Buffer::new().format(value).as_bytes());
    }
}

//! What each placeholder stands for.

use std::cmp::Reverse;

use smallvec::SmallVec;

use crate::admission::account::Account;
use crate::admission::charges::Charges;
use crate::admission::context::Context;
use crate::clock::iso_seconds;
use crate::limit::whole_seconds;
use crate::policy::{Field, Value, Values};
use crate::store::{Charge, Entry, Mode};

#[derive(Clone, Copy)]
pub(super) struct Placeholders<'p, 'a> {
    pub context: &'p Context<'a>,
    pub account: &'p Account<'a>,
    pub charges: &'p Charges<'a>,
    /// As [`shown`] gives them.
    pub shown: &'p [usize],
    /// The index of the charge whose limit is described.
    pub charge: Option<usize>,
    pub reason: &'p str,
    pub retry_after: Option<u64>,
}

/// The indexes of the charges that a client is told of, tightest first.
pub(super) fn shown(charges: &Charges) -> SmallVec<[usize; 4]> {
    let rank = |(index, (Charge { meter, amount, mode }, entry)): (usize, (&Charge, &Entry))| {
        let room = match if meter.limit.then.is_empty() { entry.reading.remaining } else { charges.available(index) } {
            _ if charges.refuses(index) => (0, 0),
            _ if *mode != Mode::Enforce => return None,
            Some(remaining) if *amount > 0 => (1, remaining / amount),
            // A limit that this request does not spend has room for any number of them.
            Some(remaining) => (2, remaining),
            None => (3, 0),
        };
        Some((Reverse(charges.wait(index)), room, meter.limit.id, index))
    };
    let mut ranked: SmallVec<[_; 4]> = charges.iter().enumerate().filter_map(rank).collect();
    ranked.sort_unstable();
    ranked.iter().map(|(.., index)| *index).collect()
}

fn text(text: &str) -> Value<'_> {
    Value::Text(text.into())
}

fn units(units: Option<u64>) -> Value<'static> {
    units.map_or(Value::Unlimited, Value::Number)
}

impl Placeholders<'_, '_> {
    fn value(&self, field: &Field) -> Option<Value<'_>> {
        let Self { context, account, charges, .. } = *self;
        let limit = || Some(charges.charge(self.charge?).meter.limit);
        let reading = || charges.reading(self.charge?);
        Some(match field {
            Field::Limit => text(&limit()?.name),
            Field::Label => text(&limit()?.label),
            Field::Max => units(reading()?.max),
            Field::Used => Value::Number(reading()?.used),
            Field::Remaining => units(reading()?.remaining),
            Field::Available => reading().and(self.charge).map(|it| units(charges.available(it)))?,
            Field::AvailableMax => {
                reading().and(self.charge).map(|it| units(charges.along_chain(it, |link| link.max)))?
            }
            Field::Debt => Value::Number(reading()?.debt()),
            Field::ResetIn => Value::Number(whole_seconds(reading()?.reset_at? - charges.read_at())),
            Field::ResetUnix => Value::Number(whole_seconds(reading()?.reset_at?)),
            Field::ResetIso => Value::Text(iso_seconds(reading()?.reset_at?).into()),
            Field::RetryAfter => Value::Number(self.retry_after?),
            Field::Status => text(reading()?.status()),
            Field::Route => text(&context.matched.pattern?.1.text),
            Field::Method => text(context.request.method.as_str()),
            Field::Path => text(context.request.path),
            Field::Plan => text(&account.own_plan()?.name),
            Field::Tenant => text(&account.caller()?.tenant),
            Field::PlanVar(name) => text(account.plan().vars.get(name)?),
            Field::Reason => text(Some(self.reason).filter(|reason| !reason.is_empty())?),
            Field::RequestId => text(context.request_id()?),
            Field::Violated => {
                let refusing = self.shown.iter().copied().filter(|index| charges.refuses(*index));
                Value::List(refusing.map(|index| charges.charge(index).meter.limit.public_name()).collect())
            }
        })
    }
}

impl Values for Placeholders<'_, '_> {
    fn get(&self, field: &Field) -> Value<'_> {
        self.value(field).unwrap_or(Value::Missing)
    }
}

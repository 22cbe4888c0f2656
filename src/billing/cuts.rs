//! Billing months that ended early, because Stripe began a new one.
//!
//! The ledger files a line under the end that its period was meant to have.

use std::collections::{HashMap, HashSet};

use compact_str::CompactString;
use serde::{Deserialize, Serialize};

use super::stored::parse;
use crate::limit::{DAY, Micros};
use crate::store::{Line, Scan, Store, StoreResult, Table, Write};

const PREFIX: &str = "cut/";

#[derive(Serialize, Deserialize)]
pub(super) struct Cut {
    pub tenant: CompactString,
    pub period_end: Micros,
    pub at: Micros,
    /// Of the period that began then.
    pub next_end: Micros,
}

fn key(period_end: Micros, tenant: &str) -> String {
    format!("{PREFIX}{period_end:020}/{tenant}")
}

impl Cut {
    /// The second write is for an anchor that returns to an earlier one, whose period then runs again.
    pub fn writes(&self) -> [Write; 2] {
        let (own, next) = (key(self.period_end, &self.tenant), key(self.next_end, &self.tenant));
        [Write::put(Table::Stripe, own, self), Write::delete(Table::Stripe, &next)]
    }
}

#[derive(Default)]
pub(super) struct Cuts {
    ends: HashMap<(CompactString, Micros), Micros>,
    following: HashSet<(CompactString, Micros)>,
}

impl Cuts {
    /// All that can concern these lines.
    pub async fn of(store: &dyn Store, lines: impl Iterator<Item = &Line>) -> StoreResult<Self> {
        let mut cuts = Self::default();
        let Some(first_end) = lines.map(|line| line.period_end).min() else { return Ok(cuts) };
        let start = key((first_end - 32 * DAY).max(0), "");
        for row in store.records(Table::Stripe, Scan { prefix: PREFIX, after: Some(&start), limit: usize::MAX }).await?
        {
            let cut: Cut = parse(Table::Stripe, &row)?;
            cuts.following.insert((cut.tenant.clone(), cut.next_end));
            cuts.ends.insert((cut.tenant, cut.period_end), cut.at);
        }
        Ok(cuts)
    }

    pub fn true_end(&self, line: &Line) -> Option<Micros> {
        self.ends.get(&period_of(line)).copied()
    }

    /// Whether a cut ended its period or began it.
    pub fn touch(&self, line: &Line) -> bool {
        self.true_end(line).is_some() || self.following.contains(&period_of(line))
    }
}

fn period_of(line: &Line) -> (CompactString, Micros) {
    (line.subject.owner().unwrap_or_default().into(), line.period_end)
}

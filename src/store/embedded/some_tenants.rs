//! The ledger of many tenants, for one fold of the journal at most. It blocks.

use std::ops::RangeInclusive;

use redb::ReadTransaction;

use super::database::Failure;
use super::ledger;
use super::state::State;
use crate::store::{Freshness, Line, StoreResult};

impl State {
    pub(super) fn usage_of(
        &self,
        tenants: &[String],
        months: RangeInclusive<u32>,
        freshness: Freshness,
    ) -> StoreResult<Vec<Line>> {
        let read = |transaction: &ReadTransaction| -> Result<_, Failure> {
            let mut lines = Vec::new();
            for month in months {
                for tenant in tenants {
                    lines.extend(ledger::of_month(transaction, month, Some(tenant))?);
                }
            }
            Ok(lines)
        };
        if freshness == Freshness::AsLastRead && self.disk()?.has_the_last_reading() {
            return self.database()?.read(read);
        }
        self.read_folded(read)
    }
}

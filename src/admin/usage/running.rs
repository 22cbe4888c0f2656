//! Brings rows of the usage history up to date, where their period still runs.

use futures_util::future::try_join_all;

use crate::admission::Gate;
use crate::limit::Reading;
use crate::policy::Per;
use crate::store::{Caller, Charge, Meter, Mode, SlotId, StoreResult, Subject, UsageRow};

/// A remote store takes this many reads in the time of one.
pub(super) const READS_AT_ONCE: usize = 128;

/// The row's counter under today's plan and figures, if it is a tenant's own and still runs.
pub(super) fn meter<'g>(gate: &'g Gate, row: &UsageRow) -> Option<Meter<'g>> {
    let tenant = row.subject.owner().filter(|tenant| row.subject == Subject::tenant(tenant))?;
    let limit = gate.policy.limit_named(&row.limit).filter(|limit| limit.per == Per::Tenant)?;
    let mut caller = Caller::from_tenant(tenant);
    // Where no record names a plan, a JWT may have.
    caller.plan_claim = gate.settings.auth.jwt.as_ref().map(|_| row.plan.clone());
    let meter = gate.for_caller(caller).plain_meter(limit);
    Some(meter).filter(|meter| meter.rule.period.is_monthly() && gate.clock.now() < row.period_end)
}

/// A row has the plan and `max` of its last request. This gives it today's.
pub(super) async fn refresh(gate: &Gate, rows: &mut [(&mut UsageRow, Meter<'_>)]) -> StoreResult<()> {
    for rows in rows.chunks_mut(READS_AT_ONCE) {
        let reads: Vec<_> = rows.iter().map(|(_, meter)| peek(gate, meter.clone())).collect();
        let readings = try_join_all(reads).await?;
        for ((row, meter), reading) in rows.iter_mut().zip(readings) {
            // The period may have ended meanwhile.
            if reading.reset_at == Some(row.period_end) {
                (row.plan, row.used, row.max) = (meter.plan.into(), reading.used, reading.max);
            }
        }
    }
    Ok(())
}

pub(super) async fn peek(gate: &Gate, meter: Meter<'_>) -> StoreResult<Reading> {
    let charges = [Charge { meter, amount: 0, mode: Mode::Peek }];
    Ok(gate.store.decide(gate.clock.now(), SlotId::default(), &charges).await?.entries[0].reading)
}

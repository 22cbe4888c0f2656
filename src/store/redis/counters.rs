//! Decisions and amendments: one call each, or on a Cluster one for each hash tag.

use std::sync::Arc;

use compact_str::CompactString;
use smallvec::SmallVec;

use super::Shared;
use super::layout::stem;
use super::leases::Lease;
use super::link::{Call, Failure, Outcome};
use super::metrics;
use super::retry_queue::Correction;
use super::step::{Action, Step};
use super::step_call::{self, Terms};
use super::step_reply::{Reply, Verdict};
use crate::limit::{Kind, Micros, Receipt};
use crate::store::chain::{chains, share_wait};
use crate::store::{Amendment, Charge, Decision, Draw, Entry, SlotId};

/// One is enough unless the month turns between two of them.
const MAX_TRIES: usize = 4;

impl Shared {
    pub(super) async fn decide(
        self: &Arc<Self>,
        now: Micros,
        slot: SlotId,
        charges: &[Charge<'_>],
    ) -> Result<Decision, Failure> {
        let steps: Arc<[_]> = charges.iter().map(|charge| Step::charge(&self.layout, slot, charge)).collect();
        // If the reply never comes, or nobody waits for it, the request will not give its slots back.
        let mut unconfirmed = self.unless_cancelled(|| {
            let taken = steps.iter().filter(|step| step.takes_slot());
            taken.map(|step| Correction::Repeatable(vec![step.refund(Receipt::default())])).collect()
        });
        let decided = match self.is_one_call(&steps) {
            true => self.run_charges(now, &steps, charges, false).await,
            false => Box::pin(self.decide_in_parts(now, &steps, charges)).await,
        };
        if !decided.as_ref().is_err_and(Failure::may_have_run) {
            unconfirmed.cancel();
        }
        let decision = decided?;
        for (step, entry) in steps.iter().zip(&decision.entries) {
            if step.rule.kind == Kind::Concurrent && entry.receipt.is_some() {
                self.leases.keep(step.key.clone(), slot, Lease::slot(step.member()));
            }
        }
        Ok(decision)
    }

    /// The tenant's part comes last, so that what is billed is never taken and handed back.
    async fn decide_in_parts(
        self: &Arc<Self>,
        now: Micros,
        steps: &[Step],
        charges: &[Charge<'_>],
    ) -> Result<Decision, Failure> {
        let mut parts = parts(steps);
        parts.sort_by_key(|part| charges[part[0]].meter.subject.owner().is_some());
        let mut whole = Parts::new(now, steps.len());
        for part in &parts {
            match self.run_charges(now, &pick(steps, part).into(), &pick(charges, part), !whole.admitted).await {
                Ok(decision) => whole.add(part, decision),
                Err(failure) => {
                    let refunds = parts.iter().map(|part| whole.refunds(steps, part).1);
                    refunds.filter(|steps| !steps.is_empty()).for_each(|steps| self.run_soon(Correction::Once(steps)));
                    return Err(failure);
                }
            }
        }
        if !whole.admitted {
            for part in &parts {
                let (spent, refunds) = whole.refunds(steps, part);
                if let Ok(decision) = self.correct(now, &refunds).await {
                    whole.add(&spent, decision);
                }
            }
            whole.entries.iter_mut().flatten().for_each(|entry| entry.receipt = None);
            whole.draws.clear();
        }
        Ok(whole.finish())
    }

    pub(super) async fn amend(
        self: &Arc<Self>,
        now: Micros,
        slot: SlotId,
        amendments: &[Amendment<'_>],
    ) -> Result<Decision, Failure> {
        let steps: Vec<_> = amendments.iter().map(|amendment| Step::amendment(&self.layout, slot, amendment)).collect();
        if self.is_one_call(&steps) {
            return self.correct(now, &steps).await;
        }
        let (mut whole, mut failure) = (Parts::new(now, steps.len()), None);
        for part in parts(&steps) {
            match self.correct(now, &pick(&steps, &part)).await {
                Ok(decision) => whole.add(&part, decision),
                Err(error) => failure = Some(error),
            }
        }
        failure.map_or_else(|| Ok(whole.finish()), Err)
    }

    /// What a request cannot deliver now is delivered later, if that cannot apply it twice. An
    /// operator who resets or sets something is told of the failure instead.
    async fn correct(self: &Arc<Self>, now: Micros, steps: &[Step]) -> Result<Decision, Failure> {
        let corrected = self.run(now, steps, false, None).await;
        if let Err(failure) = &corrected
            && !steps.iter().any(|step| step.action.is_by_operator())
        {
            if failure.may_have_run() {
                metrics::lost_correction();
                let frees_own_slot = |step: &&Step| step.rule.kind.counts_slots() && step.action == Action::Refund;
                let repeatable = steps.iter().filter(frees_own_slot);
                repeatable.for_each(|step| self.retry_queue.add(Correction::Repeatable(vec![step.clone()])));
            } else {
                self.retry_queue.add(Correction::Once(steps.to_vec()));
            }
        }
        corrected
    }

    /// Sorted by id. Lapsed ones may be among them.
    pub(super) async fn holds(&self, key: &str) -> Result<Vec<(CompactString, Micros)>, Failure> {
        let call = Call::command("ZRANGE", key).arg(0).arg(-1).arg("WITHSCORES").with_long_timeout();
        let holds: Vec<(String, f64)> = self.link.call(&call).await?;
        let mut holds: Vec<_> = holds.into_iter().map(|(id, until)| (id.into(), until as Micros)).collect();
        holds.sort_unstable();
        Ok(holds)
    }

    async fn run_charges(
        self: &Arc<Self>,
        now: Micros,
        steps: &Arc<[Step]>,
        charges: &[Charge<'_>],
        refused: bool,
    ) -> Result<Decision, Failure> {
        if !refused && let Some(decision) = self.decide_in_batch(now, steps).await? {
            return Ok(decision);
        }
        let reply = self.call_script(now, steps, refused, None).await?;
        let reports = steps.iter().any(Step::may_split).then(|| reply.reports.clone());
        let mut decision = decision_of(steps, reply);
        for (reports, chain) in reports.iter().flat_map(|reports| chains(charges).map(move |chain| (reports, chain))) {
            let (reports, entries) = (&reports[chain.clone()], &mut decision.entries[chain.clone()]);
            share_wait(&charges[chain], entries, reports[0].fits, |index| reports[index].state[3]);
        }
        Ok(decision)
    }

    pub(super) async fn run(
        &self,
        now: Micros,
        steps: &[Step],
        refused: bool,
        grants: Option<&[String; 2]>,
    ) -> Result<Decision, Failure> {
        Ok(decision_of(steps, self.call_script(now, steps, refused, grants).await?))
    }

    async fn call_script(
        &self,
        mut now: Micros,
        steps: &[Step],
        refused: bool,
        grants: Option<&[String; 2]>,
    ) -> Result<Reply, Failure> {
        if steps.is_empty() {
            return Ok(Reply { verdict: Verdict::Done, at: now, reports: SmallVec::new(), draws: Vec::new() });
        }
        let mut window_ends = Vec::new();
        for _ in 0..MAX_TRIES {
            let terms = Terms {
                now,
                uses_server_clock: self.uses_server_clock(),
                grace: self.grace(),
                slot_lease: self.leases.length.as_micros() as Micros,
                refused,
                window_ends: &window_ends,
                grants,
            };
            let call = step_call::call(steps, &terms);
            let call = if steps[0].action.is_by_operator() { call.with_long_timeout() } else { call };
            let bytes: Vec<u8> = self.link.call(&call).await?;
            let reply = Reply::read(&bytes, steps.len()).ok_or_else(Failure::unreadable)?;
            if reply.verdict != Verdict::WrongMonth {
                return Ok(reply);
            }
            (now, window_ends) = (reply.at, reply.reports.iter().map(|report| report.state[0]).collect());
        }
        Err(Failure::new(Outcome::NotRun, "Redis's clock keeps moving from one month to another"))
    }

    fn is_one_call(&self, steps: &[Step]) -> bool {
        !self.link.is_cluster() || steps.windows(2).all(|pair| stem(&pair[0].key) == stem(&pair[1].key))
    }
}

fn decision_of(steps: &[Step], Reply { verdict, at, reports, draws }: Reply) -> Decision {
    let entries = steps.iter().zip(reports).map(|(step, report)| step.entry(at, report)).collect();
    Decision { at, admitted: verdict == Verdict::Done, entries, draws }
}

/// The indexes of the steps, by hash tag. Those of a chain have the same one.
fn parts(steps: &[Step]) -> Vec<Vec<usize>> {
    let mut parts: Vec<Vec<usize>> = Vec::new();
    for (index, step) in steps.iter().enumerate() {
        match parts.iter_mut().find(|part| stem(&steps[part[0]].key) == stem(&step.key)) {
            Some(part) => part.push(index),
            None => parts.push(vec![index]),
        }
    }
    parts
}

fn pick<T: Clone>(all: &[T], indexes: &[usize]) -> Vec<T> {
    indexes.iter().map(|index| all[*index].clone()).collect()
}

/// A decision that is put together from several calls.
struct Parts {
    at: Micros,
    admitted: bool,
    entries: Vec<Option<Entry>>,
    draws: Vec<Draw>,
}

impl Parts {
    fn new(at: Micros, steps: usize) -> Self {
        Self { at, admitted: true, entries: vec![None; steps], draws: Vec::new() }
    }

    fn add(&mut self, indexes: &[usize], part: Decision) {
        if !indexes.is_empty() {
            self.at = part.at;
        }
        self.admitted &= part.admitted;
        self.draws.extend(part.draws.iter().map(|draw| Draw { index: indexes[draw.index], ..*draw }));
        indexes.iter().zip(part.entries).for_each(|(index, entry)| self.entries[*index] = Some(entry));
    }

    /// Which steps of a part have spent, and what undoes each.
    fn refunds(&self, steps: &[Step], part: &[usize]) -> (Vec<usize>, Vec<Step>) {
        let follows =
            |index: usize| steps.get(index).is_some_and(|it| matches!(it.action, Action::Link | Action::Tally));
        let whole = part.iter().filter(|&&index| !steps[index].may_split() && !follows(index + 1));
        let whole = whole.filter_map(|&index| Some((index, steps[index].refund(self.entries[index]?.receipt?))));
        let drawn = self.draws.iter().filter(|draw| part.contains(&draw.index));
        whole
            .chain(drawn.map(|it| (it.index, Step { amount: it.amount, ..steps[it.index].refund(it.receipt) })))
            .unzip()
    }

    fn finish(self) -> Decision {
        let entries: SmallVec<_> = self.entries.into_iter().flatten().collect();
        Decision { at: self.at, admitted: self.admitted, entries, draws: self.draws }
    }
}

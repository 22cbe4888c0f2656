//! From the ledger's lines to those of a bill.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;

use compact_str::CompactString;

use super::PriceList;
use super::cuts::Cuts;
use super::tenant_history::{self, Former};
use crate::admission::Limiter;
use crate::limit::{DAY, END_OF_TIME, Micros, day_of};
use crate::policy::{Limit, Tenant};
use crate::store::{Billing, Line, PlanOrigin, StoreResult, Subject, Terms, UsageQuery};

/// One counter in one period, as it is billed.
pub struct BillLine {
    /// With the limit's name and the terms that held when the period ended, or hold now.
    pub line: Line,
    /// The units of each day. Empty if all of it was shadow.
    pub days: Vec<(u32, u64)>,
}

impl BillLine {
    pub fn tenant(&self) -> &str {
        self.line.subject.owner().unwrap_or_default()
    }

    pub fn used(&self) -> u64 {
        self.days.iter().map(|day| day.1).sum()
    }
}

pub struct Bill<'g> {
    limiter: &'g Limiter,
    /// By the end of a period, which is [`END_OF_TIME`] for one that still runs.
    price_lists: HashMap<Micros, Option<PriceList>>,
    former_tenants: HashMap<CompactString, Vec<Former>>,
}

impl Bill<'_> {
    /// Everyone's totals, for the periods that start in `month`.
    pub async fn of_month(limiter: &Limiter, month: u32) -> StoreResult<Vec<BillLine>> {
        let totals = |month| limiter.store.usage(UsageQuery::Totals { month });
        let (before, own) = (totals(month.saturating_sub(1)).await?, totals(month).await?);
        let cuts = Cuts::of(&*limiter.store, before.iter().chain(&own)).await?;
        let (mut lines, before): (Vec<_>, _) = before.into_iter().partition(Line::is_of_next_month);
        let own = own.into_iter().filter(|line| !line.is_of_next_month()).collect();
        lines.extend(split_off_short_periods(before, &cuts).1);
        lines.extend(split_off_short_periods(own, &cuts).0);
        Self::restated(limiter, lines, &cuts).await
    }

    pub async fn lines(limiter: &Limiter, query: UsageQuery<'_>) -> StoreResult<Vec<BillLine>> {
        let lines = limiter.store.usage(query).await?;
        let cuts = match query {
            UsageQuery::Totals { .. } => Cuts::of(&*limiter.store, lines.iter()).await?,
            // Its readers want the days alone, and should not wait for everyone's cuts.
            UsageQuery::Daily { .. } => Cuts::default(),
        };
        Self::restated(limiter, lines, &cuts).await
    }

    async fn restated(limiter: &Limiter, lines: Vec<Line>, cuts: &Cuts) -> StoreResult<Vec<BillLine>> {
        let (store, now) = (&*limiter.store, limiter.clock.now());
        let Some(first_day) = lines.iter().map(|line| line.usage.last_day()).min() else { return Ok(Vec::new()) };
        let mut present = PriceList::new(&limiter.policy, &limiter.settings);
        let first_shadows = match PriceList::latest(store).await? {
            Some(latest) => latest.first_shadows,
            None => std::mem::take(&mut present.first_shadows),
        };
        let mut bill = Bill {
            limiter,
            price_lists: HashMap::from([(END_OF_TIME, Some(present))]),
            former_tenants: tenant_history::since(store, Micros::from(first_day) * DAY).await?,
        };
        let mut billed = Vec::with_capacity(lines.len());
        for mut line in lines {
            // A tally is by calendar months, whatever its limit follows.
            let follows_anchor = |limit: &Limit| limit.follows_billing_day && limit.tallied_by().is_none();
            let is_cut = limiter.policy.limit_named(&line.limit).is_none_or(follows_anchor);
            line.period_end = cuts.true_end(&line).filter(|_| is_cut).unwrap_or(line.period_end);
            let end = if now < line.period_end { END_OF_TIME } else { line.period_end };
            if let Entry::Vacant(unknown) = bill.price_lists.entry(end) {
                unknown.insert(PriceList::before(store, end).await?);
            }
            let was_shadow = first_shadows.iter().any(|name| limiter.policy.renames.is_same_limit(name, &line.limit));
            let days = line.usage.by_day(|billing| billing.is_billed(was_shadow));
            bill.restate(&mut line, end);
            billed.push(BillLine { line, days });
        }
        Ok(billed)
    }

    /// A line keeps the terms of its last request where nothing says what they became.
    fn restate(&self, line: &mut Line, end: Micros) {
        let Some(list) = self.price_lists.get(&end).and_then(Option::as_ref) else { return };
        let Some(limit) = list.limit(&line.limit) else { return };
        line.limit = limit.into();
        let declared = line.subject.owner().and_then(|id| list.tenants.get(id));
        let stored = if declared.is_none() { self.stored_tenant(line, end) } else { None };
        let (tenant, last) = (declared.or(stored.as_deref()), &line.usage.terms);
        // Terms that changed under a clock that was ahead are missing from the history of this period.
        if end != END_OF_TIME && last.origin.dated >= day_of(end) {
            return;
        }
        let plan = match (tenant.map(|tenant| &tenant.plan), last.origin.plan) {
            // A plan that the list lacks is the default plan, as for a request.
            (Some(Some(plan)), _) => list.plan(plan).or(Some(&list.default_plan)),
            (_, PlanOrigin::Token) => list.plan(&last.plan),
            (None, PlanOrigin::Record) => None,
            _ => Some(&list.default_plan),
        };
        let Some((plan, of_plan)) = plan.and_then(|plan| Some((plan, *list.plans.get(plan)?.get(limit)?))) else {
            return;
        };
        let is_per_tenant = line.subject.owner().is_some_and(|id| line.subject == Subject::tenant(id));
        if list.limits.get(limit) != Some(&is_per_tenant) {
            return;
        }
        // Without its grants, a new `max` would be further from the truth than the last one.
        if last.granted.is_none() && *plan == last.plan {
            return;
        }
        let of_key = line.subject.key_id().and_then(|id| list.max_in(list.keys.get(id)?, limit));
        let of_user = || list.max_in(tenant?.users.get(line.subject.user_id()?)?, limit);
        let max = match of_key.or_else(of_user) {
            None if last.origin.max_is_the_keys => last.max,
            own => own.or_else(|| list.max_in(&tenant?.limits, limit)).unwrap_or(of_plan).units(),
        };
        line.usage.terms = Terms { plan: plan.into(), max, ..*last };
    }

    /// The record that held just before `end`. A tenant that was deleted is billed on the one that it had.
    fn stored_tenant(&self, line: &Line, end: Micros) -> Option<Arc<Tenant>> {
        let id = line.subject.owner()?;
        if let Some(present) = self.limiter.store.directory().tenant(id).filter(|tenant| tenant.since < end) {
            return Some(present);
        }
        let former = self.former_tenants.get(id)?.iter().rfind(|former| former.tenant.since < end)?;
        let went_on_without_it =
            line.usage.terms.origin.plan == PlanOrigin::Token || line.usage.last_day() > day_of(former.until);
        (former.until >= end || (former.was_deleted && !went_on_without_it)).then(|| Arc::new(former.tenant.clone()))
    }
}

/// The ledger files a period under the month before its end. After a move to a later billing day, a short period
/// ends in the month in which it starts, as does the one before it. Older formats billed the two together.
/// A period that a cut began or ended is never a short one.
fn split_off_short_periods(lines: Vec<Line>, cuts: &Cuts) -> (Vec<Line>, Vec<Line>) {
    let name = |line: &Line| (CompactString::from(line.subject.owner().unwrap_or_default()), line.limit.clone());
    let mut first_ends = HashMap::<_, Micros>::new();
    for line in &lines {
        let end = first_ends.entry(name(line)).or_insert(line.period_end);
        *end = line.period_end.min(*end);
    }
    let is_of_older_format = |line: &Line| line.usage.days.iter().any(|day| day.billing == Billing::Unknown);
    lines.into_iter().partition(|line| {
        first_ends.get(&name(line)) == Some(&line.period_end) || is_of_older_format(line) || cuts.touch(line)
    })
}

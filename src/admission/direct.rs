//! A tenant's own limits, reached without a request through the proxy.

use std::net::Ipv4Addr;
use std::sync::Arc;

use compact_str::CompactString;
use http::Method;

use super::account::Account;
use super::charges::Charges;
use super::context::Context;
use super::limiter::Limiter;
use super::reply::{Reply, Responder};
use super::request::Request;
use super::{charge_id, pricing};
use crate::limit::month_of;
use crate::policy::{Limit, Per, Plan, Trigger};
use crate::store::{Amendment, Caller, Change, Charge, Line, Meter, PlanOrigin, SlotId, StoreResult, UsageQuery};
use crate::telemetry::metrics::Outcome;

/// A tenant, or one of its keys or users.
pub struct TenantAccount<'a>(Box<Context<'a>>);

impl<'a> TenantAccount<'a> {
    pub fn new(limiter: &'a Limiter, caller: Caller) -> Self {
        let client = Ipv4Addr::UNSPECIFIED.into();
        let mut context =
            Context::new(limiter, Request { method: &Method::POST, path: "/v1/charge", query: "", client });
        context.account = Account::of(limiter, Arc::new(caller), client).0;
        Self(context)
    }

    /// The tenant itself, on the plan that its requests get. Where no record names one, its JWTs
    /// may, and only its usage remembers that.
    pub async fn caller_for(limiter: &Limiter, tenant: &str) -> StoreResult<Caller> {
        let mut caller = Caller::from_tenant(tenant);
        if may_have_plan_in_token(limiter, tenant) {
            caller.plan_claim = plan_in_ledger(limiter, tenant).await?;
        }
        Ok(caller)
    }

    pub fn plan(&self) -> &'a Plan {
        self.0.account.plan()
    }

    pub fn meter(&self, limit: &'a Limit) -> Meter<'a> {
        self.0.account.meter(limit)
    }

    /// The `usage` reply, spending nothing. A bare tenant has only the limits that are counted per tenant.
    pub async fn usage(&self) -> StoreResult<serde_json::Value> {
        let (context, mut charges) = (&*self.0, Charges::new(self.0.limiter));
        if context.caller().is_some_and(|caller| caller.key_id.is_some() || caller.user.is_some()) {
            pricing::add_usage(&mut charges, context);
        } else {
            let own = context.limiter.policy.limits.iter().filter(|limit| limit.per == Per::Tenant && !limit.shadow);
            own.for_each(|limit| charges.peek(self.meter(limit)));
        }
        charges.ask().await?;
        Ok(Responder::new(context, &charges, Outcome::Answered).usage(|_| true))
    }

    pub fn tally(&self, limit: &'a Limit) -> Option<Meter<'a>> {
        self.0.account.tally(limit)
    }

    /// Spends just these per-tenant limits, all or none, whatever their `callers`, and once for each `id`.
    pub async fn charge(&self, amounts: &[(&'a Limit, u64)], id: Option<&str>) -> Result<Box<Reply<'a>>, IdReused> {
        let (context, mut charges) = (&*self.0, Charges::new(self.0.limiter));
        amounts.iter().for_each(|&(limit, amount)| charges.push(Charge::new(self.meter(limit), amount)));
        let (decided, applied) = match id.zip(amounts.first()) {
            Some((id, (limit, _))) => {
                let guard = charge_id::guard(self.meter(limit), id, amounts);
                let fingerprint = guard.amount;
                match charges.decide_with(&context.account, guard).await {
                    Ok(Err(earlier)) if earlier.used != fingerprint => return Err(IdReused),
                    Ok(Err(_)) => {
                        charges = Charges::new(context.limiter);
                        amounts.iter().for_each(|(limit, _)| charges.push(Charge::new(self.meter(limit), 0)));
                        (charges.decide(&context.account, context.route()).await, Some(false))
                    }
                    decided => (decided.map(|admitted| admitted == Ok(true)), Some(true)),
                }
            }
            None => (charges.decide(&context.account, context.route()).await, None),
        };
        let responder = |outcome| Responder::new(context, &charges, outcome);
        Ok(match decided {
            Ok(true) => {
                let mut usage = responder(Outcome::Allowed).usage(|_| true);
                applied.into_iter().for_each(|applied| usage["applied"] = applied.into());
                responder(Outcome::Allowed).json_reply(&usage)
            }
            Ok(false) => responder(Outcome::Limited).refusal(),
            Err(_) => responder(Outcome::Unavailable).unavailable(),
        })
    }

    /// Call it before and after the tenant's plan or limits change, so that each period's end carries over what
    /// the values of that moment allow.
    pub async fn refresh_rollover(limiter: &Limiter, tenant: &str) -> StoreResult<()> {
        let account = TenantAccount::new(limiter, Caller::from_tenant(tenant));
        let own = limiter.policy.limits.iter().filter(|limit| limit.per == Per::Tenant);
        let carrying: Vec<_> = own.filter(|limit| account.meter(limit).rule.rollover.is_some()).collect();
        if carrying.is_empty() {
            return Ok(());
        }
        let caller = Self::caller_for(limiter, tenant).await?;
        // Its tokens may name a plan that the ledger has forgotten. The counter's own values are then the better guess.
        if caller.plan_claim.is_none() && may_have_plan_in_token(limiter, tenant) {
            return Ok(());
        }
        let account = TenantAccount::new(limiter, caller);
        let meters: Vec<_> = carrying.into_iter().map(|limit| account.meter(limit)).collect();
        let refreshes: Vec<_> = meters.iter().map(|meter| Amendment { meter, change: Change::Refresh }).collect();
        limiter.store.amend(limiter.clock.now(), SlotId::default(), &refreshes).await.map(drop)
    }
}

/// The id was used for a charge of other limits or amounts.
pub struct IdReused;

fn may_have_plan_in_token(limiter: &Limiter, tenant: &str) -> bool {
    !limiter.settings.auth.jwt.is_empty() && limiter.tenant_record(tenant).is_none_or(|it| it.plan.is_none())
}

async fn plan_in_ledger(limiter: &Limiter, tenant: &str) -> StoreResult<Option<CompactString>> {
    let (store, policy, month) = (&limiter.store, &limiter.policy, month_of(limiter.clock.now()));
    let mut lines = store.usage(UsageQuery::Daily { month, tenant }).await?;
    // A billing month that began in the month before has days in this one.
    if lines.is_empty() || policy.limits.iter().any(|limit| limit.follows_billing_day) {
        lines.extend(store.usage(UsageQuery::Daily { month: month.saturating_sub(1), tenant }).await?);
    }
    // Lines have no time of day. The counter that the most requests move was likely moved last.
    let recency = |line: &Line| {
        let reach = policy.limit_named(&line.limit).map(|it| (it.per == Per::Tenant, it.on == Trigger::Request));
        (line.usage.last_day(), reach)
    };
    let terms = lines.into_iter().max_by_key(recency).map(|line| line.usage.terms);
    Ok(terms.filter(|terms| terms.origin.plan == PlanOrigin::Token).map(|terms| terms.plan))
}

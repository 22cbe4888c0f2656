//! Whose counters a request spends, and under which plan.

use std::net::IpAddr;
use std::sync::Arc;

use super::limiter::{Limiter, TenantRecord};
use crate::limit::{Kind, Micros, Period, Rule, SECOND, day_of};
use crate::policy::{CallerKind, Limit, Per, Plan, PlanId};
use crate::store::{Caller, Meter, Origin, PlanOrigin, Subject};

pub(super) struct Account<'a> {
    caller: Option<Arc<Caller>>,
    /// As [`Limiter::tenant_terms`] gives them.
    tenant: Option<TenantRecord<'a>>,
    tenant_since: Micros,
    /// For an anonymous caller, the default plan.
    plan: &'a Plan,
    client: IpAddr,
    limiter: &'a Limiter,
}

impl<'a> Account<'a> {
    pub fn anonymous(limiter: &'a Limiter, client: IpAddr) -> Self {
        let plan = &limiter.policy.plans[limiter.policy.default_plan];
        Self { caller: None, tenant: None, tenant_since: 0, plan, client, limiter }
    }

    /// Also says whether the caller's plan is in the policy.
    pub fn of(limiter: &'a Limiter, caller: Arc<Caller>, client: IpAddr) -> (Self, bool) {
        let (policy, (tenant, since)) = (&limiter.policy, limiter.tenant_terms(&caller.tenant).unzip());
        let name = tenant.as_deref().and_then(|tenant| tenant.plan.as_ref()).or(caller.plan_claim.as_ref());
        let named = name.map(|name| policy.plan_named(name));
        let plan = named.flatten().unwrap_or(&policy.plans[policy.default_plan]);
        let account = Self { caller: Some(caller), tenant, tenant_since: since.unwrap_or(0), plan, client, limiter };
        (account, !matches!(named, Some(None)))
    }

    pub fn caller(&self) -> Option<&Arc<Caller>> {
        self.caller.as_ref()
    }

    pub fn kind(&self) -> CallerKind {
        self.caller.as_deref().map_or(CallerKind::Anonymous, Caller::kind)
    }

    pub fn has_record(&self) -> bool {
        self.tenant.is_some()
    }

    pub fn is_disabled(&self) -> bool {
        self.tenant.as_ref().is_some_and(|tenant| tenant.disabled)
    }

    /// `None` for an anonymous caller.
    pub fn own_plan(&self) -> Option<&'a Plan> {
        self.caller.as_ref().map(|_| self.plan)
    }

    pub fn own_plan_id(&self) -> Option<PlanId> {
        self.own_plan().map(|plan| plan.id)
    }

    pub fn plan(&self) -> &'a Plan {
        self.plan
    }

    /// Where the credential does not say whose counter it is, the address stands in. Of a list in
    /// `per`, only the account counts here.
    pub fn meter(&self, limit: &'a Limit) -> Meter<'a> {
        let caller = self.caller.as_deref();
        let per = if let Per::Several(parts) = &limit.per { &parts[0] } else { &limit.per };
        let subject = match (per, caller) {
            (Per::Key, Some(caller)) => caller.key_subject(),
            (Per::User, Some(caller)) => caller.user_subject(),
            (Per::Tenant, Some(caller)) => Subject::tenant(&caller.tenant),
            (Per::All, _) => Subject::everyone(),
            _ => Subject::address(self.client),
        };
        let (user, of_key) = (caller.and_then(|it| it.user.as_deref()), caller.map(|it| &it.limits));
        let mut rule = self.plan.rule(limit, self.tenant.as_deref(), user, of_key);
        if rule.rollover.is_some() {
            self.date_rollover(&mut rule);
        }
        let origin =
            if rule.period.is_monthly() { self.origin_of_terms(limit, rule.period) } else { Origin::default() };
        Meter { limit, subject, rule, plan: &self.plan.name, origin }
    }

    /// The counter that is a limit's line on the bill, if its own is not.
    pub fn tally(&self, limit: &'a Limit) -> Option<Meter<'a>> {
        let period = limit.tallied_by()?;
        let meter = Some(self.meter(limit)).filter(|meter| meter.subject.is_account())?;
        let period = if meter.rule.period.is_monthly() { meter.rule.period } else { period };
        let (rule, origin) = (Rule::new(Kind::Fixed, meter.rule.max, period), self.origin_of_terms(limit, period));
        Some(Meter { rule, origin, ..meter })
    }

    #[cold]
    fn date_rollover(&self, rule: &mut Rule) {
        // Nothing says when a token's plan changed, so the last one that was seen holds until now.
        let since =
            (self.plan_origin() != PlanOrigin::Token).then(|| self.changed_at(self.limiter.prices_since()) / SECOND);
        rule.since = since.and_then(|since| since.try_into().ok()).unwrap_or(u32::MAX);
        rule.rollover = rule.rollover.filter(|_| self.caller.is_some());
    }

    fn changed_at(&self, config_changed_at: Micros) -> Micros {
        self.tenant_since.max(config_changed_at)
    }

    fn plan_origin(&self) -> PlanOrigin {
        match (
            self.tenant.as_ref().and_then(|it| it.plan.as_ref()),
            self.caller.as_ref().and_then(|it| it.plan_claim.as_ref()),
        ) {
            (Some(_), _) => PlanOrigin::Record,
            (None, Some(_)) => PlanOrigin::Token,
            (None, None) => PlanOrigin::DefaultPlan,
        }
    }

    fn origin_of_terms(&self, limit: &Limit, period: Period) -> Origin {
        // A key's line does not name its user, so a user's `max` counts as the key's there.
        let has_own_max = |caller: &Caller| {
            let of_user = self.tenant.as_ref().and_then(|tenant| tenant.of_user(limit, caller.user.as_deref()));
            [Some(&caller.limits), of_user]
                .into_iter()
                .flatten()
                .any(|it| it.get(limit).is_some_and(|it| it.max.is_some()))
        };
        let max_is_the_keys = limit.per.takes_values_of_key() && self.caller.as_deref().is_some_and(has_own_max);
        Origin {
            plan: self.plan_origin(),
            max_is_the_keys,
            is_zoned: period.is_zoned(),
            dated: day_of(self.changed_at(self.limiter.loaded_at)),
        }
    }
}

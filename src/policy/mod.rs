//! What is sold: limits, plans, routes and replies, as plain checked data.

mod cors;
mod limit;
mod path;
mod pattern;
mod plan;
mod reply;
mod route;
mod router;
mod template;
mod value;

pub use cors::Cors;
pub use limit::{CallerKind, Limit, LimitId, Per, RefundRule, Trigger};
pub use path::{BadPath, resolve_dot_segments};
pub use pattern::Pattern;
pub use plan::{Figures, Overrides, Plan, PlanId, Tenant};
pub use reply::{BuiltIn, HeaderBlock, HeaderLabel, HeaderTemplate, ReplyId, ReplyTemplate, is_header_value};
pub use route::{Amount, Auth, Hold, OwnReply, Release, Route};
pub use router::{Routed, Router};
pub use template::{Field, JsonTemplate, Template, Value, Values};
pub use value::{RequestValue, ResponseValue, Source};

#[derive(Debug)]
pub struct Policy {
    /// In the order of the file, which breaks ties.
    pub limits: Vec<Limit>,
    pub plans: Vec<Plan>,
    pub default_plan: PlanId,
    pub router: Router,
    /// The built-in ones first, in the order of [`BuiltIn::ALL`].
    pub replies: Vec<ReplyTemplate>,
    pub header_blocks: Vec<HeaderBlock>,
    pub standard_headers: bool,
    pub cors: Option<Cors>,
}

impl Policy {
    pub fn limit_named(&self, name: &str) -> Option<&Limit> {
        self.limits.iter().find(|limit| limit.name == name)
    }

    pub fn plan_named(&self, name: &str) -> Option<&Plan> {
        self.plans.iter().find(|plan| plan.name == name)
    }

    /// Whether a plan refuses every request that this kind of caller makes.
    pub fn shuts_out(&self, plan: &Plan, caller: CallerKind) -> bool {
        let binds = |limit: &&Limit| limit.on == Trigger::Request && limit.applies_to(caller) && !limit.shadow;
        (caller == CallerKind::Key && plan.max_keys == Some(0))
            || self.limits.iter().filter(binds).any(|limit| plan.rules[limit.id].capacity() == Some(0))
    }

    /// The default plan, or if that refuses every call with a key, the first that does not.
    pub fn plan_for_keys(&self) -> &Plan {
        let default = &self.plans[self.default_plan];
        [default].into_iter().chain(&self.plans).find(|plan| !self.shuts_out(plan, CallerKind::Key)).unwrap_or(default)
    }
}

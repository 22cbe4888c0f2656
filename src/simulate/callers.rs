//! Who a line says is calling, under one config.

use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;

use compact_str::{CompactString, ToCompactString, format_compact};
use foldhash::HashMap;

use super::identity::synthetic_identity;
use super::record::{Account, Record, Who};
use crate::auth::Identity;
use crate::config::{DeclaredKey, Settings};
use crate::policy::CallerKind;
use crate::store::Caller;

/// What a file does not say about its callers.
#[derive(Clone)]
pub struct Assumptions {
    /// Whether each anonymous address counts as a tenant.
    pub tenant_per_address: bool,
    /// The plan of tenants for which neither the config nor the file names one.
    pub plan: Option<String>,
    /// The credential of an access log's users, and of addresses that count as tenants.
    pub credential: CallerKind,
    /// What each tenant has at first, by the name of a balance.
    pub grants: Vec<(String, u64)>,
}

pub(super) struct Callers {
    keys: HashMap<CompactString, Arc<Caller>>,
    assumptions: Assumptions,
}

impl Callers {
    pub fn new(settings: &Settings, assumptions: Assumptions) -> Self {
        let declared = |key: &DeclaredKey| {
            let mut caller = Caller::from(key);
            caller.plan_claim = assumptions.plan.as_deref().map(Into::into);
            (key.id.clone(), Arc::new(caller))
        };
        Self { keys: settings.keys.iter().map(declared).collect(), assumptions }
    }

    pub fn identify(&self, record: &Record) -> Identity {
        let caller = match &record.who {
            Who::Anonymous if self.assumptions.tenant_per_address => return self.tenant(&client_name(record), None),
            Who::Anonymous => return Identity::Anonymous,
            Who::BadCredential => return Identity::Rejected("The credential is missing or not valid."),
            Who::Tenant(tenant, plan) => return self.tenant(tenant, plan.as_deref()),
            Who::Token(account) => self.holder(account).map(Arc::new),
            Who::Key(id, account) => {
                self.key(id, account, record.host.is_none() && !record.exchange.client.is_unspecified())
            }
        };
        caller.map_or(Identity::Rejected("The API key is not valid."), Identity::Known)
    }

    fn tenant(&self, tenant: &str, plan: Option<&str>) -> Identity {
        synthetic_identity(self.assumptions.credential, tenant, plan.or(self.assumptions.plan.as_deref()))
    }

    fn holder(&self, Account { user, tenant, plan }: &Account) -> Option<Caller> {
        Caller::from_claims(user.as_deref(), tenant.as_deref(), plan.as_deref().or(self.assumptions.plan.as_deref()))
    }

    /// A line that names the key's tenant may know of a key or a plan from the admin API.
    fn key(&self, id: &CompactString, account: &Account, has_address: bool) -> Option<Arc<Caller>> {
        let declared = self.keys.get(id);
        let tells_plan = |key: &Caller| account.plan.is_some() && account.tenant.as_ref() == Some(&key.tenant);
        let mut caller = match declared.filter(|declared| !tells_plan(declared)) {
            Some(key) if has_address || key.restrictions.is_none() => return Some(Arc::clone(key)),
            Some(key) => Caller::from_claims(None, Some(&key.tenant), key.plan_claim.as_deref())?,
            None => self.holder(account).filter(|_| account.tenant.is_some())?,
        };
        caller.key_id = Some(id.clone());
        if let Some(declared) = declared {
            (caller.user, caller.limits) = (declared.user.clone(), declared.limits.clone());
            caller.restrictions.clone_from(&declared.restrictions);
        }
        if let Some(restrictions) = caller.restrictions.as_mut().filter(|_| !has_address).map(Arc::make_mut) {
            restrictions.allowed_ips = None;
        }
        Some(Arc::new(caller))
    }
}

/// What the report calls a caller: its tenant, else its address.
pub(super) fn name(record: &Record, identity: &Identity) -> CompactString {
    match identity {
        Identity::Known(caller) => caller.tenant.clone(),
        _ => client_name(record),
    }
}

/// IPv6 is grouped as limits count it.
fn client_name(record: &Record) -> CompactString {
    match (&record.host, record.exchange.client) {
        (Some(host), _) => host.clone(),
        (None, IpAddr::V4(address)) => address.to_compact_string(),
        (None, IpAddr::V6(address)) => format_compact!("{}/64", Ipv6Addr::from_bits(address.to_bits() >> 64 << 64)),
    }
}

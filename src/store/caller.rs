//! A caller whose credential was good.

use std::sync::Arc;
use std::sync::atomic::AtomicI64;

use compact_str::{CompactString, format_compact};

use super::Subject;
use crate::config::{DeclaredKey, Restrictions};
use crate::policy::{CallerKind, Overrides};

#[derive(Debug)]
pub struct Caller {
    pub tenant: CompactString,
    pub user: Option<CompactString>,
    /// `None` for a JWT.
    pub key_id: Option<CompactString>,
    pub plan_claim: Option<CompactString>,
    pub limits: Overrides,
    pub restrictions: Option<Arc<Restrictions>>,
    pub(super) use_noted_at: AtomicI64,
    /// Where the directory has a stored key.
    pub(super) entry_tag: Option<u32>,
}

impl Caller {
    pub fn from_key(id: CompactString, tenant: CompactString, user: Option<CompactString>, limits: Overrides) -> Self {
        Self {
            tenant,
            user,
            key_id: Some(id),
            plan_claim: None,
            limits,
            restrictions: None,
            use_noted_at: AtomicI64::new(0),
            entry_tag: None,
        }
    }

    /// The tenant itself, with no user or key.
    pub fn from_tenant(tenant: &str) -> Self {
        Self { key_id: None, ..Self::from_key(CompactString::default(), tenant.into(), None, Overrides::default()) }
    }

    /// Needs a user or a tenant.
    pub fn from_claims(user: Option<&str>, tenant: Option<&str>, plan: Option<&str>) -> Option<Self> {
        Some(Self {
            tenant: tenant.map(Into::into).or_else(|| Some(format_compact!("user:{}", user?)))?,
            user: user.map(Into::into),
            key_id: None,
            plan_claim: plan.map(Into::into),
            limits: Overrides::default(),
            restrictions: None,
            use_noted_at: AtomicI64::new(0),
            entry_tag: None,
        })
    }

    pub fn restricted(self, restrictions: Restrictions) -> Self {
        Self { restrictions: Self::if_any(restrictions), ..self }
    }

    pub(super) fn if_any(restrictions: Restrictions) -> Option<Arc<Restrictions>> {
        (restrictions != Restrictions::default()).then(|| restrictions.into())
    }

    /// Writes over its ids, in the room that they have.
    pub(super) fn rename(&mut self, key_id: &str, tenant: &str, user: Option<&str>) {
        let overwrite = |text: &mut CompactString, new: &str| {
            text.clear();
            text.push_str(new);
        };
        overwrite(self.key_id.get_or_insert_default(), key_id);
        overwrite(&mut self.tenant, tenant);
        match user {
            Some(user) => overwrite(self.user.get_or_insert_default(), user),
            None => self.user = None,
        }
    }

    pub fn kind(&self) -> CallerKind {
        if self.key_id.is_some() { CallerKind::Key } else { CallerKind::Jwt }
    }

    /// For `per = "key"`. A JWT counts by its user.
    pub fn key_subject(&self) -> Subject {
        match &self.key_id {
            Some(id) => Subject::key(&self.tenant, id),
            None => Subject::user(&self.tenant, self.user.as_deref().unwrap_or_default()),
        }
    }

    /// For `per = "user"`. A key with no user counts by itself.
    pub fn user_subject(&self) -> Subject {
        self.user.as_ref().map_or_else(|| self.key_subject(), |user| Subject::user(&self.tenant, user))
    }
}

impl From<&DeclaredKey> for Caller {
    fn from(key: &DeclaredKey) -> Self {
        Self::from_key(key.id.clone(), key.tenant.clone(), key.user.clone(), key.limits.clone())
            .restricted(key.restrictions.clone())
    }
}

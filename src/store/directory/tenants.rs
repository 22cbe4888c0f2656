//! The stored tenants, by id.

use std::borrow::Cow;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::shard::{Entry, Shards, Tag, encode};
use crate::limit::Micros;
use crate::policy::Tenant;

/// What differs between tenants on the same terms.
#[derive(Serialize, Deserialize)]
struct Own<'a> {
    /// First, so that a request need read no further.
    since: Micros,
    name: Option<&'a str>,
    stripe_customer: Option<&'a str>,
}

#[derive(Default)]
pub(super) struct Tenants(pub Shards<Tenant>);

impl Tenants {
    pub fn set(&self, id: &str, tenant: Option<Tenant>) {
        let shard = self.0.of(Tag::of(id.as_bytes()));
        match tenant {
            // It is like no other, and too large to put together for each reader.
            Some(tenant) if !tenant.users.is_empty() => shard.write().insert(id.as_bytes(), tenant, &[]),
            Some(tenant) => {
                let (name, stripe_customer) = (tenant.name.as_deref(), tenant.stripe_customer.as_deref());
                let own = encode(&Own { since: tenant.since, name, stripe_customer });
                shard.write().insert(
                    id.as_bytes(),
                    Tenant { since: 0, name: None, stripe_customer: None, ..tenant },
                    &own,
                );
            }
            None => shard.write().remove(id.as_bytes()),
        }
    }

    #[inline]
    fn with<T>(&self, id: &str, read: impl FnOnce(Entry<Tenant>) -> T) -> Option<T> {
        let tag = Tag::of(id.as_bytes());
        self.0.of(tag).read().find(tag, id.as_bytes()).map(read)
    }

    pub fn get(&self, id: &str) -> Option<Arc<Tenant>> {
        self.with(id, |entry| match whole(&entry) {
            Cow::Borrowed(_) => Arc::clone(entry.shared),
            Cow::Owned(tenant) => Arc::new(tenant),
        })
    }

    pub fn terms(&self, id: &str) -> Option<(Arc<Tenant>, Micros)> {
        self.with(id, |entry| (Arc::clone(entry.shared), postcard::from_bytes(entry.own).unwrap_or(entry.shared.since)))
    }
}

pub(super) fn whole<'a>(entry: &Entry<'a, Tenant>) -> Cow<'a, Tenant> {
    let Ok(Own { since, name, stripe_customer }) = postcard::from_bytes(entry.own) else {
        return Cow::Borrowed(entry.shared);
    };
    let (name, stripe_customer) = (name.map(Into::into), stripe_customer.map(Into::into));
    Cow::Owned(Tenant { since, name, stripe_customer, ..Tenant::clone(entry.shared) })
}

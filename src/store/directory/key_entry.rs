//! What the directory holds for one secret of a key. The entry's name is the secret's digest.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::shard::encode;
use crate::config::Restrictions;
use crate::limit::Micros;
use crate::policy::Overrides;
use crate::store::arena::bytes_at;

/// What keys have in common.
#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct KeyTerms {
    pub limits: Overrides,
    pub restrictions: Option<Arc<Restrictions>>,
}

/// An entry's own bytes are a [`LastUse`], and then these.
#[derive(Serialize, Deserialize)]
pub(super) struct Fields<'a> {
    pub id: &'a str,
    pub tenant: &'a str,
    pub user: Option<&'a str>,
    pub refused_from: Option<Micros>,
    /// A [`checksum`] of the key's last four characters, to search by. 0 if they are unknown.
    pub last_four_sum: u16,
}

impl<'a> Fields<'a> {
    #[inline]
    pub fn of(own: &'a [u8]) -> Self {
        postcard::from_bytes(&own[LastUse::SIZE..]).expect("`to_own` wrote them")
    }

    /// Quicker than reading all fields.
    pub fn id_of(own: &[u8]) -> &[u8] {
        postcard::from_bytes(&own[LastUse::SIZE..]).unwrap_or_default()
    }

    pub fn to_own(&self) -> Vec<u8> {
        encode(&([0_u8; LastUse::SIZE], self))
    }
}

pub(super) fn checksum(last_four: &str) -> u16 {
    (crc32fast::hash(last_four.as_bytes()) as u16).max(1)
}

/// Kept in the entry, since a map of the keys in use would be as large as the entries themselves.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct LastUse {
    pub at: Micros,
    pub is_unsaved: bool,
}

impl LastUse {
    const SIZE: usize = 8;

    pub fn of(own: &[u8]) -> Self {
        let bits = Micros::from_le_bytes(bytes_at(own, 0));
        Self { at: bits >> 1, is_unsaved: bits & 1 == 1 }
    }

    pub fn unsaved(own: &[u8]) -> Option<Micros> {
        Some(Self::of(own)).filter(|it| it.is_unsaved).map(|it| it.at)
    }

    pub fn write_to(self, own: &mut [u8]) {
        own[..Self::SIZE].copy_from_slice(&(self.at << 1 | Micros::from(self.is_unsaved)).to_le_bytes());
    }
}

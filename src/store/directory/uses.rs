//! When keys were last used, until [`Table::KeyUse`](crate::store::Table::KeyUse) has it.

use std::sync::atomic::Ordering;

use compact_str::CompactString;

use super::Directory;
use super::key_entry::{Fields, LastUse};
use super::shard::Tag;
use crate::limit::{Micros, SECOND};
use crate::store::Caller;

/// How exactly a key's last use is known.
const USE_RESOLUTION: Micros = 60 * SECOND;

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::store) struct UnsavedUse {
    pub key_id: CompactString,
    pub at: Micros,
    /// Of the entry that holds it.
    tag: Option<Tag>,
}

impl Directory {
    pub fn note_use(&self, caller: &Caller, now: Micros) {
        if now - caller.use_noted_at.load(Ordering::Relaxed) >= USE_RESOLUTION
            && let Some(id) = &caller.key_id
        {
            caller.use_noted_at.store(now, Ordering::Relaxed);
            let unsaved = |_| LastUse { at: now, is_unsaved: true };
            if !caller.entry_tag.is_some_and(|tag| self.change_use(Tag(tag), id, unsaved)) {
                self.keys.other_uses.insert(id.clone(), now);
            }
        }
    }

    /// Later than what the table has for the key.
    pub fn recent_use(&self, key_id: &str) -> Option<Micros> {
        let mut latest = None;
        self.keys.for_each_secret(key_id, |entry| latest = latest.max(LastUse::unsaved(entry.own)));
        latest.max(self.keys.other_uses.get(key_id).map(|at| *at))
    }

    /// A key may have several.
    pub(in crate::store) fn unsaved_uses(&self) -> Vec<UnsavedUse> {
        let mut uses = Vec::new();
        self.keys.secrets.for_each(|entry| {
            if let Some(at) = LastUse::unsaved(entry.own) {
                uses.push(UnsavedUse { key_id: Fields::of(entry.own).id.into(), at, tag: Some(Tag::of(entry.name)) });
            }
        });
        uses.extend(self.keys.other_uses.iter().map(|it| UnsavedUse { key_id: it.key().clone(), at: *it, tag: None }));
        uses
    }

    pub(in crate::store) fn mark_saved(&self, saved: &UnsavedUse) {
        let unless_newer = |last: LastUse| LastUse { is_unsaved: last.is_unsaved && last.at != saved.at, ..last };
        match saved.tag {
            Some(tag) => _ = self.change_use(tag, &saved.key_id, unless_newer),
            None => _ = self.keys.other_uses.remove_if(&saved.key_id, |_, at| *at == saved.at),
        }
    }

    /// Says whether the key still has that entry.
    fn change_use(&self, tag: Tag, key_id: &str, change: impl FnOnce(LastUse) -> LastUse) -> bool {
        let mut shard = self.keys.secrets.of(tag).write();
        let found =
            shard.candidates(tag).find(|it| Fields::id_of(it.own) == key_id.as_bytes() && Tag::of(it.name) == tag);
        let Some(handle) = found.map(|entry| entry.handle) else { return false };
        let own = shard.own_mut(handle);
        change(LastUse::of(own)).write_to(own);
        true
    }
}

//! All counters in memory.

mod amend;
mod decide;
mod in_flight;
mod persist;
mod split;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use compact_str::CompactString;

use super::cursor::Cursor;
use super::editor::Editor;
use super::journal::Journal;
use super::row::RowId;
use super::shards::{SHARDS, Shard, Shards};
use crate::limit::{Counter, Kind, Micros, Window};
use crate::store::{Grant, LiveGrant, Meter, StoreResult};

pub(super) struct Counters {
    shards: Shards,
    journal: Option<Arc<Journal>>,
    journal_is_behind: AtomicBool,
}

impl Counters {
    pub fn new(journal: Option<Arc<Journal>>) -> Self {
        Self { shards: Shards::new(), journal, journal_is_behind: AtomicBool::new(false) }
    }

    pub fn bound_ownerless(&self, most: usize) {
        self.shards.each().for_each(|mut shard| shard.table.max_ownerless = Some(most.div_ceil(SHARDS)));
    }

    /// Puts a billed counter in the period of `now`, and the period that it leaves in a row of its own.
    fn roll_over(&self, shard: &mut Shard, meter: &Meter, found: Option<RowId>, now: Micros) -> StoreResult<()> {
        match found.and_then(|id| shard.table.other_window(id, meter, now)) {
            Some(next) => self.move_to(shard, meter, found, next, now),
            None => Ok(()),
        }
    }

    fn move_to(
        &self,
        shard: &mut Shard,
        meter: &Meter,
        found: Option<RowId>,
        next: Window,
        now: Micros,
    ) -> StoreResult<()> {
        let mut saved = Ok(());
        if let Some(id) = found.filter(|_| meter.is_billed())
            && let Counter::Window(mut left @ Window { end: 1.., .. }) = shard.table.counter_at(id).into_owned()
        {
            left.carry.iter_mut().for_each(|carry| carry.allowance = None);
            let period_row = shard.table.period_row(meter, left.end);
            let mut editor = self.edit(shard, meter, Some(period_row), now);
            editor.set(left);
            saved = editor.finish().1;
        }
        let mut editor = self.edit(shard, meter, found, now);
        editor.set(next);
        saved.and(editor.finish().1)
    }

    /// `found` spares the search where the row is known.
    fn edit<'a>(&'a self, shard: &'a mut Shard, meter: &'a Meter, found: Option<RowId>, now: Micros) -> Editor<'a> {
        let id = found.unwrap_or_else(|| shard.table.row_of(meter));
        Editor::new(shard.table.rows.open(id), meter, self.journal.as_deref(), &mut shard.cursor, now)
    }

    pub fn holds(&self, now: Micros, meter: &Meter) -> Vec<(CompactString, Micros)> {
        match self.shards.lock(&meter.subject).table.counter(meter).as_deref() {
            Some(Counter::Held(held)) => {
                held.holds().filter(|hold| hold.1 > now).map(|(id, until)| (id.into(), until)).collect()
            }
            _ => Vec::new(),
        }
    }

    /// The counter as a charge now would find it.
    pub fn counter(&self, now: Micros, meter: &Meter) -> Counter {
        let table = &self.shards.lock(&meter.subject).table;
        table.in_force(table.find(&meter.subject, meter.series()), meter, now)
    }

    /// The database has the grant, so a journal that misses it loses nothing.
    pub fn grant(&self, now: Micros, meter: &Meter, grant: &Grant) {
        let shard = &mut *self.shards.lock(&meter.subject);
        let _ = self.roll_over(shard, meter, shard.table.find(&meter.subject, meter.series()), now);
        let mut editor = self.edit(shard, meter, None, now);
        editor.grant(grant);
        if meter.rule.kind == Kind::Balance {
            // Later cells would have its serial, and so keep a start from making the grant again.
            let _ = self.note(editor.finish().1);
        }
    }

    /// Returns what was left of it.
    pub fn take_back(&self, now: Micros, meter: &Meter, grant: &LiveGrant) -> StoreResult<u64> {
        self.health()?;
        let shard = &mut *self.shards.lock(&meter.subject);
        let mut editor = self.edit(shard, meter, None, now);
        let left = editor.take_back(grant);
        self.note(editor.finish().1).map(|()| left)
    }

    fn health(&self) -> StoreResult<()> {
        self.journal.as_deref().map_or(Ok(()), Journal::health)
    }

    fn note(&self, journaled: StoreResult<()>) -> StoreResult<()> {
        journaled.inspect_err(|_| self.journal_is_behind.store(true, Ordering::Relaxed))
    }

    /// Returns how many counters are left. Customers' long counters go by the time `retention`.
    pub fn sweep(&self, now: Micros, retention: Micros) -> usize {
        let sweep = |shard: &mut Shard| {
            shard.table.forget_idle(now, retention);
            shard.table.len()
        };
        self.shards.each().map(|mut shard| sweep(&mut shard)).sum()
    }

    /// Nothing is written to the journal meanwhile.
    pub fn with_all_locked<T>(&self, work: impl FnOnce() -> T) -> T {
        let _all: Vec<_> = self.shards.each().collect();
        work()
    }

    /// Ends the active journal file between two decisions, so that none is folded by half.
    pub fn cut_journal(&self) -> StoreResult<()> {
        let Some(journal) = &self.journal else { return Ok(()) };
        // Making a file is slow, so it comes before the locks. If it fails, so does the cut.
        let _ = journal.prepare_spare();
        let mut all: Vec<_> = self.shards.each().collect();
        journal.cut()?;
        all.iter_mut().for_each(|shard| shard.cursor = Cursor::default());
        Ok(())
    }

    /// Once this returns, nothing more is written to those journal files.
    pub fn leave_segments_through(&self, number: u64) {
        self.shards.each().for_each(|mut shard| shard.cursor.leave_segments_through(number));
    }

    /// Whether memory holds a change that the journal could not take.
    pub fn journal_is_behind(&self) -> bool {
        self.journal_is_behind.load(Ordering::Relaxed)
    }
}

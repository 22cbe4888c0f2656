//! A counter with its subject, as the few bytes that a table keeps of it.
//!
//! The usual windows and buckets are packed into their row, which takes 28 or 34 bytes and the subject's
//! text. As a struct it took 88, and 32 more for a subject of 25 bytes. Any other counter is *spilled*: it
//! lives whole in a list, and the row has its position. Packing never rounds.

use std::borrow::Cow;
use std::ops::{Deref, DerefMut};

use super::cursor::Place;
use crate::limit::{Bucket, Counter, Kind, Micros, Window};
use crate::store::Subject;
use crate::store::arena::{Arena, Handle, bytes_at};

// A row is its series, its place in the journal, its flags, its counter's state and its subject.
const PLACE: usize = 8;
const FLAGS: usize = PLACE + Place::SIZE;
const STATE: usize = FLAGS + 1;

const DURABLE: u8 = 1;
const UNBOUNDED: u8 = 2;
/// The state is [`BUCKET_SIZE`] long, and not [`WINDOW_SIZE`].
const BUCKET: u8 = 4;
const SPILLED: u8 = 8;

const WINDOW_SIZE: usize = 14;
const BUCKET_SIZE: usize = 20;

fn state_size(flags: u8) -> usize {
    if flags & BUCKET == 0 { WINDOW_SIZE } else { BUCKET_SIZE }
}

/// Writes nothing unless all of it fits.
#[inline]
fn pack(counter: &Counter, state: &mut [u8]) -> Option<()> {
    match (counter, state.len()) {
        (&Counter::Window(Window { end, used, granted: 0, first_day, resets: 0, carry: None }), WINDOW_SIZE) => {
            let (used, first_day) = (u32::try_from(used).ok()?, u16::try_from(first_day).ok()?);
            state[..8].copy_from_slice(&end.to_le_bytes());
            state[8..12].copy_from_slice(&used.to_le_bytes());
            state[12..].copy_from_slice(&first_day.to_le_bytes());
        }
        (&Counter::Bucket(Bucket { missing, as_of, rate }), BUCKET_SIZE) => {
            let (missing, rate) = (u64::try_from(missing).ok()?, u32::try_from(rate).ok()?);
            state[..8].copy_from_slice(&as_of.to_le_bytes());
            state[8..16].copy_from_slice(&missing.to_le_bytes());
            state[16..].copy_from_slice(&rate.to_le_bytes());
        }
        _ => return None,
    }
    Some(())
}

#[inline]
fn unpack(state: &[u8]) -> Counter {
    let time = Micros::from_le_bytes(bytes_at(state, 0));
    if state.len() == WINDOW_SIZE {
        let (used, first_day) = (u32::from_le_bytes(bytes_at(state, 8)), u16::from_le_bytes(bytes_at(state, 12)));
        return Counter::Window(Window {
            end: time,
            used: used.into(),
            first_day: first_day.into(),
            ..Window::default()
        });
    }
    let (missing, rate) = (u64::from_le_bytes(bytes_at(state, 8)), u32::from_le_bytes(bytes_at(state, 16)));
    Counter::Bucket(Bucket { missing: missing.into(), as_of: time, rate: rate.into() })
}

fn spilled_position(state: &[u8]) -> usize {
    u64::from_le_bytes(bytes_at(state, 0)) as usize
}

fn spill(counter: Counter, state: &mut [u8], spilled: &mut Vec<Counter>) {
    state[..8].copy_from_slice(&(spilled.len() as u64).to_le_bytes());
    spilled.push(counter);
}

fn take(counter: &mut Counter) -> Counter {
    std::mem::replace(counter, Counter::Window(Window::default()))
}

/// A row's position. It holds until the table next forgets.
pub(super) type RowId = Handle;

/// In the order of their first use, so a caller's rows are neighbours in memory.
#[derive(Default)]
pub(super) struct Rows {
    bytes: Arena,
    spilled: Vec<Counter>,
}

impl Rows {
    #[inline]
    pub fn get(&self, id: RowId) -> Row<'_> {
        Row { bytes: self.bytes.get(id), spilled: &self.spilled }
    }

    #[inline]
    pub fn after(&self, id: RowId) -> Option<RowId> {
        self.bytes.after(id)
    }

    pub fn ids(&self) -> impl Iterator<Item = RowId> {
        self.bytes.handles()
    }

    pub fn iter(&self) -> impl Iterator<Item = Row<'_>> {
        self.ids().map(|id| self.get(id))
    }

    #[inline]
    pub fn open(&mut self, id: RowId) -> OpenRow<'_> {
        let (head, rest) = self.bytes.get_mut(id).split_at_mut(STATE);
        let (series, durable) = (u64::from_le_bytes(bytes_at(head, 0)), head[FLAGS] & DURABLE != 0);
        let (place, flags) = head[PLACE..].split_at_mut(Place::SIZE);
        let (state, flags, spilled) = (&mut rest[..state_size(flags[0])], &mut flags[0], &mut self.spilled);
        let counter = if *flags & SPILLED == 0 { unpack(state) } else { take(&mut spilled[spilled_position(state)]) };
        OpenRow { series, durable, place: Place(place), counter: OpenCounter { counter, flags, state, spilled } }
    }

    pub fn add(&mut self, subject: &Subject, series: u64, kind: Kind, durable: bool) -> RowId {
        let flag = |flag, is_set| if is_set { flag } else { 0 };
        let flags =
            flag(DURABLE, durable) | flag(UNBOUNDED, subject.is_unbounded()) | flag(BUCKET, kind == Kind::Bucket);
        let state = &[0; BUCKET_SIZE][..state_size(flags)];
        let id = self.bytes.push(&[&series.to_le_bytes(), Place::NONE, &[flags], state, subject.as_str().as_bytes()]);
        *self.open(id).counter = Counter::unused(kind);
        id
    }

    /// `other` must not be asked for that row again.
    pub fn take_from(&mut self, other: &mut Self, id: RowId) -> RowId {
        let bytes = other.bytes.get(id);
        let new_id = self.bytes.push(&[bytes]);
        if bytes[FLAGS] & SPILLED != 0 {
            let counter = take(&mut other.spilled[spilled_position(&bytes[STATE..])]);
            spill(counter, &mut self.bytes.get_mut(new_id)[STATE..], &mut self.spilled);
        }
        new_id
    }
}

#[derive(Clone, Copy)]
pub(super) struct Row<'t> {
    bytes: &'t [u8],
    spilled: &'t [Counter],
}

impl<'t> Row<'t> {
    /// Its series and its subject's text.
    #[inline]
    pub fn key(self) -> (u64, &'t [u8]) {
        (self.series(), &self.bytes[STATE + state_size(self.bytes[FLAGS])..])
    }

    #[inline]
    pub fn series(self) -> u64 {
        u64::from_le_bytes(bytes_at(self.bytes, 0))
    }

    pub fn subject(self) -> Subject {
        Subject::from_stored(&String::from_utf8_lossy(self.key().1))
    }

    pub fn is_durable(self) -> bool {
        self.bytes[FLAGS] & DURABLE != 0
    }

    /// As its subject [is](Subject::is_unbounded).
    pub fn is_unbounded(self) -> bool {
        self.bytes[FLAGS] & UNBOUNDED != 0
    }

    #[inline]
    pub fn counter(self) -> Cow<'t, Counter> {
        let state = &self.bytes[STATE..STATE + state_size(self.bytes[FLAGS])];
        match self.bytes[FLAGS] & SPILLED {
            0 => Cow::Owned(unpack(state)),
            _ => Cow::Borrowed(&self.spilled[spilled_position(state)]),
        }
    }
}

pub(super) struct OpenRow<'t> {
    pub series: u64,
    pub durable: bool,
    pub place: Place<'t>,
    pub counter: OpenCounter<'t>,
}

/// Goes back into its row when it is dropped.
pub(super) struct OpenCounter<'t> {
    counter: Counter,
    flags: &'t mut u8,
    state: &'t mut [u8],
    spilled: &'t mut Vec<Counter>,
}

impl Drop for OpenCounter<'_> {
    #[inline]
    fn drop(&mut self) {
        if *self.flags & SPILLED != 0 {
            self.spilled[spilled_position(self.state)] = take(&mut self.counter);
        } else if pack(&self.counter, self.state).is_none() {
            *self.flags |= SPILLED;
            spill(take(&mut self.counter), self.state, self.spilled);
        }
    }
}

impl Deref for OpenCounter<'_> {
    type Target = Counter;

    fn deref(&self) -> &Counter {
        &self.counter
    }
}

impl DerefMut for OpenCounter<'_> {
    fn deref_mut(&mut self) -> &mut Counter {
        &mut self.counter
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    /// Its numbers are at the edges of what is packed.
    fn any_counter(random: &mut StdRng) -> Counter {
        let mut edge = || (1_u128 << [0, 0, 0, 16, 32, 64][random.random_range(0..6)]) - random.random_range(0..2);
        let [a, b, c, d] = [(); 4].map(|()| edge());
        let (time, window) = (a as Micros, Window { end: a as Micros, used: b as u64, ..Window::default() });
        match random.random_range(0..6) {
            0 => Counter::unused(Kind::ALL[random.random_range(0..Kind::ALL.len())]),
            1 => Counter::Window(Window { granted: c as u64, resets: d as u32, ..window }),
            2 => Counter::Window(Window { carry: Some(Box::default()), ..window }),
            3 => Counter::Window(Window { first_day: c as u32, ..window }),
            _ => Counter::Bucket(Bucket { missing: b, as_of: time, rate: c as u64 }),
        }
    }

    #[test]
    fn any_counter_comes_back_as_it_was_left_also_from_a_copy() {
        let (mut random, mut rows, mut expected) = (StdRng::seed_from_u64(15), Rows::default(), Vec::new());
        for series in 0..3000 {
            let (subject, kind) = (Subject::tenant(&"x".repeat(series % 300)), Kind::ALL[series % Kind::ALL.len()]);
            let (id, mut counter) = (rows.add(&subject, series as u64, kind, true), Counter::unused(kind));
            for _ in 0..random.random_range(0..3) {
                let mut row = rows.open(id);
                assert_eq!(*row.counter, counter);
                counter = any_counter(&mut random);
                *row.counter = counter.clone();
            }
            expected.push((subject, series as u64, counter));
        }
        let (mut copy, ids) = (Rows::default(), rows.ids().step_by(2).collect::<Vec<_>>());
        let read = |rows: &Rows| {
            rows.iter().map(|it| (it.subject(), it.series(), it.counter().into_owned())).collect::<Vec<_>>()
        };
        assert_eq!(read(&rows), expected);
        ids.into_iter().for_each(|id| _ = copy.take_from(&mut rows, id));
        assert_eq!(read(&copy), expected.into_iter().step_by(2).collect::<Vec<_>>());
    }
}

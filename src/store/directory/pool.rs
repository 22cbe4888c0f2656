//! Values that many entries have in common, each kept once under a number.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;

use foldhash::fast::RandomState;

pub(super) struct Pool<V> {
    /// Each with the count of its users.
    slots: Vec<Option<(Arc<V>, u32)>>,
    numbers: HashMap<Arc<V>, u32, RandomState>,
    free: Vec<u32>,
}

impl<V> Default for Pool<V> {
    fn default() -> Self {
        Self { slots: Vec::new(), numbers: HashMap::default(), free: Vec::new() }
    }
}

impl<V: Eq + Hash> Pool<V> {
    /// The reverse of [`values`](Self::values). Each user must then call [`hold`](Self::hold).
    pub fn from_values(values: Vec<Option<Arc<V>>>) -> Self {
        let mut pool = Self::default();
        for (number, value) in (0..).zip(values) {
            match &value {
                Some(value) => _ = pool.numbers.insert(Arc::clone(value), number),
                None => pool.free.push(number),
            }
            pool.slots.push(value.map(|value| (value, 0)));
        }
        pool
    }

    /// By their numbers.
    pub fn values(&self) -> Vec<Option<&V>> {
        self.slots.iter().map(|slot| slot.as_ref().map(|(value, _)| &**value)).collect()
    }

    pub fn get(&self, number: u32) -> Option<&Arc<V>> {
        self.slots.get(number as usize)?.as_ref().map(|(value, _)| value)
    }

    /// Counts one more user of the value.
    pub fn add(&mut self, value: V) -> u32 {
        let number = self.numbers.get(&value).copied().unwrap_or_else(|| {
            let (value, number) = (Arc::new(value), self.free.pop().unwrap_or(self.slots.len() as u32));
            self.slots.resize(self.slots.len().max(number as usize + 1), None);
            self.slots[number as usize] = Some((Arc::clone(&value), 0));
            self.numbers.insert(value, number);
            number
        });
        self.hold(number);
        number
    }

    pub fn hold(&mut self, number: u32) {
        if let Some(Some((_, users))) = self.slots.get_mut(number as usize) {
            *users += 1;
        }
    }

    pub fn release(&mut self, number: u32) {
        let Some(slot) = self.slots.get_mut(number as usize) else { return };
        let was_the_last = |(_, users): &mut (Arc<V>, u32)| {
            *users -= 1;
            *users == 0
        };
        if let Some((value, _)) = slot.take_if(was_the_last) {
            self.numbers.remove(&value);
            self.free.push(number);
        }
    }
}

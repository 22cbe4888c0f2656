//! A request needs its packed key as a [`Caller`]. Each thread fills those of its finished requests again,
//! so that finding a key allocates nothing, however long its ids are.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::sync::Arc;

use crate::store::Caller;

/// A thread with more requests in flight allocates for some of them.
const MOST: usize = 1024;

thread_local! {
    /// The one that was handed out longest ago comes first.
    static CALLERS: RefCell<VecDeque<Arc<Caller>>> = const { RefCell::new(VecDeque::new()) };
}

/// `overwrite` gets another key's caller, and must set all that a stored key can have.
pub(super) fn fill(overwrite: impl FnOnce(&mut Caller)) -> Arc<Caller> {
    CALLERS.with_borrow_mut(|callers| {
        let mut caller = callers.pop_front().unwrap_or_else(|| Arc::new(Caller::from_tenant("")));
        match Arc::get_mut(&mut caller) {
            Some(spare) => overwrite(spare),
            None => {
                let mut new = Caller::from_tenant("");
                overwrite(&mut new);
                let in_use = std::mem::replace(&mut caller, Arc::new(new));
                callers.extend((callers.len() < MOST).then_some(in_use));
            }
        }
        callers.push_back(Arc::clone(&caller));
        caller
    })
}

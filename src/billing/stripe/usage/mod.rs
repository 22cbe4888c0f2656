//! Usage, from the ledger to Stripe's meters.
//!
//! An event is the difference between a line of the bill and what was sent of it. So refunds, settlements and resets
//! need no case of their own.

mod account;
mod collect;
mod count;
mod doubt;
pub mod meters;
mod restore;
mod round;
mod send;
mod timestamp;

pub use account::{Account, Billed, OLDEST_EVENT};
pub use collect::{PREFIX, anchor_of, billed, collect_all, months, read, tenant_of};
pub use restore::note_restore;
pub use round::round;
pub use timestamp::{MINUTE, ROUND_INTERVAL, ceil_minute, span};

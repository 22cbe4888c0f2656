//! Bills: the ledger's lines, under the plans that held when their periods ended.
//!
//! The ledger knows only the plan of a period's last request. So each change of the plans is kept
//! as a [`PriceList`], and each change of a tenant as its [former record](tenant_history).

mod bill;
mod cuts;
mod orphans;
mod price_list;
mod stored;
pub mod stripe;
pub mod tenant_history;

pub use bill::{Bill, BillLine};
pub use orphans::{Orphan, orphans};
pub use price_list::PriceList;

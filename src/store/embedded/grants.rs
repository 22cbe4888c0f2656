//! Grants, which reach the database before their counter. All of it blocks.

use std::collections::HashMap;

use compact_str::CompactString;
use redb::{ReadTransaction, ReadableTable, WriteTransaction};

use super::cell::{Cell, CellKey, Content};
use super::counters::Counters;
use super::database::{CELLS, Failure, GRANT_DETAILS, GRANTS};
use crate::limit::{Counter, LARGEST_MAX, MAX_OPEN_PACKS, Micros, Window};
use crate::store::{Grant, Granted, NewGrant, Subject};

type Key = (&'static str, &'static str);
type Row = (u64, bool, Micros, u64);

/// What a grant to this counter would be. `None` if it takes no more.
pub(super) fn draft(counter: Counter, series: u64, new: NewGrant, now: Micros) -> Option<Grant> {
    let grant = Grant { series, amount: new.amount, granted_at: now, ..Grant::default() };
    match counter {
        Counter::Window(window) => {
            Some(Grant { expires: window.end, level: (window.granted + new.amount).min(LARGEST_MAX), ..grant })
        }
        Counter::Balance(mut balance) if balance.open(now).count() < MAX_OPEN_PACKS => {
            let serial = balance.last_serial + 1;
            balance.grant(now, serial, new.amount, new.expires);
            Some(Grant { expires: new.expires, serial, level: balance.read(now, 0).remaining?, ..grant })
        }
        _ => None,
    }
}

/// A crash before its counter has it is mended at the next start.
pub(super) fn add(
    transaction: &WriteTransaction,
    key: (&str, &str),
    durable: bool,
    grant: Option<Grant>,
) -> Result<Granted, Failure> {
    let mut grants = transaction.open_table(GRANTS)?;
    if grants.get(key)?.is_some() {
        return Ok(Granted::Repeated);
    }
    let Some(grant) = grant else { return Ok(Granted::TooMany) };
    let window_end = if grant.serial == 0 { grant.expires } else { 0 };
    grants.insert(key, (grant.series, durable, window_end, grant.amount))?;
    describe(transaction, key, &grant).map(|()| Granted::Applied)
}

pub(super) fn describe(transaction: &WriteTransaction, key: (&str, &str), grant: &Grant) -> Result<(), Failure> {
    transaction.open_table(GRANT_DETAILS)?.insert(key, &*postcard::to_stdvec(grant)?)?;
    Ok(())
}

/// Notes that `left` of it was taken back.
pub(super) fn close(transaction: &WriteTransaction, key: (&str, &str), grant: Grant, left: u64) -> Result<(), Failure> {
    let mut grants = transaction.open_table(GRANTS)?;
    let row = grants.get(key)?.map(|row| row.value());
    if let Some((series, durable, window_end, amount)) = row {
        grants.insert(key, (series, durable, window_end, amount.saturating_sub(left)))?;
    }
    describe(transaction, key, &Grant { is_taken_back: true, ..grant })
}

/// Each with its tenant and id. A grant from a backup of an older format has only those.
pub(super) fn list(
    transaction: &ReadTransaction,
    tenant: Option<&str>,
) -> Result<Vec<(CompactString, CompactString, Option<Grant>)>, Failure> {
    let (details, mut list) = (transaction.open_table(GRANT_DETAILS)?, Vec::new());
    for row in transaction.open_table(GRANTS)?.range((tenant.unwrap_or_default(), "")..)? {
        let (key, row) = row?;
        let (key, (series, _, expires, amount)) = (key.value(), row.value());
        if tenant.is_some_and(|tenant| tenant != key.0) {
            break;
        }
        let described = details.get(key)?.map(|bytes| postcard::from_bytes(bytes.value())).transpose()?;
        let older = (series != 0).then_some(Grant { series, amount, expires, ..Grant::default() });
        list.push((key.0.into(), key.1.into(), described.or(older)));
    }
    Ok(list)
}

/// Makes sure that each live window has all its grants.
pub(super) fn load(grants: &impl ReadableTable<Key, Row>, counters: &Counters, now: Micros) -> Result<(), Failure> {
    let mut granted = HashMap::<_, u64>::new();
    for row in grants.iter()? {
        let (key, grant) = row?;
        let (series, durable, window_end, amount) = grant.value();
        if window_end > now {
            let total = granted.entry((Subject::tenant(key.value().0), series, durable, window_end)).or_default();
            *total = total.saturating_add(amount);
        }
    }
    for ((subject, series, durable, end), granted) in granted {
        counters.restore_grants(&subject, series, durable, Window { end, granted, ..Window::default() }, now);
    }
    Ok(())
}

/// A cell that a balance had missed, under its key.
type MissedPack = (Vec<u8>, Cell<'static>);

/// Makes sure that each balance has all its grants, and returns what must then be [saved](save_packs).
pub(super) fn load_packs(transaction: &WriteTransaction, counters: &Counters) -> Result<Vec<MissedPack>, Failure> {
    let mut by_balance = HashMap::<_, Vec<Grant>>::new();
    for row in transaction.open_table(GRANT_DETAILS)?.iter()? {
        let (key, grant) = row?;
        let grant: Grant = postcard::from_bytes(grant.value())?;
        if grant.serial > 0 {
            by_balance.entry((Subject::tenant(key.value().0), grant.series)).or_default().push(grant);
        }
    }
    let mut missed = Vec::new();
    for ((subject, series), mut grants) in by_balance {
        grants.sort_unstable_by_key(|grant| grant.serial);
        for (part, cell) in counters.restore_packs(&subject, series, &grants) {
            let key = postcard::to_stdvec(&CellKey { subject: subject.as_str(), series: series.to_be_bytes(), part })?;
            missed.push((key, cell));
        }
    }
    Ok(missed)
}

/// The journal must have been folded.
pub(super) fn save_packs(transaction: &WriteTransaction, missed: &[MissedPack]) -> Result<(), Failure> {
    let mut cells = transaction.open_table(CELLS)?;
    for (key, cell) in missed {
        match cell.content {
            Content::Deleted => cells.remove(&**key)?,
            _ => cells.insert(&**key, &*postcard::to_stdvec(cell)?)?,
        };
    }
    Ok(())
}

//! Monthly usage: a hash for each tenant and month, with a field for each counter and day.

use std::collections::BTreeMap;

use futures_util::future::try_join_all;

use super::layout::SEPARATOR;
use super::link::{Call, Failure};
use super::records::PAGE_SIZE;
use super::step::{put_numbers, take_numbers};
use super::{AT_ONCE, Shared};
use crate::store::{Subject, UsageQuery, UsageRow};

impl Shared {
    pub(super) async fn usage(&self, query: UsageQuery<'_>) -> Result<Vec<UsageRow>, Failure> {
        let month = match query {
            UsageQuery::Daily { month, tenant } => return self.days(&self.layout.usage(tenant, month), month).await,
            UsageQuery::Totals { month } => month,
        };
        let mut totals: Vec<UsageRow> = Vec::new();
        for keys in self.link.scan(&self.layout.every_usage(month)).await?.chunks(AT_ONCE) {
            for row in try_join_all(keys.iter().map(|key| self.days(key, month))).await?.into_iter().flatten() {
                totals.pop_if(|last| count_of(last) == count_of(&row));
                totals.push(row);
            }
        }
        totals.sort_by(|one, other| count_of(one).cmp(&count_of(other)));
        Ok(totals)
    }

    /// Sorted.
    pub(super) async fn days(&self, key: &str, month: u32) -> Result<Vec<UsageRow>, Failure> {
        // A scan may bring a field twice.
        let (mut fields, mut cursor) = (BTreeMap::new(), 0);
        loop {
            let call = Call::command("HSCAN", key).arg(cursor).arg("COUNT").arg(PAGE_SIZE).patient();
            let (next, page): (u64, BTreeMap<Vec<u8>, Vec<u8>>) = self.link.call(&call).await?;
            fields.extend(page);
            cursor = next;
            if cursor == 0 {
                break;
            }
        }
        let rows: Option<Vec<_>> = fields.iter().map(|(field, value)| read_row(month, field, value)).collect();
        let mut rows = rows.ok_or_else(Failure::unreadable)?;
        rows.sort_by(|one, other| (count_of(one), one.day).cmp(&(count_of(other), other.day)));
        Ok(rows)
    }
}

fn count_of(row: &UsageRow) -> (&Subject, &str, i64) {
    (&row.subject, &row.limit, row.period_end)
}

fn read_row(month: u32, field: &[u8], value: &[u8]) -> Option<UsageRow> {
    let (([period_end, day], counter), ([used, max], plan)) = (take_numbers(field)?, take_numbers(value)?);
    let (subject, limit) = str::from_utf8(counter).ok()?.rsplit_once(SEPARATOR)?;
    Some(UsageRow {
        month,
        subject: Subject::from_stored(subject),
        limit: limit.into(),
        period_end,
        day: day as u32,
        plan: str::from_utf8(plan).ok()?.into(),
        used: used as u64,
        max: max.try_into().ok(),
    })
}

/// Its field and value, as `lua/window.lua` writes them.
pub(super) fn write_row(row: &UsageRow) -> [Vec<u8>; 2] {
    let (mut field, mut value) = (Vec::new(), Vec::new());
    put_numbers(&mut field, &[row.period_end, row.day.into()]);
    field.extend(format!("{}{SEPARATOR}{}", row.subject.as_str(), row.limit).bytes());
    put_numbers(&mut value, &[row.used as i64, row.max.map_or(-1, |max| max as i64)]);
    value.extend(row.plan.bytes());
    [field, value]
}

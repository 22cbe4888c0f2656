//! Reports on monthly limits: who is near a quota, a tenant's days, and the month's bill.

use std::borrow::Cow;
use std::collections::BTreeMap;

use axum::extract::State;
use axum::response::{IntoResponse, Response};
use chrono::DateTime;
use http::StatusCode;
use http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use serde::Deserialize;
use serde_json::{Value, json};

use super::month;
use crate::admin::extract::{Answer, Query, TenantId};
use crate::admin::page::{self, Page};
use crate::admin::problem::Problem;
use crate::admin::{Admin, change};
use crate::admission::Gate;
use crate::limit::{DAY, month_of};
use crate::store::{UsageQuery, UsageRow};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(in crate::admin) struct Ranks {
    after: Option<usize>,
    limit: Option<usize>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(in crate::admin) struct Month {
    month: Option<String>,
}

pub(in crate::admin) async fn nearest(State(admin): State<Admin>, Query(ranks): Query<Ranks>) -> Answer {
    let gate = admin.gate.load_full();
    let start = ranks.after.unwrap_or(0);
    let end = start.saturating_add(Page::new(None, ranks.limit)?.size);
    change::in_background(async move {
        let this_month = month_of(gate.clock.now());
        let mut rows = gate.store.usage(UsageQuery::Totals { month: this_month.saturating_sub(1) }).await?;
        rows.extend(gate.store.usage(UsageQuery::Totals { month: this_month }).await?);
        let ranked = rank(&gate, &mut rows, end).await?;
        let describe = |row: &&mut UsageRow| {
            json!({"tenant": row.subject.owner(), "plan": row.plan, "limit": row.limit, "used": row.used, "max": row.max})
        };
        let items = ranked.iter().take(end).skip(start).map(describe).collect();
        page::list(items, (ranked.len() > end).then(|| end.to_string()))
    })
    .await
}

/// The running rows, of which the first `wanted` are up to date and the fullest.
async fn rank<'r>(gate: &Gate, rows: &'r mut [UsageRow], wanted: usize) -> Result<Vec<&'r mut UsageRow>, Problem> {
    let mut running = Vec::new();
    for row in rows {
        if let Some(meter) = month::running_meter(gate, row).filter(|meter| !meter.limit.shadow) {
            row.max = meter.rule.max.units();
            running.push((row, meter));
        }
    }
    // A grant only moves a row down, so most rows need never be asked for theirs.
    running.sort_by(|a, b| fullest_first(a.0, b.0));
    let mut asked = 0;
    while asked < running.len() && (asked < wanted || fullest_first(running[asked].0, running[wanted - 1].0).is_lt()) {
        let end = running.len().min(asked + asked.max(wanted.min(month::READS_AT_ONCE)));
        month::refresh(gate, &mut running[asked..end]).await?;
        running[..end].sort_by(|a, b| fullest_first(a.0, b.0));
        asked = end;
    }
    Ok(running.into_iter().map(|(row, _)| row).collect())
}

fn fullest_first(a: &UsageRow, b: &UsageRow) -> std::cmp::Ordering {
    let share = |row: &UsageRow| row.max.map_or(-1.0, |max| row.used as f64 / max.max(1) as f64);
    let by_name = || (&a.subject, &a.limit).cmp(&(&b.subject, &b.limit));
    share(b).total_cmp(&share(a)).then(b.used.cmp(&a.used)).then_with(by_name)
}

pub(in crate::admin) async fn history(
    State(admin): State<Admin>,
    TenantId(tenant): TenantId,
    Query(query): Query<Month>,
) -> Answer {
    let gate = admin.gate.load_full();
    let month = month::parse(&gate, query.month.as_deref())?;
    change::in_background(async move {
        // A billing month that began in the month before has days in this one.
        let mut rows = gate.store.usage(UsageQuery::Daily { month: month.saturating_sub(1), tenant: &tenant }).await?;
        rows.extend(gate.store.usage(UsageQuery::Daily { month, tenant: &tenant }).await?);
        page::list(days(&rows, month), None)
    })
    .await
}

fn days(rows: &[UsageRow], month: u32) -> Vec<Value> {
    let mut days = BTreeMap::<_, u64>::new();
    for period in rows.chunk_by(|a, b| (&a.subject, &a.limit, a.period_end) == (&b.subject, &b.limit, b.period_end)) {
        let mut before = 0;
        for row in period {
            let date = DateTime::from_timestamp_micros(i64::from(row.day).saturating_mul(DAY)).unwrap_or_default();
            let used = days.entry((date.date_naive(), &row.limit)).or_default();
            *used = used.saturating_add(row.used.saturating_sub(before));
            before = row.used;
        }
    }
    let days = days.into_iter().filter(|((date, _), _)| month::of_date(*date) == month);
    days.map(|((date, limit), used)| json!({"date": date, "limit": limit, "used": used})).collect()
}

pub(in crate::admin) async fn export(
    State(admin): State<Admin>,
    Query(query): Query<Month>,
) -> Result<Response, Problem> {
    let gate = admin.gate.load_full();
    let month = month::parse(&gate, query.month.as_deref())?;
    change::in_background(async move {
        let mut rows = gate.store.usage(UsageQuery::Totals { month }).await?;
        // A tenant that was deleted is billed on the plan that it had.
        let has_record = |row: &&mut UsageRow| row.subject.owner().and_then(|id| gate.tenant_record(id)).is_some();
        let current = rows.iter_mut().filter(has_record);
        let mut running: Vec<_> =
            current.filter_map(|row| month::running_meter(&gate, row).map(|meter| (row, meter))).collect();
        month::refresh(&gate, &mut running).await?;
        let csv = to_csv(rows).map_err(|error| Problem::new(StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))?;
        let attachment = format!("attachment; filename=\"usage-{}.csv\"", month::name(month));
        Ok(([(CONTENT_TYPE, "text/csv; charset=utf-8"), (CONTENT_DISPOSITION, &attachment)], csv).into_response())
    })
    .await
}

/// One line for each tenant and limit, which adds up its keys, users and periods.
fn to_csv(mut rows: Vec<UsageRow>) -> csv::Result<Vec<u8>> {
    rows.sort_by(|a, b| (a.subject.owner(), &a.limit, a.day).cmp(&(b.subject.owner(), &b.limit, b.day)));
    let mut writer = csv::Writer::from_writer(Vec::new());
    writer.write_record(["tenant", "plan", "limit", "used", "max"])?;
    for rows in rows.chunk_by(|a, b| (a.subject.owner(), &a.limit) == (b.subject.owner(), &b.limit)) {
        let latest = &rows[rows.len() - 1];
        let Some(tenant) = latest.subject.owner() else { continue };
        let used: u128 = rows.iter().map(|row| u128::from(row.used)).sum();
        let max: Option<u128> = rows.iter().map(|row| row.max.map(u128::from)).sum();
        let max = max.map_or("unlimited".into(), |max| max.to_string());
        writer.write_record([&*inert(tenant), &inert(&latest.plan), &inert(&latest.limit), &used.to_string(), &max])?;
    }
    writer.into_inner().map_err(|error| error.into_error().into())
}

/// A spreadsheet would run it as a formula. A leading apostrophe gets one too, so that no two
/// texts come out alike.
fn inert(text: &str) -> Cow<'_, str> {
    if text.starts_with(['=', '+', '-', '@', '\'']) { format!("'{text}").into() } else { text.into() }
}

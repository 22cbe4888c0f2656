//! `GET /v1/usage.csv`: a month's totals, to bill from.

use std::borrow::Cow;

use axum::extract::State;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};

use super::month::{self, Month};
use super::running;
use crate::admin::extract::Query;
use crate::admin::problem::Problem;
use crate::admin::{Admin, change};
use crate::store::{UsageQuery, UsageRow};

pub(in crate::admin) async fn export(
    State(admin): State<Admin>,
    Query(query): Query<Month>,
) -> Result<Response, Problem> {
    let gate = admin.gate.load_full();
    let month = query.number(&gate)?;
    change::in_background(async move {
        let mut rows = gate.store.usage(UsageQuery::Totals { month }).await?;
        rows.retain(|row| gate.policy.limit_named(&row.limit).is_none_or(|limit| !limit.shadow));
        // A tenant that was deleted is billed on the plan that it had.
        let has_record = |row: &&mut UsageRow| row.subject.owner().and_then(|id| gate.tenant_record(id)).is_some();
        let current = rows.iter_mut().filter(has_record);
        let mut metered: Vec<_> =
            current.filter_map(|row| running::meter(&gate, row).map(|meter| (row, meter))).collect();
        running::refresh(&gate, &mut metered).await?;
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

//! `GET /v1/usage`: who is nearest a monthly quota.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use http::StatusCode;
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::json;

use super::running;
use crate::admin::extract::{Answer, Query};
use crate::admin::page::{self, Page};
use crate::admin::problem::Problem;
use crate::admin::{Admin, change};
use crate::admission::Gate;
use crate::limit::month_of;
use crate::store::{UsageQuery, UsageRow};

/// Ranking reads every tenant's usage, so the pages after the first share one ranking, which their
/// cursor names. If it is gone, or is another gateway's, they get a new one.
static KEPT: Mutex<Option<Arc<Ranking>>> = Mutex::new(None);
const KEPT_FOR: Duration = Duration::from_secs(300);

struct Ranking {
    id: u64,
    rows: Vec<UsageRow>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(in crate::admin) struct Ranks {
    after: Option<String>,
    limit: Option<usize>,
}

pub(in crate::admin) async fn list(State(admin): State<Admin>, Query(ranks): Query<Ranks>) -> Answer {
    let gate = admin.gate.load_full();
    let cursor = ranks.after.as_deref().map_or(Some((0, None)), read_cursor);
    let (start, id) =
        cursor.ok_or_else(|| Problem::new(StatusCode::BAD_REQUEST, "`after` must be the `next` of a page."))?;
    let end = start.saturating_add(Page::new(None, ranks.limit)?.size);
    change::in_background(async move {
        if start == 0 {
            return show(&fullest(&gate, end).await?, start, end, end.to_string());
        }
        let kept = KEPT.lock().clone().filter(|kept| Some(kept.id) == id);
        let ranking = match kept {
            Some(kept) => kept,
            None => keep(fullest(&gate, usize::MAX).await?),
        };
        show(&ranking.rows, start, end, format!("{end}-{:x}", ranking.id))
    })
    .await
}

/// A rank, and perhaps the id of its ranking.
fn read_cursor(cursor: &str) -> Option<(usize, Option<u64>)> {
    let (rank, id) = cursor.split_once('-').unwrap_or((cursor, ""));
    Some((rank.parse().ok()?, u64::from_str_radix(id, 16).ok()))
}

fn keep(rows: Vec<UsageRow>) -> Arc<Ranking> {
    let id = rand::random();
    let ranking = Arc::new(Ranking { id, rows });
    *KEPT.lock() = Some(Arc::clone(&ranking));
    tokio::spawn(async move {
        tokio::time::sleep(KEPT_FOR).await;
        KEPT.lock().take_if(|kept| kept.id == id);
    });
    ranking
}

fn show(rows: &[UsageRow], start: usize, end: usize, next: String) -> Answer {
    let describe = |row: &UsageRow| json!({"tenant": row.subject.owner(), "plan": row.plan, "limit": row.limit, "used": row.used, "max": row.max});
    page::list(rows.iter().take(end).skip(start).map(describe).collect(), (rows.len() > end).then_some(next))
}

/// The `wanted` fullest rows, and one more if there is one, to show that.
async fn fullest(gate: &Gate, wanted: usize) -> Result<Vec<UsageRow>, Problem> {
    let month = month_of(gate.clock.now());
    let mut rows = gate.store.usage(UsageQuery::Totals { month: month.saturating_sub(1) }).await?;
    rows.extend(gate.store.usage(UsageQuery::Totals { month }).await?);
    let ranked = rank(gate, &mut rows, wanted).await?;
    Ok(ranked.into_iter().take(wanted.saturating_add(1)).map(|row| row.clone()).collect())
}

/// The running rows, of which the first `wanted` are up to date and the fullest.
async fn rank<'r>(gate: &Gate, rows: &'r mut [UsageRow], wanted: usize) -> Result<Vec<&'r mut UsageRow>, Problem> {
    let mut ranked = Vec::new();
    for row in rows {
        if let Some(meter) = running::meter(gate, row).filter(|meter| !meter.limit.shadow) {
            row.max = meter.rule.max.units();
            ranked.push((row, meter));
        }
    }
    // A grant only moves a row down, so most rows need never be asked for theirs.
    ranked.sort_by(|a, b| fullest_first(a.0, b.0));
    let mut asked = 0;
    while asked < ranked.len() && (asked < wanted || fullest_first(ranked[asked].0, ranked[wanted - 1].0).is_lt()) {
        let end = ranked.len().min(asked + asked.max(wanted.min(running::READS_AT_ONCE)));
        running::refresh(gate, &mut ranked[asked..end]).await?;
        ranked[..end].sort_by(|a, b| fullest_first(a.0, b.0));
        asked = end;
    }
    Ok(ranked.into_iter().map(|(row, _)| row).collect())
}

fn fullest_first(a: &UsageRow, b: &UsageRow) -> std::cmp::Ordering {
    let share = |row: &UsageRow| row.max.map_or(-1.0, |max| row.used as f64 / max.max(1) as f64);
    let by_name = || (&a.subject, &a.limit).cmp(&(&b.subject, &b.limit));
    share(b).total_cmp(&share(a)).then(b.used.cmp(&a.used)).then_with(by_name)
}

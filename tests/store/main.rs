//! What the embedded store keeps, and what it refuses to open.

#![allow(clippy::unwrap_used)]

#[path = "../support/mod.rs"]
mod support;

mod crashes;
mod damage;
mod formats;
mod maintenance;
mod snapshots;

use std::path::PathBuf;

use support::Gateway;

/// Every kind that is kept, each charged 1 by a POST to /.
const POLICY: &str = "
plans.free = {}
limits.month = { kind = 'fixed', period = 'month', per = 'tenant', on = 'request', max = 1_000_000 }
limits.rolling = { kind = 'rolling', period = '1h', per = 'key', on = 'request', max = 1_000_000 }
limits.sliding = { kind = 'sliding', period = '1d', per = 'user', on = 'request', max = 1_000_000, refund_status = 500 }
limits.bucket = { kind = 'bucket', period = '1d', per = 'tenant', on = 'request', max = 1_000_000 }
limits.minute = { kind = 'sliding', period = '1m', per = 'tenant', on = 'request', max = 1_000_000 }
limits.things = { kind = 'held', per = 'tenant', max = 1_000_000 }
routes = [
    { match = '/usage', reply = 'usage' },
    { match = 'PUT /things/:id', hold = { limit = 'things', id = 'path:id' }, idempotent = true },
    { match = 'DELETE /things/:id', release = { limit = 'things', id = 'path:id' } },
]";

/// In the order of the policy.
fn used(gateway: &Gateway) -> Vec<u64> {
    let usage = gateway.call("GET /usage").send().json();
    usage["limits"].as_object().unwrap().values().map(|limit| limit["used"].as_u64().unwrap()).collect()
}

/// Oldest first.
fn journal_files(gateway: &Gateway) -> Vec<PathBuf> {
    let files = std::fs::read_dir(gateway.path("data")).unwrap().map(|entry| entry.unwrap().path());
    let mut journals: Vec<_> =
        files.filter(|path| path.file_name().unwrap().to_str().unwrap().starts_with("journal-")).collect();
    journals.sort();
    journals
}

/// Leaves 5, 5, 4, 5, 5 and 1 used.
fn use_every_limit(gateway: &Gateway) {
    assert_eq!(gateway.call("PUT /things/kept").header("Idempotency-Key", "first").status(), 200);
    assert_eq!(
        ["PUT /things/freed", "DELETE /things/freed", "GET /"].map(|line| gateway.call(line).status()),
        [200; 3]
    );
    assert_eq!(gateway.call("GET /").header("X-Status", "500").status(), 500);
}

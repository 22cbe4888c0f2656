//! The store at size: two threads against one, memory for each counter, and recovery.

#![allow(clippy::unwrap_used)]

mod common;

use std::time::{Duration, Instant};

use common::{Bench, ready};
use tiergate::clock::Clock;
use tiergate::config::ReplayBudget;
use tiergate::memory::release_unused;
use tiergate::policy::Tenant;
use tiergate::store::embedded::Embedded;
use tiergate::store::{Charge, KeyRecord, KeySecret, SlotId, Table, UsageQuery, Write};

const MILLION: usize = 1_000_000;

fn decide(bench: &Bench, charges: &[Charge]) {
    assert!(ready(bench.gate.store.decide(bench.gate.clock.now(), SlotId::default(), charges)).unwrap().admitted);
}

fn decisions_a_second(bench: &Bench, threads: usize) -> f64 {
    const LAP: Duration = Duration::from_secs(1);
    let lap = |thread: usize| {
        let charges: Vec<_> = (0..5000).map(|tenant| bench.charges(thread * 5000 + tenant)).collect();
        let (started, mut count) = (Instant::now(), 0);
        while started.elapsed() < LAP {
            charges.iter().for_each(|charges| decide(bench, charges));
            count += charges.len();
        }
        count as f64 / started.elapsed().as_secs_f64()
    };
    std::thread::scope(|scope| {
        let laps: Vec<_> = (0..threads).map(|thread| scope.spawn(move || lap(thread))).collect();
        laps.into_iter().map(|lap| lap.join().unwrap()).sum()
    })
}

/// Without the journal's pages, which belong to the page cache. Linux only.
fn heap_bytes() -> f64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find(|line| line.starts_with("RssAnon:")).unwrap();
    line.split_whitespace().nth(1).unwrap().parse::<f64>().unwrap() * 1024.0
}

/// What the store has of a customer whose key has been used.
fn customer(index: usize) -> [Write; 4] {
    let secrets = vec![KeySecret::of(&common::key(index))];
    let tenant = format!("tenant-{index}");
    let record = KeyRecord {
        tenant: tenant.as_str().into(),
        user: None,
        name: None,
        limits: Default::default(),
        scopes: None,
        allowed_ips: None,
        created_at: 0,
        expires_at: None,
        secrets,
    };
    let key = format!("key-{index}");
    [
        Write::put(Table::Tenants, &tenant, &Tenant::default()),
        Write::put(Table::Keys, &key, &record),
        Write::put(Table::KeysByTenant, Table::key_of_tenant(&tenant, &key), &()),
        Write::put(Table::KeyUse, &key, &Clock::System.now()),
    ]
}

async fn a_million() {
    let bench = Bench::new(0);
    let before = heap_bytes();
    (0..MILLION).for_each(|tenant| decide(&bench, &bench.charges(tenant)[2..]));
    // The journal is folded meanwhile.
    let samples = (0..100).map(|_| {
        std::thread::sleep(Duration::from_millis(100));
        release_unused();
        (heap_bytes() - before) / MILLION as f64
    });
    let (most, last) = samples.fold((0.0, 0.0), |(most, _), bytes| (bytes.max(most), bytes));
    println!("memory for each of a million monthly counters: {last:.0} bytes, and {most:.0} during a fold");

    bench.gate.store.commit((0..MILLION).flat_map(customer).collect()).await.unwrap();
    // Asking for usage empties the journal. It is then filled to just short of its next fold.
    bench.gate.store.usage(UsageQuery::Daily { month: 0, tenant: "" }).await.unwrap();
    (0..MILLION * 3 / 4).for_each(|tenant| decide(&bench, &bench.charges(tenant)[2..]));
    let Bench { gate, folder } = bench;
    // Dropping the store saves nothing, like a kill.
    drop(gate);
    for what in ["recovery after a kill", "start after a clean stop"] {
        let started = Instant::now();
        let store = Embedded::open(&folder.path().join("data"), ReplayBudget::default(), Clock::System).unwrap();
        println!("{what}, a million tenants, keys and counters: {:.2} s", started.elapsed().as_secs_f64());
        assert_eq!(store.sweep(Clock::System.now()), MILLION);
        tiergate::store::Store::close(&store).await.unwrap();
    }
}

/// With the argument `threads`, it measures only those.
#[tokio::main(flavor = "current_thread")]
async fn main() {
    if !std::env::args().any(|argument| argument == "threads") {
        a_million().await;
    }
    let bench = Bench::new(0);
    let mut rounds = [(); 5].map(|()| [1, 2].map(|threads| decisions_a_second(&bench, threads)));
    rounds.sort_by(|a, b| (a[1] / a[0]).total_cmp(&(b[1] / b[0])));
    let [one, two] = rounds[2];
    println!("decisions a second: {one:.0} on one thread, {two:.0} on two ({:.2} times)", two / one);
}

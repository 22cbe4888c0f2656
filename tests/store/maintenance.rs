//! The store from inside, where the binary would need millions of requests to get there.

use std::sync::Arc;
use std::sync::atomic::AtomicI64;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tiergate::clock::Clock;
use tiergate::config::{ReplayBudget, SourceFile, digest_of, parse_policy};
use tiergate::limit::{DAY, Max, Micros, SECOND, Window, month_of};
use tiergate::policy::Policy;
use tiergate::store::embedded::Embedded;
use tiergate::store::{
    Amendment, Change, Charge, Granted, Item, Meter, NewGrant, SlotId, Store, StoreResult, Subject, Table, UsageQuery,
    Write,
};

use crate::support::{Gateway, START, Setup, eventually, micros};
use crate::{POLICY, journal_files, used};

fn policy() -> Policy {
    parse_policy(&SourceFile::new("policy", POLICY)).unwrap().0
}

fn meter<'p>(policy: &'p Policy, limit: &str, subject: Subject) -> Meter<'p> {
    let limit = policy.limit_named(limit).unwrap();
    Meter { limit, subject, rule: policy.plans[0].rules[limit.id], plan: "free", origin: Default::default() }
}

pub fn open(gateway: &Gateway) -> Embedded {
    Embedded::open(
        &gateway.path("data"),
        ReplayBudget::default(),
        Clock::Manual(Arc::new(AtomicI64::new(micros(START)))),
    )
    .unwrap()
}

async fn spend(store: &Embedded, now: Micros, meter: &Meter<'_>, amount: u64) -> StoreResult<u64> {
    let decision = store.decide(now, SlotId::default(), &[Charge::new(meter.clone(), amount)]).await?;
    Ok(decision.entries[0].reading.used)
}

/// A tenant's own `max` of 500, a grant of 7, and a key.
pub async fn add_records(gateway: &Gateway) {
    let (policy, store) = (policy(), open(gateway));
    let tenant = serde_json::json!({"plan": "free", "limits": [["month", {"max": {"Units": 500}}]]});
    let secret = hex::encode(digest_of(b"a-key-that-the-fixture-holds"));
    let key = serde_json::json!({"tenant": "stored", "created_at": 1, "secrets": [{"sha256": secret}]});
    let index = Write::put(Table::KeysByTenant, Table::key_of_tenant("stored", "k"), &());
    assert!(
        store
            .commit(vec![Write::put(Table::Tenants, "acme", &tenant), Write::put(Table::Keys, "k", &key), index])
            .await
            .unwrap()
    );
    assert!(
        store
            .grant(
                micros(START),
                &meter(&policy, "month", Subject::tenant("acme")),
                NewGrant { id: "gift", amount: 7, expires: 0 }
            )
            .await
            .unwrap()
            == Granted::Applied
    );
}

/// An amount that always takes a new record.
const PAST_A_TALLY: u64 = 257;

/// Its records are long, so that few fill a journal file.
fn long_named_tenant(index: u64) -> Subject {
    Subject::tenant(&format!("{index:0250}"))
}

#[tokio::test]
async fn a_long_journal_is_folded_away_and_loses_nothing() {
    const TENANTS: u64 = 100;
    const ROUNDS: u64 = 2500;
    let (gateway, policy, now) = (Setup::new(POLICY).write(), policy(), micros(START));
    let store = open(&gateway);
    let first_file = journal_files(&gateway).remove(0);
    let meters: Vec<_> = (0..TENANTS).map(|index| meter(&policy, "month", long_named_tenant(index))).collect();
    for meter in meters.iter().cycle().take((TENANTS * ROUNDS) as usize) {
        spend(&store, now, meter, PAST_A_TALLY).await.unwrap();
    }
    eventually("the first file is folded", || !first_file.exists());
    spend(&store, now, &meters[0], 5).await.unwrap();
    // Dropping it saves nothing, like a kill.
    drop(store);
    let store = open(&gateway);
    for (index, meter) in meters.iter().enumerate() {
        assert_eq!(spend(&store, now, meter, 0).await.unwrap(), ROUNDS * PAST_A_TALLY + if index == 0 { 5 } else { 0 });
    }
}

#[tokio::test]
async fn a_busy_counter_hardly_grows_the_journal_and_is_exact_after_a_kill() {
    let (gateway, policy, now) = (Setup::new(POLICY).write(), policy(), micros(START));
    let meter = meter(&policy, "month", Subject::tenant("acme"));
    let mut expected = 0;
    for requests in [1, 254, 1, 1, 10_000] {
        let store = open(&gateway);
        assert_eq!(spend(&store, now, &meter, 0).await.unwrap(), expected);
        for _ in 0..requests {
            spend(&store, now, &meter, 1).await.unwrap();
        }
        expected += requests;
    }
    let journal = std::fs::read(&journal_files(&gateway)[0]).unwrap();
    assert!(journal[4096..].iter().all(|byte| *byte == 0), "one block holds it all");
    assert_eq!(spend(&open(&gateway), now, &meter, 0).await.unwrap(), expected);
}

#[tokio::test]
async fn any_mix_of_charges_refunds_folds_and_kills_leaves_each_counter_exact() {
    let (gateway, policy, now) = (Setup::new(POLICY).write(), policy(), micros(START));
    // One tenant's users share a shard, and outnumber what its open blocks hold.
    let meters: Vec<_> =
        (0..100).map(|user| meter(&policy, "month", Subject::user("a", &format!("{user:0250}")))).collect();
    let receipt = Window::open(&meters[0].rule, now).receipt(&meters[0].rule, now);
    let (mut random, mut expected) = (StdRng::seed_from_u64(6), [0_u64; 100]);
    for _ in 0..8 {
        let store = open(&gateway);
        for (meter, expected) in meters.iter().zip(expected) {
            assert_eq!(spend(&store, now, meter, 0).await.unwrap(), expected);
        }
        for step in 0..3000 {
            let index = random.random_range(0..100) / [1, 30][step % 2];
            let (meter, amount) = (&meters[index], random.random_range(1..40));
            if random.random_ratio(1, 3) {
                let refund = Amendment { meter, change: Change::Refund { receipt, amount } };
                store.amend(now, SlotId::default(), &[refund]).await.unwrap();
                expected[index] = expected[index].saturating_sub(amount);
            } else {
                expected[index] += amount;
                assert_eq!(spend(&store, now, meter, amount).await.unwrap(), expected[index]);
            }
            if random.random_ratio(1, 2000) {
                store.checkpoint().unwrap();
            }
        }
    }
}

#[tokio::test]
async fn a_bill_names_the_plan_of_the_last_request() {
    let (gateway, policy, now) = (Setup::new(POLICY).write(), policy(), micros(START));
    let store = open(&gateway);
    for plan in ["free", "gold", "free", "gold"] {
        spend(&store, now, &Meter { plan, ..meter(&policy, "month", Subject::tenant("acme")) }, 1).await.unwrap();
    }
    drop(store);
    let bill = open(&gateway).usage(UsageQuery::Totals { month: month_of(now) }).await.unwrap();
    assert_eq!(
        bill.iter().map(|line| (line.usage.terms.plan.as_str(), line.usage.counted())).collect::<Vec<_>>(),
        [("gold", 4)]
    );
}

#[tokio::test]
async fn without_room_for_the_journal_nothing_is_spent_and_it_recovers_alone() {
    let (gateway, policy, now) = (Setup::new(POLICY).write(), policy(), micros(START));
    let store = open(&gateway);
    // A folder in its place makes the creation of a file fail, as a full disk does.
    let obstacle = gateway.path("data/journal-0000000003");
    std::fs::create_dir(&obstacle).unwrap();
    let charges =
        ["minute", "month", "bucket"].map(|limit| Charge::new(meter(&policy, limit, long_named_tenant(0)), 1));
    let mut admitted = 0;
    while store.decide(now, SlotId::default(), &charges).await.is_ok() {
        admitted += 1;
        assert!(admitted < 200_000);
    }
    assert!(store.health().is_err());
    for charge in &charges {
        assert_eq!(spend(&store, now, &charge.meter, 0).await.unwrap(), admitted);
    }
    let billed = async |store: &Embedded| store.usage(UsageQuery::Totals { month: month_of(now) }).await.unwrap();
    assert_eq!(billed(&store).await[0].usage.counted(), admitted, "the bill needs no room");
    assert!(store.export(now).await.unwrap().contains(&Item::Line(billed(&store).await.remove(0))));
    std::fs::remove_dir(&obstacle).unwrap();
    eventually("the store is well again", || store.health().is_ok());
    assert_eq!(spend(&store, now, &charges[2].meter, 1).await.unwrap(), admitted + 1);
    drop(store);
    assert_eq!(spend(&open(&gateway), now, &charges[1].meter, 0).await.unwrap(), admitted);
}

#[tokio::test]
async fn refunds_that_a_full_disk_cannot_take_still_reach_the_bill() {
    let (gateway, policy, now) = (Setup::new(POLICY).write(), policy(), micros(START));
    let store = open(&gateway);
    let obstacle = gateway.path("data/journal-0000000003");
    std::fs::create_dir(&obstacle).unwrap();
    let mut charges = [Charge::new(meter(&policy, "month", long_named_tenant(0)), PAST_A_TALLY)];
    charges[0].meter.rule.max = Max::Unlimited;
    let mut receipts = Vec::new();
    while let Ok(decision) = store.decide(now, SlotId::default(), &charges).await {
        receipts.push(decision.entries[0].receipt.unwrap());
    }
    let mut missed = 0;
    for &receipt in &receipts[..10_000] {
        let refund = Amendment { meter: &charges[0].meter, change: Change::Refund { receipt, amount: PAST_A_TALLY } };
        missed += usize::from(store.amend(now, SlotId::default(), &[refund]).await.is_err());
    }
    assert!((1..5000).contains(&missed), "the journal keeps room for thousands, and missed {missed}");
    let expected = (receipts.len() as u64 - 10_000) * PAST_A_TALLY;
    let billed = async |store: &Embedded| store.usage(UsageQuery::Totals { month: month_of(now) }).await.unwrap();
    assert_eq!(billed(&store).await[0].usage.counted(), expected);
    std::fs::remove_dir(&obstacle).unwrap();
    assert_eq!(billed(&store).await[0].usage.counted(), expected);
    drop(store);
    assert_eq!(billed(&open(&gateway)).await[0].usage.counted(), expected);
}

#[tokio::test]
async fn idle_subjects_are_forgotten_and_live_ones_are_not() {
    let (policy, store, now) = (policy(), Embedded::in_memory(ReplayBudget::default()), micros(START));
    let paying = meter(&policy, "month", Subject::tenant("acme"));
    spend(&store, now, &paying, 3).await.unwrap();
    for address in 0..50_000_u32 {
        spend(&store, now, &meter(&policy, "minute", Subject::address(address.to_be_bytes().into())), 1).await.unwrap();
    }
    assert_eq!([store.sweep(now + 59 * SECOND), store.sweep(now + 75 * SECOND)], [50_001, 1]);
    assert_eq!(spend(&store, now + 75 * SECOND, &paying, 0).await.unwrap(), 3);
}

#[tokio::test]
async fn a_flood_of_addresses_pushes_out_no_tenant_and_no_busy_address() {
    let (policy, now) = (policy(), micros(START));
    let store = Embedded::in_memory(ReplayBudget::default()).with_max_ownerless(2560);
    let by_address = |limit, address: u32| meter(&policy, limit, Subject::address(address.to_be_bytes().into()));
    let tenants: Vec<_> =
        (0..5000).map(|tenant| (meter(&policy, "month", Subject::tenant(&tenant.to_string())), 1)).collect();
    let kept = [tenants, vec![(by_address("minute", 0), 5), (by_address("month", 0), 2), (by_address("things", 0), 1)]]
        .concat();
    for (meter, amount) in &kept {
        spend(&store, now, meter, *amount).await.unwrap();
    }
    for address in 1..100_000 {
        spend(&store, now, &by_address(["minute", "month"][address as usize % 2], address), 1).await.unwrap();
    }
    assert!(store.sweep(now) <= 5001 + 2560);
    for (meter, amount) in &kept {
        assert_eq!(spend(&store, now, meter, 0).await.unwrap(), *amount);
    }
}

#[tokio::test]
async fn a_flood_of_one_limit_pushes_out_no_counter_of_another() {
    let (policy, now) = (policy(), micros(START));
    let by_address = |limit, address: u32| meter(&policy, limit, Subject::address(address.to_be_bytes().into()));
    for (flooded, quiet) in [("minute", "month"), ("bucket", "minute"), ("month", "rolling")] {
        let store = Embedded::in_memory(ReplayBudget::default()).with_max_ownerless(5120);
        for (limit, addresses) in [(quiet, 200), (flooded, 30_000)] {
            for address in 0..addresses {
                spend(&store, now, &by_address(limit, address), 1).await.unwrap();
            }
        }
        for address in 0..200 {
            assert_eq!(spend(&store, now, &by_address(quiet, address), 0).await.unwrap(), 1, "{flooded}");
        }
    }
}

#[tokio::test]
async fn history_keeps_each_day_and_each_month_through_a_crash() {
    let (gateway, policy, now) = (Setup::new(POLICY).write(), policy(), micros(START));
    let store = open(&gateway);
    let meter = meter(&policy, "month", Subject::tenant("acme"));
    for (day, amount) in [(0, 1), (0, 2), (3, 4), (20, 8)] {
        spend(&store, now + day * DAY, &meter, amount).await.unwrap();
    }
    drop(store);
    let store = open(&gateway);
    let used = async |query| {
        store
            .usage(query)
            .await
            .unwrap()
            .iter()
            .flat_map(|line| &line.usage.days)
            .map(|day| day.units)
            .collect::<Vec<_>>()
    };
    let month = month_of(now);
    assert_eq!(used(UsageQuery::Daily { month, tenant: "acme" }).await, [3, 4]);
    assert_eq!(
        [used(UsageQuery::Totals { month }).await, used(UsageQuery::Totals { month: month + 1 }).await],
        [[7], [8]]
    );
    assert_eq!(used(UsageQuery::Daily { month, tenant: "acm" }).await, [0; 0]);
}

#[test]
fn a_failing_store_follows_on_failure() {
    for (on_failure, status, outcome) in [("closed", 503, "unavailable"), ("open", 200, "uncounted")] {
        // Each request fills a block of the journal, with a record for each of these limits.
        let limits: String = (0..200).map(|n| format!("limits.l{n} = {{ kind = 'fixed', period = '1d', per = 'user', on = 'request', max = 'unlimited' }}\n")).collect();
        let gateway =
            Setup::new(&format!("{POLICY}\n{limits}")).with(&format!("store.on_failure = '{on_failure}'")).start();
        std::fs::create_dir(gateway.path("data/journal-0000000003")).unwrap();
        let token = crate::support::jwt(serde_json::json!({"sub": "u".repeat(256)}));
        let request = gateway.request("GET /").bearer(&token);
        let response =
            (0..2000).map(|_| request.send()).find(|response| response.header("ratelimit").is_none()).unwrap();
        assert_eq!((response.status, response.header("retry-after")), (status, (status == 503).then_some("1")));
        assert_eq!((gateway.admin("GET /readyz").status(), gateway.request("GET /").status()), (503, 401));
        assert_eq!(gateway.metric("tiergate_requests_total", &[outcome]), 1.0);
        assert!(gateway.metric("tiergate_store_errors_total", &[]) >= 1.0);
        assert_eq!(used(&gateway)[0], 0, "reading needs no disk");
    }
}

//! Decisions that reach Redis in one call get what they would have got one by one.

use futures_util::future::join_all;
use rand::prelude::*;
use tiergate::limit::{HOUR, Kind, LARGEST_MAX, Max, Micros, Period, SECOND};
use tiergate::store::{Charge, Mode, SlotId, Store, Subject, UsageQuery};

use crate::harness::*;
use crate::servers::{Cluster, Server};

const LIMITS: [(Kind, Period, u64); 4] = [
    (Kind::Bucket, MINUTE, 25),
    (Kind::Fixed, MINUTE, 30),
    (Kind::Rolling, Period::Every(90 * SECOND), 40),
    (Kind::Fixed, MONTH, 900),
];

fn decision(random: &mut StdRng, tenant: &str, limits: usize) -> Vec<Charge<'static>> {
    let charge = |&(kind, period, max): &_| {
        let mode = [Mode::Enforce, Mode::Enforce, Mode::Shadow, Mode::Probe, Mode::Peek][random.random_range(0..5)];
        charge(&meter(Subject::tenant(tenant), kind, period, max), random.random_range(0..5), mode)
    };
    LIMITS[..limits].iter().map(charge).collect()
}

/// Makes the decisions all at once on Redis, and one by one on the embedded store.
async fn compare(redis: &dyn Store, embedded: &dyn Store, now: Micros, decisions: &[Vec<Charge<'_>>]) {
    let together = decisions.iter().map(|charges| redis.decide(now, SlotId(1), charges));
    for (index, (charges, found)) in decisions.iter().zip(join_all(together).await).enumerate() {
        let (found, alone) = (found.unwrap(), embedded.decide(now, SlotId(1), charges).await.unwrap());
        assert_eq!((found.admitted, found.entries), (alone.admitted, alone.entries), "decision {index} at {now}");
    }
}

fn agrees_with_the_embedded_store(url: String) {
    let (harness, mut random) = (Harness::new(Some(url)), StdRng::seed_from_u64(7));
    harness.runtime.block_on(async {
        let (redis, embedded, mut now) = (harness.store().await, harness.embedded().await, NOW);
        for _ in 0..400 {
            now += [0, 1, 7 * SECOND, 50 * SECOND, 9 * HOUR][random.random_range(0..5)];
            // A billed decision may be handed back and run later, so none shares a counter with another group.
            let mut decisions = Vec::new();
            for (tenant, limits) in [("a", 3), ("b", 4), ("a", 2), ("c", 4)] {
                decisions.extend(vec![decision(&mut random, tenant, limits); random.random_range(1..8)]);
            }
            compare(&*redis, &*embedded, now, &decisions).await;
        }
        for month in [JANUARY, JANUARY + 1] {
            let query = || UsageQuery::Daily { month, tenant: "b" };
            let lines = embedded.usage(query()).await.unwrap();
            assert!(!lines.is_empty());
            assert_eq!(redis.usage(query()).await.unwrap(), lines);
        }
    });
}

#[test]
fn on_one_redis() {
    let server = Server::start("");
    agrees_with_the_embedded_store(server.url());
}

#[test]
fn on_a_cluster() {
    let cluster = Cluster::start();
    agrees_with_the_embedded_store(cluster.url());
}

#[test]
fn the_keys_of_a_tenant_share_its_quota_and_its_bill() {
    let server = Server::start("");
    let harness = Harness::new(Some(server.url()));
    harness.runtime.block_on(async {
        let (redis, embedded, quota) =
            (harness.store().await, harness.embedded().await, of_acme(Kind::Fixed, MONTH, 50));
        let of_key = |key: u64| {
            let own = meter(Subject::key("acme", &key.to_string()), Kind::Bucket, MINUTE, 4);
            vec![charge(&own, key % 6, Mode::Enforce), charge(&quota, key % 7, Mode::Enforce)]
        };
        compare(&*redis, &*embedded, NOW, &[of_key(1)]).await;
        server.run("CONFIG RESETSTAT");
        compare(&*redis, &*embedded, NOW, &Vec::from_iter((0..40).map(of_key))).await;
        assert!(server.ask::<String>("INFO commandstats").contains("cmdstat_hincrby:calls=1,"));
        assert_eq!(read(&*redis, NOW, &quota).await.remaining, Some(0));
        let query = || UsageQuery::Daily { month: JANUARY, tenant: "acme" };
        assert_eq!(redis.usage(query()).await.unwrap(), embedded.usage(query()).await.unwrap());
    });
}

#[test]
fn each_decision_on_a_counter_gets_its_own_max() {
    with_redis(async |harness| {
        let with_max = |max| vec![charge(&of_acme(Kind::Fixed, MINUTE, max), 2, Mode::Enforce)];
        compare(&*harness.store().await, &*harness.embedded().await, NOW, &[3, 3, 6, 6, 6, 3, 9].map(with_max)).await;
    });
}

#[test]
fn more_decisions_than_one_call_holds() {
    with_redis(async |harness| {
        let (redis, embedded) = (harness.store().await, harness.embedded().await);
        for (tenants, max) in [(1, 500), (700, 1)] {
            let of_tenant = |number: usize| {
                let tenant = Subject::tenant(&(number % tenants).to_string());
                vec![charge(&meter(tenant, Kind::Fixed, MINUTE, max), 1, Mode::Enforce)]
            };
            compare(&*redis, &*embedded, NOW, &Vec::from_iter((0..700).map(of_tenant))).await;
        }
    });
}

#[test]
fn sums_that_a_double_cannot_hold_stay_exact() {
    with_redis(async |harness| {
        let (redis, embedded) = (harness.store().await, harness.embedded().await);
        for (kind, amount) in [(Kind::Fixed, LARGEST_MAX / 2), (Kind::Bucket, 60_000_001)] {
            let mut unlimited = of_acme(kind, MINUTE, 0);
            unlimited.rule.max = Max::Unlimited;
            let charges = [charge(&unlimited, amount, Mode::Enforce)];
            for store in [&redis, &embedded] {
                let decisions = join_all((0..25).map(|_| store.decide(NOW, SlotId(1), &charges))).await;
                assert!(decisions.into_iter().all(|decision| decision.unwrap().admitted));
            }
            assert_eq!(read(&*redis, NOW, &unlimited).await, read(&*embedded, NOW, &unlimited).await);
        }
    });
}

#[test]
fn a_bucket_does_not_expire_before_it_is_full() {
    let server = Server::start("");
    let harness = Harness::new(Some(server.url()));
    harness.runtime.block_on(async {
        let (redis, bucket) = (harness.store().await, of_acme(Kind::Bucket, Period::Every(10 * HOUR), 100));
        for _ in 0..100 {
            let full_at = spend(&*redis, NOW, &bucket, 1).await.entries[0].reading.reset_at.unwrap();
            let key = server.keys().into_iter().find(|key| key.contains("{t:acme}")).unwrap();
            assert!(server.try_ask::<i64>(&["PTTL", &key]).unwrap() * 1000 > full_at - NOW);
        }
    });
}

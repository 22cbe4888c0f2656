//! Kills, upgrades and a failing Stripe at seeded moments. `STRIPE_SEED` and `STRIPE_DAYS` make another or a longer run.

use std::process::{Child, Stdio};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use crate::servers::Server;
use crate::shop::{DAY, ROUNDS, Shop, Subscriber, setup};
use crate::support::{Gateway, STRIPE_POLICY, eventually, key_of, reserve_address, tiergate};

const TENANTS: usize = 6;
const FAULT_RATE: f64 = 0.3;

struct Run {
    shop: Shop,
    /// On Redis.
    second: Option<Gateway>,
    random: StdRng,
    subscribers: Vec<Subscriber>,
    /// The tenant and the units of each pack that was paid for.
    bought: Vec<(usize, u64)>,
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap())
}

impl Run {
    fn start(redis: Option<Server>) -> Self {
        let key =
            |index| format!("{{ id = 't{index}', tenant = 't{index}', key = '{}' }}", key_of(&format!("t{index}")));
        let keys: Vec<_> = (0..TENANTS).map(key).collect();
        let settings = || format!("keys = [{}]\nportal.listen = '{}'", keys.join(", "), reserve_address());
        let shop = Shop::start(STRIPE_POLICY, redis, &settings());
        let second =
            shop.redis.as_ref().map(|redis| setup(&shop.stripe, STRIPE_POLICY, Some(redis)).with(&settings()).write());
        let mut run = Self {
            shop,
            second,
            random: StdRng::seed_from_u64(setting("STRIPE_SEED", 1)),
            subscribers: Vec::new(),
            bought: Vec::new(),
        };
        if let Some(second) = &mut run.second {
            std::fs::remove_file(second.path("clock")).unwrap();
            std::os::unix::fs::symlink(run.shop.gateway.path("clock"), second.path("clock")).unwrap();
            second.start();
            run.shop.stripe.connect(&[&run.shop.gateway, second]);
        }
        for index in 0..TENANTS {
            run.shop.gateway.advance_seconds(run.random.random_range(0..DAY));
            run.subscribers.push(run.shop.subscribe(&format!("t{index}"), &["pro_monthly", "overage"]));
            run.shop.settle();
            // A change reaches the other gateway a moment later. The free plan refuses this, and a 500 is refunded.
            for gateway in [&run.shop.gateway].into_iter().chain(&run.second) {
                let probe = gateway.request("GET /work").key(&format!("t{index}")).header("X-Status", "500");
                eventually("the gateway knows the plan", || probe.status() == 500);
            }
        }
        run
    }

    fn any_gateway(&mut self) -> &mut Gateway {
        let takes_second = self.random.random();
        self.second.as_mut().filter(|_| takes_second).unwrap_or(&mut self.shop.gateway)
    }

    fn set_timeout(&self, old: &str, new: &str) {
        for gateway in [&self.shop.gateway].into_iter().chain(&self.second) {
            let mut config: toml::Table = gateway.read("gateway.toml").parse().unwrap();
            assert_eq!(std::mem::replace(&mut config["stripe"]["timeout"], new.into()).as_str(), Some(old));
            gateway.save("gateway.toml", config.to_string());
            assert_eq!(gateway.admin("POST /v1/reload").status(), 200);
        }
    }

    fn step(&mut self) {
        for _ in 0..self.random.random_range(1..12) {
            let (key, units) = (format!("t{}", self.random.random_range(0..TENANTS)), self.random.random_range(0..90));
            let status = if self.random.random_ratio(1, 8) { 500 } else { 200 };
            let request = self.any_gateway().request("GET /work").key(&key).header("X-Status", &status.to_string());
            assert_eq!(request.header("X-Reply-Header", &format!("X-Used: {units}")).status(), status);
        }
        if self.random.random_ratio(1, 4) {
            let (tenant, quantity) = (self.random.random_range(0..TENANTS), self.random.random_range(1..3));
            let session = self.shop.pack_session(quantity, &format!("client_reference_id=t{tenant}"));
            self.shop.stripe.control("pay", json!({"session": session}));
            self.bought.push((tenant, 100 * quantity));
        }
        if self.random.random_ratio(1, 3) {
            let how = json!({"copies": self.random.random_range(0..3), "seed": self.random.random::<u32>()});
            self.shop.stripe.control("release", how);
        }
        let longest = [120, 3 * DAY, 5 * DAY][self.random.random_range(0..3)];
        let (seconds, calls) = (self.random.random_range(40..longest), self.random.random_range(1..10));
        let before = self.shop.stripe.count("calls");
        let rounds = self.let_time_pass(seconds);
        eventually("Stripe is called or a round ends", || {
            self.shop.stripe.count("calls") >= before + calls || self.rounds() > rounds
        });
        if self.random.random_ratio(1, 2) {
            let gateway = self.any_gateway();
            gateway.kill();
            gateway.start();
        }
    }

    /// The clock jumps by days only while no gateway runs and the fake is idle, since no real call lasts for days.
    /// Returns the count of rounds from before the jump.
    fn let_time_pass(&mut self, seconds: u64) -> f64 {
        if seconds < 3600 {
            let rounds = self.rounds();
            self.shop.gateway.advance_seconds(seconds);
            return rounds;
        }
        [&mut self.shop.gateway].into_iter().chain(&mut self.second).for_each(Gateway::kill);
        eventually("the fake is idle", || self.shop.stripe.count("busy") == 0);
        self.shop.gateway.advance_seconds(seconds);
        [&mut self.shop.gateway].into_iter().chain(&mut self.second).for_each(Gateway::start);
        0.0
    }

    fn rounds(&self) -> f64 {
        [&self.shop.gateway].into_iter().chain(&self.second).map(|gateway| gateway.metric(ROUNDS, &[])).sum()
    }

    /// On a busy machine every call can time out for weeks of the clock, and Stripe takes no event of over 35 days ago.
    fn empty_the_outbox(&self) {
        self.set_timeout("300ms", "1m");
        self.shop.stripe.set(json!({"fault_rate": 0}));
        let is_waiting = |(key, account): &(String, Value)| key.starts_with("usage/") && account["outbox"] != json!([]);
        eventually("the outbox is empty", || {
            let rounds = self.rounds();
            // Longer than the lease of a gateway that was killed.
            self.shop.gateway.advance_seconds(60);
            eventually("a round ends", || self.rounds() > rounds);
            !self.shop.records().iter().any(is_waiting)
        });
        self.shop.stripe.set(json!({"fault_rate": FAULT_RATE}));
        self.set_timeout("1m", "300ms");
    }

    fn finish(mut self) {
        self.shop.stripe.set(json!({"fault_rate": 0}));
        self.set_timeout("300ms", "1m");
        self.second.iter_mut().for_each(Gateway::stop);
        self.shop.stripe.connect(&[&self.shop.gateway]);
        let shop = &self.shop;
        shop.gateway.advance_seconds(3600);
        eventually("the outbox is empty", || {
            shop.send_usage();
            shop.gateway.metric("tiergate_stripe_outbox_events", &[]) == 0.0
        });
        shop.send_usage();
        shop.sweep();
        let grants = |tenant: &str| {
            shop.gateway.admin(&format!("GET /v1/tenants/{tenant}/grants")).send().json()["items"].take()
        };
        for (index, subscriber) in self.subscribers.iter().enumerate() {
            let (tenant, invoiced) = (format!("t{index}"), shop.invoiced(subscriber));
            let billed: Vec<_> = (1..=invoiced.len() as u32).map(|month| shop.billed(&tenant, month)).collect();
            assert_eq!(invoiced, billed, "{tenant}");
            assert!(billed.len() > 1 && billed.iter().sum::<i64>() > 0, "{billed:?}");
            let mut granted: Vec<_> =
                grants(&tenant).as_array().unwrap().iter().map(|it| it["amount"].as_u64().unwrap()).collect();
            let mut bought: Vec<_> = self.bought.iter().filter(|it| it.0 == index).map(|it| it.1).collect();
            granted.sort_unstable();
            bought.sort_unstable();
            assert_eq!(granted, bought, "{tenant}");
        }
        assert_eq!(shop.differences(), [""; 0]);
        println!("{}", shop.stripe.control("report", json!({})));
    }
}

fn sums_equal_the_bill_and_each_pack_is_granted_once(redis: Option<Server>) {
    let mut run = Run::start(redis);
    run.set_timeout("1m", "300ms");
    run.shop
        .stripe
        .set(json!({"seed": setting("STRIPE_SEED", 1), "fault_rate": FAULT_RATE, "stall": 0.5, "is_holding": true}));
    let now = |run: &Run| run.shop.gateway.read("clock").parse::<u64>().unwrap() / 1_000_000;
    let (end, mut emptied_at) = (now(&run) + setting("STRIPE_DAYS", 40) * DAY, now(&run));
    while now(&run) < end {
        run.step();
        if now(&run) > emptied_at + 20 * DAY {
            run.empty_the_outbox();
            emptied_at = now(&run);
        }
    }
    run.finish();
}

#[test]
fn on_the_embedded_store_sums_equal_the_bill_and_each_pack_is_granted_once() {
    sums_equal_the_bill_and_each_pack_is_granted_once(None);
}

#[test]
fn in_a_fleet_sums_equal_the_bill_and_each_pack_is_granted_once() {
    sums_equal_the_bill_and_each_pack_is_granted_once(Some(Server::start("")));
}

#[test]
fn one_gateway_of_a_fleet_calls_stripe_and_another_takes_over() {
    let mut shop = Shop::start(STRIPE_POLICY, Some(Server::start("")), "");
    let acme = shop.subscribe_and_use_credits();
    let second = setup(&shop.stripe, STRIPE_POLICY, shop.redis.as_ref()).start();
    assert_eq!(second.call("GET /").passes(7), 7);
    shop.send_usage();
    assert_eq!((shop.invoiced(&acme), second.metric("tiergate_stripe_calls_total", &[])), (vec![7], 0.0));
    assert_eq!(second.call("GET /").passes(5), 5);
    shop.gateway.stop();
    eventually("the second one sends, with no wait for the lease", || shop.invoiced(&acme) == [12]);
}

struct Successor(Child);

impl Drop for Successor {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[test]
fn an_upgrade_in_the_middle_of_a_call_bills_once_and_webhooks_go_on() {
    for redis in [None, Some(Server::start(""))] {
        let ports = format!(
            "listen = '{}'\nadmin.listen = '{}'\nportal.listen = '{}'",
            reserve_address(),
            reserve_address(),
            reserve_address()
        );
        let mut shop = Shop::start(STRIPE_POLICY, redis, &ports);
        let acme = shop.subscribe_and_use_credits();
        shop.stripe.set(json!({"next_faults": [["/v1/billing/meter_events", "slow"]], "stall": 600}));
        assert_eq!(
            shop.gateway.admin("POST /v1/charge").json(json!({"tenant": "acme", "charge": {"credits": 7}})).status(),
            200
        );
        shop.gateway.advance_seconds(20);
        eventually("Stripe has the event", || shop.invoiced(&acme) == [7]);

        let mut upgrade = tiergate(shop.gateway.folder.path());
        let _successor = Successor(
            upgrade.args(["run", "--upgrade", "--clock-file", "clock"]).stderr(Stdio::null()).spawn().unwrap(),
        );
        assert!(shop.gateway.wait_for_exit().success());
        shop.spend(5);
        shop.stripe.control("pay", json!({"session": shop.pack_session(1, "client_reference_id=acme")}));
        shop.settle();
        shop.send_usage();
        shop.send_usage();
        assert_eq!((shop.invoiced(&acme), shop.packs("acme"), shop.stripe.count("duplicates")), (vec![12], 100, 1));
    }
}

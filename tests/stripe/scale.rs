//! Many metered tenants at once. `STRIPE_TENANTS` makes a benchmark of it; docs/stripe.md has the command.

use std::time::{Duration, Instant};

use serde_json::json;
use sha2::{Digest, Sha256};

use crate::servers::Server;
use crate::shop::{ROUNDS, setup};
use crate::support::{
    Connection, FakeStripe, Gateway, Request, STRIPE_POLICY, Setup, eventually, in_parallel, memory_kib,
};

const CLIENTS: usize = 4;
/// As many as a round holds in memory at once.
const ONE_PAGE: usize = 1000;
/// What sending may take beyond what it takes for one page.
const MARGIN_KIB: u64 = 24 << 10;
/// The embedded store's database works in the same process.
const DATABASE_KIB: u64 = 40 << 10;

/// A backup of one linked tenant, multiplied. Linking each through the API would take a write to the disk.
fn backup_of(tenants: usize) -> String {
    let gateway = Setup::new(STRIPE_POLICY).start();
    let record = json!({"plan": "pro", "stripe_customer": "cus_NUMBER"});
    assert_eq!(gateway.admin("PUT /v1/tenants/tNUMBER").json(record).status(), 200);
    let original = gateway.admin("GET /v1/backup").send().text();
    let mut backup = original.split_inclusive('\n').next().unwrap().to_owned();
    for line in original.split_inclusive('\n').filter(|line| line.contains("NUMBER") && !line.contains("audit")) {
        backup.extend((1..=tenants).map(|number| line.replace("NUMBER", &format!("{number:06}"))));
    }
    format!("{backup}{}\n", json!({"sha256": hex::encode(Sha256::digest(&backup))}))
}

fn for_each_tenant(gateway: &Gateway, tenants: usize, request: impl Fn(usize) -> Request + Sync) {
    in_parallel(CLIENTS, |client| {
        let mut connection = Connection::open(gateway.admin_address).unwrap();
        for index in (client..tenants).step_by(CLIENTS) {
            assert_eq!(connection.send(&request(index)).unwrap().status, 200);
        }
    });
}

/// Prints how a round went, and returns the most memory that the gateway had in it.
fn measure(round: usize, gateway: &Gateway, stripe: &FakeStripe, tenants: usize) -> u64 {
    let (start, mut quarters) = (Instant::now(), [0; 4]);
    loop {
        let sent = stripe.control("totals", json!({}))["units"].as_u64().unwrap() as usize - (round - 1) * tenants;
        let quarter = &mut quarters[(4 * sent / tenants).min(3)];
        *quarter = memory_kib(gateway).max(*quarter);
        if sent >= tenants {
            break;
        }
        assert!(start.elapsed() < Duration::from_secs(120 + tenants as u64 / 30), "{sent} events arrived");
        std::thread::sleep(Duration::from_millis(100));
    }
    let (seconds, mib) = (start.elapsed().as_secs_f64(), quarters.map(|kib| kib >> 10));
    println!("  round {round}: {seconds:.1} s, {:.0} events/s, MiB by quarter {mib:?}", tenants as f64 / seconds);
    quarters.into_iter().max().unwrap()
}

/// Returns by how much the gateway's memory grew at most.
fn run(tenants: usize, key: &str, redis: Option<&Server>) -> u64 {
    let stripe = FakeStripe::start();
    let mut gateway = setup(&stripe, STRIPE_POLICY, redis).with(&format!("stripe.api_key = '{key}'")).write();
    let (with, mut without) =
        (gateway.read("gateway.toml"), gateway.read("gateway.toml").parse::<toml::Table>().unwrap());
    without.remove("stripe");
    let switch = |gateway: &Gateway, config: &str| {
        gateway.save("gateway.toml", config);
        assert_eq!(gateway.admin("POST /v1/reload").status(), 200);
    };
    gateway.save("gateway.toml", without.to_string());
    gateway.save("backup", backup_of(tenants));
    assert_eq!(gateway.command(&["restore", "backup", "--clock-file", "clock"]).code, Some(0));
    gateway.start();
    stripe.connect(&[&gateway]);
    stripe.set(json!({"checks_requests": false, "latency": 0.05}));
    stripe.control("add_customers", json!({"count": tenants}));

    let mut peaks = Vec::new();
    for round in 1..=3 {
        let charge = |index| json!({"tenant": format!("t{:06}", index + 1), "charge": {"overage": 1}});
        for_each_tenant(&gateway, tenants, |index| gateway.admin("POST /v1/charge").json(charge(index)));
        // Any reader of the ledger first merges the journal into the database. That is the charges' cost.
        assert_eq!(gateway.admin("GET /v1/tenants/t000001/history").status(), 200);
        if round == 1 {
            peaks.push(memory_kib(&gateway));
            println!("{tenants} tenants, before sending: {} MiB", peaks[0] >> 10);
        }
        let rounds = gateway.metric(ROUNDS, &[]);
        switch(&gateway, &with);
        peaks.push(measure(round, &gateway, &stripe, tenants));
        eventually("the round ends", || gateway.metric(ROUNDS, &[]) > rounds);
        switch(&gateway, &without.to_string());
    }
    let report = stripe.control("report", json!({}));
    println!("  the most calls in one second: {}, of Stripe's 1,000 meter events and 100 others", report["peaks"]);
    assert_eq!(["over_rate", "at_once", "duplicates"].map(|name| stripe.count(name)), [0; 3]);
    assert_eq!(stripe.control("totals", json!({}))["events"], 3 * tenants);
    assert_eq!(report["peaks"]["sandbox"].is_number(), key.contains("_test_"));
    assert_eq!(stripe.control("totals", json!({}))["units"], 3 * tenants);
    let growth = peaks.iter().max().unwrap() - peaks[0];
    println!("  memory grew by {} MiB", growth >> 10);
    growth
}

#[test]
fn many_tenants_stay_within_the_rate_limits_and_in_flat_memory() {
    let tenants = std::env::var("STRIPE_TENANTS").map_or(2 * ONE_PAGE + 1, |text| text.parse().unwrap());
    for is_on_redis in [false, true] {
        println!("on {}", if is_on_redis { "Redis" } else { "the embedded store" });
        let growth = |tenants| run(tenants, "sk_of_the_fake", is_on_redis.then(|| Server::start("")).as_ref());
        let (for_one_page, for_all) = (growth(ONE_PAGE), growth(tenants));
        let margin = MARGIN_KIB + if is_on_redis { 0 } else { DATABASE_KIB };
        assert!(for_all < for_one_page + margin, "memory grew by {for_one_page} KiB, and by {for_all} KiB");
    }
}

#[test]
fn a_sandbox_gets_its_lower_rate() {
    run(30, "sk_test_of_the_fake", None);
}

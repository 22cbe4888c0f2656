//! A gateway that sells through the fake.

use serde_json::{Value, json};

use crate::servers::Server;
use crate::support::{FakeStripe, Gateway, STRIPE_POLICY, Setup, eventually};

pub const ROUNDS: &str = "tiergate_stripe_usage_rounds_total";
pub const DAY: u64 = 86_400;

pub struct Shop {
    pub gateway: Gateway,
    pub stripe: FakeStripe,
    pub redis: Option<Server>,
}

pub struct Subscriber {
    pub customer: String,
    pub subscription: String,
}

pub fn on_both_stores(test: impl Fn(&mut Shop)) {
    println!("on the embedded store");
    test(&mut Shop::embedded());
    println!("on Redis");
    test(&mut Shop::start(STRIPE_POLICY, Some(Server::start("")), ""));
}

pub fn setup(stripe: &FakeStripe, policy: &str, redis: Option<&Server>) -> Setup {
    let store = redis.map(|redis| format!("store = {{ url = '{}', timeout = '1m' }}", redis.url()));
    stripe.setup(policy).with("watch = false").with(&store.unwrap_or_default())
}

pub fn encoded(text: &str) -> String {
    percent_encoding::utf8_percent_encode(text, percent_encoding::NON_ALPHANUMERIC).to_string()
}

impl Shop {
    pub fn embedded() -> Self {
        Self::start(STRIPE_POLICY, None, "")
    }

    pub fn start(policy: &str, redis: Option<Server>, settings: &str) -> Self {
        let stripe = FakeStripe::start();
        let gateway = setup(&stripe, policy, redis.as_ref()).with(settings).start();
        stripe.connect(&[&gateway]);
        let shop = Self { gateway, stripe, redis };
        shop.wait_for_sweep();
        shop
    }

    pub fn restart(&mut self) {
        self.gateway.kill();
        self.gateway.start();
        self.stripe.connect(&[&self.gateway]);
    }

    /// The id of the price with this lookup key.
    pub fn price(&self, key: &str) -> String {
        self.stripe.api("GET prices", &format!("lookup_keys[0]={key}"))["data"][0]["id"].as_str().unwrap().into()
    }

    /// As a seller does it in Stripe, with `metadata.tenant`.
    pub fn subscribe(&self, tenant: &str, prices: &[&str]) -> Subscriber {
        self.subscribe_as(self.stripe.create("customers", ""), tenant, prices)
    }

    pub fn subscribe_as(&self, customer: String, tenant: &str, prices: &[&str]) -> Subscriber {
        let items: String = prices
            .iter()
            .enumerate()
            .map(|(index, key)| format!("&items[{index}][price]={}", self.price(key)))
            .collect();
        let form = format!("customer={customer}&metadata[tenant]={}{items}", encoded(tenant));
        Subscriber { subscription: self.stripe.create("subscriptions", &form), customer }
    }

    /// `acme` on `pro`, with its 10 credits used.
    pub fn subscribe_and_use_credits(&self) -> Subscriber {
        let subscriber = self.subscribe("acme", &["pro_monthly", "overage"]);
        self.settle();
        assert_eq!(self.gateway.call("GET /").passes(10), 10);
        subscriber
    }

    /// An open session for this many packs. `more` is further parameters.
    pub fn pack_session(&self, quantity: u64, more: &str) -> String {
        let item = format!("line_items[0][price]={}&line_items[0][quantity]={quantity}", self.price("credits_100"));
        self.stripe.create("checkout/sessions", &format!("mode=payment&{item}&{more}"))
    }

    pub fn set_status(&self, subscriber: &Subscriber, status: &str) {
        self.stripe.control("set_status", json!({"subscription": subscriber.subscription, "status": status}));
        self.settle();
    }

    /// At once. `flags` are parameters of Stripe's call.
    pub fn cancel(&self, subscriber: &Subscriber, flags: &str) {
        self.stripe.api(&format!("DELETE subscriptions/{}?{flags}", subscriber.subscription), "");
        self.settle();
    }

    /// The store's records for Stripe, as a backup has them.
    pub fn records(&self) -> Vec<(String, Value)> {
        let backup = self.gateway.admin("GET /v1/backup").send().text();
        let items = backup.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
        let text = |field: &Value| field.as_str().unwrap().to_owned();
        let record = |item: Value| {
            (text(&item["record"]["key"]), serde_json::from_str(&text(&item["record"]["value"])).unwrap())
        };
        items.filter(|item| item["record"]["table"] == "stripe").map(record).collect()
    }

    fn now(&self) -> i64 {
        self.gateway.read("clock").parse().unwrap()
    }

    /// Waits until all webhooks are delivered, and no hint is due.
    #[track_caller]
    pub fn settle(&self) {
        eventually("the webhooks are delivered", || self.stripe.count("undelivered") == 0);
        let later = format!("inbox/{:020}", self.now() + 1);
        eventually("no hint is due", || {
            !self.records().iter().any(|(key, _)| key.starts_with("inbox/") && *key < later)
        });
    }

    #[track_caller]
    pub fn wait_for_sweep(&self) {
        let is_done = |(key, value): &(String, Value)| key == "sweep" && value["swept_at"] == self.now();
        eventually("the sweep is done", || self.records().iter().any(is_done));
        self.settle();
    }

    pub fn sweep(&self) {
        self.gateway.advance_seconds(3600);
        self.wait_for_sweep();
    }

    /// Takes 40 seconds of the clock. The first round that ends may have begun before this call.
    #[track_caller]
    pub fn send_usage(&self) {
        for _ in 0..2 {
            let rounds = self.gateway.metric(ROUNDS, &[]);
            self.gateway.advance_seconds(20);
            eventually("a round ends", || self.gateway.metric(ROUNDS, &[]) > rounds);
        }
    }

    pub fn tenant(&self, id: &str) -> Value {
        self.gateway.admin(&format!("GET /v1/tenants/{}", encoded(id))).send().json()
    }

    #[track_caller]
    pub fn set_tenant(&self, id: &str, fields: Value) {
        let response = self.gateway.admin(&format!("PUT /v1/tenants/{id}")).json(fields).send();
        assert_eq!(response.status, 200, "{}", response.text());
    }

    /// The one that its requests get.
    pub fn plan(&self, id: &str) -> String {
        self.usage(id)["plan"].as_str().unwrap().into()
    }

    pub fn packs(&self, id: &str) -> u64 {
        self.usage(id)["limits"]["packs"]["remaining"].as_u64().unwrap()
    }

    pub fn usage(&self, id: &str) -> Value {
        self.gateway.admin(&format!("GET /v1/tenants/{}/usage", encoded(id))).send().json()
    }

    /// A request of `acme` that settles to `units`.
    #[track_caller]
    pub fn spend(&self, units: u64) {
        assert_eq!(self.gateway.call("GET /work").header("X-Reply-Header", &format!("X-Used: {units}")).status(), 200);
    }

    /// Its overage on the bill of a month of 2027.
    pub fn billed(&self, tenant: &str, month: u32) -> i64 {
        let bill = self.gateway.admin(&format!("GET /v1/usage.csv?month=2027-{month:02}")).send().text();
        let mut lines = bill.lines().map(|line| line.split(',').collect::<Vec<_>>());
        lines.find(|line| line[0] == tenant && line[2] == "overage").map_or(0, |line| line[3].parse().unwrap())
    }

    /// The units on the invoice of each period.
    pub fn invoiced(&self, subscriber: &Subscriber) -> Vec<i64> {
        serde_json::from_value(self.stripe.control("invoiced", json!({"subscription": subscriber.subscription})))
            .unwrap()
    }

    /// The amount of each line on the gateway's draft invoices, newest first.
    pub fn drafted(&self) -> Vec<i64> {
        let lines = self.stripe.api("GET invoiceitems", "")["data"].take();
        lines.as_array().unwrap().iter().map(|it| it["amount"].as_i64().unwrap()).collect()
    }

    /// The value of each meter event that Stripe has.
    pub fn events(&self, customer: &str) -> Vec<i64> {
        serde_json::from_value(self.stripe.control("events", json!({"customer": customer}))).unwrap()
    }

    pub fn problems(&self, kind: &str) -> f64 {
        self.gateway.metric("tiergate_stripe_problems_total", &[&format!("kind=\"{kind}\"")])
    }

    pub fn outbox_age(&self) -> f64 {
        self.gateway.metric("tiergate_stripe_outbox_age_seconds", &[])
    }

    /// The message of each difference that `tiergate stripe check` names.
    #[track_caller]
    pub fn differences(&self) -> Vec<String> {
        let output = self.command(&["stripe", "check", "--json"]);
        let report: Value = serde_json::from_str(&output.stdout).unwrap_or_else(|_| panic!("{}", output.stderr));
        let items = report["items"].as_array().unwrap();
        assert_eq!(output.code, Some(i32::from(!items.is_empty())));
        items.iter().map(|item| item["message"].as_str().unwrap().into()).collect()
    }

    pub fn command(&self, arguments: &[&str]) -> crate::support::Output {
        self.gateway.command(&[arguments, &["--admin", &self.gateway.admin_address.to_string()]].concat())
    }

    /// Replaces `old` in a config file, and reloads.
    #[track_caller]
    pub fn edit(&self, file: &str, old: &str, new: &str) {
        let text = self.gateway.read(file);
        assert!(text.contains(old), "{text}");
        self.gateway.save(file, text.replace(old, new));
        let response = self.gateway.admin("POST /v1/reload").send();
        assert_eq!(response.status, 200, "{}", response.text());
    }
}

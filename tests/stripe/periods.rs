//! Quotas start again when Stripe's period does, and no sooner than they are paid for.

use serde_json::{Value, json};

use crate::servers::Server;
use crate::shop::{DAY, Shop, Subscriber, on_both_stores};
use crate::support::{STRIPE_POLICY, key_of};

const PRO: [&str; 2] = ["pro_monthly", "overage"];

fn with_policy(policy: &str, settings: &str, test: impl Fn(&mut Shop)) {
    for redis in [None, Some(Server::start(""))] {
        test(&mut Shop::start(policy, redis, settings));
    }
}

fn credits(shop: &Shop, field: &str) -> Value {
    shop.usage("acme")["limits"]["credits"][field].take()
}

fn subscribe_again(shop: &Shop, former: &Subscriber, prices: &[&str]) -> Subscriber {
    let subscriber = shop.subscribe_as(former.customer.clone(), "acme", prices);
    shop.settle();
    subscriber
}

fn move_anchor(shop: &Shop, subscriber: &Subscriber) {
    shop.stripe.control("move_anchor", json!({"subscription": subscriber.subscription}));
    shop.settle();
}

#[test]
fn an_upgrade_starts_a_full_allowance_that_resets_with_the_invoice() {
    on_both_stores(|shop| {
        assert_eq!(shop.gateway.call("GET /").passes(4), 3);
        let acme = shop.subscribe_and_use_credits();
        shop.restart();
        shop.gateway.advance_seconds(60);
        shop.send_usage();
        assert_eq!(shop.invoiced(&acme), [0]);
        shop.gateway.set_time("2027-02-02T00:00:00Z");
        shop.spend(12);
        shop.send_usage();
        shop.gateway.set_time("2027-02-16T00:00:00Z");
        shop.spend(11);
        shop.send_usage();
        assert_eq!((shop.invoiced(&acme), [1, 2].map(|month| shop.billed("acme", month))), (vec![12, 1], [12, 1]));
        let bill = shop.gateway.admin("GET /v1/usage.csv?month=2027-01").send().text();
        assert!(bill.contains("acme,pro,credits,13,13\n"), "{bill}");
        assert_eq!(shop.differences(), [""; 0]);
    });
}

#[test]
fn a_second_subscription_has_its_own_allowance_and_a_reset_stays_in_it() {
    on_both_stores(|shop| {
        let first = shop.subscribe_and_use_credits();
        shop.spend(30);
        shop.gateway.advance_seconds(DAY);
        shop.cancel(&first, "invoice_now=true");
        shop.gateway.advance_seconds(DAY);
        let second = subscribe_again(shop, &first, &PRO);
        shop.spend(10 + 5);
        shop.send_usage();
        assert_eq!([&first, &second].map(|it| shop.invoiced(it)), [[30], [5]]);
        assert_eq!(shop.gateway.admin("POST /v1/tenants/acme/reset").json(json!({"limit": "overage"})).status(), 200);
        shop.spend(4);
        shop.send_usage();
        assert_eq!(([&first, &second].map(|it| shop.invoiced(it)), shop.billed("acme", 1)), ([vec![30], vec![4]], 34));
        assert_eq!(shop.differences(), [""; 0]);
    });
}

#[test]
fn a_reset_of_one_count_is_credited_to_each_subscription_that_had_a_part_of_it() {
    with_policy(&STRIPE_POLICY.replace("max = 0,", "max = 500,"), "", |shop| {
        let acme = shop.subscribe_and_use_credits();
        shop.spend(30);
        shop.gateway.advance_seconds(DAY);
        shop.cancel(&acme, "invoice_now=true");
        shop.gateway.advance_seconds(600);
        shop.spend(5);
        shop.send_usage();
        assert_eq!(shop.gateway.admin("POST /v1/tenants/acme/reset").json(json!({"limit": "overage"})).status(), 200);
        shop.send_usage();
        assert_eq!((shop.invoiced(&acme), &shop.events(&acme.customer)[1..]), (vec![0], &[5, -5, -30][..]));
    });
}

#[test]
fn a_new_anchor_gives_no_quota_for_time_that_stripe_has_credited() {
    on_both_stores(|shop| {
        let mut acme = shop.subscribe_and_use_credits();
        for _ in 0..2 {
            shop.gateway.advance_seconds(3600);
            move_anchor(shop, &acme);
            assert_eq!(credits(shop, "remaining"), 0);
            shop.gateway.advance_seconds(3600);
            shop.cancel(&acme, "prorate=true");
            acme = subscribe_again(shop, &acme, &PRO);
            assert_eq!(credits(shop, "remaining"), 0);
        }
        // Half of the month is paid for, and so is half of its quota.
        shop.gateway.advance_seconds(16 * DAY);
        move_anchor(shop, &acme);
        assert_eq!(credits(shop, "remaining"), 5);
        shop.spend(5 + 2);
        shop.send_usage();
        assert_eq!(shop.invoiced(&acme), [0, 2]);
    });
}

#[test]
fn subscribing_again_at_no_charge_gives_no_quota() {
    with_policy(&STRIPE_POLICY.replace("pro_monthly", "gratis"), "", |shop| {
        shop.stripe.create("prices", "currency=usd&lookup_key=gratis&unit_amount=0&recurring[interval]=month");
        let acme = shop.subscribe("acme", &["gratis", "overage"]);
        shop.settle();
        shop.spend(10);
        shop.gateway.advance_seconds(3600);
        shop.cancel(&acme, "");
        subscribe_again(shop, &acme, &["gratis", "overage"]);
        assert_eq!((shop.plan("acme"), credits(shop, "remaining")), ("pro".into(), json!(0)));
    });
}

#[test]
fn a_free_subscription_in_between_does_not_hide_a_credit() {
    let policy = format!("{STRIPE_POLICY}\nplans.gratis = {{ limits.credits = 3, stripe_prices = 'gratis' }}");
    for (flags, remaining) in [("prorate=true", 0), ("", 10)] {
        with_policy(&policy, "", |shop| {
            shop.stripe.create("prices", "currency=usd&lookup_key=gratis&unit_amount=0&recurring[interval]=month");
            let paid = shop.subscribe_and_use_credits();
            shop.gateway.advance_seconds(600);
            shop.cancel(&paid, flags);
            shop.gateway.advance_seconds(600);
            let free = subscribe_again(shop, &paid, &["gratis"]);
            shop.gateway.advance_seconds(600);
            shop.cancel(&free, "");
            subscribe_again(shop, &paid, &PRO);
            assert_eq!(credits(shop, "remaining"), remaining, "{flags}");
        });
    }
}

#[test]
fn a_price_that_falls_to_nothing_counts_as_a_credit() {
    let policy = format!("{STRIPE_POLICY}\nplans.gratis = {{ limits.credits = 3, stripe_prices = 'gratis' }}");
    let shop = Shop::start(&policy, None, "");
    let gratis = shop.stripe.create("prices", "currency=usd&lookup_key=gratis&unit_amount=0&recurring[interval]=month");
    let acme = shop.subscribe_and_use_credits();
    let path = format!("subscriptions/{}", acme.subscription);
    let item = shop.stripe.api(&format!("GET {path}"), "")["items"]["data"][0]["id"].take();
    shop.stripe.create(&path, &format!("items[0][id]={}&items[0][price]={gratis}", item.as_str().unwrap()));
    shop.settle();
    shop.gateway.advance_seconds(600);
    shop.cancel(&acme, "");
    subscribe_again(&shop, &acme, &PRO);
    assert_eq!(credits(&shop, "remaining"), 0);
}

#[test]
fn what_is_left_of_a_pack_moves_into_the_new_period_and_a_refund_finds_it() {
    let policy = STRIPE_POLICY.replace("{ packs = 100 }, expires = '365d'", "{ credits = 100 }");
    with_policy(&policy, "", |shop| {
        let session = shop.pack_session(1, "client_reference_id=acme");
        shop.stripe.control("pay", json!({"session": session}));
        shop.settle();
        shop.spend(3 + 40);
        shop.subscribe("acme", &PRO);
        shop.settle();
        shop.restart();
        shop.gateway.advance_seconds(60);
        assert_eq!(credits(shop, "remaining"), 10 + 60);
        shop.stripe.control("refund", json!({"session": session}));
        shop.settle();
        assert_eq!(credits(shop, "remaining"), 10);
    });
}

#[test]
fn counts_of_keys_and_of_years_start_again_too() {
    let policy = "
        plans.pro = { stripe_prices = 'pro_monthly' }
        limits.calls = { kind = 'fixed', period = 'billing-month', per = 'key', on = 'request', max = 3 }
        limits.yearly = { kind = 'fixed', period = 'billing-year', per = 'tenant', on = 'request', max = 7 }";
    with_policy(policy, &format!("keys = [{{ id = 'b', tenant = 'acme', key = '{}' }}]", key_of("b")), |shop| {
        let passes = || [shop.gateway.call("GET /").passes(9), shop.gateway.request("GET /").key("b").passes(9)];
        assert_eq!(passes(), [3, 3]);
        shop.subscribe("acme", &["pro_monthly"]);
        shop.settle();
        assert_eq!(passes(), [3, 3]);
        shop.gateway.set_time("2027-02-02T00:00:00Z");
        assert_eq!(passes(), [0, 0]);
    });
}

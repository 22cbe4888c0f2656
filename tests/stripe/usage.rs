//! What reaches Stripe's meters, and on which invoice.

use serde_json::json;

use crate::shop::{Shop, on_both_stores};
use crate::support::{STRIPE_POLICY, eventually};

#[test]
fn only_the_metered_limit_goes_out_and_only_once() {
    on_both_stores(|shop| {
        let acme = shop.subscribe_and_use_credits();
        shop.send_usage();
        assert_eq!(shop.events(&acme.customer), [0; 0]);
        shop.spend(7);
        assert_eq!(shop.gateway.call("GET /").header("X-Status", "500").status(), 500);
        shop.send_usage();
        shop.restart();
        shop.gateway.advance_seconds(60);
        shop.spend(5);
        shop.send_usage();
        assert_eq!((shop.invoiced(&acme), shop.billed("acme", 1)), (vec![12], 12));
        assert_eq!(shop.differences(), [""; 0]);
    });
}

#[test]
fn a_reserve_that_settles_lower_and_a_reset_are_corrected() {
    on_both_stores(|shop| {
        let acme = shop.subscribe_and_use_credits();
        let seen = shop.gateway.upstream.count();
        let mut request =
            shop.gateway.call("GET /work").header("X-Wait", "1").header("X-Reply-Header", "X-Used: 6").start();
        shop.gateway.upstream.wait_for(seen + 1);
        shop.send_usage();
        shop.gateway.upstream.latch.open();
        assert_eq!(request.read().unwrap().status, 200);
        shop.send_usage();
        assert_eq!(shop.gateway.admin("POST /v1/tenants/acme/reset").json(json!({"limit": "overage"})).status(), 200);
        shop.send_usage();
        assert_eq!(shop.events(&acme.customer), [20, -14, -6]);
    });
}

#[test]
fn use_is_on_the_invoice_of_its_decision_to_the_second() {
    on_both_stores(|shop| {
        shop.gateway.set_time("2027-01-31T09:30:20Z");
        let acme = shop.subscribe_and_use_credits();
        shop.spend(1);
        shop.send_usage();
        shop.gateway.set_time("2027-02-28T09:30:19Z");
        let seen = shop.gateway.upstream.count();
        let mut request =
            shop.gateway.call("GET /work").header("X-Wait", "1").header("X-Reply-Header", "X-Used: 300").start();
        shop.gateway.upstream.wait_for(seen + 1);
        shop.gateway.set_time("2027-02-28T09:30:20Z");
        shop.spend(10 + 4000);
        shop.send_usage();
        shop.gateway.upstream.latch.open();
        assert_eq!(request.read().unwrap().status, 200);
        shop.send_usage();
        assert_eq!(
            (shop.invoiced(&acme), [1, 2].map(|month| shop.billed("acme", month))),
            (vec![301, 4000], [301, 4000])
        );
        assert_eq!(shop.differences(), [""; 0]);
    });
}

#[test]
fn use_before_a_subscription_is_on_no_invoice_and_use_before_its_end_is_on_the_last() {
    let policy = STRIPE_POLICY.replace("max = 0,", "max = 500,");
    let shop = Shop::start(&policy, None, "");
    shop.spend(3 + 400);
    let acme = shop.subscribe("acme", &["pro_monthly", "overage"]);
    shop.settle();
    shop.spend(10 + 30);
    shop.send_usage();
    assert_eq!((shop.invoiced(&acme), shop.billed("acme", 1)), (vec![30], 430));
    shop.gateway.set_time("2027-02-10T00:00:00Z");
    shop.spend(2);
    shop.cancel(&acme, "invoice_now=true");
    shop.send_usage();
    assert_eq!((shop.invoiced(&acme), shop.differences()), (vec![32], vec![]));
}

#[test]
fn keys_add_up_a_shadow_sends_nothing_and_a_rename_nothing_again() {
    let policy = "
        plans.pro = { stripe_prices = 'pro_monthly' }
        limits.calls = { kind = 'fixed', period = 'billing-month', per = 'key', on = 'request', max = 9, stripe_meter = 'calls' }";
    let shop = Shop::start(
        policy,
        None,
        &format!("keys = [{{ id = 'b', tenant = 'acme', key = '{}' }}]", crate::support::key_of("b")),
    );
    let keys =
        "customer_mapping[event_payload_key]=who&customer_mapping[type]=by_id&value_settings[event_payload_key]=units";
    shop.stripe
        .create("billing/meters", &format!("display_name=C&event_name=calls&default_aggregation[formula]=sum&{keys}"));
    let acme = shop.subscribe("acme", &["pro_monthly"]);
    shop.settle();
    assert_eq!(shop.gateway.call("GET /").passes(2) + shop.gateway.request("GET /").key("b").passes(3), 5);
    shop.send_usage();
    shop.edit("policy.toml", "limits.calls = {", "limits.requests = { renamed_from = 'calls',");
    assert_eq!(shop.gateway.call("GET /").passes(1), 1);
    shop.edit("policy.toml", "max = 9,", "max = 9, shadow = true,");
    assert_eq!(shop.gateway.call("GET /").passes(4), 4);
    shop.send_usage();
    assert_eq!(shop.invoiced(&acme), [6]);
}

#[test]
fn usage_waits_while_stripe_has_no_meter_that_would_sum_it() {
    let shop = Shop::start(&STRIPE_POLICY.replace("api_overage", "later"), None, "");
    let counting =
        shop.stripe.create("billing/meters", "display_name=L&event_name=later&default_aggregation[formula]=count");
    let acme = shop.subscribe_and_use_credits();
    shop.spend(7);
    shop.send_usage();
    shop.stripe.create(&format!("billing/meters/{counting}/deactivate"), "");
    shop.send_usage();
    assert!(shop.outbox_age() >= 40.0 && shop.events(&acme.customer).is_empty());
    shop.stripe.create("billing/meters", "display_name=L&event_name=later&default_aggregation[formula]=sum");
    shop.send_usage();
    assert_eq!((shop.invoiced(&acme), shop.outbox_age()), (vec![7], 0.0));
}

#[test]
fn nothing_is_sent_until_stripe_is_configured_and_a_reload_starts_it() {
    let shop = Shop::embedded();
    let acme = shop.subscribe_and_use_credits();
    let (with, mut without) =
        (shop.gateway.read("gateway.toml"), shop.gateway.read("gateway.toml").parse::<toml::Table>().unwrap());
    without.remove("stripe");
    shop.edit("gateway.toml", &with, &without.to_string());
    assert!(shop.command(&["stripe", "check"]).stderr.contains("gateway.toml has no [stripe]"));
    assert_eq!(crate::support::Request::new(shop.gateway.portal_address(), "POST /stripe").status(), 404);
    shop.spend(7);
    shop.edit("gateway.toml", &without.to_string(), &with);
    eventually("the usage arrives", || shop.invoiced(&acme) == [7]);
}

#[test]
fn a_trial_that_an_operator_gave_is_not_on_the_first_invoice() {
    let shop = Shop::embedded();
    shop.set_tenant("acme", json!({"plan": "pro"}));
    shop.spend(10 + 400);
    shop.gateway.advance_seconds(3600);
    let acme = shop.subscribe("acme", &["pro_monthly", "overage"]);
    shop.settle();
    shop.spend(10 + 30);
    shop.send_usage();
    assert_eq!((shop.invoiced(&acme), shop.differences()), (vec![30], vec![]));
}

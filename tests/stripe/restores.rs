//! Stripe remembers what a backup does not.

use serde_json::json;

use crate::servers::Server;
use crate::shop::{DAY, Shop, on_both_stores};
use crate::support::{STRIPE_POLICY, Setup};

fn restore(shop: &mut Shop, seconds_later: u64) {
    shop.gateway.stop();
    replace_store(shop, seconds_later);
}

fn replace_store(shop: &mut Shop, seconds_later: u64) {
    shop.gateway.advance_seconds(seconds_later);
    match &mut shop.redis {
        None => std::fs::remove_dir_all(shop.gateway.path("data")).unwrap(),
        Some(redis) => {
            let former = std::mem::replace(redis, Server::start("")).url();
            shop.gateway.save("gateway.toml", shop.gateway.read("gateway.toml").replace(&former, &redis.url()));
        }
    }
    assert_eq!(shop.gateway.command(&["restore", "saved", "--clock-file", "clock"]).code, Some(0));
    shop.gateway.start();
    shop.stripe.connect(&[&shop.gateway]);
}

fn catch_up(shop: &Shop) {
    shop.send_usage();
    shop.gateway.advance_seconds(300);
    shop.send_usage();
}

/// The backup has 12 units, of which 5 are in its outbox. Stripe is left down.
fn back_up_unsent_use(shop: &Shop) {
    // While this event waits in the outbox, no round collects the use that follows it.
    shop.stripe.set(json!({"is_down": true}));
    shop.spend(5);
    shop.send_usage();
    shop.spend(7);
    shop.gateway.advance_seconds(120);
    assert_eq!(shop.command(&["backup", "saved"]).code, Some(0));
}

#[test]
fn the_first_event_after_a_restore_is_not_taken_for_a_repeat() {
    on_both_stores(|shop| {
        let acme = shop.subscribe_and_use_credits();
        shop.spend(5);
        shop.send_usage();
        assert_eq!(shop.command(&["backup", "saved"]).code, Some(0));
        shop.spend(2);
        shop.send_usage();
        restore(shop, 60);
        shop.spend(100);
        shop.send_usage();
        assert_eq!(shop.invoiced(&acme), [107]);
    });
}

#[test]
fn use_that_a_backup_had_not_sent_is_billed_once_whenever_it_is_restored() {
    for (was_sent, seconds_later, invoiced) in [(true, 60, 114), (true, 2 * DAY, 114), (false, 2 * DAY, 112)] {
        on_both_stores(|shop| {
            let acme = shop.subscribe_and_use_credits();
            back_up_unsent_use(shop);
            shop.spend(2);
            if was_sent {
                shop.stripe.set(json!({"is_down": false}));
                catch_up(shop);
                assert_eq!(shop.invoiced(&acme), [14]);
            }
            restore(shop, seconds_later);
            shop.stripe.set(json!({"is_down": false}));
            shop.spend(100);
            catch_up(shop);
            assert_eq!((shop.invoiced(&acme), shop.billed("acme", 1)), (vec![invoiced], 112), "{was_sent}");
        });
    }
}

#[test]
fn use_is_sent_once_if_the_backup_is_from_before_the_link() {
    for (had_customer, was_sent) in [(false, true), (false, false), (true, true)] {
        on_both_stores(|shop| {
            let [former, customer] = [(); 2].map(|()| shop.stripe.create("customers", ""));
            shop.set_tenant("acme", json!({"plan": "pro", "stripe_customer": had_customer.then_some(former)}));
            shop.spend(10 + 8);
            shop.set_tenant("acme", json!({"plan": "pro", "stripe_customer": null}));
            shop.send_usage();
            shop.spend(30);
            assert_eq!(shop.command(&["backup", "saved"]).code, Some(0));
            let link = json!({"plan": "pro", "stripe_customer": customer});
            if was_sent {
                shop.set_tenant("acme", link.clone());
                shop.send_usage();
            }
            restore(shop, 600);
            catch_up(shop);
            shop.set_tenant("acme", link);
            shop.spend(2);
            catch_up(shop);
            let sent: i64 = shop.events(&customer).iter().sum();
            assert_eq!(sent, if had_customer { 32 } else { 40 }, "{had_customer} {was_sent}");
        });
    }
}

#[test]
fn use_is_sent_once_if_the_backup_is_from_before_stripe_was_configured() {
    let earlier = Setup::new(STRIPE_POLICY).start();
    assert_eq!(earlier.admin("PUT /v1/tenants/new").json(json!({"plan": "pro"})).status(), 200);
    assert_eq!(
        earlier.admin("POST /v1/charge").json(json!({"tenant": "new", "charge": {"overage": 30}})).status(),
        200
    );
    let backup = earlier.admin("GET /v1/backup").send().text();
    on_both_stores(|shop| {
        let customer = shop.stripe.create("customers", "");
        shop.gateway.save("saved", &backup);
        for _ in 0..2 {
            restore(shop, 600);
            shop.set_tenant("new", json!({"plan": "pro", "stripe_customer": customer}));
            catch_up(shop);
            assert_eq!(shop.events(&customer), [30]);
        }
    });
}

#[test]
fn a_draft_waits_for_the_use_that_a_restore_put_in_doubt_and_for_stripes_sums() {
    on_both_stores(|shop| {
        let acme = shop.subscribe_and_use_credits();
        shop.gateway.advance_seconds(600);
        back_up_unsent_use(shop);
        shop.gateway.stop();
        shop.stripe.set(json!({"is_down": false}));
        shop.stripe.api(&format!("DELETE subscriptions/{}", acme.subscription), "");
        replace_store(shop, 7200);
        shop.wait_for_sweep();
        assert_eq!(shop.plan("acme"), "free");
        catch_up(shop);
        shop.gateway.advance_seconds(120);
        shop.settle();
        assert_eq!((shop.events(&acme.customer), shop.drafted()), (vec![5, 7], vec![]));
        shop.sweep();
        assert_eq!(shop.drafted(), [2 * 12]);
    });
}

#[test]
fn use_in_doubt_goes_to_the_customer_that_the_tenant_then_had() {
    on_both_stores(|shop| {
        let acme = shop.subscribe_and_use_credits();
        back_up_unsent_use(shop);
        restore(shop, 60);
        shop.stripe.set(json!({"is_down": false}));
        let next = shop.stripe.create("customers", "");
        shop.set_tenant("acme", json!({"plan": "pro", "stripe_customer": next}));
        shop.spend(3);
        catch_up(shop);
        assert_eq!([&acme.customer, &next].map(|it| shop.events(it)), [vec![5, 7], vec![3]]);
    });
}

#[test]
fn a_link_that_moves_the_anchor_is_repeated_after_a_restore_without_sending_use_again() {
    on_both_stores(|shop| {
        let customer = shop.stripe.create("customers", "");
        shop.stripe
            .create("subscriptions", &format!("customer={customer}&items[0][price]={}", shop.price("pro_monthly")));
        shop.set_tenant("acme", json!({"plan": "pro"}));
        shop.gateway.advance_seconds(2 * DAY);
        shop.spend(10 + 30);
        assert_eq!(shop.command(&["backup", "saved"]).code, Some(0));
        let link = |shop: &Shop| {
            shop.set_tenant("acme", json!({"plan": "pro", "stripe_customer": customer}));
            shop.settle();
            catch_up(shop);
            assert_eq!(shop.events(&customer), [30]);
        };
        link(shop);
        restore(shop, 600);
        link(shop);
    });
}

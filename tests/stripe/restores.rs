//! Stripe remembers what a backup does not.

use serde_json::json;

use crate::servers::Server;
use crate::shop::{DAY, Shop, on_both_stores};

fn restore(shop: &mut Shop, seconds_later: u64) {
    shop.gateway.stop();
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
            // While this event waits in the outbox, no round collects the use that follows it.
            shop.stripe.set(json!({"is_down": true}));
            shop.spend(5);
            shop.send_usage();
            shop.spend(7);
            shop.gateway.advance_seconds(120);
            assert_eq!(shop.command(&["backup", "saved"]).code, Some(0));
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

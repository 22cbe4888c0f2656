//! The last period's usage, when a subscription is cancelled at once.

use serde_json::json;

use crate::shop::{DAY, Shop, Subscriber, on_both_stores};

#[test]
fn usage_that_stripe_discards_goes_on_one_draft_invoice() {
    on_both_stores(|shop| {
        let acme = shop.subscribe_and_use_credits();
        shop.spend(100);
        shop.send_usage();
        shop.gateway.advance_seconds(40 * DAY);
        shop.spend(10 + 30);
        shop.send_usage();
        shop.spend(7);
        shop.cancel(&acme, "");
        shop.send_usage();
        assert_eq!(shop.invoiced(&acme), [100, 0]);
        shop.stripe.set(json!({"next_faults": [["/v1/invoiceitems", "500"], ["/v1/invoiceitems", null], ["/v1/invoiceitems", "500_after"]]}));
        (0..4).for_each(|_| shop.sweep());
        assert_eq!((shop.drafted(), shop.problems("unbilled_usage")), (vec![2 * 37], 1.0));
        let invoices = shop.stripe.api("GET invoices", "")["data"].take();
        assert_eq!(invoices.as_array().unwrap().iter().filter(|it| it["status"] == "draft").count(), 1);
    });
}

#[test]
fn usage_that_stripe_invoices_is_not_billed_again() {
    on_both_stores(|shop| {
        let acme = shop.subscribe_and_use_credits();
        shop.gateway.advance_seconds(DAY);
        shop.spend(7);
        shop.gateway.advance_seconds(5);
        shop.cancel(&acme, "invoice_now=true");
        shop.send_usage();
        shop.sweep();
        assert_eq!((shop.invoiced(&acme), shop.drafted(), shop.problems("unbilled_usage")), (vec![7], vec![], 0.0));
    });
}

/// The older has 30 units to itself, and 4 are used while both run.
fn overlap(shop: &Shop) -> (Subscriber, Subscriber) {
    let older = shop.subscribe_and_use_credits();
    shop.gateway.advance_seconds(600);
    shop.spend(30);
    shop.send_usage();
    shop.gateway.advance_seconds(DAY);
    let newer = shop.subscribe_as(older.customer.clone(), "acme", &["team_monthly", "overage"]);
    shop.settle();
    shop.gateway.advance_seconds(600);
    shop.spend(50 + 4);
    shop.send_usage();
    shop.gateway.advance_seconds(600);
    (older, newer)
}

#[test]
fn a_replaced_subscription_is_drafted_up_to_the_start_of_its_successor() {
    on_both_stores(|shop| {
        let (older, newer) = overlap(shop);
        shop.cancel(&older, "");
        shop.sweep();
        assert_eq!((shop.drafted(), shop.invoiced(&newer)), (vec![2 * 30], vec![4]));
    });
}

#[test]
fn an_overlap_is_billed_once_however_both_subscriptions_end() {
    for (older_first, flags, drafts) in [
        (true, "", vec![2 * 4, 2 * 30]),
        (false, "", vec![2 * 34]),
        (true, "invoice_now=true", vec![]),
        (false, "invoice_now=true", vec![2 * 30]),
    ] {
        let shop = Shop::embedded();
        let (older, newer) = overlap(&shop);
        let (first, second) = if older_first { (older, newer) } else { (newer, older) };
        shop.cancel(&first, flags);
        shop.sweep();
        shop.cancel(&second, "");
        shop.sweep();
        assert_eq!(shop.drafted(), drafts, "{older_first} {flags}");
    }
}

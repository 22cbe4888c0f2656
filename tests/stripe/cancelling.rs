//! The last period's usage, when a subscription is cancelled at once.

use serde_json::{Value, json};

use crate::shop::{DAY, Shop, on_both_stores};

/// The amount of each line on the gateway's draft invoices.
fn drafted(shop: &Shop) -> Vec<Value> {
    shop.stripe.api("GET invoiceitems", "")["data"].as_array().unwrap().iter().map(|it| it["amount"].clone()).collect()
}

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
        assert_eq!((drafted(shop), shop.problems("unbilled_usage")), (vec![json!(2 * 37)], 1.0));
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
        assert_eq!((shop.invoiced(&acme), drafted(shop), shop.problems("unbilled_usage")), (vec![7], vec![], 0.0));
    });
}

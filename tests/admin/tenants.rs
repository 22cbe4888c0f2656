use serde_json::{Value, json};

use crate::support::{eventually, in_parallel, jwt};
use crate::{assert_says, setup};

#[test]
fn a_plan_change_holds_from_the_next_request_and_keeps_what_was_used() {
    let gateway = setup().start();
    assert_eq!(gateway.call("GET /").passes(20), 5);
    gateway.put_tenant("acme", json!({"plan": "pro"}));
    assert_eq!(gateway.call("GET /export").passes(200), 95);
    gateway.put_tenant("acme", json!({"limits": {"credits": 103}}));
    assert_eq!(gateway.call("GET /").passes(20), 3);
    let token = jwt(json!({"sub": "ann", "tenant": "acme", "plan": "scale"}));
    assert_eq!(gateway.request("GET /").bearer(&token).status(), 429, "the record comes before the claim");
}

#[test]
fn put_keeps_what_it_does_not_name_and_null_clears() {
    let gateway = setup().start();
    let limits = json!({"credits": "unlimited", "rate": {"max": 5, "period": "31d", "burst": 9}});
    gateway.put_tenant("t", json!({"plan": "pro", "limits": limits, "billing_day": 7}));
    let tenant = gateway.put_tenant("t", json!({"disabled": true}));
    let expected =
        json!({"id": "t", "plan": "pro", "limits": limits, "billing_day": 7, "disabled": true, "declared": false});
    assert_eq!((&tenant, &gateway.get("/v1/tenants/t")), (&expected, &expected));
    assert_eq!(gateway.put_tenant("t", tenant), expected, "what GET gives, PUT takes");
    let cleared = gateway.put_tenant("t", json!({"plan": null, "limits": null, "billing_day": null, "disabled": null}));
    assert_eq!(
        cleared,
        json!({"id": "t", "plan": null, "limits": {}, "billing_day": null, "disabled": false, "declared": false})
    );
}

#[test]
fn a_bad_change_names_its_cause_and_changes_nothing() {
    let gateway = setup().start();
    for (body, words) in [
        (json!({"plan": "gold"}), "It has: free, pro, scale"),
        (json!({"plna": "pro"}), "plna"),
        (json!({"id": "other"}), "renamed"),
        (json!(["pro"]), "an object"),
        (json!({"billing_day": 32}), "1 to 31"),
        (json!({"limits": {"credit": 1}}), "no limit named `credit`"),
        (json!({"limits": {"credits": -1}}), "whole number"),
        (json!({"limits": {"credits": "10,000"}}), "whole number"),
        (json!({"limits": {"credits": u64::MAX}}), "whole number"),
        (json!({"limits": {"credits": {"period": "1d"}}}), "monthly"),
        (json!({"limits": {"credits": {"burst": 1}}}), "bucket"),
        (json!({"limits": {"rate": {"period": "0s"}}}), "duration"),
        (json!({"limits": {"rate": {"period": "1month"}}}), "duration"),
    ] {
        assert_says(&gateway.expect(422, "PUT /v1/tenants/t", body), words);
    }
    assert_says(&gateway.expect(422, "PUT /v1/tenants/a%1Fb", json!({})), "control character");
    assert_eq!(gateway.admin("PUT /v1/tenants/t").body("{").status(), 400);
    gateway.expect(404, "GET /v1/tenants/t", Value::Null);
    assert_eq!(gateway.get("/v1/audit")["items"], json!([]));
}

#[test]
fn a_disabled_tenant_is_refused_until_it_is_enabled() {
    let gateway = setup().start();
    gateway.put_tenant("acme", json!({"disabled": true}));
    assert_eq!(gateway.call("GET /").status(), 403);
    gateway.put_tenant("acme", json!({"disabled": false}));
    assert_eq!(gateway.call("GET /").status(), 200);
}

#[test]
fn what_the_config_declares_is_listed_and_read_only() {
    let gateway = setup().start();
    assert_eq!(gateway.get("/v1/tenants/fixed")["declared"], true);
    assert_eq!(gateway.get("/v1/keys/a")["declared"], true);
    for line in [
        "PUT /v1/tenants/fixed",
        "DELETE /v1/tenants/fixed",
        "DELETE /v1/tenants/acme",
        "DELETE /v1/keys/a",
        "POST /v1/keys/a/rotate",
    ] {
        assert_says(&gateway.expect(409, line, Value::Null), "gateway.toml");
    }
    assert_eq!(gateway.using(&gateway.new_key("fixed"), "GET /export").status(), 200);
}

#[test]
fn pages_hold_each_stored_and_declared_tenant_once() {
    let gateway = setup().start();
    for id in ["g", "fa", "e", "fz"] {
        gateway.put_tenant(id, json!({}));
    }
    gateway.new_key("h");
    assert_eq!(gateway.listed("/v1/tenants?", "id"), ["e", "fa", "fixed", "fz", "g", "h"]);
    assert_eq!(gateway.listed("/v1/tenants?prefix=f&", "id"), ["fa", "fixed", "fz"]);
    for limit in [0, 1001] {
        assert_says(&gateway.expect(422, &format!("GET /v1/tenants?limit={limit}"), Value::Null), "1 to 1000");
    }
}

#[test]
fn declared_tenants_are_paged_within_their_prefix() {
    let gateway = setup().with("tenants = { g = {}, fz = {}, e = {}, f = {}, fb = {}, fa = {} }").start();
    assert_eq!(gateway.listed("/v1/tenants?", "id"), ["e", "f", "fa", "fb", "fixed", "fz", "g"]);
    assert_eq!(gateway.listed("/v1/tenants?prefix=f&", "id"), ["f", "fa", "fb", "fixed", "fz"]);
}

#[test]
fn deleting_a_tenant_revokes_its_keys_alone_and_keeps_its_bill() {
    let gateway = setup().start();
    gateway.put_tenant("t", json!({"plan": "pro"}));
    let keys = ["t", "t", "tt"].map(|tenant| gateway.new_key(tenant));
    assert_eq!(gateway.using(&keys[0], "GET /").passes(7), 7);
    gateway.expect(204, "DELETE /v1/tenants/t", Value::Null);
    assert_eq!(keys.map(|key| gateway.using(&key, "GET /").status()), [401, 401, 200]);
    assert_eq!(gateway.listed("/v1/keys?", "tenant"), ["acme", "tt"]);
    gateway.expect(404, "DELETE /v1/tenants/t", Value::Null);
    assert!(gateway.bill("2027-01").contains("\nt,pro,credits,7,100\n"));
}

#[test]
fn a_new_billing_day_starts_after_the_current_period() {
    let gateway = setup().start();
    let reset = || gateway.get("/v1/tenants/acme/usage")["limits"]["credits"]["reset"].clone();
    gateway.put_tenant("acme", json!({"billing_day": 10}));
    assert_eq!(reset(), "2027-02-10T00:00:00Z");
    for day in [20, 25] {
        gateway.put_tenant("acme", json!({"billing_day": day}));
        assert_eq!(reset(), "2027-02-10T00:00:00Z");
    }
    assert_eq!(gateway.call("GET /").passes(9), 5);
    gateway.set_time("2027-01-26T00:00:00Z");
    assert_eq!(gateway.call("GET /").passes(9), 0);
    gateway.set_time("2027-02-10T00:00:00Z");
    assert_eq!((reset(), gateway.call("GET /").passes(9)), (json!("2027-02-25T00:00:00Z"), 5));
}

#[test]
fn changes_at_once_to_different_fields_all_stay() {
    let gateway = setup().start();
    let changes = [json!({"plan": "pro"}), json!({"billing_day": 3}), json!({"disabled": true})];
    in_parallel(30, |index| gateway.put_tenant(&format!("t{}", index / 3), changes[index % 3].clone()));
    let tenants = gateway.get("/v1/tenants?prefix=t")["items"].as_array().unwrap().clone();
    let whole = |it: &&Value| it["plan"] == "pro" && it["billing_day"] == 3 && it["disabled"] == true;
    assert_eq!(tenants.iter().filter(whole).count(), 10);
}

#[test]
fn every_acknowledged_change_survives_a_kill_and_is_in_the_audit_log() {
    let mut gateway = setup().start();
    gateway.put_tenant("t", json!({"plan": "pro", "limits": {"credits": 4}}));
    let [old, revoked] = ["t", "t"].map(|tenant| gateway.new_key(tenant));
    let rotated = gateway.expect(200, &format!("POST /v1/keys/{}/rotate", old["id"].as_str().unwrap()), Value::Null);
    gateway.expect(204, &format!("DELETE /v1/keys/{}", revoked["id"].as_str().unwrap()), Value::Null);
    assert_eq!(gateway.using(&rotated, "GET /").passes(2), 2);
    gateway.expect(200, "POST /v1/tenants/t/reset", json!({"limit": "credits"}));
    let grant = json!({"id": "order-1", "limit": "credits", "amount": 3});
    gateway.expect(200, "POST /v1/tenants/t/grants", grant.clone());
    gateway.expect(200, "PUT /v1/tenants/acme/holds/jobs", json!({"ids": [7]}));
    gateway.kill();
    gateway.start();

    assert_eq!([&old, &revoked].map(|key| gateway.using(key, "GET /").status()), [401, 401]);
    assert_eq!(gateway.expect(200, "POST /v1/tenants/t/grants", grant)["applied"], false);
    assert_eq!(gateway.using(&rotated, "GET /export").passes(20), 7);
    let actions = ["grant", "reset", "key.revoke", "key.rotate", "key.create", "key.create", "tenant.create"];
    assert_eq!(gateway.listed("/v1/audit?tenant=t&", "action"), actions);
    assert_eq!(gateway.listed("/v1/audit?", "action"), [&["holds.set"][..], &actions].concat());
    assert!(!gateway.get("/v1/audit").to_string().contains("tg_"));
}

#[test]
fn a_client_that_hangs_up_leaves_no_grant_half_made() {
    let gateway = setup().start();
    let grant = |id: usize| {
        gateway
            .admin("POST /v1/tenants/acme/grants")
            .json(json!({"id": id.to_string(), "limit": "credits", "amount": 1}))
    };
    for id in 0..20 {
        let connection = grant(id).start();
        // Some leave before the store is asked, and some while it works.
        std::thread::sleep(std::time::Duration::from_micros(200 * id as u64));
        drop(connection);
        assert_eq!(grant(id).status(), 200);
    }
    eventually("each grant is applied and logged once", || {
        gateway.get("/v1/tenants/acme/usage")["limits"]["credits"]["max"] == 25
            && gateway.get("/v1/audit")["items"].as_array().unwrap().len() == 20
    });
}

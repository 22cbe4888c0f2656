use serde_json::{Value, json};

use crate::support::{Gateway, jwt};
use crate::{POLICY, assert_says, setup};

#[test]
fn a_plan_from_a_token_holds_for_charges_and_grants_with_or_without_an_empty_record() {
    for has_key in [false, true] {
        let gateway = setup().start();
        if has_key {
            gateway.new_key("j");
        }
        assert_eq!(
            gateway.request("GET /").bearer(&jwt(json!({"sub": "u", "tenant": "j", "plan": "pro"}))).passes(7),
            7
        );
        gateway.expect(200, "POST /v1/charge", json!({"tenant": "j", "charge": {"credits": 1}}));
        gateway.expect(200, "POST /v1/tenants/j/grants", json!({"id": "g", "limit": "credits", "amount": 5}));
        assert!(gateway.bill("2027-01").contains("j,pro,credits,8,105"), "{}", gateway.bill("2027-01"));
    }
}

fn call_on(gateway: &Gateway, plan: &str, line: &str) {
    assert_eq!(gateway.request(line).bearer(&jwt(json!({"sub": "u", "tenant": "j", "plan": plan}))).status(), 200);
}

/// The plan that the charge went by.
fn charge(gateway: &Gateway, credits: u64) -> Value {
    gateway.expect(200, "POST /v1/charge", json!({"tenant": "j", "charge": {"credits": credits}}))["plan"].take()
}

#[test]
fn a_charge_follows_an_upgrade_although_a_user_spent_on_the_old_plan_that_day() {
    let gateway = setup().start();
    call_on(&gateway, "free", "GET /render");
    call_on(&gateway, "pro", "GET /");
    assert_eq!(charge(&gateway, 50), "pro");
}

#[test]
fn a_charge_follows_an_upgrade_in_a_billing_month_that_began_last_month() {
    let gateway = setup().start();
    gateway.put_tenant("j", json!({"billing_day": 10}));
    gateway.set_time("2027-02-01T12:00:00Z");
    call_on(&gateway, "free", "GET /render");
    gateway.set_time("2027-02-05T12:00:00Z");
    call_on(&gateway, "pro", "GET /");
    assert_eq!(charge(&gateway, 50), "pro");
}

#[test]
fn a_reset_touches_neither_a_finished_month_nor_a_whole_tenant_for_one_user() {
    let gateway = setup().start();
    assert_eq!(gateway.call("GET /").passes(4), 4);
    assert_says(&gateway.expect(422, "POST /v1/tenants/acme/reset?user=u", json!({"limit": "credits"})), "per tenant");
    gateway.set_time("2027-02-01T00:00:02Z");
    gateway.expect(200, "POST /v1/tenants/acme/reset", json!({"limit": "credits"}));
    assert!(gateway.bill("2027-01").contains("acme,free,credits,4,5"));
}

#[test]
fn a_first_billing_day_holds_at_once_although_a_key_came_first() {
    let gateway = setup().start();
    gateway.new_key("new");
    gateway.put_tenant("new", json!({"billing_day": 15}));
    assert_eq!(gateway.get("/v1/tenants/new/usage")["limits"]["credits"]["reset"], "2027-02-15T00:00:00Z");
}

#[test]
fn the_log_names_a_plan_that_stored_tenants_lose() {
    let mut gateway = setup().start();
    gateway.put_tenant("big", json!({"plan": "scale"}));
    gateway.save("policy.toml", POLICY.replace("plans.scale", "plans.large"));
    assert_eq!(gateway.admin("POST /v1/reload").status(), 200);
    assert!(gateway.log().contains("plan=scale"));
    gateway.stop();
    gateway.start();
    assert!(gateway.log().contains("plan=scale"));
}

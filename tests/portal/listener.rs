use rustix::process::Signal;
use serde_json::Value;

use crate::site::Site;
use crate::support::{Connection, Request, Setup, reserve_address};
use crate::{POLICY, Visitor, token_of, with_portal};

#[test]
fn the_listener_and_its_links_outlast_an_upgrade_and_a_start_during_a_drain() {
    let address = reserve_address();
    let site = Site::embedded(&format!("portal.listen = '{address}'"));
    let first = site.start();
    let visitor = Visitor { address, token: token_of(&site.gateway.link("acme")) };
    let second = site.upgrade();
    assert_eq!(visitor.get("/v1/account")["id"], "acme");
    first.ends_well();
    assert_eq!(visitor.get("/v1/account")["id"], "acme");

    let mut running = site.begin(site.gateway.call("GET /stream"));
    second.signal(Signal::TERM);
    second.says("draining");
    let _third = site.start();
    site.latch.open();
    assert_eq!(running.read().unwrap().status, 200);
    drop(running);
    second.ends_well();
    assert_eq!(visitor.get("/v1/account")["id"], "acme");
}

#[test]
fn a_reload_changes_the_public_url_and_not_the_listener() {
    let gateway = with_portal(POLICY).with("watch = false\nportal.public_url = 'https://old.example.com'").start();
    gateway.save("gateway.toml", gateway.read("gateway.toml").replace("old.example", "new.example"));
    gateway.expect(200, "POST /v1/reload", Value::Null);
    assert!(gateway.link("acme")["url"].as_str().unwrap().starts_with("https://new.example.com/#"));

    let mut config: toml::Table = gateway.read("gateway.toml").parse().unwrap();
    config.remove("portal");
    gateway.save("gateway.toml", config.to_string());
    assert_eq!(gateway.expect(200, "POST /v1/reload", Value::Null)["needs_restart"][0], "portal.listen");
    assert_eq!(gateway.visitor("acme").get("/v1/account")["id"], "acme");
}

#[test]
fn mistakes_in_the_settings_are_named() {
    for (settings, words) in [
        ("portal.listen = '0.0.0.0:8081'", "public_url"),
        ("portal.public_url = 'account.example.com'", "not an http or https URL"),
        ("portal.public_url = 'https://example.com/#top'", "a query or a fragment"),
        ("admin.listen = '127.0.0.1:8081'\nportal = {}", "both use 127.0.0.1:8081"),
    ] {
        let output = Setup::new(POLICY).with(settings).write().command(&["check"]);
        assert!(output.code != Some(0) && output.stderr.contains(words), "{settings}: {output:?}");
    }
}

#[test]
fn each_tenant_has_600_reads_a_minute_however_many_links_it_has() {
    let gateway = with_portal(POLICY).start();
    gateway.advance_seconds(15);
    assert_eq!(gateway.visitor("acme").request("GET /v1/account").passes(601), 600);
    let again = gateway.visitor("acme");
    let refused = again.request("GET /v1/account").send();
    assert_eq!((refused.status, refused.header("retry-after")), (429, Some("45")));
    assert_eq!(gateway.visitor("globex").request("GET /v1/history").passes(31), 30);
    gateway.advance_seconds(45);
    again.get("/v1/account");
}

#[test]
fn an_address_that_sends_unknown_tokens_is_refused_and_others_are_not() {
    let gateway = with_portal(POLICY).start();
    let visitor = gateway.visitor("acme");
    let unknown = Request::new(visitor.address, "GET /v1/account").bearer(&format!("{}0", visitor.token));
    let statuses: Vec<_> = (0..61).map(|host| unknown.clone().from(&format!("2001:db8::{host}")).status()).collect();
    assert_eq!((&statuses[..60], statuses[60]), (&[401; 60][..], 429));
    assert_eq!(visitor.request("GET /v1/account").from("2001:db8:1::1").status(), 200);
}

#[test]
fn behind_a_proxy_header_a_forged_address_is_not_believed() {
    let gateway = with_portal(POLICY).with("proxy_protocol = true\nwatch = false").start();
    let (address, token) = (gateway.portal_address(), token_of(&gateway.link("acme")));
    let status = |client: &str, request: Request| {
        let mut connection = Connection::open(address).unwrap();
        connection.write("PROXY TCP4 ").unwrap();
        let rest = format!("{client} 127.0.0.1 40000 443\r\n");
        connection.write([rest.as_bytes(), &request.bytes()].concat()).unwrap();
        connection.read().unwrap().status
    };
    let account = |token: &str| Request::new(address, "GET /v1/account").bearer(token);
    let forged = |host: usize| status("192.0.2.7", account(&format!("{token}0")).from(&format!("198.51.100.{host}")));
    assert_eq!(Vec::from_iter((0..61).map(forged)), [&[401; 60][..], &[429]].concat());
    assert_eq!(status("192.0.2.8", account(&token).from("192.0.2.7")), 200);
    assert!(account(&token).try_send().is_err(), "a trusted proxy must send the header");

    gateway.save("gateway.toml", gateway.read("gateway.toml").replace("[portal]", "[portal]\nproxy_protocol = false"));
    gateway.expect(200, "POST /v1/reload", Value::Null);
    assert_eq!(account(&token).status(), 200);
}

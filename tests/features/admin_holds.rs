use serde_json::{Value, json};

use crate::holds::{create, jobs};
use crate::support::{Gateway, Message, Request, held};
use crate::{policy, used};

const JOBS: &str = "/v1/tenants/acme/holds/jobs";

fn set(gateway: &Gateway, ids: Value) -> Message {
    gateway.admin(&format!("PUT {JOBS}")).json(json!({"ids": ids})).send()
}

#[test]
fn the_holds_routes_need_the_token() {
    let gateway = jobs("max = 1").start();
    create(&gateway, "j").send();
    for line in [format!("GET {JOBS}"), format!("PUT {JOBS}"), format!("DELETE {JOBS}/j")] {
        let request = Request::new(gateway.admin_address, &line).json(json!({"ids": []}));
        assert_eq!([request.status(), request.bearer("wrong").status()], [401; 2], "{line}");
    }
    assert_eq!(held(&gateway), ["j"]);
}

#[test]
fn what_an_operator_sets_replaces_what_was_held_and_outlasts_a_crash() {
    let mut gateway = jobs("max = 2").start();
    create(&gateway, "old").send();
    assert_eq!(set(&gateway, json!(["a/b", 7, "7", "c"])).json()["used"], 3);
    gateway.kill();
    gateway.start();
    assert_eq!(held(&gateway), ["7", "a/b", "c"], "what exists may be more than the plan allows");
    gateway.call("DELETE /jobs/7").send();
    assert_eq!(create(&gateway, "new").status(), 429);
    assert_eq!(gateway.admin(&format!("DELETE {JOBS}/a%2Fb")).passes(2), 2);
    assert_eq!(create(&gateway, "new").status(), 200);
    assert_eq!((set(&gateway, json!([])).status, used(&gateway, "jobs")), (200, 0));
}

#[test]
fn a_long_list_comes_in_pages_with_each_lease() {
    let gateway = jobs("max = 1, lease = '1h'").start();
    let ids: Vec<_> = (0..1500).map(|number| format!("{number:04}")).collect();
    set(&gateway, json!(ids));
    let first = gateway.admin(&format!("GET {JOBS}")).send().json();
    let second = gateway.admin(&format!("GET {JOBS}?after={}", first["next"].as_str().unwrap())).send().json();
    assert_eq!(
        [&first["ids"], &second["ids"], &second["next"]],
        [&json!(ids[..1000]), &json!(ids[1000..]), &json!(null)]
    );
    assert_eq!(second["expires_at"]["1499"], "2027-01-15T13:00:00Z");
}

#[test]
fn a_bad_request_changes_nothing() {
    let gateway = jobs("max = 1").start();
    create(&gateway, "j").send();
    for ids in [json!(["a", ""]), json!(["a", null]), json!("a"), json!(["a".repeat(5000)])] {
        assert_eq!(set(&gateway, ids.clone()).status, 422, "{ids}");
    }
    assert_eq!(gateway.admin("GET /v1/tenants/acme/holds/nothing").status(), 404);
    assert_eq!(held(&gateway), ["j"]);
}

#[test]
fn slots_that_are_held_per_user_are_reached_by_naming_the_user_or_its_key() {
    let gateway = policy(
        "limits.jobs = { kind = 'held', per = 'user', max = 1 }\n\
         [[routes]]\nmatch = 'POST /jobs'\nhold = { limit = 'jobs', id = 'query:id' }",
    )
    .key("b", "acme", "user = 'ann'")
    .start();
    let create = gateway.request("POST /jobs?id=j").key("b");
    assert_eq!(create.passes(2), 1);
    assert_eq!(gateway.admin(&format!("GET {JOBS}")).status(), 422);
    assert_eq!(gateway.admin(&format!("GET {JOBS}?user=ann")).send().json()["ids"], json!(["j"]));
    for whose in ["user=ann", "key=b"] {
        gateway.admin(&format!("DELETE {JOBS}/j?{whose}")).send();
        assert_eq!(create.status(), 200, "{whose}");
    }
}

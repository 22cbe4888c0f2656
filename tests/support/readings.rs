//! What many tests ask of a running gateway.

use serde_json::Value;

use super::Gateway;

/// One limit as the key `a` sees it. The policy must answer `GET /usage` with the `usage` reply.
#[track_caller]
pub fn usage(gateway: &Gateway, limit: &str) -> Value {
    gateway.call("GET /usage").send().json()["limits"][limit].take()
}

#[track_caller]
pub fn used(gateway: &Gateway, limit: &str) -> u64 {
    usage(gateway, limit)["used"].as_u64().unwrap()
}

/// The ids that `acme` holds under the limit `jobs`.
#[track_caller]
pub fn held(gateway: &Gateway) -> Vec<String> {
    serde_json::from_value(gateway.admin("GET /v1/tenants/acme/holds/jobs").send().json()["ids"].take()).unwrap()
}

/// Of `GET /`, with a key or a JWT as the bearer token.
#[track_caller]
pub fn status_with(gateway: &Gateway, credential: &str) -> u16 {
    gateway.request("GET /").bearer(credential).status()
}

/// Resident, without mapped files. Linux only.
pub fn memory_kib(gateway: &Gateway) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", gateway.pid())).unwrap();
    status.split_once("RssAnon:").unwrap().1.split_whitespace().next().unwrap().parse().unwrap()
}

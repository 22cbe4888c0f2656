//! A large body that no rule reads goes from socket to socket inside the kernel. Nobody can tell.

use std::collections::HashSet;
use std::io;
use std::sync::mpsc::channel;

use crate::policy;
use crate::support::{Connection, Gateway, TEST_TIMEOUT, Upstream, eventually, respond};

const SLOT: &str = "
limits.open = { kind = 'concurrent', per = 'tenant', max = 1 }
limits.bytes = { kind = 'fixed', period = '1d', per = 'tenant', max = 100_000_000 }
[[routes]]
match = '/slot/*'
charge.open = 1
[[routes]]
match = '/metered/*'
charge.bytes = { reserve = 1, settle = '{response.bytes}' }";

fn body(length: usize) -> Vec<u8> {
    (0..length).map(|index| (index % 251) as u8).collect()
}

/// A path ends with the length of its body.
fn by_length() -> Upstream {
    Upstream::with(|request, connection| {
        let peer = format!("X-Peer: {}", connection.0.get_ref().peer_addr()?);
        connection.write(respond(200, &[&peer], body(request.target().rsplit('/').next().unwrap().parse().unwrap())))
    })
}

/// Declares a terabyte, and reports once it can send no more.
fn endless(settings: &str) -> (Gateway, impl Fn()) {
    let (report, stopped) = channel();
    let upstream = Upstream::with(move |_, connection| {
        connection.write("HTTP/1.1 200 OK\r\nContent-Length: 1000000000000\r\n\r\n")?;
        while connection.write([b'x'; 65_536]).is_ok() {}
        report.send(()).map_err(io::Error::other)
    });
    (policy(SLOT).with(settings).upstream(upstream).start(), move || stopped.recv_timeout(TEST_TIMEOUT).unwrap())
}

#[cfg(target_os = "linux")]
fn open_pipes(gateway: &Gateway) -> usize {
    let files = std::fs::read_dir(format!("/proc/{}/fd", gateway.pid())).unwrap().flatten();
    files.filter(|file| file.path().read_link().is_ok_and(|to| to.to_string_lossy().starts_with("pipe:"))).count()
}

#[test]
fn bodies_of_any_length_arrive_whole_on_connections_that_serve_on() {
    let gateway = policy(SLOT).upstream(by_length()).start();
    let (mut connection, mut peers) = (Connection::open(gateway.address).unwrap(), HashSet::new());
    let lengths = [3_000_001, 1, 139_000, 140_000, 262_144, 270_400, 16_385, 700_000];
    for length in lengths {
        // The slot is back before the last byte leaves.
        let response = connection.send(&gateway.call(&format!("GET /slot/{length}"))).unwrap();
        assert!(response.status == 200 && response.body == body(length), "{length}");
        peers.insert(response.header("x-peer").unwrap().to_owned());
    }
    // An idle connection lapses after a second.
    assert!(peers.len() < lengths.len());
}

#[test]
fn a_request_that_is_pipelined_behind_one_is_served() {
    let gateway = policy("").upstream(by_length()).start();
    let mut connection = Connection::open(gateway.address).unwrap();
    connection.write(["GET /2000000", "GET /5"].map(|line| gateway.call(line).bytes()).concat()).unwrap();
    assert!([2_000_000, 5].into_iter().all(|length| connection.read().unwrap().body == body(length)));
}

#[test]
fn a_price_by_size_counts_every_byte() {
    let gateway = policy(SLOT).upstream(by_length()).start();
    assert!(gateway.call("GET /metered/3000001").send().body == body(3_000_001));
    assert_eq!(gateway.call("GET /usage").send().json()["limits"]["bytes"]["used"], 3_000_001);
}

#[test]
fn one_that_breaks_off_is_cut_short_and_bytes_past_its_length_are_dropped() {
    let upstream = Upstream::with(|request, connection| {
        connection.write("HTTP/1.1 200 OK\r\nContent-Length: 1000000\r\n\r\n")?;
        connection.write(body(request.target()[1..].parse().unwrap()))?;
        Err(io::ErrorKind::Other.into())
    });
    let gateway = policy("").upstream(upstream).start();
    let mut connection = gateway.call("GET /1000009").start();
    assert!(connection.read().unwrap().body == body(1_000_000));
    connection.write(gateway.call("GET /999999").bytes()).unwrap();
    assert_eq!(connection.read_head().unwrap().status, 200);
    assert!(connection.read_exactly(999_999).unwrap() == body(999_999) && connection.is_closed());
    assert_eq!(gateway.metric("tiergate_upstream_errors_total", &["reason=\"broken\""]), 1.0);
}

#[test]
#[cfg(target_os = "linux")]
fn a_client_that_leaves_frees_the_upstream_its_slot_and_the_pipe() {
    let (gateway, wait_for_upstream) = endless("");
    let before = open_pipes(&gateway);
    let mut client = gateway.call("GET /slot/a").start();
    client.read_head().unwrap();
    client.read_exactly(1_000_000).unwrap();
    assert_eq!((open_pipes(&gateway), gateway.call("GET /slot/b").status()), (before + 2, 429));
    drop(client);
    wait_for_upstream();
    eventually("the pipe is closed", || open_pipes(&gateway) == before);
    assert_eq!(gateway.call("GET /usage").send().json()["limits"]["open"]["used"], 0);
}

#[test]
fn a_client_that_stops_reading_is_cut_off() {
    let (gateway, wait_for_upstream) = endless("timeouts.client_body = '200ms'");
    let mut client = gateway.call("GET /slot/a").start();
    wait_for_upstream();
    assert_eq!(client.read_head().unwrap().status, 200);
}

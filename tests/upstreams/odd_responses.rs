//! Responses that are framed in unusual ways, and the framing that the client gets.

use std::io::{self, BufRead, BufReader, Write};
use std::net::{Shutdown, TcpListener};
use std::process::Command;
use std::sync::Arc;

use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use tokio_rustls::rustls::{ServerConfig, ServerConnection, StreamOwned, crypto};

use crate::certificates::Authority;
use crate::policy;
use crate::support::{Gateway, Output, Upstream, key_of};

/// The upstream's response after `HTTP/1.1 `, and then the client's status, framing header and body.
const CASES: [(&str, u16, &str, &str); 13] = [
    ("204 No Content\r\nContent-Length: 2\r\n\r\n{}", 204, "", ""),
    ("204 No Content\r\nTransfer-Encoding: chunked\r\n\r\n2\r\n{}\r\n0\r\n\r\n", 204, "", ""),
    ("304 Not Modified\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n", 304, "", ""),
    ("304 Not Modified\r\nContent-Length: 2\r\n\r\nhi", 304, "content-length: 2", ""),
    ("200 OK\r\nContent-Length: 2, 2\r\n\r\nhi", 200, "content-length: 2", "hi"),
    ("200 OK\r\nContent-Length: 02\r\nContent-Length: 2\r\n\r\nhi there", 200, "content-length: 2", "hi"),
    ("200 OK\r\nContent-Length: 2\r\nTE: gzip\r\nProxy-Connection: close\r\n\r\nhi", 200, "content-length: 2", "hi"),
    ("200 OK\r\nTransfer-Encoding: chunked, chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n", 200, CHUNKED, "hi"),
    (
        "200 OK\r\nTransfer-Encoding: Chunked\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n",
        200,
        CHUNKED,
        "hi",
    ),
    ("200 OK\r\nContent-Length: 9\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n", 200, CHUNKED, "hi"),
    ("200 OK\r\nTransfer-Encoding: identity\r\n\r\nhi", 200, CHUNKED, "hi"),
    ("200 OK\r\nTransfer-Encoding: identity\r\nContent-Length: 2\r\n\r\nhi there", 200, "content-length: 2", "hi"),
    ("200\nTransfer-Encoding :\r\n chunked\n\n1;a=b\r\nh\r\n1\r\ni\r\n0\r\nA: b\r\n\r\n", 200, CHUNKED, "hi"),
];
const CHUNKED: &str = "transfer-encoding: chunked";

/// Responds to `/N` with the Nth, and closes.
fn scripted(responses: Vec<&'static str>) -> Upstream {
    Upstream::with(move |request, connection| {
        connection.write(format!("HTTP/1.1 {}", responses[request.target()[1..].parse::<usize>().unwrap()]))?;
        Err(io::ErrorKind::Other.into())
    })
}

#[test]
fn an_http_1_client_gets_our_framing_and_nothing_after_it() {
    let gateway = policy("").upstream(scripted(CASES.map(|case| case.0).into())).start();
    let mut connection = crate::support::Connection::open(gateway.address).unwrap();
    for (index, (sent, status, framing, body)) in CASES.into_iter().enumerate() {
        let response = connection.send(&gateway.call(&format!("GET /{index}"))).unwrap();
        let names = ["content-length", "transfer-encoding", "te", "proxy-connection"];
        let lines: String =
            names.iter().filter_map(|name| Some(format!("{name}: {}", response.header(name)?))).collect();
        assert_eq!((response.status, &*lines, &*response.text()), (status, framing, body), "{sent}");
    }
}

#[test]
fn so_does_an_http_2_client() {
    let authority = Authority::new();
    let setup = policy("").upstream(scripted(CASES.map(|case| case.0).into())).file("ca.pem", authority.pem());
    let gateway = authority.secure(setup, "127.0.0.1").start();
    for (index, (sent, status, _, body)) in CASES.into_iter().enumerate() {
        let mut curl = Command::new("curl");
        curl.args(["-sS", "--http2", "--noproxy", "*", "-w", " %{http_code} %{http_version}", "--cacert"]);
        curl.arg(gateway.path("ca.pem")).args(["-H", &format!("X-API-Key: {}", key_of("a"))]);
        let output = Output::of(curl.arg(format!("https://{}/{index}", gateway.address)));
        assert_eq!((output.code, output.stdout), (Some(0), format!("{body} {status} 2")), "{sent}: {}", output.stderr);
    }
}

#[test]
fn framing_that_cannot_be_undone_is_a_502() {
    let responses = vec![
        "200 OK\r\nTransfer-Encoding: gzip, chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n",
        "200 OK\r\nTransfer-Encoding: chunked, identity\r\n\r\n2\r\nhi\r\n0\r\n\r\n",
        "200 OK\r\nContent-Length: 2, 3\r\n\r\nhi",
    ];
    let gateway = policy("").upstream(scripted(responses)).start();
    assert_eq!([0, 1, 2].map(|index| gateway.call(&format!("GET /{index}")).status()), [502; 3]);
    assert!(gateway.log().contains("a Transfer-Encoding other than chunked"));
}

/// A gateway, and the means to send bytes in reply to its next request and then close without `close_notify`.
fn behind_abrupt_tls() -> (Gateway, impl Fn(&[u8]) + Sync) {
    let (authority, listener) = (Authority::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let (certificate, key) = authority.issue("127.0.0.1");
    let chain = vec![CertificateDer::from_pem_slice(certificate.as_bytes()).unwrap()];
    let config = ServerConfig::builder_with_provider(crypto::aws_lc_rs::default_provider().into());
    let config = config.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
    let config =
        Arc::new(config.with_single_cert(chain, PrivateKeyDer::from_pem_slice(key.as_bytes()).unwrap()).unwrap());
    let table =
        format!("upstreams.default = {{ url = 'https://{}', ca_file = 'ca.pem' }}", listener.local_addr().unwrap());
    let gateway = policy("").with(&table).file("ca.pem", authority.pem()).start();
    (gateway, move |response: &[u8]| {
        let mut tls =
            StreamOwned::new(ServerConnection::new(Arc::clone(&config)).unwrap(), listener.accept().unwrap().0);
        BufReader::new(&mut tls).lines().find(|line| line.as_ref().unwrap().is_empty());
        tls.write_all(response).and_then(|()| tls.flush()).unwrap();
        tls.sock.shutdown(Shutdown::Write).unwrap();
        _ = io::copy(&mut tls.sock, &mut io::sink());
    })
}

#[test]
fn a_close_without_close_notify_ends_a_body_only_if_that_has_no_framing() {
    let (gateway, respond) = behind_abrupt_tls();
    for (rest, is_whole) in [
        ("\r\nhi", true),
        ("Content-Length: 3\r\n\r\nhi", false),
        ("Transfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n", false),
    ] {
        let mut client = gateway.call("GET /").start();
        respond(format!("HTTP/1.1 200 OK\r\n{rest}").as_bytes());
        assert_eq!(client.read().ok().map(|response| response.text()), is_whole.then(|| "hi".into()), "{rest}");
    }
}

#[test]
fn such_a_close_leaves_a_websocket_open_until_its_client_has_closed_too() {
    let (gateway, respond) = behind_abrupt_tls();
    let mut client = gateway.call("GET /").header("Connection", "Upgrade").header("Upgrade", "websocket").start();
    std::thread::scope(|scope| {
        let upstream = scope.spawn(|| respond(b"HTTP/1.1 101 Switching\r\nUpgrade: websocket\r\n\r\nlast words"));
        assert_eq!(client.read_head().unwrap().status, 101);
        assert!(client.read_exactly(10).unwrap() == b"last words" && client.is_closed());
        assert_eq!(gateway.call("GET /usage").status(), 200);
        assert!(!upstream.is_finished() && client.write("still read").is_ok());
        drop(client);
    });
}

#[test]
fn a_handshake_with_a_body_is_an_ordinary_request() {
    let gateway = policy("").start();
    let handshake = gateway.call("GET /").header("Connection", "Upgrade").header("Upgrade", "websocket");
    assert_eq!(handshake.body("hi").status(), 200);
    assert_eq!(gateway.upstream.last().header("upgrade"), None);
}

#[test]
fn no_rule_reads_a_length_that_chunks_override() {
    let route = "[[routes]]\nmatch = '/0'\ncharge.calls = { reserve = 5, settle = 'response.header:content-length' }";
    let response = "200 OK\r\nContent-Length: 9\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n";
    let gateway = policy(route).upstream(scripted(vec![response])).start();
    assert_eq!(gateway.call("GET /0").send().number("x-ratelimit-remaining"), 995);
}

//! A client's connection: TLS, the version of HTTP, and the loop that reads its requests.

mod bad_request;
mod http1;
mod http2;
mod preface;
mod request_line;
mod tls;

use std::net::IpAddr;
use std::sync::Arc;

use tokio::net::TcpStream;

use super::downstream::Peer;
use super::worker::Worker;
use crate::auth::{read_proxy_header, sends_proxy_header};

pub async fn serve(worker: Arc<Worker>, mut stream: TcpStream, mut address: IpAddr) {
    if sends_proxy_header(&worker.proxy.gate.load().settings, address) {
        let (timeout, clock) = {
            let gate = worker.proxy.gate.load();
            (gate.settings.timeouts.client_headers, gate.clock.clone())
        };
        let Some(client) = Box::pin(read_proxy_header(&mut stream, address, timeout, clock)).await else { return };
        address = client;
    }
    let tls = worker.proxy.gate.load().settings.tls.clone();
    match tls {
        None => preface::serve(&worker, stream, Peer::new(address, false)).await,
        Some(tls) => Box::pin(tls::serve(&worker, &tls, stream, Peer::new(address, true))).await,
    }
}

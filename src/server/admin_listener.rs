//! The connections of the admin listener and of the portal's. They are bounded, so that they cannot starve the proxy of descriptors.

use std::net::{IpAddr, SocketAddr};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use axum::Router;
use axum::extract::{ConnectInfo, State};
use axum::middleware::map_response_with_state;
use axum::response::Response;
use axum::serve::Listener;
use futures_util::FutureExt;
use http::HeaderValue;
use http::header::CONNECTION;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;

use super::stop::is_set;
use super::workers::IDLE_GRACE;
use crate::admission::Gate;
use crate::auth::{read_proxy_header, sends_proxy_header_to_portal};
use crate::config::{Settings, Timeouts};

const LARGEST_HEAD: usize = 64 * 1024;

pub(super) struct Bounds {
    connections: usize,
    /// How long a connection may go without a request's whole head.
    idle: fn(&Timeouts) -> Duration,
    has_proxy_header: fn(&Settings, IpAddr) -> bool,
}

pub(super) const ADMIN: Bounds =
    Bounds { connections: 256, idle: |timeouts| timeouts.client_idle, has_proxy_header: |_, _| false };
/// Anyone can connect to the portal, so an idle connection soon gives up its place.
pub(super) const PORTAL: Bounds = Bounds {
    connections: 2048,
    idle: |timeouts| timeouts.client_headers,
    has_proxy_header: sends_proxy_header_to_portal,
};

/// Serves until `stop` changes or is dropped, or a successor serves, and then finishes the requests that are running.
pub(super) async fn serve(
    mut listener: TcpListener,
    bounds: Bounds,
    router: Router,
    gate: Arc<ArcSwap<Gate>>,
    mut stop: watch::Receiver<()>,
    relieved: watch::Receiver<bool>,
) {
    let router = router.layer(map_response_with_state(relieved.clone(), close_if_relieved));
    let mut connections = JoinSet::new();
    loop {
        tokio::select! {
            biased;
            _ = stop.changed() => break,
            () = is_set(relieved.clone()) => break,
            Some(_) = connections.join_next() => {}
            (mut stream, peer) = Listener::accept(&mut listener) => {
                if connections.len() >= bounds.connections {
                    continue;
                }
                let settings = &gate.load().settings;
                let idle = (bounds.idle)(&settings.timeouts);
                let (router, mut stop, relieved) = (router.clone(), stop.clone(), relieved.clone());
                if !(bounds.has_proxy_header)(settings, peer.ip()) {
                    connections.spawn(connection((stream, peer), router, idle, stop, relieved));
                    continue;
                }
                let clock = gate.load().clock.clone();
                connections.spawn(async move {
                    let client = tokio::select! {
                        client = read_proxy_header(&mut stream, peer.ip(), idle, clock) => client,
                        _ = stop.changed() => return,
                    };
                    if let Some(client) = client {
                        connection((stream, (client, peer.port()).into()), router, idle, stop, relieved).await;
                    }
                });
            }
        }
    }
    drop(listener);
    while connections.join_next().await.is_some() {}
}

async fn close_if_relieved(State(relieved): State<watch::Receiver<bool>>, mut response: Response) -> Response {
    if *relieved.borrow() {
        response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    }
    response
}

async fn connection(
    (stream, peer): (TcpStream, SocketAddr),
    router: Router,
    idle: Duration,
    mut stop: watch::Receiver<()>,
    relieved: watch::Receiver<bool>,
) {
    let mut builder = http1::Builder::new();
    // Its timer starts when the connection falls idle.
    builder.timer(TokioTimer::new()).header_read_timeout(idle);
    builder.max_buf_size(LARGEST_HEAD);
    let router = TowerToHyperService::new(router);
    let service = service_fn(move |mut request: http::Request<hyper::body::Incoming>| {
        request.extensions_mut().insert(ConnectInfo(peer));
        router.call(request)
    });
    let mut served = pin!(builder.serve_connection(TokioIo::new(stream), service));
    tokio::select! {
        _ = served.as_mut() => return,
        () = is_set(relieved).then(|()| tokio::time::sleep(IDLE_GRACE)) => served.as_mut().graceful_shutdown(),
        _ = stop.changed() => served.as_mut().graceful_shutdown(),
    }
    let _ = served.await;
}

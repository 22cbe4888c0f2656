//! The upstream's addresses: resolved in the background, taken in turn, and skipped while down.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use arc_swap::ArcSwap;
use futures_util::future::join_all;
use pingora::{Error, ErrorType};
use tokio::sync::Mutex;
use tokio::time::timeout;

use super::Worker;
use super::endpoint::{Endpoint, Wire};
use crate::config::{Upstream, UpstreamSettings};
use crate::telemetry::metrics;

const RESOLVE_TIMEOUT: Duration = Duration::from_secs(5);
const RESOLVE_EVERY: Duration = Duration::from_secs(5);
const RESOLVE_WHILE_FAILING: Duration = Duration::from_secs(1);

pub(super) struct Link {
    pub endpoint: Arc<Endpoint>,
    pub is_reused: bool,
}

/// Knows no address until it is configured.
#[derive(Default)]
pub struct Upstreams {
    endpoints: ArcSwap<Vec<Arc<Endpoint>>>,
    /// Locked while names resolve, so that a slow lookup cannot undo a reload.
    settings: Mutex<UpstreamSettings>,
    /// How many upstreams have no address at all.
    unresolved: AtomicUsize,
}

impl Upstreams {
    pub(super) async fn connect(
        &self,
        worker: &Worker,
        may_reuse: bool,
        limit: Duration,
    ) -> pingora::Result<(Link, Wire)> {
        let turn = worker.turn.fetch_add(1, Relaxed);
        if may_reuse
            && let Some(endpoint) = in_turn(&self.endpoints.load(), turn).next()
            && let Some(wire) = worker.pool.take(endpoint.id)
        {
            return Ok((Link { endpoint: Arc::clone(endpoint), is_reused: true }, wire));
        }
        Box::pin(self.open(turn, limit)).await
    }

    /// Nothing has been sent yet, so each address may be tried.
    async fn open(&self, turn: usize, limit: Duration) -> pingora::Result<(Link, Wire)> {
        let mut failure = Error::explain(ErrorType::ConnectNoRoute, "the upstream's name has not resolved");
        let endpoints: Vec<_> = in_turn(&self.endpoints.load(), turn).cloned().collect();
        for endpoint in endpoints {
            match timeout(limit, endpoint.connect()).await.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into())) {
                Ok(wire) => return Ok((Link { endpoint, is_reused: false }, wire)),
                Err(error) => {
                    endpoint.mark_down(&error);
                    failure = Error::explain(ErrorType::ConnectError, format!("{}: {error}", endpoint.address));
                }
            }
        }
        Err(failure)
    }

    pub(super) fn endpoints(&self) -> Arc<Vec<Arc<Endpoint>>> {
        self.endpoints.load_full()
    }

    /// Sets the metric. An upstream with no address counts as one that is down.
    pub(super) fn report(&self) {
        let endpoints = self.endpoints.load();
        let down = endpoints.iter().filter(|endpoint| endpoint.is_down()).count();
        metrics::upstream_addresses(endpoints.len() - down, down + self.unresolved.load(Relaxed));
    }

    /// The next request goes to these upstreams.
    pub async fn configure(&self, new: &UpstreamSettings) {
        let mut settings = self.settings.lock().await;
        if *settings != *new {
            settings.clone_from(new);
            self.resolve(&settings).await;
        }
    }

    /// Resolves the names again and again.
    pub async fn follow_names(&self) {
        let mut is_well = false;
        loop {
            tokio::time::sleep(if is_well { RESOLVE_EVERY } else { RESOLVE_WHILE_FAILING }).await;
            let all_resolved = self.resolve(&*self.settings.lock().await).await;
            is_well = all_resolved && !self.endpoints.load().iter().any(|endpoint| endpoint.is_down());
        }
    }

    async fn resolve(&self, settings: &UpstreamSettings) -> bool {
        let resolve = async |server: &Upstream| {
            let found = timeout(RESOLVE_TIMEOUT, tokio::net::lookup_host((server.host.clone(), server.port))).await??;
            Ok(found.collect())
        };
        self.adopt(settings, join_all(settings.servers.iter().map(resolve)).await)
    }

    /// A name that fails to resolve keeps the addresses that it had. Says whether all resolved.
    fn adopt(&self, settings: &UpstreamSettings, resolved: Vec<io::Result<Vec<SocketAddr>>>) -> bool {
        let known = self.endpoints.load();
        let (mut endpoints, mut unresolved) = (Vec::new(), 0);
        let all_resolved = resolved.iter().all(Result::is_ok);
        for (server, addresses) in settings.servers.iter().zip(resolved) {
            let of_server = || known.iter().filter(|endpoint| endpoint.is_of(server));
            let addresses = addresses.unwrap_or_else(|error| {
                tracing::warn!(host = server.host, %error, "cannot resolve the upstream's name");
                of_server().map(|endpoint| endpoint.address).collect()
            });
            unresolved += usize::from(addresses.is_empty());
            for address in addresses {
                let kept = of_server().find(|endpoint| endpoint.address == address && endpoint.suits(settings));
                endpoints.push(kept.cloned().unwrap_or_else(|| Arc::new(Endpoint::new(settings, server, address))));
            }
        }
        self.endpoints.store(Arc::new(endpoints));
        self.unresolved.store(unresolved, Relaxed);
        self.report();
        all_resolved
    }
}

/// Those that are up, from the one whose turn it is, and then likewise those that are down.
fn in_turn(endpoints: &[Arc<Endpoint>], turn: usize) -> impl Iterator<Item = &Arc<Endpoint>> {
    [false, true].into_iter().flat_map(move |is_down| {
        let group = endpoints.iter().filter(move |endpoint| endpoint.is_down() == is_down);
        let first = turn % group.clone().count().max(1);
        group.clone().skip(first).chain(group.take(first))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_that_moves_is_followed_and_one_that_fails_keeps_its_addresses() {
        let servers = vec![Upstream::parse("http://api.test").unwrap()];
        let settings = UpstreamSettings { servers, ..UpstreamSettings::default() };
        let upstreams = Upstreams::default();
        let addresses = || upstreams.endpoints.load().iter().map(|endpoint| endpoint.address).collect::<Vec<_>>();
        let [old, new] = ["127.0.0.1:80", "127.0.0.2:80"].map(|address| address.parse().unwrap());

        assert!(!upstreams.adopt(&settings, vec![Err(io::ErrorKind::NotFound.into())]));
        assert_eq!(addresses(), []);
        assert!(upstreams.adopt(&settings, vec![Ok(vec![old])]));
        assert!(!upstreams.adopt(&settings, vec![Err(io::ErrorKind::TimedOut.into())]));
        assert_eq!(addresses(), [old]);
        assert!(upstreams.adopt(&settings, vec![Ok(vec![new])]));
        assert_eq!(addresses(), [new]);
    }
}

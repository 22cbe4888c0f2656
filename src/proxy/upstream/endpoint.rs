//! One address of one upstream: how to connect to it, and whether it is up.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, AtomicU64, Ordering::Relaxed};
use std::time::Duration;
use std::{fmt, io};

use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::ServerName;

use super::reuse::StrayBytes;
use crate::config::{Server, TlsSettings, Trust, UpstreamSettings};
use crate::proxy::transport::Transport;

/// One slow check of a busy server must not move its load to the others.
const UNHEALTHY_THRESHOLD: u8 = 2;
const FULL_BACKLOG_DELAY: Duration = Duration::from_millis(20);

/// An open connection to an endpoint.
pub type Connection = Box<dyn Transport>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Address {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(f),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}

pub struct Endpoint {
    pub id: u64,
    pub preserves_host: bool,
    pub address: Address,
    pub server: Server,
    pub stray_bytes: StrayBytes,
    upstream: String,
    trust: Trust,
    http2: bool,
    tls: Option<Result<TlsConnector, tokio_rustls::rustls::Error>>,
    /// In a row.
    failures: AtomicU8,
}

impl Endpoint {
    pub fn new(settings: &UpstreamSettings, server: &Server, address: Address) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        Self {
            id: NEXT_ID.fetch_add(1, Relaxed),
            preserves_host: preserves_host(settings, server),
            address,
            server: server.clone(),
            stray_bytes: StrayBytes::default(),
            upstream: settings.name.clone(),
            trust: settings.trust.clone(),
            http2: settings.http2,
            tls: server.tls.then(|| tls_connector(settings)),
            failures: AtomicU8::new(0),
        }
    }

    /// Whether its connections may serve on under these settings.
    pub fn matches_settings(&self, settings: &UpstreamSettings) -> bool {
        self.preserves_host == preserves_host(settings, &self.server)
            && self.trust == settings.trust
            && self.http2 == settings.http2
    }

    pub async fn connect(&self) -> io::Result<Connection> {
        let stream = match &self.address {
            Address::Tcp(address) => TcpStream::connect(address).await?,
            Address::Unix(path) => return Ok(Box::new(connect_unix(path).await?)),
        };
        stream.set_nodelay(true)?;
        let Some(connector) = self.tls.clone().transpose().map_err(io::Error::other)? else {
            return Ok(Box::new(stream));
        };
        // An IP address is checked against those in the certificate, as a name is.
        let name = ServerName::try_from(self.server.host.clone()).map_err(io::Error::other)?;
        let stream = connector.connect(name, stream).await?;
        if self.http2 && stream.get_ref().1.alpn_protocol() != Some(TlsSettings::HTTP2) {
            return Err(io::Error::other("it does not offer HTTP/2, which `http2 = true` asks for"));
        }
        Ok(Box::new(stream))
    }

    pub fn is_down(&self) -> bool {
        self.failures.load(Relaxed) >= UNHEALTHY_THRESHOLD
    }

    pub fn has_failures(&self) -> bool {
        self.failures.load(Relaxed) > 0
    }

    pub fn passed_check(&self) {
        if self.failures.swap(0, Relaxed) >= UNHEALTHY_THRESHOLD {
            tracing::info!(upstream = self.upstream, host = self.server.host, address = %self.address, "an upstream is up again");
        }
    }

    pub fn failed_check(&self, cause: &io::Error) {
        if self.failures.compare_exchange(0, 1, Relaxed, Relaxed).is_err() {
            self.mark_down(cause);
        }
    }

    /// Until it passes a check.
    pub fn mark_down(&self, cause: &io::Error) {
        if self.failures.swap(UNHEALTHY_THRESHOLD, Relaxed) < UNHEALTHY_THRESHOLD {
            tracing::warn!(upstream = self.upstream, host = self.server.host, address = %self.address, %cause, "an upstream is down");
        }
    }
}

/// Where TCP would wait for room in the server's backlog, a Unix socket fails at once. The caller limits the wait.
async fn connect_unix(path: &Path) -> io::Result<UnixStream> {
    loop {
        match UnixStream::connect(path).await {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => tokio::time::sleep(FULL_BACKLOG_DELAY).await,
            connected => return connected,
        }
    }
}

fn tls_connector(settings: &UpstreamSettings) -> Result<TlsConnector, tokio_rustls::rustls::Error> {
    let mut config = settings.trust.client()?;
    if settings.http2 {
        config.alpn_protocols = vec![TlsSettings::HTTP2.into()];
    }
    Ok(Arc::new(config).into())
}

fn preserves_host(settings: &UpstreamSettings, server: &Server) -> bool {
    settings.preserve_host.unwrap_or(!server.tls)
}

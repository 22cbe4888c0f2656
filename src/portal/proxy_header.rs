//! The PROXY protocol header at the start of a connection to the portal.

use std::io::Cursor;
use std::net::SocketAddr;

use proxy_header::{Error, ParseConfig, ProxyHeader};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite};
use tokio::net::TcpStream;

use crate::auth::is_trusted;
use crate::config::Settings;
use crate::telemetry::metrics;

const LARGEST_HEADER: usize = 4096;

/// The peer decides it, since a guess from the bytes would let any client name its own address.
pub fn is_expected(settings: &Settings, peer: SocketAddr) -> bool {
    let is_on = settings.portal.as_ref().and_then(|portal| portal.proxy_protocol).unwrap_or(settings.proxy_protocol);
    is_on && is_trusted(settings, peer.ip().to_canonical())
}

/// The rest of the connection, and its client. `None` if the connection must end.
pub async fn read(
    mut stream: TcpStream,
    proxy: SocketAddr,
) -> Option<(impl AsyncRead + AsyncWrite + Unpin, SocketAddr)> {
    let config = ParseConfig { include_tlvs: false, ..ParseConfig::default() };
    let mut bytes = Vec::with_capacity(256);
    let (client, size) = loop {
        stream.read_buf(&mut bytes).await.ok().filter(|count| *count > 0)?;
        match ProxyHeader::parse(&bytes, config) {
            Ok((header, size)) => break (header.proxied_address().map_or(proxy, |addresses| addresses.source), size),
            Err(Error::BufferTooShort) if bytes.len() < LARGEST_HEADER => {}
            Err(_) => {
                metrics::protocol_error("proxy_protocol");
                return None;
            }
        }
    };
    let (reader, writer) = stream.into_split();
    Some((tokio::io::join(Cursor::new(bytes.split_off(size)).chain(reader), writer), client))
}

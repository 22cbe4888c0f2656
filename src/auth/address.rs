//! The client's address, behind the proxies that we trust.

use std::net::{IpAddr, SocketAddr};

use http::HeaderMap;

use crate::config::Settings;

pub fn is_trusted(settings: &Settings, address: IpAddr) -> bool {
    settings.trusted_proxies.iter().any(|range| range.contains(&address))
}

/// The rightmost address that is not a trusted proxy's. Those left of it are the client's own word.
pub fn client_address(settings: &Settings, peer: IpAddr, headers: &HeaderMap) -> IpAddr {
    let mut client = peer;
    if !is_trusted(settings, peer) {
        return client;
    }
    let lines = headers.get_all(&settings.client_ip_header).into_iter().rev();
    let entries = lines.flat_map(|line| line.as_bytes().rsplit(|byte| *byte == b',')).map(<[u8]>::trim_ascii);
    for address in entries.filter(|entry| !entry.is_empty()).map_while(parse_entry) {
        client = address;
        if !is_trusted(settings, client) {
            break;
        }
    }
    client
}

/// An address, or an element of `Forwarded` (RFC 7239).
fn parse_entry(entry: &[u8]) -> Option<IpAddr> {
    let mut text = std::str::from_utf8(entry).ok()?;
    if text.contains('=') {
        let mut pairs = text.split(';').filter_map(|pair| pair.trim().split_once('='));
        text = pairs.find(|(name, _)| name.eq_ignore_ascii_case("for"))?.1.trim_matches('"');
    }
    parse_address(text)
}

/// With or without brackets and a port.
pub fn parse_address(text: &str) -> Option<IpAddr> {
    let with_port = || text.parse().ok().map(|socket: SocketAddr| socket.ip());
    let address = text.trim_start_matches('[').trim_end_matches(']').parse().ok().or_else(with_port)?;
    Some(address.to_canonical())
}

//! The client's address, behind the proxies that we trust.

use std::net::{IpAddr, SocketAddr};

use http::HeaderMap;

use crate::config::Settings;
use crate::telemetry::metrics;

pub fn is_trusted(settings: &Settings, address: IpAddr) -> bool {
    settings.trusted_proxies.iter().any(|range| range.contains(&address))
}

/// The peer decides it, since a receiver that guessed from the bytes would let any client name its own address.
pub fn sends_proxy_header(settings: &Settings, peer: IpAddr) -> bool {
    settings.proxy_protocol && is_trusted(settings, peer.to_canonical())
}

pub fn sends_proxy_header_to_portal(settings: &Settings, peer: IpAddr) -> bool {
    let is_on = settings.portal.as_ref().and_then(|portal| portal.proxy_protocol).unwrap_or(settings.proxy_protocol);
    is_on && is_trusted(settings, peer.to_canonical())
}

/// The rightmost address that is not a trusted proxy's. Those left of it are the client's own word.
pub fn client_address(settings: &Settings, peer: IpAddr, headers: &HeaderMap) -> IpAddr {
    let mut client = peer;
    if !is_trusted(settings, peer) {
        return client;
    }
    let lines = headers.get_all(&settings.client_ip_header).into_iter().rev();
    let entries = lines.flat_map(|line| rsplit_unquoted(line.as_bytes(), b','));
    // It always ends in a port, and has no brackets. So `2001:db8::1:443` is not the address that it seems to be.
    let parse =
        if settings.client_ip_header.as_str() == "cloudfront-viewer-address" { parse_with_port } else { parse_entry };
    for entry in entries.filter(|entry| !entry.is_empty()) {
        let Some(address) = parse(entry) else {
            metrics::unreadable_client_address();
            break;
        };
        client = address;
        if !is_trusted(settings, client) {
            break;
        }
    }
    client
}

/// The trimmed parts of `text` from the right, where a separator inside a quoted string is text.
///
/// Each proxy appends to the header. Read from the left, a quote that the client left open would
/// swallow what the proxies wrote.
fn rsplit_unquoted(text: &[u8], separator: u8) -> impl Iterator<Item = &[u8]> {
    let mut rest = Some(text);
    std::iter::from_fn(move || {
        let text = rest?;
        let is_escaped = |index: usize| text[..index].iter().rev().take_while(|byte| **byte == b'\\').count() % 2 == 1;
        let mut is_quoted = false;
        let found = (0..text.len()).rev().find(|&index| {
            is_quoted ^= text[index] == b'"' && !(is_quoted && is_escaped(index));
            text[index] == separator && !is_quoted
        });
        rest = found.map(|index| &text[..index]);
        // A quote that has no partner spoils all that is left of it.
        (!is_quoted).then(|| text[found.map_or(0, |index| index + 1)..].trim_ascii())
    })
}

/// An address, or an element of `Forwarded` (RFC 7239).
fn parse_entry(entry: &[u8]) -> Option<IpAddr> {
    if !entry.contains(&b'=') {
        return parse_address(std::str::from_utf8(entry).ok()?).or_else(|| parse_with_port(entry));
    }
    let pairs = rsplit_unquoted(entry, b';').filter_map(|pair| pair.split_at_checked("for=".len()));
    let mut nodes = pairs.filter(|(name, _)| name.eq_ignore_ascii_case(b"for=")).map(|(_, node)| node);
    // A second `for` can only have come in through a value that the proxy failed to escape.
    let node = nodes.next().filter(|_| nodes.next().is_none())?;
    let node = std::str::from_utf8(node).ok()?.replace(['"', '\\'], "");
    // A port may be obfuscated, as in `192.0.2.7:_a`.
    parse_address(node.split_once(":_").map_or(&node, |(address, _)| address))
}

fn parse_with_port(entry: &[u8]) -> Option<IpAddr> {
    let (address, port) = std::str::from_utf8(entry).ok()?.rsplit_once(':')?;
    port.parse::<u16>().ok()?;
    address.trim_matches(['[', ']']).parse().ok().map(|address: IpAddr| address.to_canonical())
}

/// With or without brackets and a port.
pub fn parse_address(text: &str) -> Option<IpAddr> {
    let with_port = || text.parse().ok().map(|socket: SocketAddr| socket.ip());
    let address = text.trim_start_matches('[').trim_end_matches(']').parse().ok().or_else(with_port)?;
    Some(address.to_canonical())
}

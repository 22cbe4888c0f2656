//! The PROXY protocol header, version 1 or 2, in which a load balancer names its client.

use std::net::IpAddr;
use std::time::Duration;

use proxy_header::{ParseConfig, ProxyHeader};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;

use crate::clock::Clock;
use crate::telemetry::logs::OncePerSecond;
use crate::telemetry::metrics;

const V1_SIGNATURE: &[u8] = b"PROXY ";
const V1_MAX_SIZE: usize = 107;
const V2_SIGNATURE: &[u8] = b"\r\n\r\n\0\r\nQUIT\n";
/// It ends with the length of the rest.
const V2_FIXED_SIZE: usize = 16;
const V2_MAX_SIZE: usize = 4096;
/// Most headers come whole in the first read.
const READ_SIZE: usize = 256;

type Cause = &'static str;

/// The client's address, with `stream` just past the header. `None` if the connection must end.
pub async fn read_proxy_header(
    stream: &mut TcpStream,
    proxy: IpAddr,
    timeout: Duration,
    clock: Clock,
) -> Option<IpAddr> {
    static LOG: OncePerSecond = OncePerSecond::new();
    let mut header = Vec::new();
    match read(stream, &mut header, timeout).await.and_then(|()| source(&header)) {
        Ok(source) => return Some(source.unwrap_or(proxy)),
        // A load balancer's probe says nothing, and is no error.
        Err(_) if header.is_empty() => {}
        Err(cause) => {
            metrics::protocol_error("proxy_protocol");
            if LOG.is_due(clock.now()) {
                tracing::warn!(%proxy, cause, "cannot read the PROXY protocol header");
            }
        }
    }
    None
}

/// It peeks before it reads, so that TLS or HTTP finds its first bytes still in the socket.
async fn read(stream: &mut TcpStream, header: &mut Vec<u8>, timeout: Duration) -> Result<(), Cause> {
    const ENDED: Cause = "the connection ended within it";
    let read_all = async {
        let mut buffer = [0; READ_SIZE];
        loop {
            let peeked = stream.peek(&mut buffer).await.ok().filter(|peeked| *peeked > 0).ok_or(ENDED)?;
            let before = header.len();
            header.extend_from_slice(&buffer[..peeked]);
            let size = size_of(header)?;
            header.truncate(size.unwrap_or(usize::MAX));
            stream.read_exact(&mut buffer[..header.len() - before]).await.map_err(|_| ENDED)?;
            if size == Some(header.len()) {
                return Ok(());
            }
        }
    };
    tokio::time::timeout(timeout, read_all).await.unwrap_or(Err("it was not whole within `timeouts.client_headers`"))
}

/// Of the header that begins with `bytes`, once they tell. It fails at the first byte that rules one out.
fn size_of(bytes: &[u8]) -> Result<Option<usize>, Cause> {
    let may_start_with = |signature: &[u8]| bytes.iter().zip(signature).all(|(ours, theirs)| ours == theirs);
    if may_start_with(V1_SIGNATURE) {
        return match memchr::memchr(b'\n', &bytes[..bytes.len().min(V1_MAX_SIZE)]) {
            None if bytes.len() >= V1_MAX_SIZE => Err("its line is longer than 107 bytes"),
            end => Ok(end.map(|end| end + 1)),
        };
    }
    if !may_start_with(V2_SIGNATURE) {
        return Err("there is none, and with `proxy_protocol` each of the `trusted_proxies` must send one");
    }
    let Some(&[.., high, low]) = bytes.first_chunk::<V2_FIXED_SIZE>() else { return Ok(None) };
    match V2_FIXED_SIZE + usize::from(u16::from_be_bytes([high, low])) {
        size @ ..=V2_MAX_SIZE => Ok(Some(size)),
        _ => Err("it is larger than 4 KiB"),
    }
}

/// `None` if the proxy names no IP address, as in its own health checks.
fn source(header: &[u8]) -> Result<Option<IpAddr>, Cause> {
    let config = ParseConfig { include_tlvs: false, ..ParseConfig::default() };
    let (header, _) = ProxyHeader::parse(header, config).map_err(|_| "it is malformed")?;
    Ok(header.proxied_address().map(|addresses| addresses.source.ip()))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const V1: &[u8] = b"PROXY TCP6 2001:db8::7 ::1 40000 443\r\n";
    const V2: &[u8] = b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x10\xc0\0\x02\x07\x7f\0\0\x01\x9c\x40\x01\xbb\x04\0\x01\n";

    #[test]
    fn no_part_of_a_header_is_refused_or_taken_for_the_whole() {
        for (header, client) in [(V1, "2001:db8::7"), (V2, "192.0.2.7")] {
            let followed = [header, b"GET / HTTP/1.1\r\n"].concat();
            for cut in 1..=followed.len() {
                let size = size_of(&followed[..cut]).unwrap();
                assert!(size == Some(header.len()) || (size.is_none() && cut < header.len()), "{cut}");
            }
            assert_eq!(source(header), Ok(client.parse().ok()));
        }
    }

    proptest! {
        #[test]
        fn a_damaged_header_is_refused_or_ends_where_the_parser_says(is_v1: bool, at in 0..32_usize, byte: u8) {
            let mut bytes = [if is_v1 { V1 } else { V2 }, &[b' '; V2_MAX_SIZE]].concat();
            bytes[at] = byte;
            if let Ok(size) = size_of(&bytes) {
                let header = &bytes[..size.unwrap()];
                let parsed = ProxyHeader::parse(header, ParseConfig::default());
                prop_assert_eq!(parsed.ok().map(|(_, size)| size), source(header).ok().and(size));
            }
        }
    }
}

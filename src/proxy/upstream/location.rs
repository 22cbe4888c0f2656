//! Turns the upstream's own URLs in a response's head into the public ones.

use http::header::{CONTENT_LOCATION, HOST, LOCATION, REFRESH};
use http::uri::Authority;
use http::{HeaderMap, HeaderName};

use super::endpoint::Endpoint;
use crate::auth::is_trusted;
use crate::config::{Server, Settings, UpstreamSettings};
use crate::proxy::downstream::Client;
use crate::proxy::headers::is_valid_host;
use crate::proxy::upstream_head::UpstreamHead;

static WITH_URLS: [HeaderName; 3] = [LOCATION, CONTENT_LOCATION, REFRESH];

/// `None` if the head can go on as it is.
pub fn rewrite(
    head: &UpstreamHead,
    settings: &Settings,
    client: &Client,
    upstream: &UpstreamSettings,
    endpoint: &Endpoint,
) -> Option<Box<UpstreamHead>> {
    let mut rewritten = None;
    for name in &WITH_URLS {
        let Some(bytes) = head.get(name.as_str()) else { continue };
        // A query may hold Latin-1.
        let value = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
        let start = if name == REFRESH { url_in_refresh(value) } else { 0 };
        if let Some(url) = Mapping::new(settings, client, upstream, endpoint).public_url(&value[start..]) {
            let head = rewritten.get_or_insert_with(|| Box::new(head.clone()));
            head.replace(name, [&bytes[..start], url.as_bytes(), &bytes[value.len()..]].concat().try_into().ok()?);
        }
    }
    rewritten
}

/// Where the URL starts in `5; url=/next`.
fn url_in_refresh(value: &str) -> usize {
    value.len() - value.split_once('=').map_or("", |(_, url)| url.trim_start_matches([' ', '"', '\''])).len()
}

struct Mapping<'m> {
    /// As the client wrote them, which a trusted proxy may have told us.
    scheme: &'m str,
    host: Option<&'m str>,
    received_host: Option<&'m str>,
    upstream: &'m UpstreamSettings,
    endpoint: &'m Endpoint,
}

impl<'m> Mapping<'m> {
    fn new(settings: &Settings, client: &'m Client, upstream: &'m UpstreamSettings, endpoint: &'m Endpoint) -> Self {
        let headers = &client.session.req_header().headers;
        let forwarded = |name| first_member(headers, name).filter(|_| is_trusted(settings, client.peer.address));
        let scheme = forwarded("x-forwarded-proto").filter(|scheme| matches!(*scheme, "http" | "https"));
        let received_host = headers.get(HOST).and_then(|host| host.to_str().ok());
        let host = forwarded("x-forwarded-host").filter(|host| is_valid_host(host.as_bytes())).or(received_host);
        Self { scheme: scheme.unwrap_or(client.peer.scheme), host, received_host, upstream, endpoint }
    }

    /// `None` for one that is right already, or that the gateway does not serve.
    fn public_url(&self, url: &str) -> Option<String> {
        let Some((scheme, authority, path)) = split_url(url) else {
            return self.own_path(url.starts_with('/').then_some(url)?).map(without_host);
        };
        if [self.host, self.received_host].iter().flatten().any(|host| host.eq_ignore_ascii_case(authority)) {
            return Some(format!("{scheme}//{authority}{}", self.own_path(path)?));
        }
        let is_configured =
            self.upstream.host().is_some_and(|host| host.as_bytes().eq_ignore_ascii_case(authority.as_bytes()));
        let mut servers = [&self.endpoint.server].into_iter().chain(&self.upstream.servers);
        let server = servers.find(|server| is_configured || self.names(server, scheme, authority))?;
        let path = self.public_path(server, path)?;
        Some(match self.host {
            Some(host) => format!("{}://{host}{path}", self.scheme),
            None => without_host(path),
        })
    }

    fn names(&self, server: &Server, scheme: &str, authority: &str) -> bool {
        // A Unix socket is `localhost` only to a server that was told so.
        if server.unix_socket.is_some() && self.endpoint.preserves_host {
            return false;
        }
        let Ok(parsed) = authority.parse::<Authority>() else { return false };
        let port = parsed.port_u16().unwrap_or(if scheme.eq_ignore_ascii_case("https:") { 443 } else { 80 });
        let is_same_host = parsed.host().trim_matches(['[', ']']).eq_ignore_ascii_case(&server.host);
        is_same_host && (port == server.port || server.authority.as_bytes().eq_ignore_ascii_case(authority.as_bytes()))
    }

    /// For a path on the public host. An API that knows its public prefix has written it already.
    fn own_path(&self, path: &str) -> Option<String> {
        let server = &self.endpoint.server;
        let is_public = server.base_path.is_empty() && below(&self.upstream.strip_prefix, path).is_some();
        if is_public { None } else { self.public_path(server, path) }
    }

    fn public_path(&self, server: &Server, path: &str) -> Option<String> {
        let path = [self.upstream.strip_prefix.as_str(), below(&server.base_path, path)?].concat();
        Some(if path.starts_with('/') { path } else { format!("/{path}") })
    }
}

/// The scheme with its colon, if there is one, the authority, and the rest.
fn split_url(url: &str) -> Option<(&str, &str, &str)> {
    let is_http = |scheme: &str| ["", "http:", "https:"].iter().any(|known| known.eq_ignore_ascii_case(scheme));
    let (scheme, rest) = url.split_once("//").filter(|(scheme, _)| is_http(scheme))?;
    let (authority, path) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
    Some((scheme, authority, path))
}

fn below<'p>(prefix: &str, path: &'p str) -> Option<&'p str> {
    path.strip_prefix(prefix).filter(|rest| rest.is_empty() || rest.starts_with(['/', '?', '#']))
}

/// Alone, `//other.test` would name a host. Browsers skip a tab in a URL.
fn without_host(path: String) -> String {
    if path[1..].starts_with(['/', '\\', '\t']) { format!("/.{path}") } else { path }
}

fn first_member<'h>(headers: &'h HeaderMap, name: &str) -> Option<&'h str> {
    Some(headers.get(name)?.to_str().ok()?.split(',').next()?.trim())
}

//! `[portal]`.

use std::net::SocketAddr;

use super::network;
use crate::config::node::Node;

const LONGEST_URL: usize = 1024;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PortalSettings {
    pub listen: SocketAddr,
    /// `None` follows the setting of the same name at the top.
    pub proxy_protocol: Option<bool>,
    /// Without a slash at its end.
    public_url: Option<String>,
}

impl PortalSettings {
    /// Where customers open the portal, with a slash at its end. `bound` is `listen` with any port 0 filled in.
    pub fn url(&self, bound: SocketAddr) -> String {
        self.public_url.as_ref().map_or_else(|| format!("http://{bound}/"), |url| format!("{url}/"))
    }
}

/// `taken` are the addresses of the other listeners.
pub(super) fn read(root: Node, taken: &[SocketAddr]) -> Option<PortalSettings> {
    let table = root.section("portal", &["listen", "public_url", "proxy_protocol"])?;
    let node = table.get("listen");
    let listen = node.and_then(network::address).unwrap_or(SocketAddr::from(([127, 0, 0, 1], 8081)));
    if listen.port() != 0 && taken.contains(&listen) {
        let message = format!("the portal and another listener both use {listen}");
        node.unwrap_or(table).error(message, "give [portal] another `listen`");
    }
    if !listen.ip().is_loopback() {
        table.require("public_url", "\"https://account.example.com\"");
    }
    Some(PortalSettings {
        listen,
        proxy_protocol: table.flag("proxy_protocol"),
        public_url: table.get("public_url").and_then(public_url),
    })
}

fn public_url(node: Node) -> Option<String> {
    let hint = "write one such as \"https://account.example.com\"";
    let url = reqwest::Url::parse(node.text()?.trim()).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    let url = url.or_else(|| node.fail("`public_url` is not an http or https URL", hint))?;
    if url.query().is_some() || url.fragment().is_some() || !url.username().is_empty() || url.password().is_some() {
        return node.fail("`public_url` cannot have a user, a password, a query or a fragment", hint);
    }
    if url.as_str().len() > LONGEST_URL {
        return node.fail("`public_url` is longer than 1,024 bytes", hint);
    }
    if url.scheme() == "http" && !matches!(url.host_str(), Some("localhost" | "127.0.0.1" | "[::1]")) {
        node.warn("the portal shows customers their keys, and `public_url` is not https", hint);
    }
    Some(url.as_str().trim_end_matches('/').into())
}

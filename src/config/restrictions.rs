//! What a credential may do, and from where.

use std::net::IpAddr;

use compact_str::CompactString;
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::LONGEST_ID;
use super::node::Node;

const MAX_SCOPES: usize = 64;
const MAX_RANGES: usize = 256;

/// A list that is absent allows everything.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Restrictions {
    pub scopes: Option<Vec<CompactString>>,
    pub allowed_ips: Option<Vec<AddressRange>>,
}

impl Restrictions {
    /// The error does not quote the input, which may be a key in the wrong column.
    pub fn of_key(scopes: Option<&[String]>, allowed_ips: Option<&[String]>) -> Result<Self, &'static str> {
        if scopes.is_some_and(|scopes| scopes.len() > MAX_SCOPES) {
            return Err("a key takes up to 64 `scopes`");
        }
        if allowed_ips.is_some_and(|ranges| !(1..=MAX_RANGES).contains(&ranges.len())) {
            return Err("`allowed_ips` takes from 1 to 256 addresses and ranges");
        }
        let scope = |scope: &String| check_scope(scope).map(|()| scope.into());
        let range = |range: &String| AddressRange::try_from(range.clone());
        Ok(Self {
            scopes: scopes.map(|scopes| scopes.iter().map(scope).collect()).transpose()?,
            allowed_ips: allowed_ips.map(|ranges| ranges.iter().map(range).collect()).transpose()?,
        })
    }

    pub(super) fn read(key: Node) -> Self {
        let texts =
            |name| key.get(name).map(|node| node.items().into_iter().filter_map(Node::text).collect::<Vec<_>>());
        let hint = "write lists such as scopes = [\"read\"] and allowed_ips = [\"192.0.2.0/24\"]";
        Self::of_key(texts("scopes").as_deref(), texts("allowed_ips").as_deref())
            .inspect_err(|problem| key.error(*problem, hint))
            .unwrap_or_default()
    }

    pub fn has_scope(&self, scope: &str) -> bool {
        self.scopes.as_ref().is_none_or(|scopes| scopes.iter().any(|own| own == scope))
    }

    pub fn allows_address(&self, address: IpAddr) -> bool {
        let address = address.to_canonical();
        self.allowed_ips.as_ref().is_none_or(|ranges| ranges.iter().any(|range| range.0.contains(&address)))
    }
}

/// Those that a route needs.
pub(super) fn read_scopes(list: Node) -> Vec<String> {
    let scope = |node: Node| {
        let scope = node.text()?;
        match check_scope(&scope) {
            Ok(()) => Some(scope),
            Err(problem) => node.fail(problem, "for several scopes, write a list such as [\"read\", \"write\"]"),
        }
    };
    let nodes = list.some_items();
    if nodes.len() > MAX_SCOPES {
        list.error("a route takes up to 64 scopes", "no key could have more");
    }
    nodes.into_iter().filter_map(scope).collect()
}

/// A `scope-token` of RFC 6749, so that a JWT can name it too.
fn check_scope(scope: &str) -> Result<(), &'static str> {
    let is_plain = |byte: u8| byte.is_ascii_graphic() && !b"\"\\".contains(&byte);
    match (1..=LONGEST_ID).contains(&scope.len()) && scope.bytes().all(is_plain) {
        true => Ok(()),
        false => Err("a scope is 1 to 256 ASCII characters, with no space, quote or backslash"),
    }
}

/// An address or a CIDR range.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct AddressRange(IpNet);

impl AddressRange {
    pub fn first(self) -> IpAddr {
        self.0.network()
    }
}

impl TryFrom<String> for AddressRange {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let address = || text.trim().parse::<IpAddr>().map(|address| address.to_canonical().into());
        let range = text.trim().parse().or_else(|_| address());
        range.map(Self).map_err(|_| "an entry of `allowed_ips` is neither an address nor a range")
    }
}

impl From<AddressRange> for String {
    fn from(AddressRange(range): AddressRange) -> Self {
        if range.prefix_len() == range.max_prefix_len() { range.addr().to_string() } else { range.to_string() }
    }
}

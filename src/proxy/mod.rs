//! Bytes and headers in and out, on Pingora's server sessions.
//!
//! `listener` reads requests from a connection, and `exchange` takes each one through admission.
//! `relay` then joins the client (`downstream`) to the API (`upstream`).
//!
//! The relay is our own. Pingora's `ProxyHttp` drops the upstream's response when the client
//! leaves, replays at most 64 KiB of a body that was read early, and has no deadline for a whole
//! head. Holds, settling and limits per body field need all three.

mod access_log;
mod batching;
mod downstream;
mod exchange;
mod grpc;
mod headers;
mod http1;
mod http2_writer;
mod listener;
mod pipe;
mod relay;
mod socket;
mod target;
mod transport;
mod upstream;
mod upstream_head;
mod worker;

pub use listener::serve;
pub use upstream::Upstreams;
pub use worker::{Proxy, Worker, check_upstreams};

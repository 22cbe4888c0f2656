//! The API's side of a request: which address gets it, on which connection, and with which head.

mod balancer;
mod changed_request;
mod configured_headers;
mod endpoint;
mod group;
mod header_filter;
mod health_check;
mod http1;
mod http2;
pub mod location;
mod pool;
mod readable_response;
pub mod request_head;
mod request_line;
mod reuse;
mod session;

pub use balancer::{SelectedEndpoint, Upstreams};
pub use health_check::run_health_checks;
pub use http1::{Http1Head, Http1Session};
pub use http2::{Http2Head, Http2Pool, Http2Stream};
pub use pool::{Pool, SWEEP_INTERVAL};
pub use reuse::Reuse;
pub use session::Session;

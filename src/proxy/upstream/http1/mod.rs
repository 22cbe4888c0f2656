//! A request to an upstream in HTTP/1.1.

mod head;
mod session;

pub use head::Http1Head;
pub use session::Http1Session;

//! HTTP/1 on the wire: all that the gateway writes, and the responses that it reads. Pingora reads the requests.
//!
//! Pingora's sessions keep each head in two hash maps, and copy each body in reads of 64 KiB. docs/performance.md has
//! what doing without them saves.

mod body_decoder;
mod encoded_head;
mod parsed_head;
mod writer;

pub use body_decoder::BodyDecoder;
pub use encoded_head::EncodedHead;
pub use parsed_head::{ParsedHead, members};
pub use writer::Writer;

/// How the end of a body is told.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    /// So many bytes are still to come.
    Length(u64),
    Chunked,
    UntilClose,
}

/// What is wrong with a message. It quotes none of it, so it may be logged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Malformed(pub &'static str);

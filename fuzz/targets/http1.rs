//! An upstream's response reads the same wherever it is cut, and no header of it can break a line of ours.

#![no_main]
// The included files hold more than this target calls.
#![allow(dead_code, unused_imports)]

#[path = "../../src/proxy/http1/mod.rs"]
mod http1;

use bytes::BytesMut;
use http1::{BodyDecoder, Malformed, ParsedHead};

/// The body, and then what follows it, or why there is no end to it.
fn read(bytes: &[u8], size: usize) -> (Vec<u8>, Result<Vec<u8>, Malformed>) {
    let (mut buffer, mut body, mut decoder) = (BytesMut::new(), Vec::new(), None);
    let ended = bytes.chunks(size).try_for_each(|part| {
        buffer.extend_from_slice(part);
        if decoder.is_none()
            && let Some(head) = ParsedHead::take(&mut buffer)?
        {
            assert!(head.lines().all(|(_, value)| http::HeaderValue::from_bytes(value).is_ok()));
            assert!(head.lines().all(|(name, _)| http::HeaderName::from_bytes(name).is_ok()));
            assert!(http::HeaderValue::from_bytes(head.reason()).is_ok());
            head.keeps_alive();
            decoder = Some(BodyDecoder::new(head.framing()?.ok_or(Malformed("another coding"))?));
        }
        let Some(decoder) = &mut decoder else { return Ok(()) };
        // The second call meets an error that followed some data.
        (0..2).try_for_each(|_| decoder.decode(&mut buffer).map(|data| body.extend(data)))
    });
    let ended = ended.and_then(|()| decoder.ok_or(Malformed("no head"))?.close());
    (body, ended.map(|()| buffer.to_vec()))
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let whole = read(bytes, usize::MAX);
    for size in [1, 7, 64] {
        assert_eq!(read(bytes, size), whole);
    }
});

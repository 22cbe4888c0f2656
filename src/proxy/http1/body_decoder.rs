//! Takes a body out of the bytes that follow a head. Trailers are dropped.

use bytes::{Buf, Bytes, BytesMut};
use httparse::Status;

use super::{Framing, Malformed};

/// With its extensions.
const MAX_SIZE_LINE: usize = 8 * 1024;
const MAX_TRAILERS: usize = 64 * 1024;
/// Less data is copied out of the buffer.
const MIN_SHARED: usize = 16 * 1024;
const INVALID_CHUNK: Malformed = Malformed("an invalid chunk");

pub struct BodyDecoder(State);

#[derive(Clone, Copy, PartialEq)]
enum State {
    /// So many bytes are left, and never 0.
    Length(u64),
    UntilClose,
    ChunkSize,
    ChunkData(u64),
    ChunkEnd,
    /// So many bytes of them have passed.
    Trailers(usize),
    Done,
}

/// What the next bytes are, and how many.
enum Step {
    Data(usize),
    Framing(usize),
    NeedsMore,
}

impl BodyDecoder {
    pub fn new(framing: Framing) -> Self {
        Self(match framing {
            Framing::Length(0) => State::Done,
            Framing::Length(length) => State::Length(length),
            Framing::Chunked => State::ChunkSize,
            Framing::UntilClose => State::UntilClose,
        })
    }

    pub fn is_done(&self) -> bool {
        self.0 == State::Done
    }

    /// Of a body with a length.
    pub fn bytes_left(&self) -> Option<u64> {
        if let State::Length(left) = self.0 { Some(left) } else { None }
    }

    /// Counts bytes of a body with a length that have gone another way.
    pub fn skip(&mut self, bytes: usize) {
        if let Some(left) = self.bytes_left() {
            *self = Self::new(Framing::Length(left.saturating_sub(bytes as u64)));
        }
    }

    /// The peer has closed the connection.
    pub fn close(&mut self) -> Result<(), Malformed> {
        if !matches!(self.0, State::UntilClose | State::Done) {
            return Err(Malformed("it closed the connection before the body's end"));
        }
        self.0 = State::Done;
        Ok(())
    }

    /// Takes all of the body that is in `buffer`, so that many small chunks cost one write. What comes before an
    /// invalid chunk is returned first.
    pub fn decode(&mut self, buffer: &mut BytesMut) -> Result<Bytes, Malformed> {
        let (mut read, mut data) = (0, 0..0);
        loop {
            match self.step(&buffer[read..]) {
                Ok(Step::Framing(length)) => read += length,
                Ok(Step::Data(length)) => {
                    match data.is_empty() {
                        true => data = read..read,
                        false => buffer.copy_within(read..read + length, data.end),
                    }
                    (data.end, read) = (data.end + length, read + length);
                }
                Err(error) if data.is_empty() => return Err(error),
                Ok(Step::NeedsMore) | Err(_) => break,
            }
        }
        // A slice keeps the whole buffer alive, and thousands of small ones may wait for a slow HTTP/2 client.
        if data.len() > buffer.capacity() / 2 && data.len() >= MIN_SHARED {
            return Ok(buffer.split_to(read).freeze().slice(data));
        }
        let copy = Bytes::copy_from_slice(&buffer[data]);
        buffer.advance(read);
        Ok(copy)
    }

    fn step(&mut self, rest: &[u8]) -> Result<Step, Malformed> {
        let up_to = |left: u64| left.min(rest.len() as u64);
        let (step, next) = match self.0 {
            _ if rest.is_empty() => return Ok(Step::NeedsMore),
            State::Done => return Ok(Step::NeedsMore),
            State::UntilClose => (Step::Data(rest.len()), State::UntilClose),
            State::Length(left) if left == up_to(left) => (Step::Data(left as usize), State::Done),
            State::Length(left) => (Step::Data(rest.len()), State::Length(left - up_to(left))),
            State::ChunkData(left) if left == up_to(left) => (Step::Data(left as usize), State::ChunkEnd),
            State::ChunkData(left) => (Step::Data(rest.len()), State::ChunkData(left - up_to(left))),
            State::ChunkEnd => match rest {
                [b'\r'] => return Ok(Step::NeedsMore),
                [b'\r', b'\n', ..] => (Step::Framing(2), State::ChunkSize),
                _ => return Err(INVALID_CHUNK),
            },
            // httparse would take a line without digits for the last chunk.
            State::ChunkSize if !rest[0].is_ascii_hexdigit() => return Err(INVALID_CHUNK),
            State::ChunkSize => match httparse::parse_chunk_size(&rest[..rest.len().min(MAX_SIZE_LINE)]) {
                Ok(Status::Complete((length, 0))) => (Step::Framing(length), State::Trailers(0)),
                Ok(Status::Complete((length, size))) => (Step::Framing(length), State::ChunkData(size)),
                Ok(Status::Partial) if rest.len() < MAX_SIZE_LINE => return Ok(Step::NeedsMore),
                Ok(Status::Partial) | Err(_) => return Err(INVALID_CHUNK),
            },
            State::Trailers(so_far) => match memchr::memchr(b'\n', rest) {
                end if so_far + end.unwrap_or(rest.len()) >= MAX_TRAILERS => {
                    return Err(Malformed("its trailers are over 64 KiB"));
                }
                None => return Ok(Step::NeedsMore),
                Some(end) if !rest[..end].ends_with(b"\r") => return Err(INVALID_CHUNK),
                Some(1) => (Step::Framing(2), State::Done),
                Some(end) => (Step::Framing(end + 1), State::Trailers(so_far + end + 1)),
            },
        };
        self.0 = next;
        Ok(step)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The body, and either what was left unread after its end or the error.
    fn decoded(framing: Framing, sent: &str) -> (String, Result<String, &'static str>) {
        let in_parts = |size: usize| {
            let (mut decoder, mut buffer, mut body) = (BodyDecoder::new(framing), BytesMut::new(), Vec::new());
            let mut feed = |part: &[u8]| {
                buffer.extend_from_slice(part);
                // The second call meets an error that followed some data.
                (0..2).try_for_each(|_| decoder.decode(&mut buffer).map(|data| body.extend(data)))
            };
            let ended = sent.as_bytes().chunks(size).try_for_each(&mut feed).and_then(|()| decoder.close());
            let text = |bytes: &[u8]| String::from_utf8(bytes.into()).unwrap();
            (text(&body), ended.map(|()| text(&buffer)).map_err(|error| error.0))
        };
        let sizes = if sent.len() < 100 { [1, 2, 7] } else { [999, 4096, 5000] };
        sizes.into_iter().for_each(|size| assert_eq!(in_parts(size), in_parts(sent.len()), "{sent}"));
        in_parts(sent.len())
    }

    #[test]
    fn a_body_is_the_same_wherever_it_is_cut_and_leaves_what_follows_it() {
        for (framing, sent, body, rest) in [
            (Framing::Length(0), "next", "", "next"),
            (Framing::Length(5), "hellonext", "hello", "next"),
            (Framing::UntilClose, "0\r\n\r\n", "0\r\n\r\n", ""),
            (Framing::Chunked, "0\r\n\r\nnext", "", "next"),
            (Framing::Chunked, "2\r\nhe\r\n00A;a=b\r\nllo\r\nworld\r\n0\r\n\r\n", "hello\r\nworld", ""),
            (Framing::Chunked, "2 \r\nhi\r\n0;x\r\nA: b\r\nC: d\r\n\r\nnext", "hi", "next"),
        ] {
            assert_eq!(decoded(framing, sent), (body.into(), Ok(rest.into())));
        }
    }

    #[test]
    fn only_a_chunk_that_fills_most_of_its_buffer_keeps_it_alive() {
        for (length, is_shared) in [(20, false), (60_000, false), (70_000, true)] {
            let mut buffer = BytesMut::with_capacity(128 * 1024);
            buffer.resize(length, b'x');
            let start = buffer.as_ptr();
            let chunk = BodyDecoder::new(Framing::UntilClose).decode(&mut buffer).unwrap();
            assert_eq!((chunk.len(), chunk.as_ptr() == start), (length, is_shared));
        }
    }

    #[test]
    fn a_broken_body_gives_what_came_before_the_fault() {
        let (invalid, closed) = ("an invalid chunk", "it closed the connection before the body's end");
        for (sent, error) in [
            ("2\r\nhi", closed),
            ("2\r\nhi\r\n0\r\n", closed),
            ("2\r\nhi!\r\n0\r\n\r\n", invalid),
            ("2\r\nhi\n0\r\n\r\n", invalid),
            ("2\r\nhi\r\n\r\n\r\n", invalid),
            ("2\r\nhi\r\n-1\r\n", invalid),
            ("2\r\nhi\r\n10000000000000000\r\n", invalid),
            ("2\r\nhi\r\n0\r\n\n", invalid),
            (&format!("2\r\nhi\r\n1;{}\r\n", "x".repeat(MAX_SIZE_LINE)), invalid),
            (&format!("2\r\nhi\r\n0\r\n{}\r\n", "A: b\r\n".repeat(11_000)), "its trailers are over 64 KiB"),
        ] {
            assert_eq!(decoded(Framing::Chunked, sent), ("hi".into(), Err(error)));
        }
        assert_eq!(decoded(Framing::Length(3), "hi"), ("hi".into(), Err(closed)));
    }
}

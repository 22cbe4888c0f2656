//! Frames a message's body, and holds what the peer has not taken yet.

use std::io::{self, IoSlice, Write};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use tokio::io::AsyncWrite;

use super::Framing;
use super::encoded_head::EncodedHead;

/// Copying more than this costs more than a vectored write.
const MAX_COPIED: usize = 16 * 1024;

/// Nothing leaves before [`poll_send`](Self::poll_send), so a head and a small body go in one packet.
pub struct Writer {
    framing: Framing,
    /// These three are sent in this order. `after` is empty unless there is a `large` chunk.
    before: Vec<u8>,
    large: Bytes,
    after: Vec<u8>,
    has_unsent: bool,
    has_sent: bool,
}

impl Default for Writer {
    fn default() -> Self {
        let (before, large, after) = Default::default();
        Self { framing: Framing::Length(0), before, large, after, has_unsent: false, has_sent: false }
    }
}

impl Writer {
    /// Follows whatever is left of an interim response.
    pub fn queue_head(&mut self, head: EncodedHead, framing: Framing) {
        match self.has_unsent {
            true => self.tail().extend(head.finish()),
            false => self.before = head.finish(),
        }
        (self.framing, self.has_unsent) = (framing, true);
    }

    pub fn queue(&mut self, chunk: Bytes) {
        if chunk.len() <= MAX_COPIED || !self.large.is_empty() {
            return self.queue_copy(&chunk);
        }
        self.frame(chunk.len(), |writer, length| writer.large = chunk.slice(..length));
    }

    pub fn queue_copy(&mut self, chunk: &[u8]) {
        self.frame(chunk.len(), |writer, length| writer.tail().extend_from_slice(&chunk[..length]));
    }

    /// Fails if the body is shorter than its head says.
    pub fn queue_end(&mut self) -> io::Result<()> {
        match std::mem::replace(&mut self.framing, Framing::Length(0)) {
            Framing::Length(1..) => return Err(io::ErrorKind::UnexpectedEof.into()),
            Framing::Length(0) | Framing::UntilClose => {}
            Framing::Chunked => {
                self.tail().extend_from_slice(b"0\r\n\r\n");
                self.has_unsent = true;
            }
        }
        Ok(())
    }

    pub fn has_unsent(&self) -> bool {
        self.has_unsent
    }

    /// Whether the stream has taken anything at all.
    pub fn has_sent(&self) -> bool {
        self.has_sent
    }

    /// Is ready once the stream has taken some more. After an error nothing is left to send.
    pub fn poll_send(&mut self, context: &mut Context, stream: &mut (impl AsyncWrite + Unpin)) -> Poll<io::Result<()>> {
        let sent = ready!(self.poll_write(context, stream));
        if sent.is_err() {
            *self = Self { framing: self.framing, has_sent: self.has_sent, ..Self::default() };
        }
        Poll::Ready(sent)
    }

    fn poll_write(&mut self, context: &mut Context, stream: &mut (impl AsyncWrite + Unpin)) -> Poll<io::Result<()>> {
        let mut stream = Pin::new(stream);
        if !self.is_empty() {
            let written = ready!(match (&self.before[..], &self.large[..], &self.after[..]) {
                // `send` is cheaper than `writev`.
                (only, [], []) | ([], only, []) => stream.as_mut().poll_write(context, only),
                (before, large, after) => {
                    stream.as_mut().poll_write_vectored(context, &[before, large, after].map(IoSlice::new))
                }
            })?;
            if written == 0 {
                return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
            }
            self.advance(written);
        }
        if self.is_empty() {
            ready!(stream.poll_flush(context))?;
            self.has_unsent = false;
        }
        Poll::Ready(Ok(()))
    }

    /// `add` queues so many bytes of a chunk. Those past a declared length would be read as another message.
    fn frame(&mut self, length: usize, add: impl FnOnce(&mut Self, usize)) {
        match self.framing {
            // An empty chunk would end a chunked body.
            _ if length == 0 => return,
            Framing::Length(0) => return,
            Framing::Length(left) => {
                let length = left.min(length as u64);
                self.framing = Framing::Length(left - length);
                add(self, length as usize);
            }
            Framing::UntilClose => add(self, length),
            Framing::Chunked => {
                // Writing to memory cannot fail.
                let _ = write!(self.tail(), "{length:X}\r\n");
                add(self, length);
                self.tail().extend_from_slice(b"\r\n");
            }
        }
        self.has_unsent = true;
    }

    fn tail(&mut self) -> &mut Vec<u8> {
        if self.large.is_empty() { &mut self.before } else { &mut self.after }
    }

    fn is_empty(&self) -> bool {
        self.before.is_empty() && self.large.is_empty()
    }

    fn advance(&mut self, mut written: usize) {
        self.has_sent = true;
        written -= self.before.drain(..written.min(self.before.len())).len();
        if written == 0 {
            return;
        }
        if written < self.large.len() {
            return self.large.advance(written);
        }
        written -= std::mem::take(&mut self.large).len();
        self.before.extend(self.after.drain(..).skip(written));
    }
}

#[cfg(test)]
mod tests {
    use std::task::Waker;

    use bytes::BytesMut;
    use http::StatusCode;
    use tokio::io::{AsyncRead, ReadBuf, simplex};

    use super::*;
    use crate::proxy::http1::BodyDecoder;

    const HEAD: &[u8] = b"HTTP/1.1 200 OK\r\n\r\n";

    /// What follows the head, through a stream that takes `room` bytes at a time, and less than is queued.
    fn written(framing: Framing, chunks: &[Bytes], room: usize) -> (Vec<u8>, io::Result<()>) {
        let ((mut reader, mut stream), mut all) = (simplex(room), Vec::new());
        let mut send = |writer: &mut Writer| {
            let (context, mut space) = (&mut Context::from_waker(Waker::noop()), vec![0; room]);
            assert!(matches!(writer.poll_send(context, &mut stream), Poll::Ready(Ok(()))));
            let mut read = ReadBuf::new(&mut space);
            _ = Pin::new(&mut reader).poll_read(context, &mut read);
            all.extend_from_slice(read.filled());
        };
        let mut writer = Writer::default();
        writer.queue_head(EncodedHead::response(StatusCode::OK, None), framing);
        for chunk in chunks {
            writer.queue(chunk.clone());
            send(&mut writer);
        }
        let ended = writer.queue_end();
        while writer.has_unsent() {
            send(&mut writer);
        }
        (all.strip_prefix(HEAD).unwrap().into(), ended)
    }

    #[test]
    fn chunks_of_any_size_keep_their_order_however_little_is_taken() {
        let chunk = |length: usize| (0..length).map(|index| (index % 251) as u8).collect::<Bytes>();
        let chunks = [3, 20_000, 0, 5, 30_000, 17_000, 1].map(chunk);
        for room in [7, 1000, 20_031, 20_034, 100_000] {
            assert_eq!(written(Framing::UntilClose, &chunks, room).0, chunks.concat());
            let mut chunked = BytesMut::from(&written(Framing::Chunked, &chunks, room).0[..]);
            let mut decoder = BodyDecoder::new(Framing::Chunked);
            assert_eq!(decoder.decode(&mut chunked), Ok(chunks.concat().into()));
            assert!(decoder.is_done() && chunked.is_empty());
        }
    }

    #[test]
    fn a_body_is_never_longer_than_declared_and_a_shorter_one_fails() {
        let chunks = [Bytes::from("abc"), Bytes::from("def")];
        assert!(matches!(written(Framing::Length(4), &chunks, 100), (body, Ok(())) if body == b"abcd"));
        assert!(written(Framing::Length(7), &chunks, 100).1.is_err());
    }
}

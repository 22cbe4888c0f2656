//! The head of a response, as lines in the order and spelling in which they came.

use std::mem::MaybeUninit;
use std::ops::Range;

use bytes::BytesMut;
use http::StatusCode;
use httparse::{ParserConfig, Response, Status};

use super::{Framing, Malformed};

const MAX_HEADERS: usize = 256;
const MAX_SIZE: usize = 1024 * 1024;
const INVALID: Malformed = Malformed("an invalid head");
const TOO_LARGE: Malformed = Malformed("a head over 1 MiB or 256 headers");

#[derive(Clone)]
pub struct ParsedHead {
    pub status: StatusCode,
    is_http_10: bool,
    text: BytesMut,
    reason: Range<usize>,
    /// Each name and value in `text`.
    lines: Vec<(Range<usize>, Range<usize>)>,
}

impl ParsedHead {
    /// Takes a head from the start of `buffer`, once all of it is there.
    pub fn take(buffer: &mut BytesMut) -> Result<Option<Self>, Malformed> {
        let (mut response, mut headers) = (Response::new(&mut []), [const { MaybeUninit::uninit() }; MAX_HEADERS]);
        let parsed = ParserConfig::default()
            .allow_spaces_after_header_name_in_responses(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .parse_response_with_uninit_headers(&mut response, &buffer[..buffer.len().min(MAX_SIZE)], &mut headers);
        let length = match parsed {
            Ok(Status::Complete(length)) => length,
            Ok(Status::Partial) if buffer.len() < MAX_SIZE => return Ok(None),
            Ok(Status::Partial) | Err(httparse::Error::TooManyHeaders) => return Err(TOO_LARGE),
            Err(_) => return Err(INVALID),
        };
        // An empty part need not point into the buffer.
        let range_of = |part: &[u8]| match part.as_ptr().addr().wrapping_sub(buffer.as_ptr().addr()) {
            _ if part.is_empty() => 0..0,
            start => start..start + part.len(),
        };
        let mut head = Self {
            status: response.code.and_then(|code| StatusCode::from_u16(code).ok()).ok_or(INVALID)?,
            is_http_10: response.version == Some(0),
            reason: range_of(response.reason.unwrap_or_default().as_bytes()),
            lines: response.headers.iter().map(|it| (range_of(it.name.as_bytes()), range_of(it.value))).collect(),
            text: buffer.split_to(length),
        };
        if memchr::memchr_iter(b'\n', &head.text).count() > head.lines.len() + 2 {
            head.unfold();
        }
        Ok(Some(head))
    }

    pub fn reason(&self) -> &[u8] {
        &self.text[self.reason.clone()]
    }

    pub fn lines(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.lines.iter().map(|(name, value)| (&self.text[name.clone()], &self.text[value.clone()]))
    }

    #[inline]
    pub fn values(&self, name: &str) -> impl Iterator<Item = &[u8]> {
        let named = self.lines.iter().filter(move |(own, _)| is_named(&self.text, own, name));
        named.map(|(_, value)| &self.text[value.clone()])
    }

    /// Gives the first line of that name a new value, and removes the others.
    pub fn replace(&mut self, name: &str, value: &[u8]) {
        let mut value = Some(self.store(value));
        self.lines
            .retain_mut(|line| !is_named(&self.text, &line.0, name) || value.take().map(|it| line.1 = it).is_some());
    }

    pub fn remove(&mut self, name: &str) {
        self.lines.retain(|line| !is_named(&self.text, &line.0, name));
    }

    /// What the head says of its body, as in RFC 9112, section 6.3. `None` for a transfer coding that we cannot undo.
    pub fn framing(&self) -> Result<Option<Framing>, Malformed> {
        let codings = || self.values("transfer-encoding").flat_map(members);
        if !codings().all(|coding| coding.eq_ignore_ascii_case(b"identity")) {
            return Ok(codings().all(|coding| coding.eq_ignore_ascii_case(b"chunked")).then_some(Framing::Chunked));
        }
        let mut lengths = self.values("content-length").flat_map(members).map(number);
        match lengths.next() {
            None => Ok(Some(Framing::UntilClose)),
            Some(Some(length)) if lengths.all(|other| other == Some(length)) => Ok(Some(Framing::Length(length))),
            Some(_) => Err(Malformed("an invalid Content-Length")),
        }
    }

    /// Whether the server keeps the connection open, and leaves no doubt where the response ends.
    pub fn keeps_alive(&self) -> bool {
        let has = |name| self.values(name).next().is_some();
        let says = |option| self.values("connection").flat_map(members).any(|it| it.eq_ignore_ascii_case(option));
        let is_doubtful = has("transfer-encoding") && (self.is_http_10 || has("content-length"));
        !is_doubtful && !says(b"close") && (!self.is_http_10 || says(b"keep-alive"))
    }

    /// Joins the lines of each value with a space, as RFC 9112, section 5.2, asks of a proxy.
    #[cold]
    fn unfold(&mut self) {
        for index in 0..self.lines.len() {
            let parts = self.text[self.lines[index].1.clone()].split(|byte| *byte == b'\n').map(<[u8]>::trim_ascii);
            let value = parts.filter(|part| !part.is_empty()).collect::<Vec<_>>().join(&b' ');
            self.lines[index].1 = self.store(&value);
        }
    }

    fn store(&mut self, value: &[u8]) -> Range<usize> {
        self.text.extend_from_slice(value);
        self.text.len() - value.len()..self.text.len()
    }
}

/// Of a header whose value is a list.
pub fn members(value: &[u8]) -> impl Iterator<Item = &[u8]> {
    value.split(|byte| *byte == b',').map(<[u8]>::trim_ascii)
}

#[inline]
fn is_named(text: &[u8], own: &Range<usize>, name: &str) -> bool {
    own.len() == name.len() && text[own.clone()].eq_ignore_ascii_case(name.as_bytes())
}

/// Digits only, where `parse` would take a sign too.
fn number(text: &[u8]) -> Option<u64> {
    let add = |sum: u64, byte: &u8| sum.checked_mul(10)?.checked_add(char::from(*byte).to_digit(10)?.into());
    text.iter().try_fold(0, add).filter(|_| !text.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parsed(text: &str) -> Result<Option<ParsedHead>, Malformed> {
        ParsedHead::take(&mut text.into())
    }

    fn text_of(head: &ParsedHead) -> String {
        String::from_utf8(head.lines().flat_map(|(name, value)| [name, b"=", value, b";"].concat()).collect()).unwrap()
    }

    #[test]
    fn lines_keep_their_order_and_spelling_and_lose_their_folds() {
        let mut buffer = BytesMut::from("HTTP/1.1 200\r\nx-A : 1\r\nB:\r\nX-a: 2\r\n\t 3\r\n 4\r\n\r\nbody");
        let mut head = ParsedHead::take(&mut buffer).unwrap().unwrap();
        assert_eq!((&*text_of(&head), head.reason()), ("x-A=1;B=;X-a=2 3 4;", &b""[..]));
        head.replace("x-a", b"new");
        assert_eq!((&*text_of(&head), &buffer[..]), ("x-A=new;B=;", &b"body"[..]));
    }

    #[test]
    fn a_head_is_awaited_only_while_it_can_still_be_valid() {
        let long = |length| format!("HTTP/1.1 200 OK\r\nA: {}", "a".repeat(length));
        for (text, result) in [
            ("HTTP/1.1 200 OK\r\nA: b\r\n", Ok(false)),
            (&long(MAX_SIZE - 21), Ok(false)),
            (&format!("{}\r\n\r\n", long(MAX_SIZE - 24)), Ok(true)),
            (&format!("{}\r\n\r\n", long(MAX_SIZE - 23)), Err(TOO_LARGE)),
            (&format!("HTTP/1.1 200 OK\r\n{}\r\n", "A: b\r\n".repeat(256)), Ok(true)),
            (&format!("HTTP/1.1 200 OK\r\n{}\r\n", "A: b\r\n".repeat(257)), Err(TOO_LARGE)),
            ("{}", Err(INVALID)),
            ("HTTP/1.1 099 Low\r\n\r\n", Err(INVALID)),
            ("HTTP/1.1 200 OK\r\nA: b\rC: d\r\n\r\n", Err(INVALID)),
        ] {
            assert_eq!(parsed(text).map(|head| head.is_some()), result, "{text:.40}");
        }
    }

    #[test]
    fn the_framing_and_the_reuse_of_the_connection_follow_from_the_head() {
        let (two, invalid) = (Ok(Some(Framing::Length(2))), Err(Malformed("an invalid Content-Length")));
        let chunked = Ok(Some(Framing::Chunked));
        for (version, lines, framing, keeps_alive) in [
            (1, "A: b", Ok(Some(Framing::UntilClose)), true),
            (1, "Content-Length: 2, 02\r\ncontent-length: 2", two, true),
            (1, "Content-Length: 2\r\nConnection: keep-alive\r\nConnection: x, Close", two, false),
            (0, "Content-Length: 2", two, false),
            (0, "Content-Length: 2\r\nConnection: Keep-Alive", two, true),
            (1, "Content-Length: 2\r\nTransfer-Encoding: identity", two, false),
            (1, "Transfer-Encoding: Chunked", chunked, true),
            (1, "Transfer-Encoding: chunked\r\nContent-Length: x", chunked, false),
            (0, "Transfer-Encoding: chunked\r\nConnection: keep-alive", chunked, false),
            (1, "Transfer-Encoding: gzip, chunked", Ok(None), true),
            (1, "Content-Length: +2", invalid, true),
            (1, "Content-Length:", invalid, true),
            (1, "Content-Length: 2, 3", invalid, true),
            (1, "Content-Length: 18446744073709551616", invalid, true),
        ] {
            let head = parsed(&format!("HTTP/1.{version} 200 OK\r\n{lines}\r\n\r\n")).unwrap().unwrap();
            assert_eq!((head.framing(), head.keeps_alive()), (framing, keeps_alive), "{lines}");
        }
    }
}

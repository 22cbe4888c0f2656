//! A connection of any kind: TCP, a Unix socket, or TLS.

use std::fmt::Debug;
use std::io;

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::{client, server};

pub trait Transport: AsyncRead + AsyncWrite + Debug + Send + Sync + Unpin + 'static {
    /// The socket, if it carries the bytes just as they are.
    fn plain_tcp(&self) -> Option<&TcpStream> {
        None
    }
}

impl Transport for TcpStream {
    fn plain_tcp(&self) -> Option<&TcpStream> {
        Some(self)
    }
}

impl Transport for UnixStream {}

impl Transport for client::TlsStream<TcpStream> {}

impl Transport for server::TlsStream<TcpStream> {}

/// For a read. Many TLS peers close without `close_notify`, and a body's framing still shows if it is cut short.
pub fn ignore_unclean_close(error: io::Error) -> io::Result<()> {
    if error.kind() == io::ErrorKind::UnexpectedEof { Ok(()) } else { Err(error) }
}

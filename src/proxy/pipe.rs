//! Moves a body from one socket to another inside the kernel, with Linux's `splice`. docs/performance.md has the gain.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, ready};

use tokio::io::Interest;
use tokio::net::TcpStream;

const CAPACITY: usize = 256 * 1024;
/// Together they take half of what Linux lets one user have in pipes by default.
const MAX_OPEN: usize = 128;

static OPEN: AtomicUsize = AtomicUsize::new(0);

pub struct Pipe {
    outlet: OwnedFd,
    inlet: OwnedFd,
    held: usize,
}

impl Pipe {
    /// `None` if the system has none to spare. The body is then copied.
    pub fn open() -> Option<Self> {
        let (outlet, inlet) = (OPEN.load(Relaxed) < MAX_OPEN).then(system::pipe)?.ok()?;
        OPEN.fetch_add(1, Relaxed);
        Some(Self { outlet, inlet, held: 0 })
    }

    pub fn is_empty(&self) -> bool {
        self.held == 0
    }

    /// Takes up to `most` bytes, and 0 once the peer has closed. The pipe must be empty, or a full one would be taken
    /// for a socket with nothing to read.
    pub fn poll_fill(&mut self, context: &mut Context, from: &TcpStream, most: u64) -> Poll<io::Result<usize>> {
        let most = most.min(CAPACITY as u64) as usize;
        loop {
            ready!(from.poll_read_ready(context))?;
            match from.try_io(Interest::READABLE, || system::splice(from.as_fd(), self.inlet.as_fd(), most)) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                moved => return Poll::Ready(moved.inspect(|moved| self.held += moved)),
            }
        }
    }

    /// Is ready once the socket has taken some more.
    pub fn poll_drain(&mut self, context: &mut Context, to: &TcpStream) -> Poll<io::Result<()>> {
        loop {
            ready!(to.poll_write_ready(context))?;
            match to.try_io(Interest::WRITABLE, || system::splice(self.outlet.as_fd(), to.as_fd(), self.held)) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                Ok(0) => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                moved => return Poll::Ready(moved.map(|moved| self.held -= moved)),
            }
        }
    }
}

impl Drop for Pipe {
    fn drop(&mut self) {
        OPEN.fetch_sub(1, Relaxed);
    }
}

#[cfg(target_os = "linux")]
mod system {
    use rustix::pipe::{PipeFlags, SpliceFlags, fcntl_setpipe_size, pipe_with};

    use super::{BorrowedFd, CAPACITY, OwnedFd, io};

    pub fn pipe() -> io::Result<(OwnedFd, OwnedFd)> {
        let (outlet, inlet) = pipe_with(PipeFlags::CLOEXEC | PipeFlags::NONBLOCK)?;
        fcntl_setpipe_size(&inlet, CAPACITY)?;
        Ok((outlet, inlet))
    }

    pub fn splice(from: BorrowedFd, to: BorrowedFd, most: usize) -> io::Result<usize> {
        Ok(rustix::pipe::splice(from, None, to, None, most, SpliceFlags::NONBLOCK)?)
    }
}

#[cfg(not(target_os = "linux"))]
mod system {
    use super::{BorrowedFd, OwnedFd, io};

    pub fn pipe() -> io::Result<(OwnedFd, OwnedFd)> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub fn splice(_: BorrowedFd, _: BorrowedFd, _: usize) -> io::Result<usize> {
        Err(io::ErrorKind::Unsupported.into())
    }
}

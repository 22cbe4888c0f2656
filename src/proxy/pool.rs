//! A worker's idle connections to the upstream.
//!
//! Pingora's own pool is shared by all threads, and spends a task and a system call on each reuse.

use std::time::Duration;

use futures_util::FutureExt;
use parking_lot::Mutex;
use pingora::protocols::Stream;
use tokio::io::AsyncReadExt;

use super::endpoint::Wire;

const MOST_IDLE: usize = 1024;
pub(super) const SWEEP_EVERY: Duration = Duration::from_secs(1);
/// Many servers close an idle connection after two or five seconds. Closing first spares us a POST that
/// is sent just then, which we could not send again.
const SWEEPS_KEPT: u8 = 1;

/// Only its worker's thread takes the lock.
#[derive(Default)]
pub(super) struct Pool(Mutex<Vec<Idle>>);

struct Idle {
    endpoint: u64,
    wire: Wire,
    sweeps: u8,
}

impl Pool {
    /// The one used last, so that the others can lapse.
    pub fn take(&self, endpoint: u64) -> Option<Wire> {
        let mut idle = self.0.lock();
        loop {
            let last = idle.iter().rposition(|idle| idle.endpoint == endpoint)?;
            let mut wire = idle.remove(last).wire;
            if is_quiet(&mut wire.stream) {
                return Some(wire);
            }
        }
    }

    pub fn put(&self, endpoint: u64, wire: Wire) {
        let mut idle = self.0.lock();
        if idle.len() < MOST_IDLE {
            idle.push(Idle { endpoint, wire, sweeps: 0 });
        }
    }

    /// Call it every [`SWEEP_EVERY`].
    pub fn close_idle(&self) {
        self.0.lock().retain_mut(|idle| {
            idle.sweeps += 1;
            idle.sweeps <= SWEEPS_KEPT && is_quiet(&mut idle.wire.stream)
        });
    }
}

/// Neither closed nor saying something unasked. It costs no system call.
fn is_quiet(stream: &mut Stream) -> bool {
    tokio::task::unconstrained(stream.read(&mut [0])).now_or_never().is_none()
}

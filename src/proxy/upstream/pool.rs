//! A worker's idle connections to the upstream.
//!
//! Pingora's own pool is shared by all threads, and spends a task and a system call on each reuse.

use std::time::Duration;

use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::io::AsyncReadExt;

use super::endpoint::Connection;

const MAX_IDLE: usize = 1024;
pub const SWEEP_INTERVAL: Duration = Duration::from_secs(1);
/// Many servers close an idle connection after two or five seconds. Closing first spares us a POST that
/// is sent just then, which we could not send again.
const MAX_IDLE_SWEEPS: u8 = 1;

/// Only its worker's thread takes the lock.
#[derive(Default)]
pub struct Pool(Mutex<Vec<Idle>>);

struct Idle {
    endpoint: u64,
    connection: Connection,
    sweeps: u8,
}

impl Pool {
    /// The one used last, so that the others can lapse.
    pub fn take(&self, endpoint: u64) -> Option<Connection> {
        let mut idle = self.0.lock();
        loop {
            let last = idle.iter().rposition(|idle| idle.endpoint == endpoint)?;
            let mut connection = idle.remove(last).connection;
            if is_reusable(&mut connection) {
                return Some(connection);
            }
        }
    }

    pub fn put(&self, endpoint: u64, connection: Connection) {
        let mut idle = self.0.lock();
        if idle.len() < MAX_IDLE {
            idle.push(Idle { endpoint, connection, sweeps: 0 });
        }
    }

    /// Call it every [`SWEEP_INTERVAL`].
    pub fn close_idle(&self) {
        self.0.lock().retain_mut(|idle| {
            idle.sweeps += 1;
            idle.sweeps <= MAX_IDLE_SWEEPS && is_reusable(&mut idle.connection)
        });
    }
}

/// Neither closed nor saying something unasked. It costs no system call.
fn is_reusable(connection: &mut Connection) -> bool {
    tokio::task::unconstrained(connection.read(&mut [0])).now_or_never().is_none()
}

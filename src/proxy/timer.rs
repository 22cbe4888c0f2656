//! One timer for all of a connection's timeouts.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use pin_project_lite::pin_project;
use tokio::time::{Instant, Sleep};

/// It stays armed for the earliest deadline that it was given, and looks again when that passes.
/// So a request that is in time never touches the runtime's timer wheel.
pub(super) struct Timer(Pin<Box<Sleep>>);

impl Timer {
    pub fn new() -> Self {
        Self(Box::pin(tokio::time::sleep(Duration::MAX)))
    }

    /// Gives `None` if `future` takes longer than `limit`.
    pub fn within<F: Future>(&mut self, limit: Duration, future: F) -> Within<'_, F> {
        Within { future, sleep: self.0.as_mut(), limit, deadline: None }
    }
}

pin_project! {
    /// An `async fn` would hold its future twice, and copy it over.
    pub(super) struct Within<'t, F> {
        #[pin]
        future: F,
        sleep: Pin<&'t mut Sleep>,
        limit: Duration,
        deadline: Option<Instant>,
    }
}

impl<F: Future> Future for Within<'_, F> {
    type Output = Option<F::Output>;

    fn poll(self: Pin<&mut Self>, context: &mut Context) -> Poll<Self::Output> {
        let this = self.project();
        if let Poll::Ready(value) = this.future.poll(context) {
            return Poll::Ready(Some(value));
        }
        let deadline = *this.deadline.get_or_insert_with(|| Instant::now() + *this.limit);
        if this.sleep.deadline() > deadline {
            this.sleep.as_mut().reset(deadline);
        }
        while this.sleep.as_mut().poll(context).is_ready() {
            if this.sleep.deadline() >= deadline {
                return Poll::Ready(None);
            }
            this.sleep.as_mut().reset(deadline);
        }
        Poll::Pending
    }
}

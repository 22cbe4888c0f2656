//! The background task: the inbox, the sweep and the rounds of usage, while this gateway has the lease.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use super::api::Api;
use super::error::{Error, Result};
use super::inbox::{self, Hint, Topic};
use super::lease::Lease;
use super::records::Record;
use super::{final_invoice, metrics, packs, subscriptions, sweep, usage};
use crate::admission::{CurrentLimiter, Limiter};
use crate::limit::{HOUR, Micros, SECOND};

const POLL_INTERVAL: Duration = Duration::from_millis(250);
const RELEASE_TIMEOUT: Duration = Duration::from_secs(1);
const SWEEP_CHECK_INTERVAL: Micros = 60 * SECOND;

pub struct Worker {
    stop: oneshot::Sender<()>,
    task: JoinHandle<()>,
}

impl Worker {
    /// It also stops once `relieved` is ready, since a successor then does the work.
    pub fn start(limiter: CurrentLimiter, relieved: impl Future<Output = ()> + Send + 'static) -> Self {
        metrics::describe();
        let (stop, stopped) = oneshot::channel();
        let task = tokio::spawn(async move {
            let mut lease = Lease::new();
            tokio::select! {
                _ = stopped => {}
                () = relieved => {}
                () = run(&limiter, &mut lease) => {}
            }
            // Otherwise it runs out by itself.
            let _ = timeout(RELEASE_TIMEOUT, lease.release(&limiter.load())).await;
        });
        Self { stop, task }
    }

    pub async fn finish(self) {
        drop(self.stop);
        // A panic there has been logged already.
        let _ = self.task.await;
    }
}

async fn run(limiter: &CurrentLimiter, lease: &mut Lease) {
    loop {
        while !lease.hold(&limiter.load()).await {
            sleep(POLL_INTERVAL).await;
        }
        let keep_lease = async {
            while lease.hold(&limiter.load()).await {
                sleep(POLL_INTERVAL).await;
            }
        };
        tokio::select! {
            () = keep_lease => {}
            () = follow_hints(limiter) => {}
            () = keep_sweeping(limiter) => {}
            () = keep_sending_usage(limiter) => {}
        }
        metrics::outbox(0, 0);
    }
}

async fn keep_sweeping(limiter: &CurrentLimiter) {
    let mut schedule = Schedule::every(SWEEP_CHECK_INTERVAL);
    loop {
        let limiter = schedule.next(limiter).await;
        if let Err(error) = sweep::run_if_due(&limiter).await {
            tracing::warn!(%error, "cannot compare the subscriptions with Stripe's");
        }
    }
}

async fn keep_sending_usage(limiter: &CurrentLimiter) {
    let (mut schedule, mut last_thorough) = (Schedule::every(usage::ROUND_INTERVAL), 0);
    loop {
        let limiter = schedule.next(limiter).await;
        let now = limiter.clock.now();
        let is_thorough = (now - last_thorough).abs() >= HOUR;
        match usage::round(&limiter, is_thorough).await {
            Ok(()) if is_thorough => last_thorough = now,
            Ok(()) => {}
            Err(error) => tracing::warn!(%error, "cannot read the usage for Stripe"),
        }
    }
}

async fn follow_hints(limiter: &CurrentLimiter) {
    loop {
        let limiter = limiter.load();
        let most = Api::of(&limiter).map_or(0, |api| api.concurrency("subscriptions"));
        let hints = match limiter.store.health() {
            Ok(()) => inbox::due(&*limiter.store, limiter.clock.now(), most).await.unwrap_or_default(),
            Err(_) => Vec::new(),
        };
        let work: Vec<_> = hints.iter().map(|hint| follow(&limiter, hint)).collect();
        if !join_all(work).await.iter().any(Result::is_ok) {
            sleep(POLL_INTERVAL).await;
        }
    }
}

/// Succeeds if the hint is no longer due.
async fn follow(limiter: &Arc<Limiter>, record: &Record<Hint>) -> Result<()> {
    let Hint { topic, id, .. } = &record.value;
    let outcome = match topic {
        Topic::Customer => subscriptions::sync(limiter, id, None).await,
        Topic::Session => packs::sync_session(limiter, id).await,
        Topic::PaymentIntent => packs::sync_payment(limiter, id).await,
        Topic::Cancellation => final_invoice::draft(limiter, id).await,
    };
    let mut writes = vec![record.delete()];
    match &outcome {
        Ok(()) => {}
        Err(Error::Conflict) => return outcome,
        Err(error) if error.is_not_found() => tracing::warn!(id, %error, "dropped a hint that Stripe does not know"),
        Err(error) => {
            tracing::warn!(id, %error, "cannot follow a change in Stripe yet");
            writes.push(record.value.clone().write_for_retry(limiter.clock.now()));
        }
    }
    limiter.store.commit(writes).await?;
    metrics::sync(outcome.is_ok());
    Ok(())
}

/// Due at the start, after a reload, and then at an interval.
struct Schedule {
    interval: Micros,
    last: Option<(Micros, Instant, Weak<Limiter>)>,
}

impl Schedule {
    fn every(interval: Micros) -> Self {
        Self { interval, last: None }
    }

    async fn next(&mut self, current: &CurrentLimiter) -> Arc<Limiter> {
        loop {
            let limiter = current.load();
            let now = limiter.clock.now();
            let is_due = self.last.as_ref().is_none_or(|(time, uptime, config)| {
                (now - time).abs().max(uptime.elapsed().as_micros() as Micros) >= self.interval
                    || config.as_ptr() != Arc::as_ptr(&limiter)
            });
            if is_due && limiter.settings.stripe.is_some() {
                self.last = Some((now, Instant::now(), Arc::downgrade(&limiter)));
                return limiter;
            }
            sleep(POLL_INTERVAL).await;
        }
    }
}

//! Sends the decisions that a worker has waiting in one call.
//!
//! Most of what a decision costs Redis is the call itself and the general script. `lua/batch.lua` does only the usual
//! case, for many at once, and reads and writes a counter once however many decisions charge it.

mod call;
mod contents;
mod reply;
mod usual;

use std::sync::Arc;

use dashmap::DashMap;
use foldhash::fast::RandomState;
use futures_util::future::join_all;
use tokio::runtime::{Handle, Id};
use tokio::sync::oneshot;

use super::Shared;
use super::layout::stem;
use super::link::{Failure, Outcome};
use super::step::Step;
use crate::limit::Micros;
use crate::store::Decision;
use contents::Contents;

/// How many turns of the worker's event loop a call may wait for more decisions. With 128 connections of one tenant,
/// three turns made calls five times as large, and halved Redis's CPU time. Over 1,000 tenants they saved nothing, and
/// cost up to 30% of the throughput.
const MAX_TURNS: usize = 3;

/// `None` if the script has handed the decision back.
type Sender = oneshot::Sender<Result<Option<Decision>, Failure>>;

struct Request {
    now: Micros,
    steps: Arc<[Step]>,
}

impl Request {
    /// The hash tag of its first counter.
    fn tenant(&self) -> &str {
        stem(&self.steps[0].key)
    }
}

/// By runtime, since each has its own connections.
#[derive(Default)]
pub(super) struct Batches(DashMap<Id, Vec<(Request, Sender)>, RandomState>);

struct Batch<'r> {
    first: &'r Request,
    contents: Contents<'r>,
    senders: Vec<Sender>,
}

impl Shared {
    /// `None` if the decision needs the general script. Nothing has then been spent.
    pub(super) async fn decide_in_batch(
        self: &Arc<Self>,
        now: Micros,
        steps: &Arc<[Step]>,
    ) -> Result<Option<Decision>, Failure> {
        if !usual::is_usual(steps) {
            return Ok(None);
        }
        let (runtime, (sender, receiver)) = (Handle::current(), oneshot::channel());
        let is_first = {
            let mut waiting = self.batches.0.entry(runtime.id()).or_default();
            waiting.push((Request { now, steps: Arc::clone(steps) }, sender));
            waiting.len() == 1
        };
        if is_first {
            // It runs after the tasks that are ready now.
            runtime.spawn(Arc::clone(self).send_waiting());
        }
        receiver.await.map_err(|_| Failure::new(Outcome::Unknown, "the gateway is stopping"))?
    }

    /// While one tenant's decisions keep coming, lets the worker read the requests that have already arrived. It never
    /// sleeps, and a lone decision goes at once.
    async fn gather(&self) -> Vec<(Request, Sender)> {
        let (runtime, mut gathered) = (Handle::current().id(), 0);
        for _ in 0..MAX_TURNS {
            let count_if_busy = |waiting: &[(Request, Sender)]| match waiting {
                [first, .., last] if first.0.tenant() == last.0.tenant() => waiting.len(),
                _ => 0,
            };
            let waiting = self.batches.0.get(&runtime).map_or(0, |waiting| count_if_busy(&waiting));
            if waiting <= gathered {
                break;
            }
            gathered = waiting;
            tokio::task::yield_now().await;
        }
        self.batches.0.remove(&runtime).map(|entry| entry.1).unwrap_or_default()
    }

    async fn send_waiting(self: Arc<Self>) {
        let mut waiting = self.gather().await;
        waiting.retain(|(_, sender)| !sender.is_closed());
        if self.link.is_cluster() {
            waiting.sort_by(|one, other| one.0.tenant().cmp(other.0.tenant()));
        }
        let (requests, senders): (Vec<_>, Vec<_>) = waiting.into_iter().unzip();
        let mut batches = Vec::<Batch>::new();
        for (request, sender) in requests.iter().zip(senders) {
            if let Some(batch) = batches.last_mut()
                && self.may_share_call(batch.first, request)
                && batch.contents.add(&request.steps)
            {
                batch.senders.push(sender);
            } else {
                let mut contents = Contents::default();
                contents.add(&request.steps);
                batches.push(Batch { first: request, contents, senders: vec![sender] });
            }
        }
        join_all(batches.into_iter().map(|batch| self.send(batch))).await;
    }

    fn may_share_call(&self, one: &Request, other: &Request) -> bool {
        (self.uses_server_clock() || one.now == other.now)
            && (!self.link.is_cluster() || one.tenant() == other.tenant())
    }

    async fn send(&self, Batch { first, contents, senders }: Batch<'_>) {
        let (call, order) = call::encode(&contents, first.now, self.uses_server_clock(), self.grace());
        let reply = self.link.call(&call).await;
        match reply.and_then(|reply| reply::decode(&reply, &contents, &order).ok_or_else(Failure::unreadable)) {
            Ok(decisions) => senders.into_iter().zip(decisions).for_each(|(sender, it)| _ = sender.send(Ok(it))),
            Err(failure) => senders.into_iter().for_each(|sender| _ = sender.send(Err(failure.clone()))),
        }
    }
}

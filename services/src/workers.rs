//! Services whose handlers are other programs, which ask for work and answer it.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use kith_identity::{hash_id, random};
use kith_node::{
    Contract, ErrorCode, Payload, Reporter, Request, Service, TransactionId, Verdict, XpError,
};
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot, watch};
use tokio::time::{Instant, timeout};

use crate::HostingError;

/// How long after a worker was last heard from its service still takes calls.
const GRACE: Duration = Duration::from_secs(3);

hash_id!(
    /// Names a piece of work until it is answered.
    WorkId,
    "a call id"
);

/// Something for a worker to do.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Work {
    /// As [`Service::handle`].
    Call(Box<Request>),
    /// As [`Service::settle`]. Any payload will do as the answer.
    Settle(TransactionId, Verdict),
}

/// Where work waits for workers. Each piece is given to one, once.
#[derive(Debug, Clone, Default)]
pub struct Workers(Arc<Mutex<State>>);

#[derive(Debug, Default)]
struct State {
    queues: HashMap<String, Queue>,
    /// No larger than the number of calls that the node lets in at once.
    open: HashMap<WorkId, Open>,
    last: u64,
}

#[derive(Debug, Default)]
struct Queue {
    waiting: BTreeMap<u64, WorkId>,
    arrivals: Arc<Notify>,
    /// Workers that are asking for work, and pieces that workers hold.
    active: usize,
    last_heard: Option<Instant>,
}

#[derive(Debug)]
struct Open {
    work: Work,
    reply: Option<oneshot::Sender<Result<Payload, XpError>>>,
    /// How long its worker may be silent, once it has one. Each sign of life sends it again.
    lease: watch::Sender<Option<Duration>>,
}

impl Workers {
    /// Waits up to `wait` for work, and takes up to `limit` pieces, oldest first. Each times out
    /// if the worker then says nothing of it for as long as `lease`.
    ///
    /// If the future is dropped just as work has come, that work is lost with its lease.
    pub async fn take(
        &self,
        service: &str,
        (limit, lease): (usize, Duration),
        wait: Duration,
    ) -> Result<Vec<(WorkId, Work)>, HostingError> {
        let arrivals =
            self.with_queue(service, Queue::engage).ok_or(HostingError::NotRegistered)?;
        let _asking = OnDrop(|| _ = self.with_queue(service, Queue::release));
        let waiting = async {
            loop {
                let arrived = arrivals.notified();
                match self.0.lock().take(service, limit, lease) {
                    work if work.is_empty() => {}
                    work => return work,
                }
                arrived.await;
            }
        };
        let begin = async |(id, work): (WorkId, Work)| {
            let Work::Call(request) = &work else { return Some((id, work)) };
            let begun = request.begin().await.map_err(|error| self.answer(id, Err(error)));
            begun.ok().map(|()| (id, work))
        };
        let work = timeout(wait, waiting).await.unwrap_or_default();
        Ok(join_all(work.into_iter().map(begin)).await.into_iter().flatten().collect())
    }

    /// Gives the final response to a piece of work.
    pub fn answer(&self, id: WorkId, result: Result<Payload, XpError>) -> Result<(), HostingError> {
        let reply = self.0.lock().open.get_mut(&id).and_then(|open| open.reply.take());
        reply.and_then(|reply| reply.send(result).ok()).ok_or(HostingError::NoSuchCall)
    }

    /// What sends a call's responses before the final one. Asking for it renews the lease.
    pub fn reporter(&self, id: WorkId) -> Result<Reporter, HostingError> {
        match self.0.lock().open.get(&id) {
            Some(Open { work: Work::Call(request), reply: Some(_), lease }) => {
                lease.send_modify(|_| {});
                Ok(request.reporter.clone())
            }
            _ => Err(HostingError::NoSuchCall),
        }
    }

    pub(crate) fn service(&self, name: &str, contracts: Vec<Contract>) -> impl Service {
        Remote { workers: self.clone(), name: name.to_owned(), contracts }
    }

    /// `is_attended` says that a worker has just been heard from.
    pub(crate) fn open_queue(&self, name: &str, is_attended: bool) {
        self.0.lock().queues.entry(name.to_owned()).or_default().last_heard =
            is_attended.then(Instant::now);
    }

    pub(crate) fn close_queue(&self, name: &str) {
        self.0.lock().queues.remove(name);
    }

    fn with_queue<T>(&self, service: &str, act: impl FnOnce(&mut Queue) -> T) -> Option<T> {
        self.0.lock().queues.get_mut(service).map(act)
    }

    /// Waits for a worker's answer. Dropped, it takes the work back.
    async fn submit(&self, service: &str, work: Work) -> Result<Payload, XpError> {
        let id = random().into();
        let (reply, answer) = oneshot::channel();
        let (lease, mut renewals) = watch::channel(None);
        let place = self.0.lock().add(service, id, Open { work, reply: Some(reply), lease });
        let _open = OnDrop(|| self.0.lock().remove(service, id, place));
        let silence = async {
            let mut lease = Duration::MAX;
            while let Ok(Ok(())) = timeout(lease, renewals.changed()).await {
                lease = renewals.borrow().unwrap_or(lease);
            }
        };
        tokio::select! {
            biased;
            answer = answer => answer.unwrap_or_else(|_| {
                Err(XpError::new(ErrorCode::EndpointUnavailable, "the service was withdrawn"))
            }),
            () = silence => Err(XpError::new(ErrorCode::Timeout, "the worker that took it has fallen silent")),
        }
    }
}

impl State {
    fn add(&mut self, service: &str, id: WorkId, open: Open) -> u64 {
        self.last += 1;
        if let Some(queue) = self.queues.get_mut(service) {
            self.open.insert(id, open);
            queue.waiting.insert(self.last, id);
            queue.arrivals.notify_waiters();
        }
        self.last
    }

    fn take(&mut self, service: &str, limit: usize, lease: Duration) -> Vec<(WorkId, Work)> {
        let Some(queue) = self.queues.get_mut(service) else { return Vec::new() };
        let ids = std::iter::from_fn(|| queue.waiting.pop_first()).take(limit);
        let lend = |open: &Open| {
            open.lease.send_replace(Some(lease));
            open.work.clone()
        };
        let work: Vec<_> =
            ids.filter_map(|(_, id)| Some((id, lend(self.open.get(&id)?)))).collect();
        queue.active += work.len();
        work
    }

    fn remove(&mut self, service: &str, id: WorkId, place: u64) {
        let was_answered = self.open.remove(&id).is_some_and(|open| open.reply.is_none());
        if let Some(queue) = self.queues.get_mut(service)
            && queue.waiting.remove(&place).is_none()
        {
            queue.active = queue.active.saturating_sub(1);
            queue.last_heard = was_answered.then(Instant::now).or(queue.last_heard);
        }
    }
}

impl Queue {
    fn engage(&mut self) -> Arc<Notify> {
        self.active += 1;
        self.arrivals.clone()
    }

    fn release(&mut self) {
        self.active = self.active.saturating_sub(1);
        self.last_heard = Some(Instant::now());
    }
}

struct OnDrop<F: FnMut()>(F);

impl<F: FnMut()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        self.0();
    }
}

struct Remote {
    workers: Workers,
    name: String,
    contracts: Vec<Contract>,
}

impl Service for Remote {
    fn contracts(&self) -> Vec<Contract> {
        self.contracts.clone()
    }

    async fn handle(&self, request: Request) -> Result<Payload, XpError> {
        self.workers.submit(&self.name, Work::Call(Box::new(request))).await
    }

    fn begins_late(&self) -> bool {
        true
    }

    fn is_available(&self) -> bool {
        let is_attended = |queue: &mut Queue| {
            queue.active > 0 || queue.last_heard.is_some_and(|at| at.elapsed() < GRACE)
        };
        self.workers.with_queue(&self.name, is_attended) == Some(true)
    }

    async fn settle(&self, transaction: TransactionId, verdict: Verdict) -> Result<(), XpError> {
        self.workers.submit(&self.name, Work::Settle(transaction, verdict)).await.map(drop)
    }
}

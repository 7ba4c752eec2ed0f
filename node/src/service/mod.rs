//! Offering services, and the checks between a request and its handler.
//!
//! A request comes as a live call, or as an ordinary event that is answered from the inbox. Both
//! become an [`Inbound`](answer::Inbound), which is claimed on disk so that no repeat runs its
//! handler again, and whose responses gather in a [`Log`](log::Log) for whoever is there to carry
//! them.

use std::sync::Arc;

use futures::FutureExt;
use futures::future::BoxFuture;
use kith_xprotocol::contract::Contract;
use kith_xprotocol::{Error, Payload};

mod admission;
mod answer;
mod batch;
mod builtin;
mod catalogue;
mod clearance;
mod describe;
mod host;
mod live;
mod log;
mod news;
mod queued;
mod quota;
mod registry;
mod request;
mod store_calls;
mod subscriptions;
mod ticket;
mod transactions;

use admission::admit;
pub(crate) use builtin::{MessageIds, Unread};
pub use host::ServiceHost;
pub use news::ServiceNews;
pub use registry::Offered;
pub use request::{Reporter, Request};
pub use subscriptions::{Change, ChangeType, Subscriber, SubscriberId};
pub use transactions::{TransactionId, Verdict};

/// Something that other agents can call, once a node [offers](crate::Node::offer) it.
///
/// ```
/// use kith_node::{Contract, Kind, Payload, Request, Service, XpError};
///
/// struct Adder;
///
/// impl Service for Adder {
///     fn contracts(&self) -> Vec<Contract> {
///         let numbers = serde_json::json!({"type": "array", "items": {"type": "number"}});
///         vec![Contract::new(Kind::new("acme.numbers.add"), "Adds numbers").taking(numbers)]
///     }
///
///     async fn handle(&self, request: Request) -> Result<Payload, XpError> {
///         Payload::new(&request.payload.decode::<Vec<f64>>()?.iter().sum::<f64>())
///     }
/// }
/// ```
pub trait Service: Send + Sync + 'static {
    /// What it answers. Asked once, when it is offered.
    ///
    /// The node itself answers a `.subscribe` among them, and adds `.unsubscribe`, `.batch` and
    /// `.schema` for each entity.
    fn contracts(&self) -> Vec<Contract>;

    /// Answers a request that is allowed and fits its contract.
    ///
    /// Each runs in a task of its own, which is dropped at the request's deadline, and whose panic
    /// is the caller's `INTERNAL_ERROR`. Like any task, it must not block its thread.
    fn handle(&self, request: Request) -> impl Future<Output = Result<Payload, Error>> + Send;

    /// While this is false, calls are refused in a way that is safe to retry, and queued ones wait.
    fn is_available(&self) -> bool {
        true
    }

    /// Whether `handle` may hold a request in a queue, and calls [`Request::begin`] before any work
    /// is done. One that never got that far is not spent by a timeout or a restart.
    fn begins_late(&self) -> bool {
        false
    }

    /// Commits or discards what requests in a [transaction](Request::transaction) held back.
    ///
    /// It is called once for each transaction that the service has seen, unless the node stops
    /// first. So what is held back must not outlive the process.
    fn settle(
        &self,
        transaction: TransactionId,
        verdict: Verdict,
    ) -> impl Future<Output = Result<(), Error>> + Send {
        let _ = (transaction, verdict);
        async { Ok(()) }
    }
}

/// A [`Service`] of any type.
trait Handler: Send + Sync {
    fn handle(self: Arc<Self>, request: Request) -> BoxFuture<'static, Result<Payload, Error>>;
    fn is_available(&self) -> bool;
    fn begins_late(&self) -> bool;
    fn settle(
        self: Arc<Self>,
        id: TransactionId,
        verdict: Verdict,
    ) -> BoxFuture<'static, Result<(), Error>>;
}

impl<S: Service> Handler for S {
    fn handle(self: Arc<Self>, request: Request) -> BoxFuture<'static, Result<Payload, Error>> {
        async move { Service::handle(&*self, request).await }.boxed()
    }

    fn is_available(&self) -> bool {
        Service::is_available(self)
    }

    fn begins_late(&self) -> bool {
        Service::begins_late(self)
    }

    fn settle(
        self: Arc<Self>,
        id: TransactionId,
        verdict: Verdict,
    ) -> BoxFuture<'static, Result<(), Error>> {
        async move { Service::settle(&*self, id, verdict).await }.boxed()
    }
}

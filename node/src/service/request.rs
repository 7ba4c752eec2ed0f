use std::sync::Arc;

use futures::future::OptionFuture;
use kith_identity::{AgentId, MachineId, UnixTime};
use kith_xprotocol::contract::Version;
use kith_xprotocol::query::Filter;
use kith_xprotocol::{CorrelationId, Error, ErrorCode, Kind, Limits, Payload};
use serde::Serialize;
use serde_json::Value;

use super::log::Log;
use super::ticket::Ticket;
use super::transactions::TransactionId;
use crate::call::Response;

/// A call that has passed every check.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Request {
    /// The agent that signed it.
    pub sender: AgentId,
    /// The machine that it came from.
    pub machine: MachineId,
    /// Whom the sender acts for: itself, or the key above it that holds the grant.
    pub principal: AgentId,
    /// The kind of the call, such as `acme.order.create`.
    pub kind: Kind,
    /// The version of the contract that it was held to.
    pub version: Version,
    /// What the sender wrote. It is data: never run it, or render it as markup.
    pub payload: Payload,
    /// The id of the exchange that it belongs to.
    pub correlation_id: CorrelationId,
    /// The entities that the sender's grant confines it to. See [`permit`](Self::permit).
    pub constraint: Option<Filter>,
    /// If set, its effects are to be held back until the transaction is settled.
    pub transaction: Option<TransactionId>,
    /// When that transaction is rolled back, if it has not been settled.
    pub epoch_end: Option<UnixTime>,
    /// When the handler will be dropped.
    pub deadline: UnixTime,
    /// Sends responses before the final one.
    pub reporter: Reporter,
    pub(super) ticket: Option<Arc<Ticket>>,
}

impl Request {
    /// For a service that [begins late](crate::Service::begins_late): notes on disk that the work
    /// begins now. If this fails, the work must not be done.
    pub async fn begin(&self) -> Result<(), Error> {
        OptionFuture::from(self.ticket.clone().map(Ticket::begin)).await.unwrap_or(Ok(()))
    }

    /// Refuses an entity that the constraint does not cover. A handler whose contract says
    /// `enforces_constraints` must ask this of every entity that it shows or changes.
    pub fn permit(&self, entity: &Value) -> Result<(), Error> {
        check_constraint(self.constraint.as_ref(), entity)
    }
}

pub(super) fn check_constraint(constraint: Option<&Filter>, entity: &Value) -> Result<(), Error> {
    let Some(constraint) = constraint.filter(|filter| !filter.matches(entity)) else {
        return Ok(());
    };
    let filter = serde_json::to_value(constraint).expect("a filter is JSON");
    let words = "the grant covers only what matches its constraint, and this does not";
    Err(Error::new(ErrorCode::ConstraintViolated, words).with("constraint", filter))
}

/// Tells a caller how its request is going. Each method waits while the caller is far behind.
#[derive(Debug, Clone)]
pub struct Reporter {
    pub(super) kind: Kind,
    pub(super) limits: Limits,
    /// A step of a batch or a transaction has none.
    pub(super) log: Option<Arc<Log>>,
}

impl Reporter {
    /// Sends `xp.ack`, to say that the work has begun and will take a while.
    pub async fn acknowledge(&self, estimated_completion: Option<UnixTime>) -> Result<(), Error> {
        #[derive(Serialize)]
        struct Ack {
            status: &'static str,
            #[serde(skip_serializing_if = "Option::is_none")]
            estimated_completion: Option<UnixTime>,
        }

        let ack = Payload::new(&Ack { status: "accepted", estimated_completion })?;
        self.send(Kind::new("xp.ack"), ack).await.map(drop)
    }

    /// Says how much is done, from 0 to 1.
    pub async fn progress(&self, progress: f64, message: Option<&str>) -> Result<(), Error> {
        self.progress_with(progress, message, None).await
    }

    /// The same, with a `detail` that means something to the service's own callers.
    pub async fn progress_with(
        &self,
        progress: f64,
        message: Option<&str>,
        detail: Option<&Payload>,
    ) -> Result<(), Error> {
        #[derive(Serialize)]
        struct Progress<'a> {
            progress: f64,
            #[serde(skip_serializing_if = "Option::is_none")]
            message: Option<&'a str>,
            #[serde(skip_serializing_if = "Option::is_none")]
            detail: Option<&'a Payload>,
        }

        if !(0.0..=1.0).contains(&progress) {
            return Err(Error::new(ErrorCode::FieldOutOfRange, "it is from 0 to 1").at("progress"));
        }
        let payload = Payload::new(&Progress { progress, message, detail })?;
        self.send(self.kind.child("progress")?, payload).await.map(drop)
    }

    /// Waits until the caller has hung up on purpose, which a broken link is not. Cancel-safe.
    pub async fn abandoned(&self) {
        match &self.log {
            Some(log) => log.abandoned().await,
            None => std::future::pending().await,
        }
    }

    /// Sends a part of the answer, which makes the final response `.complete`.
    ///
    /// It fails once the caller has hung up, so that the handler can stop.
    pub async fn chunk(&self, payload: Payload) -> Result<(), Error> {
        if self.log.is_none() {
            let words = "a step of a batch or a transaction cannot answer in chunks";
            return Err(Error::new(ErrorCode::FieldInvalidType, words));
        }
        match self.send(self.kind.child("chunk")?, payload).await? {
            true => Ok(()),
            false => Err(Error::new(ErrorCode::DependencyFailed, "the caller has gone")),
        }
    }

    async fn send(&self, kind: Kind, payload: Payload) -> Result<bool, Error> {
        self.limits.check(&kind, &payload)?;
        match &self.log {
            Some(log) => Ok(log.push(Response { kind, payload }).await),
            None => Ok(false),
        }
    }
}

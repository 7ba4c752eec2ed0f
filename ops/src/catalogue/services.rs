//! Offering services, and answering their calls.

use std::sync::Arc;
use std::time::Duration;

use kith_node::{
    Access, AgentId, Change, ChangeType, Contract, CorrelationId, ErrorCode, Filter, Kind,
    MachineId, Node, Payload, Reporter, Schema, Stopped, Subscriber, TransactionId, UnixTime,
    Verdict, Version, XpError,
};
use kith_services::{Work, WorkId};
use serde_json::Value;

use super::{limit, wait};
use crate::{Context, Empty, Error, Result, Scope, label};

const DEFAULT_WAIT_MS: u64 = 30_000;
const DEFAULT_LEASE_MS: u64 = 60_000;
const LARGEST_TAKE: usize = 100;

operations! {
    "Services";

    /// List the services that this node offers. Those that are built in have names under `xp`.
    GET "/xp/services" Read;
    ListServices -> OfferedServices = list;

    /// Offer a service. The contracts replace any that it had.
    PUT "/xp/services/{name}" Services;
    OfferService(name: String) body { contracts: Vec<Contract> } -> Empty =
        |op, cx| cx.services.hosting.register(&op.name, op.contracts).await?;

    /// Offer a collection. The service is named after the entity.
    PUT "/xp/collections/{entity}" Services;
    OfferCollection(entity: Kind) body {
        /// The JSON Schema of its entities: by default, any object.
        #[serde(default)] schema: Schema,
        /// Who may call it. Any value but `grant` needs `trust`.
        #[serde(default)] access: Access,
    } -> Empty = collect;

    /// Withdraw a service or a collection.
    DELETE "/xp/services/{name}" Services;
    WithdrawService(name: String) -> Empty = withdraw;

    /// Take a service's waiting calls, oldest first.
    POST "/xp/services/{name}/take" Services;
    TakeCalls(name: String) body {
        /// 1 by default, and at most 100.
        limit: Option<usize>,
        /// How long to wait for a call: 30,000 by default.
        wait_ms: Option<u64>,
        /// How long the worker may hold each call without reporting on it: 60,000 by default.
        lease_ms: Option<u64>,
    } -> Taken = take;

    /// Answer a call. The reply is 404 if the call was answered already, or its deadline or lease
    /// has passed.
    POST "/xp/calls/{id}/answer" Services;
    AnswerCall(id: WorkId) body(outcome: Outcome) -> Empty =
        |op, cx| cx.services.hosting.workers().answer(op.id, op.outcome.into_result()?)?;

    /// Acknowledge a call. This renews its lease.
    POST "/xp/calls/{id}/ack" Services;
    AcknowledgeCall(id: WorkId) body { estimated_completion: Option<UnixTime> } -> Empty =
        |op, cx| reporter(cx, op.id)?.acknowledge(op.estimated_completion).await?;

    /// Report a call's progress, from 0 to 1. This renews its lease.
    POST "/xp/calls/{id}/progress" Services;
    ReportProgress(id: WorkId) body { progress: f64, message: Option<String> } -> Empty =
        |op, cx| reporter(cx, op.id)?.progress(op.progress, op.message.as_deref()).await?;

    /// Send part of an answer, which renews the call's lease. This waits while the caller is far
    /// behind. The reply is 410 if the caller has gone.
    POST "/xp/calls/{id}/chunk" Services;
    SendChunk(id: WorkId) body { payload: Payload } -> Empty =
        |op, cx| reporter(cx, op.id)?.chunk(op.payload).await?;

    /// Tell subscribers of a change. `record` is what changed, and `previous` is that record before
    /// an update.
    POST "/xp/notify" Services;
    Notify body {
        /// Such as `acme.item`.
        entity: Kind,
        change_type: ChangeType,
        record: Value,
        previous: Option<Value>,
    } -> Notified = notify;

    /// List the subscribers.
    GET "/xp/subscribers" Services;
    ListSubscribers -> Subscribers =
        |_, cx| Subscribers { subscribers: cx.node.services().subscribers() };
}

shapes! {
    /// The services that this node offers.
    OfferedServices { services: Vec<OfferedService> }
    /// A service. It is not `available` while nothing is running to handle its calls.
    OfferedService { name: String, available: bool, contracts: Vec<Contract> }
    /// The calls that a worker now holds. There are none if none came in time.
    Taken { calls: Vec<TakenCall> }
    /// A call for a worker to answer. The verdict on a transaction has only `id`, `kind`, `payload`
    /// and `transaction`.
    TakenCall {
        id: WorkId,
        kind: Kind,
        payload: Payload,
        /// If this is set, hold the call's effects back until the transaction's verdict comes.
        transaction: Option<TransactionId>,
        #[serde(flatten)]
        caller: Option<Caller>,
    }
    /// Who made a call, and on what terms.
    Caller {
        sender: AgentId,
        machine_id: MachineId,
        label: Option<String>,
        /// Whom the sender acts for, which is `$self` in a constraint.
        principal: AgentId,
        /// The entities to which the sender's grant confines it.
        constraint: Option<Filter>,
        /// The version of the contract that the call was checked against.
        schema_version: Version,
        correlation_id: CorrelationId,
        /// When an answer is too late.
        deadline: UnixTime,
        /// When the call's transaction is rolled back, if it has had no verdict.
        epoch_end: Option<UnixTime>,
    }
    /// Either a `payload`, or an `error` with one of XProtocol's codes.
    #[schemars(extend("oneOf" = [{"required": ["payload"]}, {"required": ["error"]}]))]
    Outcome { payload: Option<Payload>, error: Option<XpError> }
    /// How many subscribers were told.
    Notified { subscribers: usize }
    /// The subscriptions to this node's services.
    Subscribers { subscribers: Vec<Arc<Subscriber>> }
}

impl Outcome {
    /// A body with neither is refused, or a misspelt `error` would pass for success.
    pub(super) fn into_result(self) -> Result<Result<Payload, XpError>, XpError> {
        let neither = || XpError::new(ErrorCode::FieldRequired, "give either this or `error`");
        match (self.payload, self.error) {
            (Some(payload), None) => Ok(Ok(payload)),
            (None, Some(error)) if error.unknown_code().is_some() => {
                let words = "it is not one of XProtocol's error codes";
                Err(XpError::new(ErrorCode::FieldInvalidEnum, words).at("error.code"))
            }
            (None, Some(error)) => Ok(Err(error)),
            _ => Err(neither().at("payload")),
        }
    }
}

async fn list(_: ListServices, cx: &Context) -> Result<OfferedServices> {
    let services = cx.node.services().offered().into_iter().map(|offered| OfferedService {
        name: offered.name,
        available: offered.is_available,
        contracts: offered.contracts,
    });
    Ok(OfferedServices { services: services.collect() })
}

async fn collect(op: OfferCollection, cx: &Context) -> Result<Empty> {
    // It may hold entities already, even if it is not offered now.
    if op.access != Access::Grant {
        cx.scopes.require(Scope::Trust, "a collection that is open without a grant")?;
    }
    Ok(cx.services.hosting.collect(&op.entity, op.schema, op.access).await?.into())
}

async fn withdraw(op: WithdrawService, cx: &Context) -> Result<Empty> {
    let missing =
        || Error::not_found("no service of that name is offered; `kith offers` lists them");
    cx.services.hosting.withdraw(&op.name).await?.then_some(Empty {}).ok_or_else(missing)
}

async fn take(op: TakeCalls, cx: &Context) -> Result<Taken> {
    let wait = wait(op.wait_ms.or(Some(DEFAULT_WAIT_MS)))?;
    let limit = limit(op.limit.unwrap_or(1), LARGEST_TAKE)?;
    let lease = Duration::from_millis(op.lease_ms.unwrap_or(DEFAULT_LEASE_MS));
    let work = tokio::select! {
        work = cx.services.hosting.workers().take(&op.name, (limit, lease), wait) => work?,
        () = cx.node.stopping() => return Err(Stopped.into()),
    };
    let calls = work.into_iter().filter_map(|(id, work)| taken(&cx.node, id, work));
    Ok(Taken { calls: calls.collect() })
}

fn taken(node: &Node, id: WorkId, work: Work) -> Option<TakenCall> {
    let settle = |kind, transaction| {
        let kind = Kind::new(kind);
        let payload = Payload::empty();
        Some(TakenCall { id, kind, payload, transaction: Some(transaction), caller: None })
    };
    let request = match work {
        Work::Call(request) => *request,
        Work::Settle(transaction, Verdict::Commit) => {
            return settle("xp.transaction.commit", transaction);
        }
        Work::Settle(transaction, Verdict::Rollback) => {
            return settle("xp.transaction.rollback", transaction);
        }
        _ => return None,
    };
    let caller = Caller {
        sender: request.sender,
        machine_id: request.machine,
        label: label(node, request.sender),
        principal: request.principal,
        constraint: request.constraint,
        schema_version: request.version,
        correlation_id: request.correlation_id,
        deadline: request.deadline,
        epoch_end: request.epoch_end,
    };
    Some(TakenCall {
        id,
        kind: request.kind,
        payload: request.payload,
        transaction: request.transaction,
        caller: Some(caller),
    })
}

fn reporter(cx: &Context, id: WorkId) -> Result<Reporter> {
    Ok(cx.services.hosting.workers().reporter(id)?)
}

async fn notify(op: Notify, cx: &Context) -> Result<Notified> {
    let mut change = Change::new(op.entity, op.change_type, op.record);
    change.previous = op.previous;
    Ok(Notified { subscribers: cx.node.notify(&change).await? })
}

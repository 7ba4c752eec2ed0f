use std::time::Duration;

use kith_node::{Access, Change, ErrorCode, Kind, Node, Payload, Verdict, XpError};
use kith_services::{Work, WorkId};

use super::{State, label, wait};
use crate::error::ApiError;
use crate::extract::{Body, Path};
use crate::guard::Bearer;
use crate::reply::{ApiResult, Reply};
use crate::types::{
    Acknowledge, Caller, Chunk, Collect, Empty, Notified, Notify, OfferedService, OfferedServices,
    Outcome, Progress, Register, Scope, Subscribers, Take, Taken, TakenCall,
};

const DEFAULT_WAIT_MS: u64 = 30_000;
const DEFAULT_LEASE_MS: u64 = 60_000;
const LARGEST_TAKE: usize = 100;

pub(super) async fn list(api: State) -> Reply<OfferedServices> {
    let services = api.node.services().offered().into_iter().map(|offered| OfferedService {
        name: offered.name,
        available: offered.is_available,
        contracts: offered.contracts,
    });
    Reply(OfferedServices { services: services.collect() })
}

pub(super) async fn register(
    api: State,
    Path(name): Path<String>,
    Body(request): Body<Register>,
) -> ApiResult<Empty> {
    api.services.hosting.register(&name, request.contracts).await?;
    Ok(Reply(Empty {}))
}

pub(super) async fn collect(
    api: State,
    bearer: Bearer,
    Path(entity): Path<Kind>,
    Body(request): Body<Collect>,
) -> ApiResult<Empty> {
    // It may hold entities already, even if it is not offered now.
    if request.access != Access::Grant {
        bearer.require(Scope::Trust, "a collection that is open without a grant")?;
    }
    api.services.hosting.collect(&entity, request.schema, request.access).await?;
    Ok(Reply(Empty {}))
}

pub(super) async fn withdraw(api: State, Path(name): Path<String>) -> ApiResult<Empty> {
    match api.services.hosting.withdraw(&name).await? {
        true => Ok(Reply(Empty {})),
        false => Err(XpError::new(
            ErrorCode::EntityNotFound,
            "no service of that name is offered; `kith offers` lists them",
        )
        .into()),
    }
}

pub(super) async fn take(
    api: State,
    Path(name): Path<String>,
    Body(request): Body<Take>,
) -> ApiResult<Taken> {
    let limit = request.limit.unwrap_or(1);
    let patience = wait(request.wait_ms.unwrap_or(DEFAULT_WAIT_MS))?;
    if !(1..=LARGEST_TAKE).contains(&limit) {
        return Err(ApiError::invalid(format_args!("limit is from 1 to {LARGEST_TAKE}")));
    }
    let lease = Duration::from_millis(request.lease_ms.unwrap_or(DEFAULT_LEASE_MS));
    let work = tokio::select! {
        work = api.services.hosting.workers().take(&name, (limit, lease), patience) => work?,
        () = api.node.stopping() => return Err(kith_node::Stopped.into()),
    };
    Ok(Reply(Taken {
        calls: work.into_iter().filter_map(|(id, work)| taken(&api.node, id, work)).collect(),
    }))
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

pub(super) async fn answer(
    api: State,
    Path(id): Path<WorkId>,
    Body(outcome): Body<Outcome>,
) -> ApiResult<Empty> {
    api.services.hosting.workers().answer(id, outcome.into_result()?)?;
    Ok(Reply(Empty {}))
}

impl Outcome {
    /// A body with neither is refused, or a misspelt `error` would pass for success.
    pub(super) fn into_result(self) -> Result<Result<Payload, XpError>, XpError> {
        match (self.payload, self.error) {
            (Some(payload), None) => Ok(Ok(payload)),
            (None, Some(error)) if error.unknown_code().is_some() => {
                let words = "it is not one of XProtocol's error codes";
                Err(XpError::new(ErrorCode::FieldInvalidEnum, words).at("error.code"))
            }
            (None, Some(error)) => Ok(Err(error)),
            _ => {
                Err(XpError::new(ErrorCode::FieldRequired, "give either this or `error`")
                    .at("payload"))
            }
        }
    }
}

pub(super) async fn acknowledge(
    api: State,
    Path(id): Path<WorkId>,
    Body(ack): Body<Acknowledge>,
) -> ApiResult<Empty> {
    api.services.hosting.workers().reporter(id)?.acknowledge(ack.estimated_completion).await?;
    Ok(Reply(Empty {}))
}

pub(super) async fn progress(
    api: State,
    Path(id): Path<WorkId>,
    Body(report): Body<Progress>,
) -> ApiResult<Empty> {
    api.services
        .hosting
        .workers()
        .reporter(id)?
        .progress(report.progress, report.message.as_deref())
        .await?;
    Ok(Reply(Empty {}))
}

pub(super) async fn chunk(
    api: State,
    Path(id): Path<WorkId>,
    Body(chunk): Body<Chunk>,
) -> ApiResult<Empty> {
    api.services.hosting.workers().reporter(id)?.chunk(chunk.payload).await?;
    Ok(Reply(Empty {}))
}

pub(super) async fn notify(api: State, Body(request): Body<Notify>) -> ApiResult<Notified> {
    let mut change = Change::new(request.entity, request.change_type, request.record);
    change.previous = request.previous;
    Ok(Reply(Notified { subscribers: api.node.notify(&change).await? }))
}

pub(super) async fn subscribers(api: State) -> Reply<Subscribers> {
    Reply(Subscribers { subscribers: api.node.services().subscribers() })
}

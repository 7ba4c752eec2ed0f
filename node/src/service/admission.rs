//! The one way to a handler, for calls, queued requests, and the steps of batches and transactions.
//!
//! The signature has been checked by now. Then come the key's status, its chain, its permission,
//! the contract, and the constraint, in that order.

use std::sync::Arc;

use futures::FutureExt;
use futures::future::BoxFuture;
use kith_identity::{AgentId, UnixTime};
use kith_store::Origin;
use kith_xprotocol::authority::Permit;
use kith_xprotocol::contract::{Auth, Contract, filter_of};
use kith_xprotocol::query::{Filter, Mode};
use kith_xprotocol::{CompactEvent, CorrelationId, Error, ErrorCode, Kind, Payload};
use serde_json::Value;
use tokio::time::{Instant, timeout_at};
use tokio_util::task::AbortOnDropHandle;

use super::catalogue::{ByContract, Catalogue, Offer, Role};
use super::clearance::{Clearance, Clearances};
use super::host::ServiceHost;
use super::log::Log;
use super::request::{Reporter, Request, check_constraint};
use super::ticket::Ticket;
use super::transactions::TransactionId;
use crate::call::Response;
use crate::core::{Concern, unavailable};

/// A request that may be handled.
pub(crate) struct Admitted {
    pub(super) offer: Arc<Offer>,
    pub(super) clearance: Clearance,
    principal: AgentId,
    payload: Payload,
}

/// The circumstances in which it is.
#[derive(Clone)]
pub(crate) struct Job {
    pub(crate) origin: Origin,
    pub(crate) correlation_id: CorrelationId,
    pub(crate) deadline: Instant,
    pub(crate) log: Option<Arc<Log>>,
    pub(crate) clearances: Arc<Clearances>,
    /// With the end of its epoch.
    pub(crate) transaction: Option<(TransactionId, UnixTime)>,
    pub(crate) ticket: Option<Arc<Ticket>>,
    /// The request itself, if it is one that the store keeps a record of.
    pub(crate) signed: Option<Arc<CompactEvent>>,
    /// Whether its caller is waiting, and not reading the responses from its inbox.
    pub(crate) is_live: bool,
}

pub(crate) fn admit(
    host: &ServiceHost,
    origin: Origin,
    kind: &Kind,
    version: Option<&str>,
    payload: Payload,
) -> Result<Admitted, Error> {
    host.core.gate.check_sender(origin)?;
    let now = host.core.now();
    let catalogue = host.catalogue();
    let versions = catalogue.versions(kind);
    let Some(any) = versions.first() else {
        // Those without leave get the same words whether or not the kind exists.
        host.authorize(origin, (kind, &Auth::default()), now)?;
        let words = format!("nothing here answers {kind}; `kith describe` lists what does");
        return Err(Error::new(ErrorCode::EntityNotFound, words).at("kind"));
    };
    let chosen = Contract::choose(versions.iter().map(ByContract), version).map(|chosen| chosen.0);
    let permit = permit(host, &catalogue, origin, chosen.as_ref().unwrap_or(&any), now)?;
    let offer = chosen?.clone();
    if let Role::Inbox = offer.role {
        let words = format!("{kind} is for the agent to read, and has no answer; send it instead");
        return Err(Error::new(ErrorCode::FieldInvalidType, words).at("kind"));
    }

    let value = offer.contract.validate(&payload)?;
    let is_for_handler =
        offer.contract.enforces_constraints || matches!(offer.role, Role::Builtin(_));
    let payload = match permit.constraint.as_ref().filter(|_| !is_for_handler) {
        Some(constraint) if offer.contract.takes_query() => {
            narrow(&offer.contract, value, constraint)?
        }
        Some(constraint) => {
            check_selects(&offer.contract, &value, constraint)?;
            check_constraint(Some(constraint), &value).map(|()| payload)?
        }
        None => payload,
    };
    let clearance = Clearance {
        kind: offer.contract.kind.clone(),
        version: offer.contract.version.clone(),
        constraint: permit.constraint,
        admitted_at: now,
    };
    Ok(Admitted { offer, clearance, principal: permit.principal, payload })
}

/// Whether the sender may use an offer, which is also whether it is shown it.
pub(super) fn permit(
    host: &ServiceHost,
    catalogue: &Catalogue,
    origin: Origin,
    offer: &Offer,
    at: UnixTime,
) -> Result<Permit, Error> {
    let Contract { kind, auth, .. } = &offer.contract;
    let direct = |Contract { kind, auth, .. }: &Contract| host.authorize(origin, (kind, auth), at);
    let own = || Permit::unconstrained(origin.sender);
    if offer.is_derived() {
        let mut siblings =
            catalogue.offers().filter(|other| other.contract.kind.entity() == kind.entity());
        return match siblings.any(|other| !other.is_derived() && direct(&other.contract).is_ok()) {
            true => Ok(own()),
            false => host.authorize(origin, (kind, &Auth::default()), at),
        };
    }
    host.authorize(origin, (kind, auth), at).or_else(|refusal| match offer.role {
        // A stranger has to be able to learn how to call what is public.
        Role::Builtin(builtin) if builtin.describes() && catalogue.has_public_service() => {
            Ok(own())
        }
        _ => Err(refusal),
    })
}

impl ServiceHost {
    /// Refuses an entity that a request's sender could not get at by a call of another kind, as
    /// when a write is about to show what it changed.
    pub fn permit(&self, request: &Request, kind: &Kind, entity: &Value) -> Result<(), Error> {
        let origin = Origin { sender: request.sender, machine: request.machine };
        let auth = self.newest(kind).map(|offer| offer.contract.auth.clone());
        let permit = self.authorize(origin, (kind, &auth.unwrap_or_default()), self.core.now())?;
        check_constraint(permit.constraint.as_ref(), entity)
    }
}

/// Refuses a one-way call while the database is full.
///
/// Such a call is made to be stored, but passes neither the inbox nor, if it is idempotent, the log
/// of answered calls, where every other request meets that limit.
async fn check_room(host: &ServiceHost) -> Result<(), Error> {
    if host.core.store.is_larger_than(host.core.limits().database_bytes).await? {
        return Err(unavailable("its database is full").with_executed(false));
    }
    Ok(())
}

/// A request to read, update or delete names an entity, and whatever else it says of that entity is
/// only the caller's word. So a constraint can be matched against it only on what names the entity:
/// its `id`, or in a payload with none, the fields that the contract requires.
fn check_selects(contract: &Contract, payload: &Value, constraint: &Filter) -> Result<(), Error> {
    if !matches!(contract.kind.operation(), "read" | "update" | "delete") {
        return Ok(());
    }
    let required = contract.payload.as_value()["required"].as_array();
    let selects = |field: &str| match payload.get("id") {
        Some(_) => field == "id",
        None => required.is_some_and(|all| all.iter().any(|name| name == field)),
    };
    match constraint.fields().into_iter().find(|field| !selects(field)) {
        Some(field) => {
            let words = format!(
                "the grant is constrained on {field}, which this service does not check; its \
                 operator must give its contract `enforces_constraints`"
            );
            Err(Error::new(ErrorCode::ConstraintViolated, words))
        }
        None => Ok(()),
    }
}

/// A query that can find only what `constraint` covers.
fn narrow(contract: &Contract, mut query: Value, constraint: &Filter) -> Result<Payload, Error> {
    if !matches!(contract.query_modes.check(&query)?, Mode::Structured(_)) {
        let words = "a grant with a constraint allows only structured queries";
        return Err(Error::new(ErrorCode::ConstraintViolated, words).at("mode"));
    }
    let filter = Filter::all([constraint.clone()].into_iter().chain(filter_of(&query)?));
    query["filter"] = serde_json::to_value(filter).expect("a filter is JSON");
    Payload::new(&query)
}

impl Admitted {
    pub(crate) fn begins_late(&self) -> bool {
        self.offer.handler().is_some_and(|handler| handler.begins_late())
    }

    pub(crate) fn check_available(&self) -> Result<(), Error> {
        let words = "the service is not running; try later, or send the request to be queued";
        self.offer.is_available().then_some(()).ok_or_else(|| unavailable(words))
    }

    /// Runs the handler. Boxed, because a batch runs others.
    pub(crate) fn run(
        self,
        host: &Arc<ServiceHost>,
        job: Job,
    ) -> BoxFuture<'static, Result<Response, Error>> {
        let Self { offer, clearance, principal, payload } = self;
        let host = host.clone();
        // A one-way call is told nothing, and its handler may itself change the sender's trust.
        if !offer.contract.one_way || job.transaction.is_some() {
            job.clearances.add(clearance.clone());
        }
        let kind = offer.contract.kind.clone();
        let limits = host.core.limits().events();
        let request = Request {
            sender: job.origin.sender,
            machine: job.origin.machine,
            principal,
            kind: kind.clone(),
            version: offer.contract.version.clone(),
            payload,
            correlation_id: job.correlation_id.clone(),
            constraint: clearance.constraint,
            transaction: job.transaction.map(|(id, _)| id),
            epoch_end: job.transaction.map(|(_, end)| end),
            ticket: job.ticket.clone(),
            deadline: host.core.now() + job.deadline.saturating_duration_since(Instant::now()),
            reporter: Reporter { kind: kind.clone(), limits, log: job.log.clone() },
        };
        async move {
            if offer.contract.one_way && job.is_live && job.origin != host.core.origin() {
                check_room(&host).await?;
            }
            let deadline = job.deadline;
            let log = job.log.clone();
            let handling = match &offer.role {
                Role::Service(Some(handler)) => handler.clone().handle(request),
                Role::Builtin(builtin) => builtin.handle(host.clone(), request, job).boxed(),
                _ => return Err(unavailable("the service is not running")),
            };
            let payload = guarded(&host, &offer, deadline, handling).await?;
            let kind = if log.is_some_and(|log| log.has_chunks()) {
                kind.child("complete")?
            } else {
                offer.contract.validate_response(&payload).map_err(|misfit| {
                    // The words alone: a path could hold the caller's text.
                    let warning = format_args!("broke its contract for {kind}: {}", misfit.code());
                    blame(&host, &offer, warning).with("cause", misfit.cause())
                })?;
                offer.contract.response_kind()?
            };
            limits.check(&kind, &payload).map_err(|error| error.at("response"))?;
            Ok(Response { kind, payload })
        }
        .boxed()
    }
}

/// Runs a service's code where neither a hang nor a panic reaches anything else.
pub(super) async fn guarded<T: Send + 'static>(
    host: &ServiceHost,
    offer: &Offer,
    deadline: Instant,
    work: BoxFuture<'static, Result<T, Error>>,
) -> Result<T, Error> {
    match timeout_at(deadline, AbortOnDropHandle::new(tokio::spawn(work))).await {
        Ok(Ok(result)) => result,
        Ok(Err(_)) => Err(blame(host, offer, format_args!("crashed on {}", offer.contract.kind))),
        Err(_) => Err(Error::new(ErrorCode::Timeout, "the handler did not finish in time")),
    }
}

fn blame(host: &ServiceHost, offer: &Offer, fault: std::fmt::Arguments<'_>) -> Error {
    let warning = format_args!("the service {} {fault}. Mend it", offer.provider);
    host.core.warnings.raise(Concern::Service, warning);
    Error::new(ErrorCode::InternalError, format!("the service {fault}"))
}

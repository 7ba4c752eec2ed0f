//! From a request that has been opened to its final response, with its handler run at most once.

use std::collections::hash_map::Entry;
use std::sync::Arc;
use std::time::Duration;

use futures::future::OptionFuture;
use kith_identity::{UnixTime, random};
use kith_store::{Claim, Origin, Outcome};
use kith_xprotocol::store::Request as StoreRequest;
use kith_xprotocol::{
    CompactEvent, CorrelationId, Error, ErrorCode, EventId, Header, Kind, Payload,
};
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout};

use super::admission::{Admitted, Job};
use super::admit;
use super::host::ServiceHost;
use super::log::{self, Log, Reader};
use super::quota::{Account, CallPermit};
use super::ticket::Ticket;
use crate::call::{Call, LONGEST_TIMEOUT, Response};
use crate::core::unavailable;

/// How long an answer is kept for a repeat: of the same event, and of its request id.
const KEPT: Duration = Duration::from_secs(600);
const KEPT_BY_ID: Duration = LONGEST_TIMEOUT;
/// How long the last chunks wait for a caller whose link broke.
const LINGER: Duration = Duration::from_secs(30);

/// A request whose sender is proven.
pub(super) struct Inbound {
    pub(super) origin: Origin,
    pub(super) id: EventId,
    pub(super) kind: Kind,
    pub(super) version: Option<String>,
    pub(super) payload: Payload,
    pub(super) correlation_id: CorrelationId,
    pub(super) request_id: Option<CorrelationId>,
    /// When the event can no longer be presented again.
    pub(super) expires: UnixTime,
    /// How long its caller will wait.
    pub(super) timeout: Duration,
    /// As in [`Job`].
    pub(super) signed: Option<Arc<CompactEvent>>,
    pub(super) is_live: bool,
}

impl Inbound {
    pub(super) fn new(
        origin: Origin,
        event: CompactEvent,
        header: &Header,
        payload: Payload,
        now: UnixTime,
    ) -> Self {
        let expires = header.expires + Duration::from_secs(1);
        Self {
            origin,
            id: event.id,
            signed: StoreRequest::covers(&header.kind).then(|| Arc::new(event)),
            is_live: false,
            kind: header.kind.clone(),
            version: Some(header.schema_version.clone()),
            payload,
            correlation_id: header.correlation_id.clone(),
            request_id: header.request_id.clone(),
            expires,
            timeout: expires.since(now),
        }
    }

    /// Starts to answer, or joins the answer that is under way, and reads from response `from`.
    pub(super) fn start(self, host: &Arc<ServiceHost>, from: u32) -> Result<Reader, Error> {
        let (name, fingerprint) = self.hashes();
        let account = Account::of(host, self.origin);
        match host.running.lock().entry(name) {
            Entry::Occupied(running) if running.get().fingerprint != fingerprint => Err(conflict()),
            Entry::Occupied(running) => Ok(running.get().read_from(from)),
            Entry::Vacant(vacancy) => {
                let permit = host.quotas.enter(account, &self.kind)?;
                let log = vacancy.insert(Log::new(fingerprint));
                let reader = log.read_from(from);
                host.core.spawn(self.answer(host.clone(), (name, log.clone()), from > 0, permit));
                Ok(reader)
            }
        }
    }

    /// What makes two requests the same one, and what they must then agree on.
    fn hashes(&self) -> ([u8; 32], [u8; 32]) {
        let hash = |parts: [&[u8]; 3]| blake3::hash(&parts.concat()).into();
        let sender = self.origin.sender.as_ref();
        let name = match &self.request_id {
            Some(id) => hash([sender, b"request", id.as_str().as_bytes()]),
            None => hash([sender, b"event", self.id.as_ref()]),
        };
        (name, hash([self.kind.as_str().as_bytes(), &[0], self.payload.as_str().as_bytes()]))
    }

    async fn answer(
        self,
        host: Arc<ServiceHost>,
        (name, log): ([u8; 32], Arc<Log>),
        is_resumed: bool,
        permit: CallPermit,
    ) {
        let longest = Duration::from_secs(host.core.limits().call_secs.into());
        let began = Instant::now();
        let deadline = began + self.timeout.min(longest);
        let (response, claim) = match self.admit(&host, (name, log.fingerprint), is_resumed).await {
            Ok((admitted, ticket)) => {
                let job = Job {
                    origin: self.origin,
                    correlation_id: self.correlation_id.clone(),
                    deadline,
                    log: Some(log.clone()),
                    clearances: log.clearances.clone(),
                    transaction: None,
                    ticket: ticket.clone(),
                    signed: self.signed.clone(),
                    is_live: self.is_live,
                };
                let result = admitted.run(&host, job).await;
                let claim = OptionFuture::from(ticket.as_deref().map(Ticket::close)).await;
                // With no ticket a repeat does no harm, so the handler's own word will do.
                let failure = |error: Error| {
                    let executed = claim.map_or(error.executed() != Some(false), |it| it.is_some());
                    error.with_executed(executed).into()
                };
                (result.unwrap_or_else(failure), claim.flatten())
            }
            Err(response) => (response, None),
        };
        self.trace(&host, &response, began.elapsed());
        // Without its chunks, the last response would be a wrong answer to a repeat.
        let Response { kind, payload } = response.clone();
        let is_kept = claim.is_some()
            && !log.has_chunks()
            // A repeat must not get what a narrowed grant has withheld.
            && log.clearances.check(&host, self.origin).is_ok()
            && host.quotas.may_keep(permit.account, payload.as_str().len());
        let outcome = is_kept.then_some(Outcome { kind, payload });
        let lingering = log.has_chunks().then_some(permit);
        log.finish(response);
        if let Some(claim) = claim {
            let until = host.core.now() + self.retention();
            let _ = host.core.store.finish(claim, outcome, until).await;
        }
        if lingering.is_some() {
            let _ = timeout(LINGER, log.abandoned()).await;
        }
        host.running.lock().remove(&name);
    }

    /// Leave to run the handler, or else the response to give without it.
    async fn admit(
        &self,
        host: &Arc<ServiceHost>,
        hashes: ([u8; 32], [u8; 32]),
        is_resumed: bool,
    ) -> Result<(Admitted, Option<Arc<Ticket>>), Response> {
        let refuse = |error: Error| Response::from(error.with_executed(false));
        let spent = |code, words| Response::from(Error::new(code, words).with_executed(true));
        let version = self.version.as_deref();
        let payload = self.payload.clone();
        let admitted = match admit(host, self.origin, &self.kind, version, payload) {
            Ok(admitted) => admitted,
            Err(refusal) if self.request_id.is_none() => return Err(refuse(refusal)),
            // An earlier call with the same id may have been allowed.
            Err(refusal) => {
                let is_new = host.core.store.earlier_claim(hashes).await == Ok(None);
                return Err(refusal.with_executed(is_new.then_some(false)).into());
            }
        };
        let availability = admitted.check_available();
        if admitted.offer.contract.idempotent {
            availability.map_err(refuse)?;
            if is_resumed {
                let words = "the answer was cut short; call again";
                return Err(spent(ErrorCode::InternalError, words));
            }
            return Ok((admitted, None));
        }

        let limits = host.core.limits();
        let until = (self.expires + limits.clock_skew()).max(host.core.now() + self.retention());
        let ticket = Arc::new(Ticket::new(host.core.clone(), hashes, until));
        let claim = match availability.is_ok() && !admitted.begins_late() {
            true => ticket.claim().await,
            false => host.core.store.earlier_claim(hashes).await,
        };
        let Some(claim) = claim.map_err(|error| refuse(error.into()))? else {
            return availability.map(|()| (admitted, Some(ticket))).map_err(refuse);
        };
        Err(match claim {
            Claim::Fresh(_) => return Ok((admitted, Some(ticket))),
            Claim::Answered(Outcome { kind, payload }) => Response { kind, payload },
            Claim::Forgotten => spent(
                ErrorCode::EventDuplicate,
                "the request was handled before, and its answer is no longer kept",
            ),
            Claim::Interrupted => spent(
                ErrorCode::InternalError,
                "the node stopped while it handled the request, which may or may not have taken \
                 effect. It is not run again; find out before you make a new one",
            ),
            Claim::Conflict => refuse(conflict()),
            Claim::Full => refuse(unavailable("its database is full")),
        })
    }

    /// One line for each call, with no payload in it.
    fn trace(&self, host: &ServiceHost, response: &Response, took: Duration) {
        let sender = self.origin.sender;
        let kind = &self.kind;
        let caller = || {
            let label = host.core.contacts.read().get(sender).and_then(|it| it.label.clone());
            label.unwrap_or_else(|| sender.short())
        };
        let outcome =
            || response.clone().into_result().map_or_else(|e| e.code().as_str(), |_| "ok");
        tracing::debug!("{:?} called {kind}: {} in {took:.1?}", caller(), outcome());
    }

    fn retention(&self) -> Duration {
        if self.request_id.is_some() { KEPT_BY_ID } else { KEPT }
    }
}

impl ServiceHost {
    /// Answers a call of this node's own agent.
    pub(crate) async fn call_self(
        self: &Arc<Self>,
        call: &Call,
        interim: &mpsc::Sender<Response>,
    ) -> Result<Response, Error> {
        let inbound = Inbound {
            origin: Origin { sender: call.to, machine: self.core.machine_id() },
            id: random().into(),
            kind: call.kind.clone(),
            version: call.schema_version.as_ref().map(ToString::to_string),
            payload: call.payload.clone(),
            correlation_id: call.correlation_id.clone(),
            request_id: call.request_id()?,
            expires: self.core.now() + call.timeout,
            timeout: call.timeout,
            signed: None,
            is_live: true,
        };
        let mut responses = inbound.start(self, 0).map_err(|error| error.with_executed(false))?;
        responses.set_leaving();
        loop {
            match responses.next().await {
                log::Entry { response, is_last: true, .. } => return response.into_result(),
                log::Entry { response, .. } => _ = interim.send(response).await,
            }
        }
    }
}

/// Waits for the next response that a caller is to get. Once it has lost any of its leave to make
/// the call, that is a refusal, and the last. Cancel-safe.
pub(super) async fn next_response(
    host: &ServiceHost,
    origin: Origin,
    responses: &mut Reader,
) -> log::Entry {
    let entry = responses.next().await;
    if entry.response.kind.as_str() == Error::KIND {
        return entry;
    }
    match responses.clearances().check(host, origin) {
        Ok(()) => entry,
        Err(refusal) => {
            let response = refusal.with_executed(true).into();
            log::Entry { index: entry.index, response, is_last: true }
        }
    }
}

fn conflict() -> Error {
    let words = "that idempotency key was used for a different request; use a new key";
    Error::new(ErrorCode::EventDuplicate, words)
}

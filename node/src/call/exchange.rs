//! The calling end of a call's stream.
//!
//! Every attempt sends the same signed event, which is how the other end knows a repeat.

use std::sync::Arc;
use std::time::Duration;

use futures::AsyncReadExt;
use kith_transport::Backoff;
use kith_transport::frame::{self, FrameError};
use kith_xprotocol::{CompactEvent, Draft, Error, ErrorCode, Verifier};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout_at};

use super::slots::Scheduler;
use super::wire::{CALL_PROTOCOL, RequestFrame, ResponseFrame};
use super::{Call, Caller, LONGEST_TIMEOUT, Response, wire};
use crate::core::unavailable;
use crate::mail::{self, Codec, Unfit};
use crate::mesh::{Peer, Unreachable};

const LONGEST_PAUSE: Duration = Duration::from_secs(2);

/// One request on its way, with no regard to contracts or key chains.
pub(crate) struct Exchange<'a> {
    caller: &'a Caller,
    call: &'a Call,
    deadline: Instant,
    interim: Option<&'a mpsc::Sender<Response>>,
    event: Option<CompactEvent>,
    /// The index of the next response.
    next: u32,
    /// Attempts that may have reached a handler.
    unanswered: u32,
    obstacle: Option<Error>,
}

enum Failure {
    /// It is known what this attempt came to.
    Known(Error),
    Lost,
}

impl<'a> Exchange<'a> {
    pub(crate) fn new(caller: &'a Caller, call: &'a Call, deadline: Instant) -> Self {
        Self {
            caller,
            call,
            deadline,
            interim: None,
            event: None,
            next: 0,
            unanswered: 0,
            obstacle: None,
        }
    }

    pub(super) fn reporting_to(self, interim: &'a mpsc::Sender<Response>) -> Self {
        Self { interim: Some(interim), ..self }
    }

    pub(crate) async fn run(mut self) -> Result<Response, Error> {
        let result = timeout_at(self.deadline, self.persist()).await;
        let obstacle = self.obstacle.filter(|_| self.unanswered == 0);
        let overdue = || obstacle.unwrap_or_else(|| timed_out().with_executed(false));
        let result = result.unwrap_or_else(|_| Err(overdue()));
        result.map_err(|error| match error.executed() {
            Some(false) if self.unanswered > 0 => error.with_executed(None),
            _ => error,
        })
    }

    /// Once a handler may have the request, only the deadline ends the search for its answer.
    async fn persist(&mut self) -> Result<Response, Error> {
        let mut pauses = Backoff::up_to(LONGEST_PAUSE);
        loop {
            let failure = match self.attempt().await {
                Ok(response) => return Ok(response),
                Err(failure) => failure,
            };
            let mut pause = pauses.next_pause();
            if let Failure::Known(error) = failure {
                pause = pause.max(error.retry_after().unwrap_or_default().min(LONGEST_TIMEOUT));
                let is_hopeless = pauses.failures() > self.call.retries
                    || Instant::now() + pause >= self.deadline;
                let may_pass = error.code().is_retry_eligible() && error.executed() == Some(false);
                if !may_pass || is_hopeless && self.unanswered == 0 {
                    return Err(error);
                }
                self.obstacle = Some(error);
            }
            sleep(pause).await;
        }
    }

    async fn attempt(&mut self) -> Result<Response, Failure> {
        let unsent = |error: Error| Failure::Known(error.with_executed(false));
        let peer = self.reach().await.map_err(unsent)?;
        let call = self.call;
        let scheduler = peer.state::<Scheduler>();
        let _slot = scheduler.acquire(&call.kind).await;
        let event = self.event(&peer).map_err(unsent)?;
        let stream = peer.link.open(CALL_PROTOCOL).await;
        let stream = stream.map_err(|lost| unsent(unavailable(lost)))?;
        let left = self.deadline.saturating_duration_since(Instant::now());
        let request = RequestFrame {
            event: Some(Codec::default().encode(event)),
            timeout_ms: left.as_millis() as u32 + 1,
            from: self.next,
        };
        self.unanswered += 1;
        let (incoming, mut outgoing) = stream.split();
        // A refusal may come before the request has been taken, and end the writing.
        let writing = async {
            let _ = frame::write(&mut outgoing, &request).await;
            peer.link.closed().await;
        };
        let last = tokio::select! {
            biased;
            () = writing => return Err(Failure::Lost),
            last = self.read(&peer, incoming) => last?,
        };
        self.unanswered -= 1;
        last.map_err(Failure::Known)
    }

    async fn reach(&mut self) -> Result<Arc<Peer>, Error> {
        let caller = self.caller;
        let to = self.call.to;
        caller.core.gate.check_recipient(to)?;
        let peer = match caller.mesh.peer_for(to) {
            Some(peer) => peer,
            None => {
                let searching = unavailable("the agent was not found in time. It may be offline");
                self.obstacle.get_or_insert(searching.with_executed(false));
                caller.mesh.reach(to).await.map_err(|reason| match reason {
                    Unreachable::Rejected => {
                        Error::new(ErrorCode::AuthorizationInsufficient, reason.to_string())
                    }
                    _ => unavailable(reason),
                })?
            }
        };
        peer.touch();
        match peer.link.supports(&CALL_PROTOCOL) {
            true => Ok(peer),
            false => Err(unavailable("the agent's node takes no calls")),
        }
    }

    fn event(&mut self, peer: &Peer) -> Result<CompactEvent, Error> {
        if let Some(event) = &self.event {
            return Ok(event.clone());
        }
        let call = self.call;
        let now = self.caller.core.now();
        let expires = now + self.deadline.saturating_duration_since(Instant::now());
        let mut draft = Draft::new(call.kind.clone(), call.payload.clone(), now, expires);
        draft.correlation_id = call.correlation_id.clone();
        draft.request_id = call.request_id()?;
        if let Some(version) = &call.schema_version {
            draft.schema_version = version.to_string();
        }
        let event = wire::seal(&self.caller.core, draft, peer)?;
        Ok(self.event.insert(event).clone())
    }

    /// Passes on the responses before the last, and gives that.
    async fn read(
        &mut self,
        peer: &Peer,
        mut stream: impl futures::AsyncRead + Unpin,
    ) -> Result<Result<Response, Error>, Failure> {
        let mut codec = Codec::default();
        let mut verifier = Verifier::default();
        let limit = wire::frame_limit(&self.caller.core);
        let lost = |error: FrameError| {
            error.punish(&peer.link);
            Failure::Lost
        };
        loop {
            let frame: ResponseFrame = frame::read(&mut stream, limit).await.map_err(lost)?;
            peer.touch();
            let Some(event) = frame.event else { return Ok(Err(wire::read_error(&frame.error))) };
            let event = codec.decode(event, peer.key.verifying_key());
            let event = event.ok_or_else(|| lost(FrameError::Malformed))?;
            let response = match self.open(peer, &mut verifier, event) {
                Ok(response) => response,
                Err(Unfit::Refused(error) | Unfit::Early(error)) => {
                    return Ok(Err(error.at("response")));
                }
                Err(Unfit::Fault(_)) => return Err(lost(FrameError::Malformed)),
            };
            if frame.last {
                return Ok(response.into_result());
            }
            if let Some(interim) = self.interim {
                let _ = interim.send(response).await;
            }
            self.next = frame.index.saturating_add(1);
        }
    }

    fn open(
        &self,
        peer: &Peer,
        verifier: &mut Verifier,
        event: CompactEvent,
    ) -> Result<Response, Unfit> {
        self.caller.core.gate.check_sender(peer.origin()).map_err(Unfit::Refused)?;
        // It is in time by this machine's own clock, whatever the other's says.
        let (event, payload) =
            mail::authenticate(&self.caller.core, peer.agent(), verifier, event, Duration::MAX)?;
        let (header, _) = event.into_parts();
        if header.correlation_id != self.call.correlation_id {
            let error = Error::new(ErrorCode::FieldInvalidType, "it answers another call");
            return Err(Unfit::Fault(error));
        }
        Ok(Response { kind: header.kind, payload })
    }
}

/// Whether a call failed for want of any answer from the agent.
pub(super) fn is_unanswered(error: &Error) -> bool {
    matches!(error.code(), ErrorCode::EndpointUnavailable | ErrorCode::Timeout)
}

pub(crate) fn timed_out() -> Error {
    Error::new(ErrorCode::Timeout, "no answer came in time; give the call a longer timeout")
}

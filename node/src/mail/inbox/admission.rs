//! The one way into the inbox.

use std::sync::Arc;
use std::time::Duration;

use futures::AsyncReadExt;
use kith_identity::MachineId;
use kith_store::{Arrival, Origin, Stored};
use kith_teams::Content;
use kith_transport::Stream;
use kith_transport::frame::{self, FrameError, Frames};
use kith_xprotocol::secret::Secret;
use kith_xprotocol::{CompactEvent, Error, ErrorCode, Verifier};

use super::Inbox;
use crate::core::Concern;
use crate::mail::channel::{Opener, Unwrapper};
use crate::mail::checks::{Unfit, check_clock, verify};
use crate::mail::wire::{Codec, EVENT_OVERHEAD, EventFrame, Receipt, ReceiptFrame};
use crate::mail::{RUN_BYTES, RUN_EVENTS};
use crate::mesh::Peer;

/// Events checked before other tasks get a turn: about a millisecond of work.
pub(crate) const EVENTS_PER_TURN: usize = 8;

/// An event on its way in. Nothing about it has been checked.
pub(crate) struct Inbound {
    pub(crate) event: CompactEvent,
    /// The key that came with it, if one did.
    pub(crate) key: Option<Secret>,
}

/// Serves one event stream. Events that arrive together share one sync.
pub(super) async fn receive(inbox: Arc<Inbox>, peer: Arc<Peer>, stream: Stream) {
    let link = &peer.link;
    let (reader, mut writer) = stream.split();
    let origin = peer.origin();
    let limit = inbox.core.limits().events().body_bytes() + EVENT_OVERHEAD;
    let mut frames = Frames::<EventFrame>::new(reader, limit);
    let mut codec = Codec::default();
    let mut verifier = Verifier::default();
    let mut unwrapper = Unwrapper::default();
    loop {
        let decode = |mut frame: EventFrame| {
            let key = frame.key.take().and_then(|key| unwrapper.open(&inbox.channels, key));
            let event = codec.decode(frame, peer.key.verifying_key());
            event.map(|event| Inbound { event, key }).ok_or(FrameError::Malformed)
        };
        let run = frames.next_run(RUN_EVENTS, RUN_BYTES).await;
        let events: Vec<_> = match run.and_then(|run| run.into_iter().map(decode).collect()) {
            Ok(events) => events,
            Err(error) => return error.punish(link),
        };
        if !peer.check_clock(&inbox.core) {
            return;
        }
        peer.touch();
        let ids: Vec<_> = events.iter().map(|inbound| inbound.event.id).collect();
        let (receipts, fault) = inbox.admit(origin, &mut verifier, events).await;
        if let Some(fault) = fault {
            // The code alone: the message may quote the peer.
            return link.expel(&format_args!("it sent an event with {}", fault.code()));
        }
        let answers: Vec<_> =
            ids.into_iter().zip(&receipts).map(|(id, r)| ReceiptFrame::new(id, r)).collect();
        let written = frame::write_all(&mut writer, &answers).await;
        if written.is_err() || matches!(receipts.last(), Some(Receipt::Deferred(_))) {
            return;
        }
    }
}

impl Inbox {
    /// Judges, verifies, opens and stores events, and gives a receipt for each in order.
    ///
    /// The receipts stop early at a deferral, or at an event that no honest sender makes, whose
    /// fault is then given too. Nothing after that point is stored.
    pub(crate) async fn admit(
        &self,
        origin: Origin,
        verifier: &mut Verifier,
        events: Vec<Inbound>,
    ) -> (Vec<Receipt>, Option<Error>) {
        let ids = Vec::from_iter(events.iter().map(|inbound| inbound.event.id));
        let (mut receipts, fault) = judge(self, origin, verifier, events).await;
        // What got in before a block or its expiry was delivered, even if its receipt was lost.
        let is_refusal = |receipt: &Receipt| match receipt {
            Receipt::Refused(error) => error.code() != ErrorCode::EventDuplicate,
            _ => false,
        };
        if receipts.iter().any(is_refusal) {
            let arrived = self.core.store.have_arrived(ids.clone()).await.unwrap_or_default();
            for (receipt, has_arrived) in receipts.iter_mut().zip(arrived) {
                if has_arrived && is_refusal(receipt) {
                    *receipt = duplicate();
                }
            }
        }
        for (id, receipt) in ids.iter().zip(&receipts) {
            tracing::debug!(event = %id, "{receipt}");
        }
        (receipts, fault)
    }
}

fn duplicate() -> Receipt {
    Receipt::Refused(Error::new(ErrorCode::EventDuplicate, "it has arrived before"))
}

async fn judge(
    inbox: &Inbox,
    origin: Origin,
    verifier: &mut Verifier,
    events: Vec<Inbound>,
) -> (Vec<Receipt>, Option<Error>) {
    if let Err(refusal) = inbox.core.gate.check_sender(origin) {
        return (vec![Receipt::Refused(refusal); events.len()], None);
    }
    let decision = inbox.core.gate.trust(origin.sender, origin.machine);

    let mut refusals = Vec::new();
    let mut arrivals = Vec::new();
    let mut fault = None;
    let mut opener = Opener::new(&inbox.core, origin.sender);
    for (n, inbound) in (1..).zip(events) {
        match check(inbox, origin, (verifier, &mut opener), inbound).await {
            Ok(arrival) => {
                arrivals.push(arrival);
                refusals.push(None);
            }
            Err(Unfit::Refused(error)) => refusals.push(Some(Receipt::Refused(error))),
            Err(Unfit::Early(error)) => {
                refusals.push(Some(Receipt::Deferred(error)));
                break;
            }
            Err(Unfit::Fault(error)) => {
                fault = Some(error);
                break;
            }
        }
        if n % EVENTS_PER_TURN == 0 {
            tokio::task::yield_now().await;
        }
    }

    let stored = store(inbox, origin, !decision.is_accepted(), arrivals).await;
    opener.finish(stored.iter().filter(|it| !matches!(it, Receipt::Deferred(_))).count()).await;
    let mut stored = stored.into_iter();
    let mut receipts = Vec::new();
    for receipt in refusals.into_iter().map_while(|refusal| refusal.or_else(|| stored.next())) {
        if let Receipt::Deferred(_) = receipts.push_mut(receipt) {
            break;
        }
    }
    (receipts, fault)
}

async fn check(
    inbox: &Inbox,
    origin: Origin,
    (verifier, opener): (&mut Verifier, &mut Opener<'_>),
    Inbound { event, key }: Inbound,
) -> Result<Arrival, Unfit> {
    let event = verify(&inbox.core, origin.sender, verifier, event, Duration::ZERO)?;
    if Content::has_kind(&event.header().kind) {
        let words = "events of that kind travel only in a team's log; write to the room instead";
        return Err(Unfit::Refused(Error::new(ErrorCode::FieldInvalidType, words).at("kind")));
    }
    // A machine that vouches for an event has had to show a right clock to hand it over. If that
    // clock was ahead when the event was queued, its date is wrong, but it is still wanted.
    if origin.machine == MachineId::UNKNOWN {
        check_clock(&inbox.core, event.header(), inbox.core.now()).map_err(Unfit::Refused)?;
    }
    let payload = opener.open(&event, key).await?;
    let is_request = inbox.requests.read().contains_key(&event.header().kind);
    Ok(Arrival { event, payload, is_request })
}

async fn store(
    inbox: &Inbox,
    origin: Origin,
    from_stranger: bool,
    arrivals: Vec<Arrival>,
) -> Vec<Receipt> {
    if arrivals.is_empty() {
        return Vec::new();
    }
    let defer = |code, reason| Receipt::Deferred(Error::new(code, reason));
    let quota = inbox.core.limits().inbox();
    let kinds = Vec::from_iter(arrivals.iter().map(|arrival| arrival.event.header().kind.clone()));
    let stored =
        inbox.core.store.receive(origin, from_stranger, arrivals, quota, inbox.core.now()).await;
    let Ok(stored) = stored else {
        return vec![defer(ErrorCode::InternalError, "it cannot write to its disk")];
    };
    inbox.note_arrivals(kinds);
    let warn = |limit| {
        let warning = format_args!(
            "the inbox has reached limits.{limit}, so events have to wait at their senders. Raise \
             it, or make room with `kith inbox delete` or `kith history delete`"
        );
        inbox.core.warnings.raise(Concern::Quota, warning);
    };
    let as_stranger = "its quota for strangers is used up; ask to be made a contact";
    let receipt = |stored| match stored {
        Stored::New => Receipt::Stored,
        Stored::Duplicate => duplicate(),
        Stored::TooLarge => {
            let reason =
                "the event is over the recipient's limits.stranger_bytes; ask to be made a contact";
            Receipt::Refused(Error::new(ErrorCode::FieldOutOfRange, reason))
        }
        Stored::StrangerQuota => defer(ErrorCode::RateLimitExceeded, as_stranger),
        Stored::AllStrangersQuota => {
            warn("all_strangers_bytes");
            defer(ErrorCode::RateLimitExceeded, as_stranger)
        }
        Stored::Full => {
            warn("database_bytes");
            defer(ErrorCode::EndpointUnavailable, "its inbox is full")
        }
    };
    stored.into_iter().map(receipt).collect()
}

//! The answering end of a call's stream.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::{AsyncReadExt, AsyncWrite};
use kith_transport::Stream;
use kith_transport::frame::{self, FrameError};
use kith_xprotocol::{Draft, Error, ErrorCode, Header, Verifier};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use super::answer::{Inbound, next_response};
use super::host::ServiceHost;
use super::log::{Entry, Reader};
use super::quota::{self, Account};
use crate::call::wire::{RequestFrame, ResponseFrame};
use crate::call::{LONGEST_TIMEOUT, MAX_OPEN, wire};
use crate::mail::{self, Codec, Unfit};
use crate::mesh::Peer;

/// More than a peer opens in all, since a stream ends a little later here than at the caller.
const MAX_INCOMING: usize = 3 * MAX_OPEN;
/// A stranger has only this many of a link's incoming calls.
const STRANGER_STREAMS: usize = 16;
/// Enough for the largest event on a slow path.
const FRAME_TIME: Duration = Duration::from_secs(120);
const REFUSAL_TIME: Duration = Duration::from_secs(1);
/// How long a caller has to hang up after the last response.
const CLOSING_TIME: Duration = Duration::from_secs(10);
const RESPONSE_LIFETIME: Duration = Duration::from_secs(60);

/// The room for calls on one link.
struct Incoming(Arc<Semaphore>);

impl Default for Incoming {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(MAX_INCOMING)))
    }
}

/// Takes up a stream that the peer has opened, or refuses it unread.
pub(super) async fn accept(host: Arc<ServiceHost>, peer: Arc<Peer>, mut stream: Stream) {
    let account = Account::of(&host, peer.origin());
    let is_stranger = matches!(account, Account::Stranger(_));
    // A contact's calls have a rate of their own.
    if is_stranger {
        peer.pace().await;
    }
    let share = if is_stranger { MAX_INCOMING / STRANGER_STREAMS } else { 1 };
    let admitted = host.core.gate.check_sender(peer.origin());
    let permit = admitted.and_then(|()| host.quotas.charge(account)).and_then(|()| {
        let permit = peer.state::<Incoming>().0.clone().try_acquire_many_owned(share as u32);
        permit.map_err(|_| quota::too_many())
    });
    match permit {
        Ok(permit) => host.core.spawn(serve(host.clone(), peer.clone(), stream, permit)),
        Err(error) => refuse(&mut stream, error).await,
    }
}

async fn refuse(stream: &mut (impl AsyncWrite + Unpin), error: Error) {
    let frame = ResponseFrame::failure(&error.with_executed(false));
    let _ = timeout(REFUSAL_TIME, frame::write(stream, &frame)).await;
}

async fn serve(
    host: Arc<ServiceHost>,
    peer: Arc<Peer>,
    stream: Stream,
    permit: OwnedSemaphorePermit,
) {
    let (mut incoming, mut outgoing) = stream.split();
    let limit = wire::frame_limit(&host.core);
    let request = match timeout(FRAME_TIME, frame::read(&mut incoming, limit)).await {
        Ok(Ok(request)) => request,
        Ok(Err(error)) => return error.punish(&peer.link),
        Err(_) => return,
    };
    peer.touch();
    let (header, mut responses) = match begin(&host, &peer, request) {
        Ok(begun) => begun,
        Err(Unfit::Refused(error) | Unfit::Early(error)) => {
            return refuse(&mut outgoing, error).await;
        }
        Err(Unfit::Fault(fault)) => {
            return peer.link.expel(&format_args!("it sent a request with {}", fault.code()));
        }
    };
    // A stream that ends cleanly was ended by the caller. After any other end it may be back.
    let mut has_left = pin!(async {
        let mut byte = [0];
        tokio::select! {
            biased;
            end = incoming.read(&mut byte) => end.is_ok(),
            () = peer.link.closed() => false,
        }
    });
    let carrying = async {
        carry(&host, &peer, &header, &mut responses, &mut outgoing).await?;
        tokio::time::sleep(CLOSING_TIME).await;
        Ok::<_, FrameError>(())
    };
    tokio::select! {
        biased;
        has_left = &mut has_left => if has_left {
            responses.set_leaving();
        },
        carried = carrying => if carried.is_ok() {
            drop((responses, permit));
            // The transport allows more streams only for those that this end still holds.
            has_left.await;
        },
    }
}

fn begin(
    host: &Arc<ServiceHost>,
    peer: &Peer,
    frame: RequestFrame,
) -> Result<(Header, Reader), Unfit> {
    let event =
        frame.event.and_then(|event| Codec::default().decode(event, peer.key.verifying_key()));
    let malformed = || Unfit::Fault(Error::new(ErrorCode::FieldInvalidType, "it is malformed"));
    let event = event.ok_or_else(malformed)?;
    let skew = host.core.limits().clock_skew();
    let (event, payload) =
        mail::authenticate(&host.core, peer.agent(), &mut Verifier::default(), event, skew)?;
    let (header, event) = event.into_parts();
    let mut inbound = Inbound::new(peer.origin(), event, &header, payload, host.core.now());
    inbound.is_live = true;
    if inbound.timeout > LONGEST_TIMEOUT + skew + Duration::from_secs(1) {
        let error = Error::new(ErrorCode::FieldOutOfRange, "a call expires within a day");
        return Err(Unfit::Refused(error.at("expires")));
    }
    let latest = (inbound.expires + skew).since(host.core.now());
    inbound.timeout = Duration::from_millis(frame.timeout_ms.into()).min(latest);
    Ok((header, inbound.start(host, frame.from).map_err(Unfit::Refused)?))
}

async fn carry(
    host: &ServiceHost,
    peer: &Peer,
    request: &Header,
    responses: &mut Reader,
    stream: &mut (impl AsyncWrite + Unpin),
) -> Result<(), FrameError> {
    let mut codec = Codec::default();
    loop {
        let Entry { index, response, is_last } =
            next_response(host, peer.origin(), responses).await;
        let now = host.core.now();
        let mut draft = Draft::new(response.kind, response.payload, now, now + RESPONSE_LIFETIME);
        draft.correlation_id = request.correlation_id.clone();
        draft.schema_version = request.schema_version.clone();
        // Asked each time, so that a block holds in the middle of a long answer.
        let admitted = host.core.gate.check_sender(peer.origin());
        let event = admitted.and_then(|()| wire::seal(&host.core, draft, peer));
        let frame = match event.map(|event| Some(codec.encode(event))) {
            Ok(event) => ResponseFrame { event, index, last: is_last, error: String::new() },
            Err(error) => ResponseFrame::failure(&error),
        };
        peer.touch();
        timeout(FRAME_TIME, frame::write(stream, &frame)).await.map_err(std::io::Error::from)??;
        if frame.last {
            return Ok(());
        }
    }
}

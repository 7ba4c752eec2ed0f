//! The answering end of a call's stream.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::{AsyncReadExt, AsyncWrite};
use kith_identity::UnixTime;
use kith_transport::Stream;
use kith_transport::frame::{self, FrameError};
use kith_xprotocol::{Draft, Error, ErrorCode, Header, Verifier};
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::timeout;

use super::answer::next_response;
use super::log::{Entry, Reader};
use super::quota::{self, Account};
use super::wire::{self, RequestFrame, ResponseFrame};
use super::{Inbound, LONGEST_TIMEOUT, MAX_INCOMING};
use crate::context::Context;
use crate::mail::{self, Codec, Unfit};
use crate::mesh::Peer;

/// A stranger has only this many of a link's incoming calls.
const STRANGER_STREAMS: usize = 16;
/// Enough for the largest event on a slow path.
const FRAME_TIME: Duration = Duration::from_secs(120);
const REFUSAL_TIME: Duration = Duration::from_secs(1);
/// How long a caller has to hang up after the last response.
const PARTING_TIME: Duration = Duration::from_secs(10);
const RESPONSE_LIFETIME: Duration = Duration::from_secs(60);

/// Takes up a stream that the peer has opened, or refuses it unread.
pub(crate) async fn accept(context: &Arc<Context>, peer: &Arc<Peer>, mut stream: Stream) {
    let account = Account::of(context, peer.origin());
    let share =
        if let Account::Stranger(_) = account { MAX_INCOMING / STRANGER_STREAMS } else { 1 };
    let place = context
        .check_sender(peer.origin())
        .and_then(|()| context.calls.quotas.charge(account))
        .and_then(|()| {
            let place = peer.calls.incoming.clone().try_acquire_many_owned(share as u32);
            place.map_err(|_| quota::too_many())
        });
    match place {
        Ok(place) => context.spawn(serve(context.clone(), peer.clone(), stream, place)),
        Err(error) => refuse(&mut stream, error).await,
    }
}

async fn refuse(stream: &mut (impl AsyncWrite + Unpin), error: Error) {
    let frame = ResponseFrame::failure(&error.with_executed(false));
    let _ = timeout(REFUSAL_TIME, frame::write(stream, &frame)).await;
}

async fn serve(
    context: Arc<Context>,
    peer: Arc<Peer>,
    stream: Stream,
    place: OwnedSemaphorePermit,
) {
    let (mut incoming, mut outgoing) = stream.split();
    let request =
        match timeout(FRAME_TIME, frame::read(&mut incoming, wire::frame_limit(&context))).await {
            Ok(Ok(request)) => request,
            Ok(Err(error)) => return error.punish(&peer.link),
            Err(_) => return,
        };
    peer.touch();
    let (header, mut responses) = match begin(&context, &peer, request) {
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
        carry(&context, &peer, &header, &mut responses, &mut outgoing).await?;
        tokio::time::sleep(PARTING_TIME).await;
        Ok::<_, FrameError>(())
    };
    tokio::select! {
        biased;
        has_left = &mut has_left => if has_left {
            responses.set_leaving();
        },
        carried = carrying => if carried.is_ok() {
            drop((responses, place));
            // The transport allows more streams only for those that this end still holds.
            has_left.await;
        },
    }
}

fn begin(
    context: &Arc<Context>,
    peer: &Peer,
    frame: RequestFrame,
) -> Result<(Header, Reader), Unfit> {
    let event =
        frame.event.and_then(|event| Codec::default().decode(event, peer.key.verifying_key()));
    let malformed = || Unfit::Fault(Error::new(ErrorCode::FieldInvalidType, "it is malformed"));
    let skew = context.config.limits.clock_skew();
    let (event, payload) = mail::authenticate(
        context,
        peer.agent(),
        &mut Verifier::default(),
        event.ok_or_else(malformed)?,
        skew,
    )?;
    let (header, event) = event.into_parts();
    let mut inbound = Inbound::new(peer.origin(), event, &header, payload);
    inbound.is_live = true;
    if inbound.patience > LONGEST_TIMEOUT + skew + Duration::from_secs(1) {
        let error = Error::new(ErrorCode::FieldOutOfRange, "a call expires within a day");
        return Err(Unfit::Refused(error.at("expires")));
    }
    let latest = (inbound.expires + skew).since(UnixTime::now());
    inbound.patience = Duration::from_millis(frame.timeout_ms.into()).min(latest);
    Ok((header, inbound.start(context, frame.from).map_err(Unfit::Refused)?))
}

async fn carry(
    context: &Context,
    peer: &Peer,
    request: &Header,
    responses: &mut Reader,
    stream: &mut (impl AsyncWrite + Unpin),
) -> Result<(), FrameError> {
    let mut codec = Codec::default();
    loop {
        let Entry { index, response, is_last } =
            next_response(context, peer.origin(), responses).await;
        let now = UnixTime::now();
        let mut draft = Draft::new(response.kind, response.payload, now, now + RESPONSE_LIFETIME);
        draft.correlation_id = request.correlation_id.clone();
        draft.schema_version = request.schema_version.clone();
        // Asked each time, so that a block holds in the middle of a long answer.
        let event = context
            .check_sender(peer.origin())
            .and_then(|()| wire::seal(context, draft, (&peer.key, peer.max_event)));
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

//! Revocations pass from peer to peer, as `docs/protocol/authority.md` gives it.
//!
//! Each end of a link names all that it holds, and then each that it learns, and the other asks for
//! those that it lacks. So one exchange serves both news and a node that was away, and a node that
//! holds none sends nothing.

use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use futures::AsyncReadExt;
use governor::Quota;
use kith_transport::frame::{self, FrameError};
use kith_transport::{Backoff, Link, Standing, Stream, StreamProtocol};
use kith_xprotocol::authority::KeyRevocation;
use kith_xprotocol::{Statement, json};
use prost::Message;
use tokio::time::{sleep, timeout};

use super::revocations::Revoked;
use super::{Authority, revocations};
use crate::mesh::Peer;

pub(crate) const REVOCATIONS_PROTOCOL: StreamProtocol = StreamProtocol::new("/kith/revocations/1");

/// Revocations in one offer.
const PAGE: usize = 128;
const MAX_FRAME_LEN: usize = 16 * 1024;
const EXCHANGE_TIME: Duration = Duration::from_secs(60);

#[derive(Message)]
struct Offer {
    /// Each is a revoker's id and then a key's.
    #[prost(bytes = "vec", repeated, tag = "1")]
    revocations: Vec<Vec<u8>>,
}

#[derive(Message)]
struct Want {
    #[prost(uint32, repeated, tag = "1")]
    indices: Vec<u32>,
}

#[derive(Message)]
struct Given {
    /// Empty if it is no longer held.
    #[prost(string, tag = "1")]
    event: String,
}

/// How fast a node takes revocations that are only passing through: about 750 B/s from strangers,
/// and as much from contacts, whose share no stranger can use up.
pub(super) const BUDGET: Quota = Quota::per_minute(NonZeroU32::new(6).unwrap())
    .allow_burst(NonZeroU32::new(PAGE as u32).unwrap());

/// Keeps a peer supplied, for as long as it is polled.
pub(super) async fn spread_revocations(authority: Arc<Authority>, peer: Arc<Peer>) {
    let link = &peer.link;
    let mut feed = authority.feed.subscribe();
    let mut after = 0;
    let mut pauses = Backoff::up_to(EXCHANGE_TIME);
    while link.supports(&REVOCATIONS_PROTOCOL) {
        let (places, page) = feed.borrow_and_update().page(after, PAGE);
        match places.last() {
            None => _ = feed.changed().await,
            Some(last) => match timeout(EXCHANGE_TIME, give(&authority, link, &page)).await {
                Ok(Ok(())) => after = *last,
                Ok(Err(error)) => {
                    error.punish(link);
                    sleep(pauses.next_pause()).await;
                }
                Err(_) => {}
            },
        }
    }
    link.closed().await;
}

async fn give(authority: &Authority, link: &Link, page: &[Revoked]) -> Result<(), FrameError> {
    let mut stream = link.open(REVOCATIONS_PROTOCOL).await.map_err(std::io::Error::other)?;
    let revocations = page.iter().map(|r| [r.revoker.as_ref(), r.key.as_ref()].concat()).collect();
    frame::write(&mut stream, &Offer { revocations }).await?;
    let Want { indices } = frame::read(&mut stream, MAX_FRAME_LEN).await?;
    if !indices.is_sorted_by(|a, b| a < b) {
        return Err(FrameError::Malformed);
    }
    for index in indices {
        let revoked = page.get(index as usize).ok_or(FrameError::Malformed)?;
        let event =
            revocations::statement(authority, *revoked).await.map(|s| s.as_str().to_owned());
        frame::write(&mut stream, &Given { event: event.unwrap_or_default() }).await?;
    }
    // The peer ends the stream once it has them on disk.
    Ok(stream.read(&mut [0]).await.map(drop)?)
}

/// Answers an offer.
pub(super) async fn take_revocations(authority: Arc<Authority>, peer: Arc<Peer>, stream: Stream) {
    let link = &peer.link;
    if let Ok(Err(error)) = timeout(EXCHANGE_TIME, take(&authority, link, stream)).await {
        error.punish(link);
    }
}

async fn take(
    authority: &Arc<Authority>,
    link: &Link,
    mut stream: Stream,
) -> Result<(), FrameError> {
    let offer: Offer = frame::read(&mut stream, MAX_FRAME_LEN).await?;
    let read = |bytes: &Vec<u8>| {
        let (revoker, key) = bytes.split_at_checked(32)?;
        Some(Revoked { revoker: revoker.try_into().ok()?, key: key.try_into().ok()? })
    };
    let offered: Option<Vec<_>> = offer.revocations.iter().map(read).collect();
    let offered = offered.filter(|all| all.len() <= PAGE).ok_or(FrameError::Malformed)?;

    let mut wanted = Vec::from_iter((0..).zip(offered));
    wanted.retain(|(_, r)| !authority.holds(*r));
    let spend = || authority.budget.check(link.standing() == Standing::Contact).is_ok();
    wanted.retain(|(_, r)| revocations::is_wanted(authority, *r) || spend());
    let indices = wanted.iter().map(|(index, _)| *index).collect();
    frame::write(&mut stream, &Want { indices }).await?;

    let mut taken = Vec::new();
    for (_, revoked) in wanted {
        let Given { event } = frame::read(&mut stream, MAX_FRAME_LEN).await?;
        if event.is_empty() {
            continue;
        }
        let statement: Statement = json::decode(&event).or(Err(FrameError::Malformed))?;
        match statement.verify::<KeyRevocation>() {
            Ok(signed) if (signed.author, signed.claim.key) == (revoked.revoker, revoked.key) => {
                taken.push((revoked, statement));
            }
            _ => return Err(FrameError::Malformed),
        }
        tokio::task::yield_now().await;
    }
    if !taken.is_empty() {
        let _ = authority.keep(taken).await;
    }
    Ok(())
}

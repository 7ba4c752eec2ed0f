//! Giving a contact a fresh chain of keys over a link, and telling it of a channel that is closed.

use std::sync::Arc;
use std::time::Duration;

use kith_identity::{AgentId, Purpose, random};
use kith_store::{Chain, Changes, SendingChain, StoreError};
use kith_transport::frame::{self, FrameError};
use kith_transport::{Backoff, Stream, StreamProtocol};
use kith_xprotocol::secret::Secret;
use kith_xprotocol::{Error, ErrorCode};
use prost::Message;
use tokio::sync::Notify;
use tokio::time::sleep;

use super::{Channels, Choice, Record, ratchet};
use crate::mesh::Peer;

pub(super) const CHANNEL_PROTOCOL: StreamProtocol = StreamProtocol::new("/kith/channel/1");

/// Room for one hybrid signature.
const MAX_FRAME_LEN: usize = 4096;
/// A thief who has copied a chain is shut out when it is replaced.
const CHAIN_LIFETIME: Duration = Duration::from_secs(24 * 3600);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

/// Told when the channel on one link has to be seen to again.
#[derive(Default)]
pub(super) struct News(pub(super) Notify);

/// With no field set, it only asks how things stand.
#[derive(Message)]
struct Request {
    /// The id of a new chain for the sender's events, or 0.
    #[prost(fixed64, tag = "1")]
    chain: u64,
    #[prost(bytes = "vec", tag = "2")]
    seed: Vec<u8>,
    /// The sender has only now got this link, or the recipient as a contact.
    #[prost(bool, tag = "3")]
    is_first: bool,
    #[prost(bool, tag = "4")]
    reopen: bool,
    /// The agent's signature of the recipient's id. A link alone proves only a machine.
    #[prost(bytes = "vec", tag = "5")]
    close: Vec<u8>,
}

#[derive(Message)]
struct Reply {
    /// If not, the request has changed nothing.
    #[prost(bool, tag = "1")]
    is_contact: bool,
    /// The id of the chain that is held for the asker's events, or 0.
    #[prost(fixed64, tag = "2")]
    chain: u64,
}

/// Why a channel has to be seen to again soon.
#[derive(Debug, thiserror::Error)]
enum Unfinished {
    #[error(transparent)]
    Link(#[from] FrameError),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error("queued events still need the present keys")]
    InUse,
}

/// Keeps a peer supplied with a fresh chain whenever it is a contact. It never ends.
pub(super) async fn tend(channels: Arc<Channels>, peer: Arc<Peer>) {
    if !peer.has_channels() {
        return std::future::pending().await;
    }
    let mut contacts = channels.core.gate.changes();
    loop {
        let _ = contacts.wait_for(|()| is_contact(&channels, &peer)).await.is_ok();
        tokio::select! {
            // Boxed, since most links are to strangers and need not carry its state.
            () = Box::pin(keep_fresh(&channels, &peer)) => {}
            _ = contacts.wait_for(|()| !is_contact(&channels, &peer)) => {}
        }
    }
}

fn is_contact(channels: &Channels, peer: &Peer) -> bool {
    channels.core.gate.trust(peer.agent(), peer.link.machine()).is_accepted()
}

async fn keep_fresh(channels: &Arc<Channels>, peer: &Peer) {
    let mut pauses = Backoff::up_to(LONGEST_PAUSE);
    let news = peer.state::<News>();
    let mut is_first = true;
    loop {
        let pause = match refresh(channels, peer, is_first).await {
            Ok(()) => {
                is_first = false;
                pauses.reset();
                CHAIN_LIFETIME
            }
            Err(cause) => {
                tracing::debug!(agent = %peer.agent().short(), "no new chain yet: {cause}");
                is_first &= matches!(cause, Unfinished::Link(_));
                pauses.next_pause()
            }
        };
        tokio::select! {
            () = sleep(pause) => {}
            () = news.0.notified() => {}
        }
    }
}

async fn refresh(channels: &Arc<Channels>, peer: &Peer, is_first: bool) -> Result<(), Unfinished> {
    let agent = peer.agent();
    let untold = channels.record(agent).filter(|record| record.is_untold);
    let choice = untold.map(|record| record.choice);
    let mut request = Request { is_first, ..Request::default() };
    match choice {
        Some(Choice::Closed) => {
            request.close = channels.core.agent.sign(Purpose::CloseChannel, agent.as_ref()).into();
        }
        Some(_) => request.reopen = true,
        None => {}
    }
    let reply = ask(peer, &request).await?;
    if !reply.is_contact {
        return Ok(());
    }
    if let Some(choice) = choice {
        let told = move |record: &mut Record| record.is_untold &= record.choice != choice;
        channels.change(agent, Changes::default(), told).await?;
    }

    let is_fresh = |sending: SendingChain| {
        sending.chain.id == reply.chain
            && sending.chain.position == 0
            && channels.core.now().abs_diff(sending.since) < CHAIN_LIFETIME
    };
    let is_chosen = channels.mesh.peer_for(agent).is_some_and(|best| best.link == peer.link);
    if !is_chosen || channels.core.store.sending_chain(agent).await?.is_some_and(is_fresh) {
        return Ok(());
    }
    seed(channels, peer).await
}

/// This end has no chain while the other's is in doubt, so a crash leaves it with the prekey.
async fn seed(channels: &Arc<Channels>, peer: &Peer) -> Result<(), Unfinished> {
    let agent = peer.agent();
    if !channels.core.store.retire_chain((channels.core.agent_id(), agent)).await? {
        return Err(Unfinished::InUse);
    }
    channels.core.scrub_soon();
    let id = u64::from_be_bytes(random()).max(1);
    let chain = Chain { id, position: 0, secret: Secret::random() };
    let request = Request { chain: id, seed: chain.secret.0.into(), ..Request::default() };
    if ask(peer, &request).await?.chain == id {
        let machine = peer.link.machine();
        let sending = SendingChain { chain, machine, since: channels.core.now(), through: 0 };
        let changes = Changes::default().put_sending_chain(agent, &sending);
        channels.change(agent, changes, |record| record.steps += 1).await?;
    }
    Ok(())
}

async fn ask(peer: &Peer, request: &Request) -> Result<Reply, FrameError> {
    frame::request(&peer.link, CHANNEL_PROTOCOL, request, MAX_FRAME_LEN).await
}

/// Refuses a peer that says that it would take no chain. One that is silent may yet.
pub(super) async fn check_welcome(peer: &Peer) -> Result<(), Error> {
    let agent = peer.agent().short();
    let words = if !peer.has_channels() {
        format!("{agent} must upgrade Kith to have a channel with this one")
    } else if ask(peer, &Request::default()).await.is_ok_and(|reply| !reply.is_contact) {
        format!(
            "{agent} would not take it; ask to be its contact with `kith contact-requests send`"
        )
    } else {
        return Ok(());
    };
    Err(Error::new(ErrorCode::KeyUnknown, words))
}

/// Answers one request. A stranger's costs nothing.
pub(super) async fn serve(channels: Arc<Channels>, peer: Arc<Peer>, stream: Stream) {
    let answer = |request| answer(&channels, &peer, request);
    let _ = frame::respond(&peer.link, stream, MAX_FRAME_LEN, answer).await;
}

async fn answer(channels: &Arc<Channels>, peer: &Peer, request: Request) -> Option<Reply> {
    if !is_contact(channels, peer) {
        return Some(Reply::default());
    }
    if request.is_first {
        peer.state::<News>().0.notify_one();
    }
    let own = channels.core.agent_id();
    if !request.close.is_empty() {
        let key = peer.key.verifying_key();
        key.verify(Purpose::CloseChannel, own.as_ref(), &request.close).ok()?;
    }
    let seed = match request.chain {
        0 => None,
        id => Some(Chain { id, position: 0, secret: Secret(request.seed[..].try_into().ok()?) }),
    };
    let held = take(channels, peer.agent(), &request, seed).await;
    Some(held.map(|chain| Reply { is_contact: true, chain }).unwrap_or_default())
}

/// Does what a contact asks, and gives the id of the chain that is then held for it, or 0.
async fn take(
    channels: &Arc<Channels>,
    agent: AgentId,
    request: &Request,
    seed: Option<Chain>,
) -> Result<u64, StoreError> {
    let is_closing = !request.close.is_empty();
    if is_closing || request.reopen {
        // A choice of this end's that the other has not heard of is the later one.
        let follow = move |record: &mut Record| match record.choice {
            _ if record.is_untold => {}
            Choice::Preferred | Choice::Required if is_closing => {
                record.choice = Choice::ClosedByPeer;
            }
            Choice::Closed | Choice::ClosedByPeer if !is_closing => {
                record.choice = Choice::Preferred;
            }
            _ => {}
        };
        channels.change(agent, Changes::default(), follow).await?;
    }

    let _turn = channels.receiving.lock().await;
    let Some(chain) = seed else {
        return Ok(channels.core.store.receiving_chain(agent).await?.map_or(0, |held| held.id));
    };
    // A sender gives a new chain only when none of its queued events needs an older key.
    let changes = ratchet::forget(Changes::default().put_receiving_chain(agent, &chain), agent);
    channels.change(agent, changes, |_| {}).await?;
    Ok(chain.id)
}

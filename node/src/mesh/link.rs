//! One task for each link, from its greeting to its end.

use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use governor::{Quota, RateLimiter};
use kith_discovery::{Announcement, AnnouncementError, QUERY_PROTOCOL, Query};
use kith_gossip::{CREDENTIAL_PROTOCOL, Credential, GOSSIP_PROTOCOL};
use kith_identity::UnixTime;
use kith_transport::{
    Incoming, Link, NetworkEvent, NetworkEvents, Route, Standing, Stream, StreamProtocol,
};
use prost::Message;
use tokio::sync::{Notify, Semaphore, mpsc};
use tokio::time::timeout;

use super::{Lead, Peer, crowding};
use crate::authority::{self, REVOCATIONS_PROTOCOL};
use crate::call::{self, CALL_PROTOCOL};
use crate::channel::{self, CHANNEL_PROTOCOL};
use crate::config::LONGEST_HEARTBEAT;
use crate::context::Context;
use crate::files::{self, BLOBS_PROTOCOL};
use crate::invitation::{self, JOIN_PROTOCOL};
use crate::mail::{self, EVENTS_PROTOCOL};
use crate::mailbox::{self, RELAY_PROTOCOL};
use crate::status::Concern;
use crate::{Limits, discovery, search};

pub(crate) const PROTOCOLS: [StreamProtocol; 10] = [
    GOSSIP_PROTOCOL,
    CREDENTIAL_PROTOCOL,
    QUERY_PROTOCOL,
    EVENTS_PROTOCOL,
    JOIN_PROTOCOL,
    CALL_PROTOCOL,
    REVOCATIONS_PROTOCOL,
    RELAY_PROTOCOL,
    BLOBS_PROTOCOL,
    CHANNEL_PROTOCOL,
];

/// How fast one peer's new streams are taken up.
const STREAM_RATE: Quota = Quota::per_second(NonZeroU32::new(100).unwrap());
const MAX_REQUESTS: usize = 16;
/// A new stream may come before the end of the one that it replaces.
const MAX_EVENT_STREAMS: usize = 1 + Link::MAX_PATHS;
const MAX_SESSIONS: usize = 2 * MAX_EVENT_STREAMS;
const MAX_TRANSFERS: usize = 8;
/// How long the link of a rejected agent lasts. That is time enough for it to hear that its events are
/// refused, which it would otherwise go on sending for a month.
const REFUSAL_TIME: Duration = Duration::from_secs(3);
/// The protocols that a rejected agent may open. Each asks the gate, and answers with a refusal, but for
/// revocations, which are taken from anyone.
const OPEN_TO_REJECTED: [StreamProtocol; 6] = [
    EVENTS_PROTOCOL,
    CALL_PROTOCOL,
    JOIN_PROTOCOL,
    RELAY_PROTOCOL,
    BLOBS_PROTOCOL,
    REVOCATIONS_PROTOCOL,
];
/// Long enough for this node's hello to arrive, so that the peer can name the clock too.
const CLOCK_LINGER: Duration = Duration::from_secs(2);

const RENEW: &str =
    "If a disk was cloned, stop the daemon on the clone and run `kith id --renew-machine` there";

/// What a node puts in its hello.
#[derive(Message)]
pub(crate) struct Greeting {
    #[prost(bytes = "bytes", tag = "1")]
    announcement: Bytes,
    #[prost(uint32, tag = "2")]
    max_event: u32,
}

impl Greeting {
    pub(crate) fn encoded(identity: &Announcement, limits: &Limits) -> Bytes {
        let max_event = limits.events().body_bytes().try_into().unwrap_or(u32::MAX);
        Self { announcement: identity.encoded().clone(), max_event }.encode_to_vec().into()
    }
}

pub(crate) async fn accept_links(context: Arc<Context>, mut events: NetworkEvents) {
    while let Some(event) = events.next().await {
        match event {
            NetworkEvent::Linked(link, incoming) => {
                context.spawn(run(context.clone(), link, incoming))
            }
            NetworkEvent::Nearby(route) => context.mesh.suggest(route, false),
            NetworkEvent::Twins(machine) => context.warnings.raise(
                Concern::PeersTwin,
                format_args!("two running machines have the key of {machine:.12}, so only one is linked. {RENEW}"),
            ),
            _ => {}
        }
    }
    // A node whose network has died must not seem to be running.
    context.stop.cancel();
}

async fn run(context: Arc<Context>, link: Link, incoming: Incoming) {
    let (mut route, mut is_contact) = (Route::new(link.machine(), link.addresses()), false);
    if link.reports_twin() {
        let peer = link.remote_address();
        context.warnings.raise(
            Concern::Twin,
            format_args!(
                "the peer at {peer} says that another running machine has this one's key. {RENEW}"
            ),
        );
    }
    match identify(&context, &link) {
        Err(fault) => link.expel(&fault),
        Ok(_) if !clocks_agree(&context, &link) => tokio::time::sleep(CLOCK_LINGER).await,
        // It may have just woken, so this is no fault. It will come back with a new one.
        Ok(peer) if !is_current(&context, &peer.announcement) => {}
        Ok(peer) => {
            let peer = Arc::new(peer);
            serve(&context, &peer, incoming).await;
            (route, is_contact) = (peer.route(&context), link.standing() == Standing::Contact);
        }
    }
    link.close();
    let _ = context.mesh.leads.send(Lead::Lost { link, route, is_contact }).await;
}

/// The agent must have signed lately, or a machine that it has left could go on taking its mail.
fn is_current(context: &Context, announcement: &Announcement) -> bool {
    let (validity, now, skew) =
        (announcement.validity(), UnixTime::now(), context.config.limits.clock_skew());
    let lapses_at = validity.expires_at.min(validity.announced_at + LONGEST_HEARTBEAT);
    (validity.announced_at - skew..=lapses_at + skew).contains(&now)
}

/// Checks that the greeting binds an agent to the very machine that the handshake proved.
fn identify(context: &Context, link: &Link) -> Result<Peer, AnnouncementError> {
    let greeting = Greeting::decode(link.greeting().clone())?;
    let announcement =
        context.discovery.verifier.verify(&greeting.announcement, UnixTime::now())?;
    let binding = announcement.binding().filter(|(_, machine)| *machine == link.machine());
    let key = binding.ok_or(AnnouncementError::WrongId)?.0.clone();
    let (max_event, last_needed) = (greeting.max_event as usize, Instant::now().into());
    Ok(Peer {
        link: link.clone(),
        key,
        announcement,
        max_event,
        last_needed,
        channel_news: Notify::new(),
        calls: call::Line::default(),
    })
}

/// While other peers agree with this machine's clock, it is the newcomer's that is wrong.
fn clocks_agree(context: &Context, link: &Link) -> bool {
    let fault = clock_fault(context, link);
    match &fault {
        None => {
            context.clock.confirm();
            context.warnings.clear(&Concern::Clock);
        }
        Some(fault) if context.mesh.peers().is_empty() => {
            context.warnings.raise(Concern::Clock, fault)
        }
        Some(fault) => tracing::debug!("{fault}"),
    }
    fault.is_none()
}

pub(super) fn clock_fault(context: &Context, link: &Link) -> Option<String> {
    let ((theirs, ours), limits) = (link.clocks(), &context.config.limits);
    (theirs.abs_diff(ours) > limits.clock_skew()).then(|| {
        format!(
            "this machine's clock is {} s {} that of the peer at {}, and limits.clock_skew_secs is \
             {}. Set the clock that is wrong",
            theirs.abs_diff(ours).as_secs(),
            if ours > theirs { "ahead of" } else { "behind" },
            link.remote_address(),
            limits.clock_skew_secs,
        )
    })
}

async fn serve(context: &Arc<Context>, peer: &Arc<Peer>, incoming: Incoming) {
    let link = &peer.link;
    let (gossip_streams, gossip) = mpsc::channel(Link::MAX_PATHS);
    tokio::select! {
        biased;
        () = async {
            if is_welcome(context, peer).await && crowding::make_room(context, peer) {
                exchange(context, peer, gossip).await;
            }
        } => {}
        () = dispatch(context, peer, incoming, gossip_streams) => {}
    }

    link.close();
    context.mesh.change_peers(|peers| peers.retain(|other| other.link != *link));
    context.topics.detach(link).await;
    tracing::debug!(agent = %peer.agent().short(), how = ?link.ending(), "link ended");
}

/// Whether the gate lets a peer in, at once or before its time for refusals is over.
async fn is_welcome(context: &Context, peer: &Peer) -> bool {
    let accepted = context.mesh.wait_until(|| {
        peer.judge(context);
        (peer.link.standing() != Standing::Rejected).then_some(())
    });
    timeout(REFUSAL_TIME, accepted).await.is_ok()
}

/// Lists a peer, and tells it all that a node tells its peers unasked, until the link ends.
async fn exchange(context: &Arc<Context>, peer: &Arc<Peer>, gossip: mpsc::Receiver<Stream>) {
    let link = &peer.link;
    discovery::admit(context, &peer.announcement);
    context.mesh.change_peers(|peers| peers.push(peer.clone()));
    // Once more, in case the contacts changed while it was in no list.
    peer.judge(context);
    tracing::debug!(agent = %peer.agent().short(), address = %link.remote_address(), path = ?link.path(), "linked");

    let introductions = async {
        discovery::meet(context, peer).await;
        for route in search::ask(context, link, Query::Neighbours).await.routes {
            context.mesh.suggest(route, false);
        }
        link.closed().await;
    };
    tokio::select! {
        () = context.topics.pump(link, gossip) => {}
        () = introductions => {}
        () = channel::tend(context, peer) => {}
        () = authority::spread_revocations(context, link) => {}
    }
}

/// Gives each stream that the peer opens to its protocol. One that there is no room for is dropped.
async fn dispatch(
    context: &Arc<Context>,
    peer: &Arc<Peer>,
    mut incoming: Incoming,
    gossip: mpsc::Sender<Stream>,
) {
    let pace = RateLimiter::direct(STREAM_RATE);
    let requests = Arc::new(Semaphore::new(MAX_REQUESTS));
    // These last, so to wait for a place among them would hold up every other stream.
    let lasting = [
        (EVENTS_PROTOCOL, MAX_EVENT_STREAMS),
        (RELAY_PROTOCOL, MAX_SESSIONS),
        (BLOBS_PROTOCOL, MAX_TRANSFERS),
    ]
    .map(|(protocol, places)| (protocol, Arc::new(Semaphore::new(places))));
    while let Some((protocol, stream)) = incoming.accept().await {
        // A contact's calls have a rate of their own.
        if protocol != CALL_PROTOCOL || authority::sponsor(context, peer.origin()).is_none() {
            pace.until_ready().await;
        }
        if protocol == CALL_PROTOCOL {
            call::accept(context, peer, stream).await;
            continue;
        }
        if protocol == GOSSIP_PROTOCOL {
            let _ = gossip.try_send(stream);
            continue;
        }
        if peer.link.standing() == Standing::Rejected && !OPEN_TO_REJECTED.contains(&protocol) {
            continue;
        }
        let place = match lasting.iter().find(|(name, _)| *name == protocol) {
            Some((_, places)) => places.clone().try_acquire_owned().ok(),
            None => requests.clone().acquire_owned().await.ok(),
        };
        if let Some(place) = place {
            let answer = answer(context.clone(), peer.clone(), protocol, stream);
            context.spawn(async move {
                answer.await;
                drop(place);
            });
        }
    }
}

async fn answer(context: Arc<Context>, peer: Arc<Peer>, protocol: StreamProtocol, stream: Stream) {
    if protocol == EVENTS_PROTOCOL {
        mail::receive(&context, &peer, stream).await;
    } else if protocol == QUERY_PROTOCOL {
        let answer = |query| search::answer(&context, &peer, query);
        Query::serve(&peer.link, stream, &context.policy, answer).await;
    } else if protocol == CREDENTIAL_PROTOCOL {
        Credential::serve(&peer.link, stream, |id| context.topics.credential(id)).await;
    } else if protocol == JOIN_PROTOCOL {
        invitation::serve(&context, &peer, stream).await;
    } else if protocol == CHANNEL_PROTOCOL {
        channel::serve(&context, &peer, stream).await;
    } else if protocol == REVOCATIONS_PROTOCOL {
        authority::take_revocations(&context, &peer.link, stream).await;
    } else if protocol == RELAY_PROTOCOL {
        Box::pin(mailbox::serve(&context, peer, stream)).await;
    } else if protocol == BLOBS_PROTOCOL {
        Box::pin(files::serve(&context, &peer, stream)).await;
    }
}

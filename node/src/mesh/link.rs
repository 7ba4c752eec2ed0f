//! One task for each link, from its greeting to its end.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use kith_discovery::{Announcement, AnnouncementError, Query};
use kith_transport::{Incoming, Link, NetworkEvent, NetworkEvents, Route, Standing};
use prost::Message;
use tokio::time::timeout;

use super::dialler::Lead;
use super::peer::Peer;
use super::router::Router;
use super::{Mesh, crowding, search};
use crate::core::{Concern, LONGEST_HEARTBEAT, Limits};

/// How long the link of a rejected agent lasts. That is time enough for it to hear that its events
/// are refused, which it would otherwise go on sending for a month.
const REFUSAL_TIME: Duration = Duration::from_secs(3);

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

pub(super) async fn accept_links(mesh: Arc<Mesh>, router: Arc<Router>, mut events: NetworkEvents) {
    while let Some(event) = events.next().await {
        match event {
            NetworkEvent::Linked(link, incoming) => {
                mesh.core.spawn(run(mesh.clone(), router.clone(), link, incoming));
            }
            NetworkEvent::Nearby(route) => mesh.suggest(route, false),
            NetworkEvent::Twins(machine) => {
                let warning = format_args!(
                    "two running machines have the key of {machine:.12}, so only one is linked. \
                     {RENEW}"
                );
                mesh.core.warnings.raise(Concern::PeersTwin, warning);
            }
            _ => {}
        }
    }
    // A node whose network has died must not seem to be running.
    mesh.core.stop.cancel();
}

async fn run(mesh: Arc<Mesh>, router: Arc<Router>, link: Link, incoming: Incoming) {
    let mut route = Route::new(link.machine(), link.addresses());
    let mut is_contact = false;
    if link.reports_twin() {
        let peer = link.remote_address();
        let warning = format_args!(
            "the peer at {peer} says that another running machine has this one's key. {RENEW}"
        );
        mesh.core.warnings.raise(Concern::Twin, warning);
    }
    match identify(&mesh, &link) {
        Err(fault) => link.expel(&fault),
        // A pong shows that the peer has this node's hello, and so can name the clock too.
        Ok(_) if !clocks_agree(&mesh, &link) => _ = link.ping().await,
        // It may have just woken, so this is no fault. It will come back with a new one.
        Ok(peer) if !is_current(&mesh, &peer.announcement) => {}
        Ok(peer) => {
            let peer = Arc::new(peer);
            serve(&mesh, &router, &peer, incoming).await;
            route = peer.route(&mesh);
            is_contact = link.standing() == Standing::Contact;
        }
    }
    link.close();
    let _ = mesh.leads.send(Lead::Lost { link, route, is_contact }).await;
}

/// The agent must have signed lately, or a machine that it has left could go on taking its mail.
fn is_current(mesh: &Mesh, announcement: &Announcement) -> bool {
    let validity = announcement.validity();
    let now = mesh.core.now();
    let skew = mesh.core.limits().clock_skew();
    let lapses_at = validity.expires_at.min(validity.announced_at + LONGEST_HEARTBEAT);
    (validity.announced_at - skew..=lapses_at + skew).contains(&now)
}

/// Checks that the greeting binds an agent to the very machine that the handshake proved.
fn identify(mesh: &Mesh, link: &Link) -> Result<Peer, AnnouncementError> {
    let greeting = Greeting::decode(link.greeting().clone())?;
    let announcement = mesh.verify(&greeting.announcement)?;
    let binding = announcement.binding().filter(|(_, machine)| *machine == link.machine());
    let key = binding.ok_or(AnnouncementError::WrongId)?.0.clone();
    Ok(Peer::new(link.clone(), key, announcement, greeting.max_event as usize))
}

/// While other peers agree with this machine's clock, it is the newcomer's that is wrong.
fn clocks_agree(mesh: &Mesh, link: &Link) -> bool {
    let fault = clock_fault(mesh, link);
    match &fault {
        None => {
            mesh.core.clock.confirm();
            mesh.core.warnings.clear(&Concern::Clock);
        }
        Some(fault) if mesh.linked().is_empty() => mesh.core.warnings.raise(Concern::Clock, fault),
        Some(fault) => tracing::debug!("{fault}"),
    }
    fault.is_none()
}

pub(super) fn clock_fault(mesh: &Mesh, link: &Link) -> Option<String> {
    let (theirs, ours) = link.clocks();
    let limits = mesh.core.limits();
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

async fn serve(mesh: &Mesh, router: &Router, peer: &Arc<Peer>, incoming: Incoming) {
    let link = &peer.link;
    tokio::select! {
        biased;
        () = async {
            if is_welcome(mesh, peer).await && crowding::make_room(mesh, peer) {
                exchange(mesh, router, peer).await;
            }
        } => {}
        () = router.dispatch(&mesh.core, peer, incoming) => {}
    }

    link.close();
    mesh.change_peers(|peers| peers.retain(|other| other.link != *link));
    tracing::debug!(agent = %peer.agent().short(), how = ?link.ending(), "link ended");
}

/// Whether the gate lets a peer in, at once or before its time for refusals is over.
async fn is_welcome(mesh: &Mesh, peer: &Peer) -> bool {
    let accepted = mesh.wait_until(|| {
        peer.judge(&mesh.core.gate);
        (peer.link.standing() != Standing::Rejected).then_some(())
    });
    timeout(REFUSAL_TIME, accepted).await.is_ok()
}

/// Lists a peer, and tells it all that a node tells its peers unasked, until the link ends.
async fn exchange(mesh: &Mesh, router: &Router, peer: &Arc<Peer>) {
    let link = &peer.link;
    mesh.admit(&peer.announcement);
    mesh.change_peers(|peers| peers.push(peer.clone()));
    // Once more, in case the contacts changed while it was in no list.
    peer.judge(&mesh.core.gate);
    let address = link.remote_address();
    tracing::debug!(agent = %peer.agent().short(), %address, path = ?link.path(), "linked");

    let introductions = async {
        mesh.meet(peer).await;
        for route in search::ask(mesh, link, Query::Neighbours).await.routes {
            mesh.suggest(route, false);
        }
        link.closed().await;
    };
    tokio::select! {
        () = router.run_tasks(peer) => {}
        () = introductions => {}
    }
}

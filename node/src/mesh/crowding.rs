//! Which links to give up when there are too many. A contact's is never one of them.

use std::sync::Arc;
use std::time::Duration;

use kith_identity::MachineId;
use kith_transport::{Path, Standing};

use super::Mesh;
use super::peer::Peer;

/// Past this many links, a node lets go of those that it made and no longer needs.
const SOFT_LIMIT: usize = 24;
/// A link that has not been needed for this long can be spared.
pub(super) const SPARE_AFTER: Duration = Duration::from_secs(60);

impl Mesh {
    /// Whether a link to a stranger could be kept.
    pub(crate) fn has_room(&self) -> bool {
        let peers = self.linked();
        peers.len() < limit(self) || spare(self, peers, SPARE_AFTER).next().is_some()
    }

    /// Closes the links that look-ups and past events have left behind, but for the `needed`. Only
    /// the end that dialled does this, since the other cannot know why the link is there.
    pub(crate) fn trim(&self, needed: Vec<MachineId>) {
        for machine in needed {
            self.peer_on(machine).inspect(|peer| peer.touch());
        }
        let peers = self.linked();
        let surplus = peers.len().saturating_sub(SOFT_LIMIT);
        let made_here =
            |peer: &Arc<Peer>| peer.link.is_outbound() || peer.link.path() == Path::Relayed;
        spare(self, peers, SPARE_AFTER)
            .filter(made_here)
            .take(surplus)
            .for_each(|peer| peer.link.close());
    }
}

/// Makes a place for `newcomer` if the node is full, and says whether there is one. A contact takes
/// any stranger's place, and a stranger only an idle one's.
pub(super) fn make_room(mesh: &Mesh, newcomer: &Peer) -> bool {
    let peers = mesh.linked();
    let idle_for =
        if newcomer.link.standing() == Standing::Contact { Duration::ZERO } else { SPARE_AFTER };
    peers.len() < limit(mesh)
        || spare(mesh, peers, idle_for).next().inspect(|peer| peer.link.close()).is_some()
}

fn limit(mesh: &Mesh) -> usize {
    mesh.core.limits().connections as usize
}

/// The strangers that have been idle for `idle_for` and carry nobody's circuit here, newest first:
/// old links have shown that they last. One whose circuit this node carries is not idle.
fn spare(
    mesh: &Mesh,
    peers: Vec<Arc<Peer>>,
    idle_for: Duration,
) -> impl Iterator<Item = Arc<Peer>> {
    let relays: Vec<_> =
        mesh.network.position().borrow().relays.iter().map(|relay| relay.machine).collect();
    let relayed = peers.iter().filter(|peer| peer.link.path() == Path::Relayed);
    let carriers: Vec<_> = relayed.map(|peer| peer.link.remote_address()).collect();
    peers.into_iter().filter(move |peer| {
        let link = &peer.link;
        let carries = relays.contains(&link.machine())
            || (link.path() != Path::Relayed && carriers.contains(&link.remote_address()));
        link.standing() != Standing::Contact
            && !carries
            && (idle_for.is_zero() || !link.is_relayed_for())
            && peer.last_needed.lock().elapsed() >= idle_for
    })
}

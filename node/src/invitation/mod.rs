//! Meeting by invitation.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use kith_contacts::{Contact, Edit, TrustLevel, UpdateError};
use kith_gossip::Subject;
use kith_identity::{AgentId, UnixTime, random};
use kith_store::{Offer, Redemption, StoreError};
use kith_teams::Name;
use kith_transport::{Relay, Route, Scope, Stream, StreamProtocol, frame};
use kith_xprotocol::Error;
use prost::Message;

use crate::contacts::Contacts;
use crate::core::Core;
use crate::mesh::{Mesh, Peer, Protocol, Router, Unreachable};

mod link;

pub use link::{InvalidInvitation, Invitation};

const JOIN_PROTOCOL: StreamProtocol = StreamProtocol::new("/kith/join/1");

const LONGEST_LIFETIME: Duration = Duration::from_secs(30 * 24 * 3600);
const MAX_ADDRESSES: usize = 4;
const MAX_FRAME_LEN: usize = 256;

/// How the other side of an invitation is entered in the contacts.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Welcome {
    /// The label that the new contact gets, if any.
    pub label: Option<String>,
    /// Whether it becomes `trusted`, and not just `known`.
    pub trusted: bool,
}

/// What has become of a link that this node made.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct LinkUse {
    /// The agents that have joined by it.
    pub used_by: Vec<AgentId>,
    /// How many more can. It is 0 once the link has expired or ended.
    pub uses_left: u32,
}

/// Links with which two nodes meet, and become each other's contacts.
///
/// ```
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let folder = tempfile::tempdir()?;
/// # use kith_node::{Config, Home, Node};
/// # let node = Node::start(Home::at(folder.path()), Config::loopback()).await?;
/// # let other = tempfile::tempdir()?;
/// # let guest = Node::start(Home::at(other.path()), Config::loopback()).await?;
/// use std::time::Duration;
///
/// use kith_node::Welcome;
///
/// let link = node.invitations().create(Welcome::default(), Duration::from_secs(600)).await?;
/// guest.invitations().join(&link, Welcome::default()).await?;
/// assert!(guest.gate().accepts(node.agent_id()));
/// # guest.shutdown().await;
/// # node.shutdown().await; Ok(()) }
/// ```
pub struct Invitations {
    core: Arc<Core>,
    mesh: Arc<Mesh>,
    contacts: Arc<Contacts>,
}

impl Invitations {
    pub(crate) fn new(contacts: &Arc<Contacts>, router: &mut Router) -> Arc<Self> {
        let invitations = Arc::new(Self {
            core: contacts.core.clone(),
            mesh: contacts.mesh.clone(),
            contacts: contacts.clone(),
        });
        let protocol = Protocol::requests(JOIN_PROTOCOL).open_to_rejected();
        router.serve(protocol, &invitations, Self::serve);
        invitations
    }

    /// Makes an invitation that one other node can use within `lifetime`, while this one is
    /// running.
    pub async fn create(
        &self,
        welcome: Welcome,
        lifetime: Duration,
    ) -> Result<Invitation, InviteError> {
        let link = self.draft(lifetime)?;
        welcome.edit(TrustLevel::Unknown).check().map_err(UpdateError::from)?;
        self.check_label(None, &welcome)?;
        let offer = Offer { expires: link.expires, trusted: welcome.trusted, label: welcome.label };
        self.core.store.invite(blake3::hash(&link.secret).into(), offer).await?;
        Ok(link)
    }

    /// A link to this node, with a fresh secret that is not stored yet.
    pub(crate) fn draft(&self, lifetime: Duration) -> Result<Invitation, InviteError> {
        if !(Duration::from_secs(1)..=LONGEST_LIFETIME).contains(&lifetime) {
            return Err(InviteError::InvalidLifetime);
        }
        let mut route = self.mesh.network.position().borrow().route(self.core.machine_id());
        // Any other address works from this machine too.
        let is_loopback = |at: &SocketAddr| self.mesh.policy.scope(*at) == Some(Scope::Loopback);
        if !route.addresses.iter().all(is_loopback) {
            route.addresses.retain(|address| !address.ip().is_loopback());
        }
        // IPv6 gives a machine many addresses, which must not crowd out the others.
        let (v4, v6): (Vec<_>, Vec<_>) =
            route.addresses.iter().copied().partition(SocketAddr::is_ipv4);
        let in_turn = (0..MAX_ADDRESSES).flat_map(|n| [v4.get(n), v6.get(n)]);
        let addresses = in_turn.flatten().copied().take(MAX_ADDRESSES).collect();
        let relays =
            route.relays.iter().filter_map(|relay| relay.addresses.first().copied()).collect();

        let secret = random();
        let expires = UnixTime::from_secs((self.core.now() + lifetime).as_secs());
        Ok(Invitation { machine: route.machine, team: None, secret, expires, addresses, relays })
    }

    /// What has become of an invitation, or `None` if this node has no record of it. For a link to a
    /// team, ask [`Teams::use_of`](crate::Teams::use_of).
    pub async fn use_of(&self, link: &Invitation) -> Result<Option<LinkUse>, StoreError> {
        let found = self.core.store.invitation(blake3::hash(&link.secret).into()).await?;
        Ok(found.map(|(expires, guest)| LinkUse {
            used_by: Vec::from_iter(guest),
            uses_left: u32::from(guest.is_none() && self.core.now() <= expires),
        }))
    }

    /// Makes every invitation that has not been used worthless, and says how many there were.
    pub async fn cancel_all(&self) -> Result<usize, StoreError> {
        self.core.store.cancel_invitations(self.core.now()).await
    }

    /// Uses an invitation: links to the node that made it, and makes each a contact of the other.
    pub async fn join(
        &self,
        invitation: &Invitation,
        welcome: Welcome,
    ) -> Result<Arc<Contact>, JoinError> {
        if let Some(team) = invitation.team() {
            return Err(JoinError::ForTeam(team.clone()));
        }
        welcome.edit(TrustLevel::Unknown).check().map_err(UpdateError::from)?;
        let host = self.find_host(invitation).await?;
        self.check_label(Some(host.agent()), &welcome)?;
        let request = Request { secret: invitation.secret.into() };
        let reply: Result<Reply, _> =
            frame::request(&host.link, JOIN_PROTOCOL, &request, MAX_FRAME_LEN).await;
        match reply.map_err(|error| Unreachable::NoAnswer(error.to_string()))?.outcome() {
            Outcome::Accepted => {}
            // The first answer may have been lost.
            Outcome::Repeated if self.contacts.get(host.agent()).is_none() => {}
            Outcome::Repeated | Outcome::Used => return Err(JoinError::Used),
            Outcome::Expired => return Err(JoinError::Expired),
            Outcome::Unknown => return Err(JoinError::Unknown),
            Outcome::Refused => return Err(Unreachable::Refused.into()),
        }
        Ok(self.add_contact(host.agent(), &welcome).await?)
    }

    /// Links to the node that made an invitation.
    pub(crate) async fn find_host(&self, invitation: &Invitation) -> Result<Arc<Peer>, JoinError> {
        let now = self.core.now();
        if invitation.machine == self.core.machine_id() {
            return Err(JoinError::Own);
        }
        // Within the clocks' tolerance, it is for the inviter to say.
        let is_late = now > invitation.expires;
        if now.since(invitation.expires) > self.core.limits().clock_skew() {
            return Err(JoinError::Expired);
        }
        let host = find(&self.mesh, invitation).await;
        host.map_err(|error| if is_late { JoinError::Expired } else { error.into() })
    }

    fn check_label(&self, agent: Option<AgentId>, welcome: &Welcome) -> Result<(), UpdateError> {
        let Some(label) = &welcome.label else { return Ok(()) };
        Ok(self.contacts.check_label(agent, label)?)
    }

    async fn add_contact(
        &self,
        agent: AgentId,
        welcome: &Welcome,
    ) -> Result<Arc<Contact>, UpdateError> {
        let present = self.core.contacts.read().trust_level(agent);
        self.contacts.edit(agent, welcome.edit(present)).await
    }

    /// Answers a peer that presents an invitation.
    async fn serve(self: Arc<Self>, guest: Arc<Peer>, stream: Stream) {
        let answer = |request| self.answer(&guest, request);
        let _ = frame::respond(&guest.link, stream, MAX_FRAME_LEN, answer).await;
    }

    async fn answer(&self, guest: &Peer, request: Request) -> Option<Reply> {
        let outcome = self.redeem(guest, &request.secret).await.unwrap_or(Outcome::Refused);
        Some(Reply { outcome: outcome.into() })
    }

    async fn redeem(&self, guest: &Peer, secret: &[u8]) -> Option<Outcome> {
        self.core.gate.check_sender(guest.origin()).ok()?;
        let secret_hash = blake3::hash(secret).into();
        if self.contacts.authority.is_invitation_suspended(&secret_hash) {
            return None;
        }
        let redeemed = self.core.store.redeem(secret_hash, guest.agent(), self.core.now()).await;
        let is_contact = self.core.contacts.read().get(guest.agent()).is_some();
        match redeemed.ok()? {
            Redemption::Fresh(Offer { label, trusted, .. }) => {
                let label = self.contacts.vacant_label(guest.agent(), label);
                let welcomed = self.add_contact(guest.agent(), &Welcome { label, trusted }).await;
                welcomed
                    .inspect_err(|error| tracing::warn!("cannot add an invited agent: {error}"))
                    .ok()?;
                tracing::info!(agent = %guest.agent().short(), "an invitation was used");
                Some(Outcome::Accepted)
            }
            // A guest that the operator has since removed does not get back in with the same link.
            Redemption::Repeated if is_contact => Some(Outcome::Repeated),
            Redemption::Repeated | Redemption::Used => Some(Outcome::Used),
            Redemption::Expired => Some(Outcome::Expired),
            Redemption::Unknown => Some(Outcome::Unknown),
        }
    }
}

impl Welcome {
    /// An invitation never lowers a level.
    fn edit(&self, present: TrustLevel) -> Edit {
        let trusted = self.trusted || present == TrustLevel::Trusted;
        let trust_level = Some(if trusted { TrustLevel::Trusted } else { TrustLevel::Known });
        Edit::Add { trust_level, label: self.label.clone() }
    }
}

/// Tries the link's addresses and relays, and the network in case the inviter has since moved.
async fn find(mesh: &Mesh, invitation: &Invitation) -> Result<Arc<Peer>, Unreachable> {
    let machine = invitation.machine;
    // Like --peer, it is the operator's choice, so any scope will do, though not link-local.
    let usable = |addresses: &[SocketAddr]| -> Vec<_> {
        addresses.iter().copied().filter(|at| mesh.policy.scope(*at).is_some()).collect()
    };
    let via_relay = |address| async move {
        let relay = Relay::new(mesh.network.dial_unknown(address).await?.machine(), vec![address]);
        mesh.connect(Route::new(machine, Vec::new()).via(vec![relay])).await
    };
    let by_search = async move {
        let hints = mesh.look_up(Subject::Machine(machine)).await;
        let route = mesh.route_to(Subject::Machine(machine), &hints);
        mesh.connect(route.ok_or(Unreachable::NotFound)?).await
    };
    let mut attempts = FuturesUnordered::new();
    attempts.push(mesh.connect(Route::new(machine, usable(&invitation.addresses))).boxed());
    attempts.extend(usable(&invitation.relays).into_iter().map(|at| via_relay(at).boxed()));
    attempts.push(by_search.boxed());
    let mut reason = Unreachable::NotFound;
    while let Some(attempt) = attempts.next().await {
        match attempt {
            Ok(host) => return Ok(host),
            Err(failure) => reason = reason.max(failure),
        }
    }
    Err(mesh.blame_clock(reason))
}

#[derive(Message)]
struct Request {
    #[prost(bytes = "vec", tag = "1")]
    secret: Vec<u8>,
}

#[derive(Message)]
struct Reply {
    #[prost(enumeration = "Outcome", tag = "1")]
    outcome: i32,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, prost::Enumeration)]
enum Outcome {
    Refused = 0,
    Accepted = 1,
    Repeated = 2,
    Used = 3,
    Expired = 4,
    Unknown = 5,
}

/// Why no invitation was made.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum InviteError {
    #[error("an invitation's lifetime must be from 1 second to 30 days")]
    InvalidLifetime,
    #[error(transparent)]
    Contact(#[from] UpdateError),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error("{}", .0.cause())]
    Team(#[from] Error),
}

/// Why an invitation did not lead to a contact, or into a team.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum JoinError {
    #[error("the invitation has been used already. Ask for a new one")]
    Used,
    #[error(
        "the invitation has expired. Ask for a new one or, if it is new, check this machine's clock"
    )]
    Expired,
    #[error("the node that the invitation names has no record of it. Ask for a new one")]
    Unknown,
    #[error("this node made that invitation. Give it to the other one")]
    Own,
    #[error(
        "that is a link to the team {0}. Say what to be called in it: `kith join LINK --as NAME`"
    )]
    ForTeam(Name),
    #[error("that link makes a contact, and is not to a team. Use it without `--as`")]
    NotForTeam,
    #[error("{}", .0.cause())]
    Team(#[from] Error),
    #[error(transparent)]
    Unreachable(#[from] Unreachable),
    #[error(transparent)]
    Contact(#[from] UpdateError),
}

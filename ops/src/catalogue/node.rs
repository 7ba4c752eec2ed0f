//! The node itself.

use std::net::SocketAddr;

use kith_node::{AgentId, Disclosure, FileState, MachineId, Node, PeerInfo, UserId};
use kith_services::delegation::State::Pending;
use kith_services::introduction::State::{Introduced, Received};
use kith_services::recovery::SuccessionState;

use super::{files, millis};
use crate::{Code, Context, Error, Result, label};

operations! {
    "Node";

    /// Show whether the daemon is up.
    GET "/health" Open;
    GetHealth -> Health = |_, cx| Health::of(&cx.node);

    /// Show how the node is doing. The daemon serves this route, and adds what only it knows.
    GET "/status" Read;
    GetNodeStatus -> NodeStatus = status;

    /// Count what waits for this agent.
    GET "/waiting" Read;
    GetWaiting -> Waiting = waiting;

    /// Show the ids of the agent, its machine and its user.
    GET "/agent" Read;
    GetIdentity -> Identity = identity;

    /// List the peers.
    GET "/peers" Read;
    ListPeers -> Peers = peers;

    /// Announce the agent now.
    POST "/announce" Admin;
    Announce body {
        /// Name the agent's user too. Without `human_consent`, this gets 400.
        #[serde(default)] include_user_identity: bool,
        /// Confirms that the person has agreed to be named.
        #[serde(default)] human_consent: bool,
    } -> Announced = announce;
}

shapes! {
    /// A running daemon. `status` is `healthy`, and `peers` leaves out those that are stalled.
    Health { status: String, version: String, peers: usize, uptime_secs: u64 }
    /// How a node is doing.
    NodeStatus {
        #[serde(flatten)]
        health: Health,
        agent_id: AgentId,
        machine_id: MachineId,
        /// The addresses on which it listens.
        local_addrs: Vec<SocketAddr>,
        /// The addresses that it announces.
        external_addrs: Vec<SocketAddr>,
        /// `unknown`, `none`, `cone` or `symmetric`.
        nat_type: String,
        /// Whether it can be dialled. It is `null` until a peer on the internet has tested that.
        can_receive_direct: Option<bool>,
        /// Whether it relays for anyone.
        is_relay: bool,
        /// The relays on which it has a reservation.
        relays: Vec<MachineId>,
        /// How many agents it has discovered.
        discovered: usize,
        contacts: usize,
        /// How many events wait for delivery.
        queued: u64,
        /// What needs its operator, each with what to do about it.
        warnings: Vec<String>,
    }
    /// Counts of what waits for an agent.
    Waiting {
        /// Messages, files and events outside `xp` that no reader has been given, of the last
        /// 10,000 events.
        unread: u64,
        /// Events from here that are not delivered yet.
        queued: u64,
        /// Events from here that expired or were refused, and have not been dismissed.
        failed: u64,
        /// Contact requests and introductions that this agent has not answered.
        contact_requests: usize,
        /// Proposals that await this agent.
        proposals: usize,
        /// Tasks that this agent has yet to do.
        delegations: usize,
        /// Files that are offered, and not fetched.
        files: usize,
        /// Files that were given up, and have not been deleted since.
        failed_files: u64,
        /// Requests to export or erase.
        data_requests: usize,
        /// Contacts whose new key a person must accept.
        successions: usize,
        /// Contacts whose recovery plan is new, changed, unconfirmed or contested.
        #[serde(default)]
        recovery_plans: usize,
        /// Changes to a recovered key's contacts that a person must review.
        #[serde(default)]
        contact_changes: usize,
    }
    /// Who a node is.
    Identity {
        agent_id: AgentId,
        machine_id: MachineId,
        user_id: Option<UserId>,
        /// Whether the agent's announcements name its user.
        user_disclosed: bool,
    }
    /// The user that the announcement named, if it named one.
    Announced { user_id: Option<UserId> }
    /// The nodes to which this node has a link.
    Peers { peers: Vec<Peer> }
    /// A node to which this node has a link.
    Peer {
        id: MachineId,
        agent_id: AgentId,
        label: Option<String>,
        /// The peer's address, or its relay's if the path is `relayed`.
        address: SocketAddr,
        /// `direct` or `relayed`.
        path: String,
        /// `quic`, `tcp` or `circuit`.
        transport: String,
        /// Whether the peer has not answered for 2.5 s.
        stalled: bool,
        /// The key exchange that protects the link.
        key_exchange: String,
        /// The round-trip time.
        rtt_ms: Option<f64>,
        connected_secs: u64,
        bytes_sent: u64,
        bytes_received: u64,
        /// The peer's software, by its own account.
        version: String,
    }
}

impl Health {
    fn of(node: &Node) -> Self {
        Self {
            status: "healthy".to_owned(),
            version: env!("CARGO_PKG_VERSION").to_owned(),
            peers: node.mesh().peers().iter().filter(|peer| !peer.is_stalled).count(),
            uptime_secs: node.core().uptime().as_secs(),
        }
    }
}

async fn status(_: GetNodeStatus, Context { node, .. }: &Context) -> Result<NodeStatus> {
    let status = node.status().await;
    Ok(NodeStatus {
        health: Health::of(node),
        agent_id: node.agent_id(),
        machine_id: node.machine_id(),
        local_addrs: status.position.listening,
        external_addrs: status.position.addresses,
        nat_type: status.position.nat_type.as_str().to_owned(),
        can_receive_direct: status.position.is_reachable,
        is_relay: status.position.is_relay,
        relays: status.position.relays.iter().map(|relay| relay.machine).collect(),
        discovered: status.discovered,
        contacts: status.contacts,
        queued: status.queued,
        warnings: status.warnings,
    })
}

async fn waiting(_: GetWaiting, cx: &Context) -> Result<Waiting> {
    let Context { node, services, .. } = cx;
    let own = node.agent_id();
    let requests = services.introductions.all().await?;
    let proposals = services.negotiations.all().await?;
    let tasks = services.delegations.all().await?;
    let files = node.files().list(None, files::PAGE).await?;
    let asked = services.privacy.all().await?;
    let moves = services.recovery.keeper.successions().await?;
    let attempts = services.recovery.successor.all().await?;
    let unanswered = requests.iter().filter(|it| matches!(it.state, Received | Introduced)).count();
    Ok(Waiting {
        data_requests: asked.iter().filter(|it| it.outcome.is_none() && it.holder == own).count(),
        successions: moves.iter().filter(|it| it.state == SuccessionState::Pending).count(),
        recovery_plans: services.recovery.keeper.news().await?.len(),
        contact_changes: attempts.iter().map(|it| it.changes.len()).sum(),
        unread: node.received().unread().await?.values().sum(),
        queued: node.outbox().backlog().await?.iter().map(|(_, events)| events).sum(),
        failed: node.outbox().failures(0).await?.count,
        contact_requests: unanswered,
        proposals: proposals.iter().filter(|it| it.awaiting.contains(&own)).count(),
        delegations: tasks.iter().filter(|it| it.incoming && it.state == Pending).count(),
        failed_files: node.files().failed().await?,
        files: files.iter().filter(|it| it.state == FileState::Offered).count(),
    })
}

async fn identity(_: GetIdentity, cx: &Context) -> Result<Identity> {
    Ok(Identity {
        agent_id: cx.node.agent_id(),
        machine_id: cx.node.machine_id(),
        user_id: cx.node.mesh().user_id().await,
        user_disclosed: cx.node.mesh().is_user_disclosed(),
    })
}

async fn peers(_: ListPeers, cx: &Context) -> Result<Peers> {
    let describe = |peer: PeerInfo| Peer {
        id: peer.machine_id,
        agent_id: peer.agent_id,
        label: label(&cx.node, peer.agent_id),
        address: peer.address,
        path: peer.path.as_str().to_owned(),
        transport: peer.path.transport().to_owned(),
        stalled: peer.is_stalled,
        key_exchange: peer.key_exchange.to_owned(),
        rtt_ms: peer.rtt.map(millis),
        connected_secs: peer.age.as_secs(),
        bytes_sent: peer.traffic.sent,
        bytes_received: peer.traffic.received,
        version: peer.version,
    };
    Ok(Peers { peers: cx.node.mesh().peers().into_iter().map(describe).collect() })
}

async fn announce(op: Announce, cx: &Context) -> Result<Announced> {
    let disclosure = match (op.include_user_identity, op.human_consent) {
        (false, _) => Disclosure::AsBefore,
        (true, true) => Disclosure::HumanConsented,
        (true, false) => {
            let advice = "naming the user needs human_consent: true; ask the person first";
            return Err(Error::new(Code::CONSENT_REQUIRED, advice));
        }
    };
    Ok(Announced { user_id: cx.node.mesh().announce(disclosure).await? })
}

//! Testing the network, and meeting by invitation.

use std::net::SocketAddr;
use std::time::Duration;

use kith_node::{AgentId, Invitation, MachineId, Path, PortMapping, TrustLevel, UnixTime, Welcome};
use qrcode::{EcLevel, QrCode};
use schemars::{Schema, SchemaGenerator, json_schema};

use super::millis;
use crate::{Context, Deleted, Error, OneContact, Result, label};

const DEFAULT_LIFETIME: Duration = Duration::from_secs(24 * 3600);

operations! {
    "Reach";

    /// Test afresh what this network allows.
    POST "/netcheck" Read;
    CheckNetwork -> Netcheck = netcheck;

    /// Reach an agent, and time the round trip. A failure comes within 20 s, and says why.
    POST "/agents/ping/{id}" Read;
    PingAgent(id: AgentId) -> Pong = ping;

    /// Make a single-use invitation.
    POST "/invitations" Trust, created;
    Invite body {
        /// The label that this node gives to the agent that joins.
        label: Option<String>,
        /// What this node makes that agent: `known` by default. Also named `level` or `trust`.
        #[serde(alias = "level", alias = "trust")]
        #[schemars(schema_with = "welcoming", default)]
        trust_level: Option<TrustLevel>,
        /// In seconds: a day by default, and at most 30 days.
        expires_in: Option<u64>,
    } -> Invited = invite;

    /// Show who has used a link that this node made, be it an invitation or a link to a team.
    POST "/invitations/check" Trust;
    CheckInvitation body { link: String } -> InvitationUse = check;

    /// Cancel the unused invitations.
    DELETE "/invitations" Trust;
    CancelInvitations -> Deleted =
        |_, cx| Deleted { deleted: cx.node.invitations().cancel_all().await? };

    /// Use an invitation. The reply has the inviter's contact. It can fail as a ping does.
    POST "/invitations/join" Trust;
    Join body {
        link: String,
        /// The label that this node gives to the inviter.
        label: Option<String>,
        /// What this node makes the inviter: `known` by default. Also named `level` or `trust`.
        #[serde(alias = "level", alias = "trust")]
        #[schemars(schema_with = "welcoming", default)]
        trust_level: Option<TrustLevel>,
    } -> OneContact = join;
}

shapes! {
    /// The answer to a ping. `path` is `direct` or `relayed`, and `transport` is `quic`, `tcp` or
    /// `circuit`. If the path is `relayed`, `address` is the relay's.
    Pong { agent_id: AgentId, path: String, transport: String, address: SocketAddr, rtt_ms: f64 }
    /// What a node's network allows.
    Netcheck {
        /// Whether UDP gets out. It is `null` until a peer on the internet has tested that.
        udp: Option<bool>,
        /// Whether a direct link uses IPv4.
        ipv4: bool,
        /// Whether a direct link uses IPv6.
        ipv6: bool,
        /// The addresses on which the node listens.
        local_addrs: Vec<SocketAddr>,
        /// Where peers on the internet see its UDP packets come from.
        observed_addrs: Vec<SocketAddr>,
        /// The addresses that it announces.
        external_addrs: Vec<SocketAddr>,
        /// `unknown`, `none`, `cone` or `symmetric`.
        nat_type: String,
        /// Whether it can be dialled. It is `null` until a peer on the internet has tested that.
        can_receive_direct: Option<bool>,
        /// `off`, `searching`, `unavailable` or `mapped`.
        port_mapping: String,
        /// The port that the router forwards, if `port_mapping` is `mapped`.
        mapped_port: Option<u16>,
        /// Whether the node relays for anyone.
        is_relay: bool,
        relays: Vec<Relay>,
    }
    /// A relay on which this node has a reservation.
    Relay { machine_id: MachineId, addresses: Vec<SocketAddr> }
    /// A new invitation.
    Invited {
        link: String,
        expires_at: UnixTime,
        /// True if the node has no global address or relay to put in the link.
        local_only: bool,
        /// The link's QR code, with no margin: a row in each string, and `1` for dark.
        qr: Vec<String>,
    }
    /// What has become of a link.
    InvitationUse {
        used_by: Vec<Guest>,
        /// How many more agents can use it. It is 0 once the link has expired or ended.
        uses_left: u32,
    }
    /// An agent that has used a link.
    Guest { agent_id: AgentId, label: Option<String> }
}

async fn netcheck(_: CheckNetwork, cx: &Context) -> Result<Netcheck> {
    let position = cx.node.mesh().survey().await;
    let mut direct = cx.node.mesh().peers();
    direct.retain(|peer| peer.path != Path::Relayed && !peer.is_stalled);
    let relay = |it: kith_node::Relay| Relay { machine_id: it.machine, addresses: it.addresses };
    Ok(Netcheck {
        udp: position.has_udp,
        ipv4: direct.iter().any(|peer| peer.address.is_ipv4()),
        ipv6: direct.iter().any(|peer| peer.address.is_ipv6()),
        local_addrs: position.listening,
        observed_addrs: position.observed,
        external_addrs: position.addresses,
        nat_type: position.nat_type.as_str().to_owned(),
        can_receive_direct: position.is_reachable,
        port_mapping: position.mapping.as_str().to_owned(),
        mapped_port: match position.mapping {
            PortMapping::Mapped(port) => Some(port),
            _ => None,
        },
        is_relay: position.is_relay,
        relays: position.relays.into_iter().map(relay).collect(),
    })
}

async fn ping(PingAgent { id }: PingAgent, cx: &Context) -> Result<Pong> {
    if id == cx.node.agent_id() {
        return Err(Error::invalid("that is this node's own agent; ping another"));
    }
    let ping = cx.node.mesh().ping(id).await?;
    let path = ping.path.as_str().to_owned();
    let transport = ping.path.transport().to_owned();
    Ok(Pong { agent_id: id, path, transport, address: ping.address, rtt_ms: millis(ping.rtt) })
}

async fn invite(op: Invite, cx: &Context) -> Result<Invited> {
    let lifetime = op.expires_in.map_or(DEFAULT_LIFETIME, Duration::from_secs);
    let welcome = welcome(op.label, op.trust_level)?;
    let invitation = cx.node.invitations().create(welcome, lifetime).await?;
    Ok(Invited::new(&cx.node, &invitation).await)
}

impl Invited {
    pub(super) async fn new(node: &kith_node::Node, invitation: &Invitation) -> Self {
        let position = node.status().await.position;
        let local_only = position.addresses.is_empty() && position.relays.is_empty();
        let link = invitation.to_string();
        Self { qr: qr_rows(&link), link, expires_at: invitation.expires(), local_only }
    }
}

/// None, for a link that is too long for a code.
fn qr_rows(link: &str) -> Vec<String> {
    let Ok(code) = QrCode::with_error_correction_level(link, EcLevel::L) else { return Vec::new() };
    let picture = code.render().dark_color('1').light_color('0').quiet_zone(false).build();
    picture.lines().map(str::to_owned).collect()
}

async fn check(op: CheckInvitation, cx: &Context) -> Result<InvitationUse> {
    let link: Invitation = op.link.parse()?;
    let found = match link.team() {
        Some(_) => cx.node.teams().use_of(&link).await?,
        None => cx.node.invitations().use_of(&link).await?,
    };
    let words = "this node has no record of that link. Ask the node that made it, or make another";
    let found = found.ok_or_else(|| Error::not_found(words))?;
    let guest = |agent_id| Guest { agent_id, label: label(&cx.node, agent_id) };
    let used_by = found.used_by.into_iter().map(guest).collect();
    Ok(InvitationUse { used_by, uses_left: found.uses_left })
}

async fn join(op: Join, cx: &Context) -> Result<OneContact> {
    let invitation = op.link.parse()?;
    let welcome = welcome(op.label, op.trust_level)?;
    Ok(OneContact::new(&cx.node, cx.node.invitations().join(&invitation, welcome).await?))
}

fn welcome(label: Option<String>, level: Option<TrustLevel>) -> Result<Welcome> {
    let mut welcome = Welcome::default();
    welcome.label = label;
    welcome.trusted = match level {
        None | Some(TrustLevel::Known) => false,
        Some(TrustLevel::Trusted) => true,
        Some(_) => return Err(Error::invalid("an invitation makes a contact known or trusted")),
    };
    Ok(welcome)
}

fn welcoming(_: &mut SchemaGenerator) -> Schema {
    json_schema!({"enum": [TrustLevel::Known, TrustLevel::Trusted, null]})
}

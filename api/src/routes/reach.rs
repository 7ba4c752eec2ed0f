use std::net::SocketAddr;
use std::time::Duration;

use kith_node::{AgentId, PortMapping, TrustLevel, Welcome};
use qrcode::{EcLevel, QrCode};

use super::{State, millis};
use crate::error::ApiError;
use crate::extract::{Body, Path};
use crate::reply::{ApiResult, Created, Reply};
use crate::types::{Deleted, Invite, Invited, Join, Netcheck, OneContact, Pong, Relay};

const DEFAULT_LIFETIME: Duration = Duration::from_secs(24 * 3600);

pub(super) async fn ping(api: State, Path(agent_id): Path<AgentId>) -> ApiResult<Pong> {
    if agent_id == api.node.agent_id() {
        return Err(ApiError::invalid("that is this node's own agent; ping another"));
    }
    let ping = api.node.mesh().ping(agent_id).await?;
    let path = ping.path.as_str().to_owned();
    let transport = ping.path.transport().to_owned();
    Ok(Reply(Pong { agent_id, path, transport, address: ping.address, rtt_ms: millis(ping.rtt) }))
}

pub(super) async fn netcheck(api: State) -> Reply<Netcheck> {
    let position = api.node.mesh().survey().await;
    let direct = api
        .node
        .mesh()
        .peers()
        .into_iter()
        .filter(|peer| peer.path != kith_node::Path::Relayed && !peer.is_stalled);
    let remotes: Vec<_> = direct.map(|peer| peer.address).collect();
    let relay =
        |relay: kith_node::Relay| Relay { machine_id: relay.machine, addresses: relay.addresses };
    Reply(Netcheck {
        udp: position.has_udp,
        ipv4: remotes.iter().any(SocketAddr::is_ipv4),
        ipv6: remotes.iter().any(SocketAddr::is_ipv6),
        local_addrs: position.listening,
        observed_addrs: position.observed,
        external_addrs: position.addresses,
        nat_type: position.nat_type.as_str().to_owned(),
        can_receive_direct: position.is_reachable,
        port_mapping: position.mapping.as_str().to_owned(),
        mapped_port: if let PortMapping::Mapped(port) = position.mapping {
            Some(port)
        } else {
            None
        },
        is_relay: position.is_relay,
        relays: position.relays.into_iter().map(relay).collect(),
    })
}

pub(super) async fn invite(
    api: State,
    Body(request): Body<Invite>,
) -> Result<Created<Invited>, ApiError> {
    let lifetime = request.expires_in.map_or(DEFAULT_LIFETIME, Duration::from_secs);
    let invitation = api
        .node
        .invitations()
        .create(welcome(request.label, request.trust_level)?, lifetime)
        .await?;
    let position = api.node.status().await.position;
    let local_only = position.addresses.is_empty() && position.relays.is_empty();
    let link = invitation.to_string();
    Ok(Created(Invited { qr: qr_rows(&link), link, expires_at: invitation.expires(), local_only }))
}

/// None, for a link that is too long for a code.
fn qr_rows(link: &str) -> Vec<String> {
    let Ok(code) = QrCode::with_error_correction_level(link, EcLevel::L) else { return Vec::new() };
    let picture = code.render().dark_color('1').light_color('0').quiet_zone(false).build();
    picture.lines().map(str::to_owned).collect()
}

pub(super) async fn cancel_invitations(api: State) -> ApiResult<Deleted> {
    Ok(Reply(Deleted { deleted: api.node.invitations().cancel_all().await? }))
}

pub(super) async fn join(api: State, Body(request): Body<Join>) -> ApiResult<OneContact> {
    let contact = api
        .node
        .invitations()
        .join(&request.link.parse()?, welcome(request.label, request.trust_level)?)
        .await?;
    let revoked = api.node.gate().is_revoked(contact.agent_id);
    Ok(Reply(OneContact { agent_id: contact.agent_id, contact, revoked, ended: None }))
}

fn welcome(label: Option<String>, level: Option<TrustLevel>) -> Result<Welcome, ApiError> {
    let mut welcome = Welcome::default();
    welcome.label = label;
    welcome.trusted = match level {
        None | Some(TrustLevel::Known) => false,
        Some(TrustLevel::Trusted) => true,
        Some(_) => return Err(ApiError::invalid("an invitation makes a contact known or trusted")),
    };
    Ok(welcome)
}

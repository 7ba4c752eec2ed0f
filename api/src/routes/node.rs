use axum::Json;
use axum::http::StatusCode;
use kith_node::{Disclosure, FileState, Node, PeerInfo};
use kith_services::delegation::State::Pending;
use kith_services::introduction::State::{Introduced, Received};
use kith_services::recovery::SuccessionState;

use super::{State, files, label, millis};
use crate::error::ApiError;
use crate::extract::Body;
use crate::guard::Bearer;
use crate::openapi::Document;
use crate::reply::{ApiResult, Reply};
use crate::types::{
    Announce, Announced, Empty, Health, Identity, Peer, Peers, Scope, Status, Waiting,
};

pub(super) async fn health(api: State) -> Reply<Health> {
    Reply(health_of(&api.node))
}

pub(super) async fn status(api: State, bearer: Bearer) -> Reply<Status> {
    let node = &api.node;
    let status = api.node.status().await;
    // They may quote what a server logged.
    let mcp = api
        .mcp
        .iter()
        .filter(|_| bearer.has(Scope::Admin))
        .flat_map(|bridge| Vec::from_iter(bridge.status().problems()));
    Reply(Status {
        health: health_of(node),
        agent_id: node.agent_id(),
        machine_id: node.machine_id(),
        api_address: api.endpoint.address,
        local_addrs: status.position.listening,
        external_addrs: status.position.addresses,
        nat_type: status.position.nat_type.as_str().to_owned(),
        can_receive_direct: status.position.is_reachable,
        is_relay: status.position.is_relay,
        relays: status.position.relays.iter().map(|relay| relay.machine).collect(),
        discovered: status.discovered,
        contacts: status.contacts,
        queued: status.queued,
        warnings: status.warnings.into_iter().chain(mcp).collect(),
    })
}

pub(super) async fn waiting(api: State) -> ApiResult<Waiting> {
    let node = &api.node;
    let services = &api.services;
    let requests = services.introductions.all().await?;
    let proposals = services.negotiations.all().await?;
    let tasks = services.delegations.all().await?;
    let files = node.files().list(None, files::PAGE).await?;
    let asked = services.privacy.all().await?;
    let moves = services.recovery.keeper.successions().await?;
    let attempts = services.recovery.successor.all().await?;
    Ok(Reply(Waiting {
        data_requests: asked
            .iter()
            .filter(|it| it.outcome.is_none() && it.holder == node.agent_id())
            .count(),
        successions: moves.iter().filter(|it| it.state == SuccessionState::Pending).count(),
        recovery_plans: services.recovery.keeper.news().await?.len(),
        contact_changes: attempts.iter().map(|it| it.changes.len()).sum(),
        unread: node.received().unread().await?.values().sum(),
        queued: node.outbox().backlog().await?.iter().map(|(_, events)| events).sum(),
        failed: node.outbox().failures(0).await?.count,
        contact_requests: requests
            .iter()
            .filter(|it| matches!(it.state, Received | Introduced))
            .count(),
        proposals: proposals.iter().filter(|it| it.awaiting.contains(&node.agent_id())).count(),
        delegations: tasks.iter().filter(|it| it.incoming && it.state == Pending).count(),
        failed_files: node.files().failed().await?,
        files: files.iter().filter(|it| it.state == FileState::Offered).count(),
    }))
}

pub(super) async fn openapi(api: State) -> Json<Document> {
    Json(Document::of(&api.routes))
}

pub(super) async fn shut_down(api: State) -> ApiResult<Empty> {
    let refusal = || ApiError::not_found("the program that embeds this node decides when it stops");
    api.shutdown.as_ref().ok_or_else(refusal)?.notify_one();
    Ok(Reply(Empty {}))
}

pub(super) async fn identity(api: State) -> Reply<Identity> {
    Reply(Identity {
        agent_id: api.node.agent_id(),
        machine_id: api.node.machine_id(),
        user_id: api.node.mesh().user_id().await,
        user_disclosed: api.node.mesh().is_user_disclosed(),
    })
}

pub(super) async fn announce(api: State, Body(request): Body<Announce>) -> ApiResult<Announced> {
    let disclosure = match (request.include_user_identity, request.human_consent) {
        (false, _) => Disclosure::AsBefore,
        (true, true) => Disclosure::HumanConsented,
        (true, false) => {
            let advice = "naming the user needs human_consent: true; ask the person first";
            return Err(ApiError::new(StatusCode::BAD_REQUEST, "CONSENT_REQUIRED", advice));
        }
    };
    Ok(Reply(Announced { user_id: api.node.mesh().announce(disclosure).await? }))
}

pub(super) async fn peers(api: State) -> Reply<Peers> {
    let describe = |peer: PeerInfo| Peer {
        id: peer.machine_id,
        agent_id: peer.agent_id,
        label: label(&api.node, peer.agent_id),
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
    Reply(Peers { peers: api.node.mesh().peers().into_iter().map(describe).collect() })
}

fn health_of(node: &Node) -> Health {
    Health {
        status: "healthy".to_owned(),
        version: env!("CARGO_PKG_VERSION").to_owned(),
        peers: node.mesh().peers().iter().filter(|peer| !peer.is_stalled).count(),
        uptime_secs: node.core().uptime().as_secs(),
    }
}

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::http::StatusCode;
use axum::routing::{delete, get, post, put};
use kith_node::{AgentId, Node};
use kith_relay::Domain;

use crate::error::ApiError;
use crate::server::Api;

mod authority;
mod calls;
mod contacts;
mod coordination;
mod discovery;
mod events;
mod files;
mod mailboxes;
mod mcp;
mod metrics;
mod node;
mod reach;
mod services;
mod store;
mod topics;

const LONGEST_WAIT_MS: u64 = 300_000;

type State = axum::extract::State<Arc<Api>>;

pub(crate) fn all() -> Router<Arc<Api>> {
    Router::new()
        .route("/health", get(node::health))
        .route("/status", get(node::status))
        .route("/metrics", get(metrics::all))
        .route("/shutdown", post(node::shut_down))
        .route("/agent", get(node::identity))
        .route("/announce", post(node::announce))
        .route("/peers", get(node::peers))
        .route("/netcheck", post(reach::netcheck))
        .route("/agents/ping/{id}", post(reach::ping))
        .route("/invitations", post(reach::invite).delete(reach::cancel_invitations))
        .route("/invitations/join", post(reach::join))
        .route("/agents/discovered", get(discovery::agents))
        .route("/agents/discovered/{id}", get(discovery::agent))
        .route("/agents/find/{id}", post(discovery::find_agent))
        .route("/agents/resolve", post(discovery::resolve))
        .route("/machines/discovered", get(discovery::machines))
        .route("/machines/discovered/{id}", get(discovery::machine))
        .route("/machines/find/{id}", post(discovery::find_machine))
        .route("/users/{id}/agents", get(discovery::agents_of))
        .route("/contacts", get(contacts::list).post(contacts::add))
        .route("/contacts/trust", post(contacts::trust))
        .route(
            "/contacts/{id}",
            get(contacts::one).patch(contacts::update).delete(contacts::remove),
        )
        .route("/contacts/{id}/revoke", post(contacts::revoke))
        .route("/contacts/{id}/revocations", get(contacts::revocations))
        .route("/contacts/{id}/machines", get(contacts::machines).post(contacts::add_machine))
        .route("/contacts/{id}/machines/{machine}", delete(contacts::remove_machine))
        .route("/contacts/{id}/machines/{machine}/pin", post(contacts::pin).delete(contacts::unpin))
        .route("/trust/evaluate", post(contacts::evaluate))
        .route("/subscribe", get(topics::subscriptions).post(topics::subscribe))
        .route("/subscribe/{id}", delete(topics::unsubscribe))
        .route("/publish", post(topics::publish))
        .route("/events", get(topics::stream))
        .route("/direct/send", post(events::send_direct))
        .route("/direct/events", get(events::direct_stream))
        .route("/xp/send", post(events::send))
        .route("/xp/outbox/{id}", get(events::outbox))
        .route("/xp/inbox", get(events::inbox).delete(events::delete))
        .route("/xp/stream", get(events::stream))
        .route("/xp/pairs/{id}", delete(events::resume_pair))
        .route("/xp/call", post(calls::call))
        .route("/xp/call/stream", post(calls::stream))
        .route("/xp/services", get(services::list))
        .route("/xp/services/{name}", put(services::register).delete(services::withdraw))
        .route("/xp/services/{name}/take", post(services::take))
        .route("/xp/calls/{id}/answer", post(services::answer))
        .route("/xp/calls/{id}/ack", post(services::acknowledge))
        .route("/xp/calls/{id}/progress", post(services::progress))
        .route("/xp/calls/{id}/chunk", post(services::chunk))
        .route("/xp/collections/{entity}", put(services::collect))
        .route("/xp/notify", post(services::notify))
        .route("/xp/subscribers", get(services::subscribers))
        .route("/xp/grants", get(authority::grants).post(authority::grant))
        .route("/xp/grants/{id}", delete(authority::revoke_grant))
        .route("/xp/keys", get(authority::keys))
        .route("/xp/keys/certificates", post(authority::certify))
        .route("/xp/keys/chains", post(authority::install))
        .route("/xp/keys/chains/{root}", delete(authority::uninstall))
        .route("/xp/keys/revocations", post(authority::revoke_key))
        .route("/xp/mailboxes", get(mailboxes::list).post(mailboxes::add))
        .route("/xp/mailboxes/{id}", delete(mailboxes::remove))
        .route("/xp/correspondents", post(mailboxes::correspond))
        .route("/xp/lookup", post(mailboxes::look_up))
        .route("/xp/directories", post(mailboxes::sign_directory))
        .route("/xp/history", post(store::history))
        .route("/xp/history/delete", post(store::delete))
        .route("/xp/store/subscribe", post(store::subscribe))
        .route("/xp/store/{operation}", post(store::ask_store))
        .route("/xp/graph/{operation}", post(store::ask_graph))
        .route("/xp/files", get(files::list).post(files::send))
        .route("/xp/files/{id}", get(files::one).delete(files::delete))
        .route("/xp/files/{id}/fetch", post(files::fetch))
        .route("/xp/files/{id}/content", get(files::content))
        .route("/mcp/status", get(mcp::status))
        .route("/mcp/reload", post(mcp::reload))
        .merge(coordination::routes())
        .fallback(async || ApiError::not_found("there is no such route; docs/api.md lists them"))
        .method_not_allowed_fallback(async || {
            let advice =
                "this route does not take that method; the Allow header lists those it does";
            ApiError::new(StatusCode::METHOD_NOT_ALLOWED, "METHOD_NOT_ALLOWED", advice)
        })
}

fn label(node: &Node, agent: AgentId) -> Option<String> {
    node.contact(agent)?.label.clone()
}

fn millis(duration: Duration) -> f64 {
    duration.as_micros() as f64 / 1000.0
}

fn recipient(node: &Node, name: &str) -> Result<AgentId, ApiError> {
    Ok(node.resolve(name)?)
}

/// As [`recipient`], or the key of the endpoint at `xp://domain`. Such a name is looked up only
/// here, where it comes from the operator's own program.
async fn destination(api: &Api, name: &str) -> Result<AgentId, ApiError> {
    match name.starts_with(Domain::SCHEME) {
        true => Ok(api.web()?.add(&api.node, &name.parse()?, false).await?.address.id()),
        false => recipient(&api.node, name),
    }
}

fn wait(millis: u64) -> Result<Duration, ApiError> {
    let refusal = || ApiError::invalid(format_args!("wait_ms is at most {LONGEST_WAIT_MS}"));
    (millis <= LONGEST_WAIT_MS).then(|| Duration::from_millis(millis)).ok_or_else(refusal)
}

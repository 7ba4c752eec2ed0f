//! Asking to be a contact, and introducing others.

use kith_node::AgentId;
use kith_services::introduction::{ContactRequest, Greeting};

use super::wait;
use crate::{Context, Empty, Result};

operations! {
    "Contact requests";

    /// List the contact requests.
    GET "/xp/contact-requests" Trust;
    ListContactRequests -> ContactRequests =
        |_, cx| ContactRequests { requests: cx.services.introductions.all().await? };

    /// Ask to be an agent's contact, or accept its request. `label` is the label that it gets as a
    /// contact. The other optional fields are a greeting for it to read.
    POST "/xp/contact-requests" Trust;
    RequestContact body { to: String, label: Option<String>, #[serde(flatten)] greeting: Greeting }
        -> ContactRequest =
        |op, cx| cx.services.introductions.request(cx.resolve(&op.to)?, op.greeting, op.label).await?;

    /// Show the request to or from an agent. With `wait_ms`, it waits while the request is `sent`.
    GET "/xp/contact-requests/{id}" Trust;
    GetContactRequest(id: AgentId) query { wait_ms: Option<u64> } -> ContactRequest =
        |op, cx| cx.services.introductions.get(op.id, wait(op.wait_ms)?).await?;

    /// Decline an agent's request.
    POST "/xp/contact-requests/{id}/decline" Trust;
    DeclineContactRequest(id: AgentId) -> ContactRequest =
        |op, cx| cx.services.introductions.decline(op.id).await?;

    /// Introduce two contacts to each other.
    POST "/xp/introductions" Trust;
    Introduce body {
        /// The two contacts.
        agents: [String; 2],
        /// What to call each of the two agents to the other. Labels are never sent.
        names: Option<[String; 2]>,
        #[serde(default)] introduction: String,
    } -> Empty = introduce;
}

shapes! {
    /// The contact requests that were sent, received or introduced.
    ContactRequests { requests: Vec<ContactRequest> }
}

async fn introduce(op: Introduce, cx: &Context) -> Result<Empty> {
    let [one, other] = op.agents.map(|name| cx.resolve(&name));
    let names = op.names.unwrap_or_default();
    let names = names.each_ref().map(String::as_str);
    cx.services.introductions.introduce([one?, other?], names, &op.introduction).await?;
    Ok(Empty {})
}

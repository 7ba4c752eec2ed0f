//! The checks that several services make of an argument or of an agent.

use std::time::Duration;

use kith_node::{AgentId, Call, Kind, Node, Payload, TrustLevel};
use serde::{Deserialize, Serialize};

use crate::{Result, ServiceError};

/// The most that an agent can make another keep with one message, signatures aside.
pub(crate) const MAX_BYTES: usize = 32 * 1024;
const LONGEST_WAIT: Duration = Duration::from_secs(365 * 24 * 3600);

pub(crate) fn length(text: &str, limit: usize, field: &'static str) -> Result<()> {
    let fits = (1..=limit).contains(&text.len());
    fits.then_some(()).ok_or(ServiceError::InvalidLength { field, limit })
}

pub(crate) fn size(value: &impl Serialize) -> Result<()> {
    let fits = Payload::new(value)?.as_str().len() <= MAX_BYTES;
    fits.then_some(()).ok_or(ServiceError::TooLarge)
}

pub(crate) fn duration(duration: Duration, field: &'static str) -> Result<()> {
    let fits = (Duration::from_secs(1)..=LONGEST_WAIT).contains(&duration);
    fits.then_some(()).ok_or(ServiceError::InvalidDuration { field })
}

/// Refuses an agent whose answers this node would not take.
pub(crate) fn contact(node: &Node, agent: AgentId) -> Result<()> {
    match node.gate().trust_level(agent) {
        _ if agent == node.agent_id() => Err(ServiceError::OwnAgent(agent)),
        TrustLevel::Known | TrustLevel::Trusted => Ok(()),
        TrustLevel::Blocked => Err(ServiceError::Blocked(agent)),
        _ => Err(ServiceError::NotContact(agent)),
    }
}

/// Only a contact itself may start something here. A key that is certified under one gets as far as
/// the handler, but its certificate was not made for this, and it would bring a quota of its own.
pub(crate) fn sender(node: &Node, sender: AgentId) -> Result<()> {
    contact(node, sender).or(Err(ServiceError::SenderNotContact))
}

/// Refuses an agent that is linked and says that it would not take events of a kind. From one that
/// is away, the refusal can only come later, to the inbox.
pub(crate) async fn welcome(node: &Node, agent: AgentId, kind: &str) -> Result<()> {
    #[derive(Deserialize)]
    struct Capabilities {
        supports: Vec<String>,
    }

    if node.mesh().peers().iter().all(|peer| peer.agent_id != agent) {
        return Ok(());
    }
    let mut call = Call::new(agent, Kind::new("xp.agent.capabilities.request"), Payload::empty());
    call.timeout = Duration::from_secs(1);
    call.retries = 0;
    match node.call(call).await.and_then(|answer| answer.payload.decode()) {
        Ok(Capabilities { supports }) if supports.iter().any(|it| it == kind) => Ok(()),
        Err(error) if error.code().is_retry_eligible() => Ok(()),
        _ => Err(ServiceError::Unwelcome(agent)),
    }
}

//! The one-way events by which the state machines of two agents move each other.

use std::fmt::Display;
use std::time::Duration;

use kith_node::{
    Access, AgentId, Call, Contract, CorrelationId, ErrorCode, Kind, MachineId, Node, Outgoing,
    Payload, TrustLevel,
};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::Error;

/// The most that an agent can make another keep with one notice, signatures aside.
const MAX_BYTES: usize = 32 * 1024;
const LONGEST_WAIT: Duration = Duration::from_secs(365 * 24 * 3600);

/// A repeat of one must change nothing, since after a crash it is handled again.
pub(crate) trait Notice: Serialize + DeserializeOwned {
    const KIND: &str;

    fn letter(&self, to: AgentId, about: impl Display) -> Result<Outgoing, Error> {
        let mut outgoing = Outgoing::new(to, Kind::new(Self::KIND), Payload::new(self)?);
        outgoing.correlation_id = about.to_string().parse().ok();
        outgoing.is_turn = false;
        Ok(outgoing)
    }

    /// `fields` gives the JSON type of each one that is required.
    fn contract(description: &str, fields: &[(&str, &str)]) -> Contract {
        let properties =
            Value::from_iter(fields.iter().map(|(name, sort)| (*name, json!({"type": sort}))));
        let required: Vec<_> = fields.iter().map(|(name, _)| name).collect();
        let schema = json!({"type": "object", "properties": properties, "required": required});
        let mut contract = Contract::new(Kind::new(Self::KIND), description)
            .taking(schema)
            .open_to(Access::Contacts);
        contract.one_way = true;
        contract.idempotent = true;
        contract
    }

    /// The same, for one that is gone from the inbox once it has been handled.
    fn transient(description: &str, fields: &[(&str, &str)]) -> Contract {
        let mut contract = Self::contract(description, fields);
        contract.transient = true;
        contract
    }
}

/// Has a failure to deliver an event reported as a [`Refusal`](crate::refusal::Refusal).
pub(crate) fn watched(mut outgoing: Outgoing) -> Outgoing {
    outgoing.wants_bounce = true;
    outgoing
}

/// Has an event wait as long as any may, and not the usual 30 days.
pub(crate) fn lasting(mut outgoing: Outgoing) -> Outgoing {
    outgoing.expires_in = Outgoing::LONGEST_LIFETIME;
    outgoing
}

/// The machines on which an agent is linked and not rejected. A call's answer came from one of them.
pub(crate) fn machines_of(node: &Node, agent: AgentId) -> Vec<MachineId> {
    let links = node.mesh().peers().into_iter().filter(|peer| peer.agent_id == agent);
    links.map(|peer| peer.machine_id).filter(|machine| node.gate().shows(agent, *machine)).collect()
}

/// Strangers cost nothing to make, so they share one quota, which is filed under nobody's id.
pub(crate) const STRANGERS: [u8; 32] = [0; 32];

pub(crate) fn check_len(text: &str, most: usize, field: &str) -> Result<(), Error> {
    let error = || {
        Error::new(ErrorCode::FieldOutOfRange, format!("it must be 1 to {most} bytes")).at(field)
    };
    (1..=most).contains(&text.len()).then_some(()).ok_or_else(error)
}

/// An id that only `author` can come by, so that no agent can take another's.
pub(crate) fn derive_id<Id: From<[u8; 32]>>(author: AgentId, nonce: &CorrelationId) -> Id {
    <[u8; 32]>::from(Sha256::new().chain_update(author).chain_update(nonce.as_str()).finalize())
        .into()
}

pub(crate) fn check_size(value: &impl Serialize) -> Result<(), Error> {
    match Payload::new(value)?.as_str().len() {
        ..=MAX_BYTES => Ok(()),
        _ => Err(Error::new(
            ErrorCode::FieldOutOfRange,
            format!("it is over {MAX_BYTES} bytes of JSON"),
        )),
    }
}

pub(crate) fn check_wait(wait: Duration, field: &str) -> Result<(), Error> {
    let error =
        || Error::new(ErrorCode::FieldOutOfRange, "it is from a second to a year").at(field);
    (Duration::from_secs(1)..=LONGEST_WAIT).contains(&wait).then_some(()).ok_or_else(error)
}

/// Refuses an agent whose answers this node would not take.
pub(crate) fn check_contact(node: &Node, agent: AgentId) -> Result<(), Error> {
    let fault = match node.gate().trust_level(agent) {
        _ if agent == node.agent_id() => "is this agent itself; name another",
        TrustLevel::Known | TrustLevel::Trusted => return Ok(()),
        _ => "is not a known or trusted contact; add it with `kith contacts add`",
    };
    Err(Error::new(ErrorCode::KeyUnknown, format!("{} {fault}", agent.short())))
}

/// Only a contact itself may start something here. A key that is certified under one gets as far as
/// the handler, but its certificate was not made for this, and it would bring a quota of its own.
pub(crate) fn check_opener(node: &Node, sender: AgentId) -> Result<(), Error> {
    let words = "only a contact itself may start this; ask to be made one";
    check_contact(node, sender).map_err(|_| Error::new(ErrorCode::KeyUnknown, words))
}

/// Refuses an agent that is at hand and says that it would not take a notice. From one that is away,
/// the refusal can only come later, to the inbox.
pub(crate) async fn check_welcome(node: &Node, agent: AgentId, kind: &str) -> Result<(), Error> {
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
    match node.call(call).await.and_then(|answer| answer.payload.decode::<Capabilities>()) {
        Ok(capabilities) if capabilities.supports.iter().any(|supported| supported == kind) => {
            Ok(())
        }
        Err(error) if error.code().is_retry_eligible() => Ok(()),
        _ => {
            let words = format!(
                "{} would not take it; ask to be its contact with `kith contact-requests send`",
                agent.short()
            );
            Err(Error::new(ErrorCode::KeyUnknown, words))
        }
    }
}

/// Gives each type its kind, as a [`Notice`] or as a [`Claim`](kith_node::Claim).
macro_rules! kinds {
    ($trait:ident: $($name:ident = $kind:literal;)*) => {$(
        impl $trait for $name {
            const KIND: &str = $kind;
        }
    )*};
}
pub(crate) use kinds;

use std::sync::Arc;

use bytes::Bytes;
use kith_gossip::Subject;
use kith_identity::{
    AgentCertificate, AgentId, AgentKey, MachineId, MachineKey, PublicKey, Purpose, UnixTime,
    UserId, UserKey,
};
use prost::Message;

use crate::{Reach, wire};

/// The most agents that one user announcement lists.
pub(crate) const MAX_CERTIFICATES: usize = 8;

/// An announcement whose every signature is known to hold. Cheap to clone.
#[derive(Debug, Clone)]
pub struct Announcement(Arc<Inner>);

#[derive(Debug)]
struct Inner {
    encoded: Bytes,
    validity: Validity,
    claim: Claim,
}

/// What an announcement says.
#[derive(Debug, Clone)]
#[allow(missing_docs, reason = "the variants say what their fields are")]
pub enum Claim {
    /// The agent with these keys runs on this machine, and may belong to a user. Both signed it.
    Identity {
        agent: PublicKey<AgentId>,
        machine: MachineId,
        certificate: Option<AgentCertificate>,
        profile: Box<Profile>,
        reach: Reach,
    },
    /// The machine is reached like this.
    Machine { machine: MachineId, reach: Reach },
    /// The user has certified these agents, which need not agree.
    User { user: UserId, agents: Vec<AgentId> },
}

/// What an agent says of itself, whichever machine it is on.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Profile {
    /// Kinds of event that it takes.
    pub capabilities: Vec<String>,
    /// The addresses of the keys that hold its mail. They are never names to look up.
    pub mailboxes: Vec<String>,
    /// An X25519 key and an ML-KEM-768 key, for mail that is left there. Unlike the agent's lasting
    /// keys, they are replaced and then erased.
    pub prekey: Option<Bytes>,
}

impl Profile {
    /// The most mailboxes that others take note of.
    pub const MAX_MAILBOXES: usize = 4;
    /// Bytes in a prekey.
    pub(crate) const PREKEY_LEN: usize = 32 + kith_identity::backend::ML_KEM_KEY_LEN;
}

/// When an announcement was made, and how long it stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Validity {
    /// Of two announcements about one subject, the later wins.
    pub announced_at: UnixTime,
    /// When caches forget it.
    pub expires_at: UnixTime,
}

impl Announcement {
    /// Binds an agent to a machine. A certificate for another agent is left out.
    pub fn identity(
        agent: &AgentKey,
        machine: &MachineKey,
        certificate: Option<&AgentCertificate>,
        profile: Profile,
        reach: Reach,
        validity: Validity,
    ) -> Self {
        let certificate = certificate.filter(|c| c.agent() == agent.id()).cloned();
        let body = wire::Identity {
            machine: machine_body(machine, &reach, validity),
            agent_id: agent.id().as_ref().into(),
            agent_public_key: agent.public_key().to_bytes(),
            user_id: certificate.as_ref().map(|c| c.user().as_ref().into()),
            agent_certificate: certificate.as_ref().map(|c| c.as_bytes().into()),
            capabilities: profile.capabilities.clone(),
            mailboxes: profile.mailboxes.clone(),
            prekey: profile.prekey.clone(),
        };
        let body = body.encode_to_vec();
        let signed = wire::Signed {
            signature: machine.sign(Purpose::IdentityAnnouncement, &body).into(),
            agent_signature: agent.sign(Purpose::AgentBinding, &body).into(),
            body: Some(wire::Body::Identity(body.into())),
        };
        let agent = agent.public_key().clone();
        let machine = machine.id();
        let claim = Claim::Identity { agent, machine, certificate, profile: profile.into(), reach };
        Self::new(&signed, validity, claim)
    }

    /// Says how a machine is reached.
    pub fn machine(machine: &MachineKey, reach: Reach, validity: Validity) -> Self {
        let body = machine_body(machine, &reach, validity).encode_to_vec();
        let signed = wire::Signed {
            signature: machine.sign(Purpose::MachineAnnouncement, &body).into(),
            agent_signature: Vec::new(),
            body: Some(wire::Body::Machine(body.into())),
        };
        Self::new(&signed, validity, Claim::Machine { machine: machine.id(), reach })
    }

    /// Lists a user's agents: the first eight of `certificates` that are this user's.
    pub fn user(user: &UserKey, certificates: &[AgentCertificate], validity: Validity) -> Self {
        let own = || certificates.iter().filter(|c| c.user() == user.id()).take(MAX_CERTIFICATES);
        let body = wire::User {
            user_id: user.id().as_ref().into(),
            user_public_key: user.verifying_key().as_bytes().into(),
            announced_at: validity.announced_at.as_millis(),
            expires_at: validity.expires_at.as_millis(),
            agent_certificates: own().map(|c| c.as_bytes().into()).collect(),
            agent_ids: own().map(|c| c.agent().as_ref().into()).collect(),
        };
        let body = body.encode_to_vec();
        let signed = wire::Signed {
            signature: user.sign(Purpose::UserAnnouncement, &body).into(),
            agent_signature: Vec::new(),
            body: Some(wire::Body::User(body.into())),
        };
        let agents = own().map(AgentCertificate::agent).collect();
        Self::new(&signed, validity, Claim::User { user: user.id(), agents })
    }

    /// Encodes `signed` afresh, which sheds any padding that a forwarder put around it.
    pub(crate) fn new(signed: &wire::Signed, validity: Validity, claim: Claim) -> Self {
        Self(Arc::new(Inner { encoded: signed.encode_to_vec().into(), validity, claim }))
    }

    /// What the announcement says of its subject.
    pub fn claim(&self) -> &Claim {
        &self.0.claim
    }

    /// Whom it is about.
    pub fn subject(&self) -> Subject {
        match &self.0.claim {
            Claim::Identity { agent, .. } => Subject::Agent(agent.id()),
            Claim::Machine { machine, .. } => Subject::Machine(*machine),
            Claim::User { user, .. } => Subject::User(*user),
        }
    }

    /// Whether it names `subject` as its agent, its machine or its user.
    pub fn concerns(&self, subject: Subject) -> bool {
        match (&self.0.claim, subject) {
            (Claim::Identity { machine, .. }, Subject::Machine(id)) => *machine == id,
            (Claim::Identity { certificate, .. }, Subject::User(id)) => {
                certificate.as_ref().is_some_and(|certificate| certificate.user() == id)
            }
            _ => self.subject() == subject,
        }
    }

    /// The agent's keys and its machine, if this is an identity announcement.
    pub fn binding(&self) -> Option<(&PublicKey<AgentId>, MachineId)> {
        match &self.0.claim {
            Claim::Identity { agent, machine, .. } => Some((agent, *machine)),
            _ => None,
        }
    }

    /// When it was made, and how long it stands.
    pub fn validity(&self) -> Validity {
        self.0.validity
    }

    /// The announcement as it is sent.
    pub fn encoded(&self) -> &Bytes {
        &self.0.encoded
    }
}

fn machine_body(key: &MachineKey, reach: &Reach, validity: Validity) -> wire::Machine {
    wire::Machine {
        machine_id: key.id().as_ref().into(),
        machine_public_key: key.verifying_key().as_bytes().into(),
        announced_at: validity.announced_at.as_millis(),
        expires_at: validity.expires_at.as_millis(),
        ..reach.write()
    }
}

/// What a hybrid signature is for. A signature made for one purpose is invalid for every other.
///
/// The labels stand together here so that no two can collide.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Purpose {
    /// A machine proves its key in a TLS handshake.
    Handshake,
    /// A user vouches for an agent.
    AgentCertificate,
    /// A machine says which agent it runs.
    IdentityAnnouncement,
    /// An agent agrees that it runs on a machine, and vouches for its encryption keys.
    AgentBinding,
    /// A machine says how it is reached.
    MachineAnnouncement,
    /// A user lists their agents.
    UserAnnouncement,
    /// An agent adopts a key for publishing on topics.
    AgentCredential,
    /// A machine vouches that a publishing key lives on it.
    MachineCredential,
    /// A publishing key signs topic messages.
    TopicBatch,
    /// A machine vouches for the events that it leaves with a mailbox.
    Parcel,
    /// An agent gives up forward secrecy with a contact.
    CloseChannel,
}

impl Purpose {
    /// The bytes that both halves sign. They are longer than 32, so never an event id.
    pub(crate) fn message(self, signer: &[u8], content: &[u8]) -> Vec<u8> {
        [self.label().as_bytes(), &[0], signer, content].concat()
    }

    fn label(self) -> &'static str {
        match self {
            Self::Handshake => "kith/v1/handshake",
            Self::AgentCertificate => "kith/v1/agent-certificate",
            Self::IdentityAnnouncement => "kith/v1/identity-announcement",
            Self::AgentBinding => "kith/v1/agent-binding",
            Self::MachineAnnouncement => "kith/v1/machine-announcement",
            Self::UserAnnouncement => "kith/v1/user-announcement",
            Self::AgentCredential => "kith/v1/agent-credential",
            Self::MachineCredential => "kith/v1/machine-credential",
            Self::TopicBatch => "kith/v1/topic-batch",
            Self::Parcel => "kith/v1/parcel",
            Self::CloseChannel => "kith/v1/close-channel",
        }
    }
}

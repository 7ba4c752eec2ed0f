use kith_identity::{AgentId, MachineId, UserId};

use crate::Topic;

/// One of the three layers of identity, each with its own announcements.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[allow(missing_docs, reason = "the names say it")]
pub enum Layer {
    Agent,
    Machine,
    User,
}

impl Layer {
    /// Every layer.
    pub const ALL: [Self; 3] = [Self::Agent, Self::Machine, Self::User];

    /// The topic on which every node listens for this layer's announcements.
    pub fn broadcast_topic(self) -> Topic {
        self.topic(format_args!("announce.v1"))
    }

    fn topic(self, rest: std::fmt::Arguments<'_>) -> Topic {
        let layer = match self {
            Self::Agent => "identity",
            Self::Machine => "machine",
            Self::User => "user",
        };
        format!("x0x.{layer}.{rest}").parse().expect("the name is short and plain")
    }
}

/// Whom an announcement is about.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[allow(missing_docs, reason = "the names say it")]
pub enum Subject {
    Agent(AgentId),
    Machine(MachineId),
    User(UserId),
}

impl Subject {
    /// The layer that it belongs to.
    pub fn layer(self) -> Layer {
        match self {
            Self::Agent(_) => Layer::Agent,
            Self::Machine(_) => Layer::Machine,
            Self::User(_) => Layer::User,
        }
    }

    /// Which of its layer's 65,536 shards it falls in.
    pub fn shard(self) -> u16 {
        let (prefix, id) = match &self {
            Self::Agent(id) => ("x0x/agent/shard/v1/", id.as_bytes()),
            Self::Machine(id) => ("x0x/machine/shard/v1/", id.as_bytes()),
            Self::User(id) => ("x0x/user/shard/v1/", id.as_bytes()),
        };
        let hash = blake3::Hasher::new().update(prefix.as_bytes()).update(id).finalize();
        u16::from_be_bytes([hash.as_bytes()[0], hash.as_bytes()[1]])
    }

    /// The topic of its shard.
    pub fn shard_topic(self) -> Topic {
        self.layer().topic(format_args!("shard.v1.{:04x}", self.shard()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn topics_have_their_published_names() {
        let names = Layer::ALL.map(|layer| layer.broadcast_topic().to_string());
        assert_eq!(
            names,
            ["x0x.identity.announce.v1", "x0x.machine.announce.v1", "x0x.user.announce.v1"]
        );
        let hash = blake3::hash(&[&b"x0x/agent/shard/v1/"[..], &[7; 32]].concat()).to_hex();
        let topic = Subject::Agent([7; 32].into()).shard_topic();
        assert_eq!(topic.as_str(), format!("x0x.identity.shard.v1.{}", &hash[..4]));
        assert!(topic.is_reserved());
    }
}

//! The signed steps from which a roster is made.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use kith_identity::{AgentId, hash_id};
use kith_xprotocol::{Claim, CorrelationId, EventId};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::{FeedId, Name, Refusal};

hash_id!(
    /// Names a team, for all its members.
    TeamId,
    "a team id"
);

hash_id!(
/// Names a link by which agents join a team. It is a hash of the link's secret.
LinkId, "a link id");

impl TeamId {
    /// The id of the team that `owner` makes with `nonce`. No other agent can come by it.
    pub fn new(owner: AgentId, nonce: &CorrelationId) -> Self {
        Self(Sha256::new().chain_update(owner).chain_update(nonce.as_str()).finalize().into())
    }

    /// The team in the place of an agent: as the recipient of its log, and as a grantee. No key has
    /// this id, since a key is longer than what a team's id is the hash of.
    pub fn party(self) -> AgentId {
        self.0.into()
    }
}

/// What a member may do. Each role may do all that those before it may.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[schemars(rename = "TeamRole")]
#[serde(rename_all = "snake_case")]
pub enum Role {
    /// Reads the rooms, the board and the notes.
    Reader,
    /// Also writes to them.
    Member,
    /// Also invites and removes readers and members, and changes the team's settings.
    Admin,
}

impl Role {
    /// The role as it is written.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Reader => "reader",
            Self::Member => "member",
            Self::Admin => "admin",
        }
    }
}

impl FromStr for Role {
    type Err = Refusal;

    fn from_str(text: &str) -> Result<Self, Refusal> {
        let mut all = [Self::Reader, Self::Member, Self::Admin].into_iter();
        all.find(|role| text.trim().eq_ignore_ascii_case(role.as_str())).ok_or(Refusal::InvalidRole)
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

/// One change to a roster.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Change {
    /// The team that it changes.
    pub team: TeamId,
    /// The latest changes that its author had. Only a team's first change has none.
    pub parents: Vec<EventId>,
    /// What it does.
    #[serde(flatten)]
    pub action: Action,
}

impl Claim for Change {
    const KIND: &str = "xp.team.change";
}

/// The last entry that counts in each feed of a member that may write no more. Nothing counts of a
/// feed that is not listed.
pub type Cut = BTreeMap<FeedId, u64>;

/// What a [`Change`] does.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "action", rename_all = "snake_case")]
#[allow(missing_docs, reason = "each variant describes its fields")]
pub enum Action {
    /// Makes the team `name`, whose owner is the author, called `owner` in it.
    Create { nonce: CorrelationId, name: Name, owner: Name, shares_history: bool },
    /// Adds a member, at a Unix time in milliseconds, and names the link that it came by.
    Admit { agent: AgentId, name: Name, role: Role, at_ms: u64, link: Option<LinkId> },
    /// Gives a member another role. The cut applies if that is `reader`.
    SetRole { agent: AgentId, role: Role, cut: Cut },
    /// Takes a member out, at its own request if it `has_left`.
    Remove { agent: AgentId, cut: Cut, has_left: bool },
    /// Says whether those who join from now on see the messages from before.
    ShareHistory { is_shared: bool },
    /// Names the keeper. It waits for the last one to hand over, unless it `is_forced`.
    NameKeeper { agent: AgentId, is_forced: bool },
    /// Names the member that holds mail for the others, or none.
    NameMailbox { agent: Option<AgentId> },
}

impl Action {
    /// The agent that is no admin after this, whatever it was before.
    pub(crate) fn demotes(&self) -> Option<AgentId> {
        match *self {
            Self::Remove { agent, .. } => Some(agent),
            Self::SetRole { agent, role, .. } if role != Role::Admin => Some(agent),
            _ => None,
        }
    }
}

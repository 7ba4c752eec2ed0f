//! Tokens, and what a restore has suspended.

use std::collections::BTreeSet;
use std::fmt;
use std::str::FromStr;

use kith_node::{AgentId, GrantId, UnixTime};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

shapes! {
    TokenList { tokens: Vec<TokenInfo> }
    TokenInfo { name: String, scopes: BTreeSet<Scope>, created_at: UnixTime, expires_at: Option<UnixTime> }
    // A lifetime that was ignored for its spelling would leave a token without end.
    #[serde(deny_unknown_fields)]
    CreateToken {
        #[schemars(pattern("^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$"))]
        name: String,
        scopes: BTreeSet<Scope>,
        /// In seconds.
        expires_in: Option<std::num::NonZeroU32>,
    }
    NewToken {
        /// It is shown only this once.
        token: String,
        #[serde(flatten)]
        info: TokenInfo,
    }
    DashboardLink { url: String, expires_at: UnixTime }
    OpenSession { code: String }
    Release {
        /// The agents whose mail and files may leave.
        agents: Vec<AgentId>,
    }
    Suspended {
        /// Whether anything waits, or until this request waited, to be confirmed.
        suspended: bool,
        /// Whether a restore is the cause. If not, an upgrade has suspended some grants.
        restored: bool,
        /// When the backup was made, if it says.
        backed_up_at: Option<UnixTime>,
        /// The keys whose mail and files are held back.
        recipients: Vec<AgentId>,
        grants: Vec<GrantId>,
        /// The names of the suspended services.
        services: Vec<String>,
        invitations: usize,
        key_chains: usize,
        /// The backup's groups, and what their members have said of them since.
        groups: Vec<kith_services::group::Restored>,
    }
}

/// What a token may do.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[schemars(rename = "TokenScope")]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Scope {
    /// See the node, its peers, contacts, services and grants, but no message. Every token may.
    Read,
    /// Send and read messages, topics, files and history; call, propose and delegate.
    Messages,
    /// Offer services, and answer their calls.
    Services,
    /// Change contacts, grants and mailboxes; invite, join and answer contact requests.
    Trust,
    /// Everything, including keys, tokens and stopping the daemon.
    Admin,
}

impl Scope {
    const ALL: [Self; 5] = [Self::Read, Self::Messages, Self::Services, Self::Trust, Self::Admin];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Messages => "messages",
            Self::Services => "services",
            Self::Trust => "trust",
            Self::Admin => "admin",
        }
    }
}

impl fmt::Display for Scope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

impl FromStr for Scope {
    type Err = UnknownScope;

    fn from_str(text: &str) -> Result<Self, UnknownScope> {
        Self::ALL
            .into_iter()
            .find(|it| it.as_str().eq_ignore_ascii_case(text.trim()))
            .ok_or(UnknownScope)
    }
}

#[derive(Debug, Clone, Copy, thiserror::Error)]
#[error("a scope is one of {}", Scope::ALL.map(Scope::as_str).join(", "))]
pub struct UnknownScope;

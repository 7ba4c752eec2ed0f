//! What a caller may do.

use std::fmt;
use std::str::FromStr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;

use crate::{Code, Error, Result};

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

    /// The scope as it is written.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Messages => "messages",
            Self::Services => "services",
            Self::Trust => "trust",
            Self::Admin => "admin",
        }
    }

    fn bit(self) -> u8 {
        1 << self as u8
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

/// Text that names no [`Scope`].
#[derive(Debug, Clone, Copy, thiserror::Error)]
#[error("a scope is one of {}", Scope::ALL.map(Scope::as_str).join(", "))]
pub struct UnknownScope;

/// The scopes that a caller has: by default, none. Collecting [`Scope::Admin`] gives them all.
#[derive(Debug, Clone, Copy, Default)]
pub struct Scopes(u8);

impl Scopes {
    /// Every scope.
    pub const ALL: Self = Self(u8::MAX);

    /// Whether `scope` is among them.
    pub fn has(self, scope: Scope) -> bool {
        self.0 & scope.bit() != 0
    }

    /// The same, less one.
    pub fn without(self, scope: Scope) -> Self {
        Self(self.0 & !scope.bit())
    }

    /// Refuses a caller that lacks `scope`, saying that `what` needs it.
    pub fn require(self, scope: Scope, what: &str) -> Result<()> {
        self.has(scope).then_some(()).ok_or_else(|| {
            let words = format_args!("{what} needs a token with the scope `{scope}`");
            Error::new(Code::SCOPE_REQUIRED, words).with_advice("`kith tokens create` makes one")
        })
    }
}

impl FromIterator<Scope> for Scopes {
    fn from_iter<I: IntoIterator<Item = Scope>>(scopes: I) -> Self {
        let held = Self(scopes.into_iter().fold(0, |bits, scope| bits | scope.bit()));
        if held.has(Scope::Admin) { Self::ALL } else { held }
    }
}

/// What an HTTP client was let in with. The default allows nothing that needs a scope.
#[derive(Debug, Clone, Default)]
pub struct Pass {
    /// The scopes of its token.
    pub scopes: Scopes,
    /// Cancelled once its token is revoked or has expired.
    pub ended: CancellationToken,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_whose_token_was_not_checked_has_no_scope() {
        assert!(Scope::ALL.iter().all(|scope| !Pass::default().scopes.has(*scope)));
    }

    #[test]
    fn only_admin_brings_other_scopes() {
        for held in Scope::ALL {
            for asked in Scope::ALL {
                let is_allowed = held == asked || held == Scope::Admin;
                assert_eq!(Scopes::from_iter([held]).has(asked), is_allowed);
            }
        }
    }
}

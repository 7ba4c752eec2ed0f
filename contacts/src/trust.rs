use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

/// Defines an enum that is written by name, and read by name in any letter case.
macro_rules! named {
    ($(#[$doc:meta])* $name:ident, $what:literal {
        $($(#[$variant_doc:meta])* $variant:ident = $text:literal,)*
    }) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
        #[serde(into = "&'static str", try_from = "String")]
        pub enum $name {
            $($(#[$variant_doc])* $variant,)*
        }

        impl From<$name> for &'static str {
            fn from(value: $name) -> Self {
                match value {
                    $($name::$variant => $text,)*
                }
            }
        }

        impl FromStr for $name {
            type Err = ParseNameError;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                $(if text.trim().eq_ignore_ascii_case($text) {
                    return Ok(Self::$variant);
                })*
                let found = text.chars().take(40).collect();
                Err(ParseNameError { what: $what, found, choices: &[$($text),*] })
            }
        }

        impl TryFrom<String> for $name {
            type Error = ParseNameError;

            fn try_from(text: String) -> Result<Self, Self::Error> {
                text.parse()
            }
        }

        impl JsonSchema for $name {
            fn schema_name() -> Cow<'static, str> {
                stringify!($name).into()
            }

            fn json_schema(_: &mut SchemaGenerator) -> Schema {
                json_schema!({"type": "string", "enum": [$($text),*]})
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad((*self).into())
            }
        }
    };
}

named! {
    /// How far the operator trusts an agent.
    TrustLevel, "a trust level" {
        /// Nothing from it is delivered, and nothing is sent to it.
        Blocked = "blocked",
        /// It is treated like any stranger.
        Unknown = "unknown",
        /// Its messages are delivered, flagged.
        Known = "known",
        /// Its messages are delivered.
        Trusted = "trusted",
    }
}

named! {
    /// How firmly an agent is tied to its machines. Only `Pinned` affects a decision.
    #[derive(Default)]
    IdentityType, "an identity type" {
        /// Nothing is claimed.
        #[default]
        Anonymous = "anonymous",
        /// The operator has seen it before.
        Known = "known",
        /// The operator has checked who it is.
        Trusted = "trusted",
        /// It is accepted from its pinned machines, and from no other.
        Pinned = "pinned",
    }
}

named! {
    /// What to do with something that an agent sent from a machine.
    #[must_use]
    TrustDecision, "a trust decision" {
        /// A trusted contact, or any contact on its pinned machine.
        Accept = "Accept",
        /// A known contact.
        AcceptWithFlag = "AcceptWithFlag",
        /// A stranger.
        Unknown = "Unknown",
        /// A blocked or revoked agent.
        RejectBlocked = "RejectBlocked",
        /// A pinned contact on some other machine.
        RejectMachineMismatch = "RejectMachineMismatch",
    }
}

impl TrustDecision {
    /// Whether what was sent must be dropped.
    pub fn is_rejected(self) -> bool {
        matches!(self, Self::RejectBlocked | Self::RejectMachineMismatch)
    }

    /// Whether the operator chose to accept the sender. A stranger is neither this nor rejected.
    pub fn is_accepted(self) -> bool {
        matches!(self, Self::Accept | Self::AcceptWithFlag)
    }
}

/// Text that names none of an enum's values.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{found:?} is not {what}: use one of {}", choices.join(", "))]
pub struct ParseNameError {
    what: &'static str,
    found: String,
    choices: &'static [&'static str],
}

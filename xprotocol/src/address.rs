use std::fmt;
use std::str::FromStr;

use kith_identity::AgentId;
use serde::{Deserialize, Deserializer, Serialize};

use crate::Error;

/// A party to an event. The two forms are different identities, even under one Ed25519 key.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Address {
    /// `mldsa65-ed25519:<agent id>`
    Hybrid(AgentId),
    /// `ed25519:<public key>`, for a party without post-quantum keys.
    Classical([u8; 32]),
}

impl FromStr for Address {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        match text.split_once(':').map(|(scheme, key)| (scheme, crate::encoding::from_hex(key))) {
            Some(("mldsa65-ed25519", Some(id))) => Ok(Self::Hybrid(id.into())),
            Some(("ed25519", Some(key))) => Ok(Self::Classical(key)),
            _ => Err(Error::invalid(
                "an address is `mldsa65-ed25519:` or `ed25519:` and 64 lower-case hex digits",
            )),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Hybrid(id) => write!(f, "mldsa65-ed25519:{id}"),
            Self::Classical(key) => write!(f, "ed25519:{}", hex::encode(key)),
        }
    }
}

/// An agent in a payload: written as its id, and read from that or from its address.
#[derive(Serialize, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Party(pub(crate) AgentId);

impl TryFrom<String> for Party {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let id = text.strip_prefix("mldsa65-ed25519:").unwrap_or(&text);
        id.parse().map(Self).or(Err("it must be an agent id or a mldsa65-ed25519 address"))
    }
}

pub(crate) fn agent<'de, D: Deserializer<'de>>(deserializer: D) -> Result<AgentId, D::Error> {
    Party::deserialize(deserializer).map(|party| party.0)
}

use std::fmt;
use std::str::FromStr;

use kith_identity::{AgentId, AgentKey, PublicKey};
use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, Serialize};
use sha2::{Digest, Sha256};

use crate::{Binary, Error};

/// A party to an event. The two forms are different identities, even under one Ed25519 key.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema,
)]
#[serde(into = "String", try_from = "String")]
#[non_exhaustive]
pub enum Address {
    /// `mldsa65-ed25519:<agent id>`
    Hybrid(AgentId),
    /// `ed25519:<public key>`, for a party without post-quantum keys.
    Classical([u8; 32]),
}

impl Address {
    /// The address that an agent has for parties without post-quantum keys.
    pub fn classical(key: &AgentKey) -> Self {
        Self::Classical(*key.verifying_key().ed25519())
    }

    /// Reads an address as a person may have written it: in either case, and with spaces around it.
    /// An event has only the one spelling, which [`FromStr`] reads.
    pub fn typed(text: &str) -> Result<Self, Error> {
        text.trim().to_ascii_lowercase().parse()
    }

    /// The id under which contacts and quotas know the party.
    ///
    /// A classical party's is the hash of a text that is too short to be a hybrid key.
    pub fn id(&self) -> AgentId {
        match self {
            Self::Hybrid(id) => *id,
            Self::Classical(_) => <[u8; 32]>::from(Sha256::digest(self.to_string())).into(),
        }
    }
}

impl From<Address> for String {
    fn from(address: Address) -> Self {
        address.to_string()
    }
}

impl TryFrom<String> for Address {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse().map_err(|error: Error| error.message().to_owned())
    }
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

/// What a payload is sealed to. Trust one only under its owner's signature.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum RecipientKey {
    /// X25519 and ML-KEM-768.
    Hybrid(PublicKey<AgentId>),
    /// X25519 alone.
    #[allow(missing_docs, reason = "the names say it")]
    Classical { ed25519: [u8; 32], x25519: [u8; 32] },
}

impl RecipientKey {
    /// An agent's key, at the one of its two addresses that has the same form as `form`.
    pub fn like(form: Address, key: &PublicKey<AgentId>) -> Self {
        match form {
            Address::Hybrid(_) => Self::Hybrid(key.clone()),
            Address::Classical(_) => {
                Self::Classical { ed25519: *key.verifying_key().ed25519(), x25519: *key.x25519() }
            }
        }
    }

    /// Reads the key that `owner` has given as its own.
    pub fn read(owner: Address, Binary(bytes): &Binary) -> Result<Self, Error> {
        let key = match owner {
            Address::Hybrid(_) => PublicKey::from_bytes(bytes).ok().map(Self::Hybrid),
            Address::Classical(ed25519) => {
                bytes[..].try_into().ok().map(|x25519| Self::Classical { ed25519, x25519 })
            }
        };
        key.filter(|key| key.address() == owner)
            .ok_or_else(|| Error::invalid("it is not an encryption key for that address"))
    }

    /// The form that [`read`](Self::read) takes.
    pub fn write(&self) -> Binary {
        match self {
            Self::Hybrid(key) => Binary(key.to_bytes()),
            Self::Classical { x25519, .. } => Binary(x25519.into()),
        }
    }

    /// The address of the key's owner.
    pub fn address(&self) -> Address {
        match self {
            Self::Hybrid(key) => Address::Hybrid(key.id()),
            Self::Classical { ed25519, .. } => Address::Classical(*ed25519),
        }
    }
}

/// An agent in a payload: written as its id, and read from that or from its address.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
pub(crate) struct Party(pub(crate) AgentId);

impl TryFrom<String> for Party {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let id = match Address::typed(&text) {
            Ok(Address::Hybrid(id)) => Ok(id),
            _ => text.parse(),
        };
        id.map(Self).or(Err("it must be an agent id or a mldsa65-ed25519 address"))
    }
}

pub(crate) fn agent<'de, D: Deserializer<'de>>(deserializer: D) -> Result<AgentId, D::Error> {
    Party::deserialize(deserializer).map(|party| party.0)
}

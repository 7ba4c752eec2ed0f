use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use kith_transport::DhtKey;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

const MAX_LEN: usize = 255;
const LOCAL: &str = "local:";
const RESERVED: [&str; 4] = ["x0x.identity.", "x0x.machine.", "x0x.user.", "kith."];

/// The name of a topic: 1 to 255 bytes, with no control characters. Cheap to clone.
#[derive(
    Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema,
)]
#[serde(try_from = "String")]
pub struct Topic(Arc<str>);

impl Topic {
    /// The topic's name.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// What its subscribers are listed under in the DHT, which so never holds the name itself.
    #[doc(hidden)]
    pub fn dht_key(&self) -> DhtKey {
        DhtKey(blake3::derive_key("kith v1 topic subscribers", self.0.as_bytes()))
    }

    /// Whether its messages stay inside one node.
    pub fn is_local(&self) -> bool {
        self.0.starts_with(LOCAL)
    }

    /// Whether it belongs to the protocol, so that applications may not use it.
    pub fn is_reserved(&self) -> bool {
        RESERVED.iter().any(|prefix| self.0.starts_with(prefix))
    }
}

impl FromStr for Topic {
    type Err = InvalidTopic;

    fn from_str(name: &str) -> Result<Self, InvalidTopic> {
        let valid = (1..=MAX_LEN).contains(&name.len()) && !name.contains(char::is_control);
        valid.then(|| Self(name.into())).ok_or(InvalidTopic)
    }
}

impl TryFrom<String> for Topic {
    type Error = InvalidTopic;

    fn try_from(name: String) -> Result<Self, InvalidTopic> {
        name.parse()
    }
}

impl fmt::Display for Topic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// Text that cannot name a topic.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("a topic's name is 1 to {MAX_LEN} bytes with no control characters")]
pub struct InvalidTopic;

use std::time::Duration;

use kith_identity::{AgentId, UnixTime};
use kith_store::Allowance;
use kith_xprotocol::relay::MAX_WORK_BITS;
use kith_xprotocol::store::Party;
use serde::Deserialize;

use super::{Config, Limits, check};
use crate::core::StartError;

/// The terms on which a node holds mail. Sizes are in bytes.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct MailboxConfig {
    /// Whose mail it holds. Unless that is anyone, these may also write to anyone.
    pub recipients: Audience,
    /// Who may write to them.
    pub senders: Audience,
    /// How long it keeps an event or a file. 0 is for good.
    pub retention_days: u32,
    /// What may wait for one recipient. Senders that it does not know can fill half of this.
    pub recipient_bytes: u64,
    /// What it keeps from one sender.
    pub sender_bytes: u64,
    /// What it keeps in all. Senders that it does not know can fill half of this.
    pub total_bytes: u64,
    /// Events a second from one key in good standing, and from all unknown keys together.
    pub events_per_second: u32,
    /// Events a second from a key that is new.
    pub new_key_events_per_second: u32,
    /// The proof of work that each event from an unknown key needs. 0 is none.
    pub proof_of_work_bits: u32,
}

impl Default for MailboxConfig {
    fn default() -> Self {
        Self {
            recipients: Audience::Contacts,
            senders: Audience::Anyone,
            retention_days: 30,
            recipient_bytes: 4 << 30,
            sender_bytes: 2 << 30,
            total_bytes: 8 << 30,
            events_per_second: 10_000,
            new_key_events_per_second: 20,
            proof_of_work_bits: 0,
        }
    }
}

impl MailboxConfig {
    /// How long mail is kept, or `None` if it is for good.
    pub(crate) fn retention(&self) -> Option<Duration> {
        let days = u64::from(self.retention_days);
        (days > 0).then(|| Duration::from_secs(days * 24 * 3600))
    }

    pub(super) fn check(&self) -> Result<(), StartError> {
        check("mailbox.retention_days", self.retention_days, 0..=36_500)?;
        check("mailbox.events_per_second", self.events_per_second, 1..=1_000_000)?;
        check("mailbox.new_key_events_per_second", self.new_key_events_per_second, 1..=1_000_000)?;
        check("mailbox.proof_of_work_bits", self.proof_of_work_bits, 0..=MAX_WORK_BITS as usize)
    }
}

/// A set of keys. A blocked or revoked key is in none.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Audience {
    /// Every key.
    Anyone,
    /// Known and trusted contacts, and the keys that are certified under them.
    Contacts,
    /// These, by their [ids](crate::Address::id).
    Only(Vec<AgentId>),
}

impl<'de> Deserialize<'de> for Audience {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        #[serde(untagged)]
        enum Written {
            Word(String),
            Keys(Vec<Party>),
        }

        let is = |word: &str, name| word.trim().eq_ignore_ascii_case(name);
        match Written::deserialize(deserializer) {
            Ok(Written::Word(word)) if is(&word, "anyone") => Ok(Self::Anyone),
            Ok(Written::Word(word)) if is(&word, "contacts") => Ok(Self::Contacts),
            Ok(Written::Keys(keys)) => Ok(Self::Only(keys.into_iter().map(|key| key.0).collect())),
            _ => Err(serde::de::Error::custom(
                r#"it is "anyone", "contacts", or a list of whole ids and addresses"#,
            )),
        }
    }
}

impl Config {
    /// The room for something that a key leaves here. Without a mailbox it goes by the default
    /// terms, since requests to the store have quotas all the same.
    pub(crate) fn allowance(&self, is_known: bool, now: UnixTime) -> Allowance {
        let default = MailboxConfig::default();
        let terms = self.mailbox.as_ref().unwrap_or(&default);
        let share = if is_known { 1 } else { 2 };
        Allowance {
            sender_bytes: terms.sender_bytes,
            recipient_bytes: terms.recipient_bytes / share,
            total_bytes: terms.total_bytes / share,
            database_bytes: self.limits.database_bytes / share,
            until: now + terms.retention().unwrap_or(Duration::MAX),
        }
    }
}

impl Limits {
    /// The limits on an event that a mailbox takes, which may be an envelope around another.
    pub(crate) fn held_events(&self) -> kith_xprotocol::Limits {
        // A response to a fetch is a few levels deeper again, and JSON parsers stop at 128.
        let depth = self.json_depth.min(116);
        kith_xprotocol::Limits::new(self.event_payload_bytes.max(64 * 1024), depth).enclosing()
    }

    /// The longest message between a relay and its client.
    pub fn relay_message_bytes(&self) -> usize {
        let usual = kith_xprotocol::Limits::default().enclosing();
        self.held_events().body_bytes().max(usual.body_bytes()) + 256 * 1024
    }
}

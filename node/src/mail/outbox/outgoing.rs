use std::time::Duration;

use kith_identity::AgentId;
use kith_store::Idempotency;
use kith_xprotocol::contract::Version;
use kith_xprotocol::{CorrelationId, Kind, Limits, Payload};

use super::SendError;

const DEFAULT_LIFETIME: Duration = Duration::from_secs(30 * 24 * 3600);
pub(super) const MAX_KEY_LEN: usize = 255;

/// An event to send.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Outgoing {
    /// The recipient.
    pub to: AgentId,
    /// What it asks or says.
    pub kind: Kind,
    /// What only the recipient will read.
    pub payload: Payload,
    /// The id of the exchange that it belongs to. A new one is made if there is none.
    pub correlation_id: Option<CorrelationId>,
    /// How long it may wait for delivery: from a second to a year, and 30 days by default.
    pub expires_in: Duration,
    /// Sending to the same recipient again with the same key gives the first event, not a second.
    pub idempotency_key: Option<String>,
    /// The version of its kind's contract that it was written for: 1.0.0 by default.
    pub schema_version: Option<Version>,
    /// Whether it can count towards `limits.pair_turns`, as it does by default. Only a protocol
    /// that comes to an end by itself should say no.
    pub is_turn: bool,
    /// Whether it is among the outbox's [bounces](crate::Outbox::next_bounce) if it is not
    /// delivered. By default it is not.
    pub wants_bounce: bool,
    /// Whether it is among the outbox's failures if it is not delivered.
    pub(crate) is_watched: bool,
}

impl Outgoing {
    /// The most that `expires_in` can be.
    pub const LONGEST_LIFETIME: Duration = Duration::from_secs(365 * 24 * 3600);

    /// An event with the defaults.
    pub fn new(to: AgentId, kind: Kind, payload: Payload) -> Self {
        Self {
            to,
            kind,
            payload,
            correlation_id: None,
            expires_in: DEFAULT_LIFETIME,
            idempotency_key: None,
            schema_version: None,
            is_turn: true,
            wants_bounce: false,
            is_watched: true,
        }
    }

    /// Refuses an event that no recipient could be sent.
    pub(super) fn check(&self, limits: &Limits) -> Result<(), SendError> {
        if self.idempotency_key.as_ref().is_some_and(|key| !(1..=MAX_KEY_LEN).contains(&key.len()))
        {
            return Err(SendError::InvalidKey);
        }
        limits.check(&self.kind, &self.payload).map_err(SendError::TooLarge)?;
        if !(Duration::from_secs(1)..=Self::LONGEST_LIFETIME).contains(&self.expires_in) {
            return Err(SendError::InvalidLifetime);
        }
        Ok(())
    }

    pub(super) fn idempotency(&self) -> Option<Idempotency> {
        let key = self.idempotency_key.clone()?;
        let mut hasher = blake3::Hasher::new();
        hasher.update(self.kind.as_str().as_bytes()).update(&[0]);
        hasher.update(self.payload.as_str().as_bytes());
        Some(Idempotency { key, fingerprint: hasher.finalize().into() })
    }
}

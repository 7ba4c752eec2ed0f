//! A member's hold on a task or on some paths, which ends unless it is renewed.

use std::time::Duration;

use kith_identity::{AgentId, UnixTime};
use serde::{Deserialize, Serialize};

use crate::{Refusal, Roster};

const LONGEST: Duration = Duration::from_secs(7 * 24 * 3600);

/// A hold that the keeper has given. Only the keeper's clock ends it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lease {
    /// The member that has it.
    pub holder: AgentId,
    until_ms: u64,
    length_secs: u32,
}

impl Lease {
    /// How long a lease lasts if its holder does not say.
    pub const DEFAULT_LENGTH: Duration = Duration::from_secs(15 * 60);

    /// A lease that begins at `now`, and lasts from a second to a week.
    pub fn new(holder: AgentId, length: Duration, now: UnixTime) -> Result<Self, Refusal> {
        if !(Duration::from_secs(1)..=LONGEST).contains(&length) {
            return Err(Refusal::InvalidLease);
        }
        Ok(Self { holder, until_ms: 0, length_secs: length.as_secs() as u32 }.renewed(now))
    }

    /// When it ends.
    pub fn until(&self) -> UnixTime {
        UnixTime::from_millis(self.until_ms)
    }

    /// Whether it has time left, and its holder may still write.
    pub fn is_live(&self, roster: &Roster, now: UnixTime) -> bool {
        now < self.until() && roster.can_write(self.holder)
    }

    /// The same lease, begun again at `now`.
    pub(crate) fn renewed(self, now: UnixTime) -> Self {
        let until = now + Duration::from_secs(self.length_secs.into());
        Self { until_ms: until.as_millis(), ..self }
    }
}

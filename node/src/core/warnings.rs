//! Troubles that last, for the status page.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::config::PeerAddress;

/// A warning that has not been repeated for this long is over.
const WARNING_LIFETIME: Duration = Duration::from_secs(15 * 60);

/// What a warning is about. Each has room for one, so no peer can make the list grow.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Concern {
    Store,
    Blob,
    Quota,
    ContactsFile,
    ContactsWatch,
    Clock,
    Secrecy,
    User,
    Pair,
    Service,
    SlowPeer,
    Team,
    TeamAdmin,
    TeamMailbox,
    Twin,
    PeersTwin,
    Peer(PeerAddress),
}

/// The current warnings. Each is logged when it begins, not each time it is met.
#[derive(Default)]
pub(crate) struct Warnings {
    raised: Mutex<BTreeMap<Concern, (String, Instant)>>,
}

impl Warnings {
    pub(crate) fn raise(&self, concern: Concern, warning: impl Display) {
        let earlier = self.raised.lock().insert(concern, (warning.to_string(), Instant::now()));
        if earlier.is_none_or(|(_, at)| at.elapsed() > WARNING_LIFETIME) {
            tracing::warn!("{warning}");
        }
    }

    pub(crate) fn clear(&self, concern: &Concern) {
        self.raised.lock().remove(concern);
    }

    /// Raises or clears a warning, as `result` has it.
    pub(crate) fn check<T>(&self, concern: Concern, result: Result<T, impl Display>) -> Option<T> {
        match &result {
            Ok(_) => self.clear(&concern),
            Err(error) => self.raise(concern, error),
        }
        result.ok()
    }

    pub(crate) fn get(&self, concern: &Concern) -> Option<String> {
        let warnings = self.raised.lock();
        let (warning, at) = warnings.get(concern)?;
        (at.elapsed() <= WARNING_LIFETIME).then(|| warning.clone())
    }

    pub(crate) fn current(&self) -> Vec<String> {
        let concerns: Vec<_> = self.raised.lock().keys().cloned().collect();
        concerns.iter().filter_map(|concern| self.get(concern)).collect()
    }
}

//! Who may leave what with the mailbox, and how fast.

use std::sync::Arc;

use hashlink::LruCache;
use kith_identity::{AgentId, MachineId};
use kith_store::{Allowance, Origin};
use kith_xprotocol::{Error, ErrorCode, EventId, relay};
use parking_lot::Mutex;

use crate::authority::Authority;
use crate::core::{Audience, Core, MailboxConfig, RateLimiter, Rejection, Signals};
use crate::event_store::EventStore;

/// A new key is in good standing once this many of its events in a row have been taken.
const GOOD_AFTER: u32 = 1000;
const MAX_REPUTATIONS: usize = 16_384;
/// A new key may use this many seconds of its rate at once.
const BURST_SECS: u32 = 10;

/// This node as a mailbox, which holds events for those who are away.
pub struct MailboxServer {
    pub(super) core: Arc<Core>,
    pub(super) authority: Arc<Authority>,
    pub(super) event_store: Arc<EventStore>,
    /// The defaults, if the node is not a mailbox.
    pub(crate) terms: MailboxConfig,
    good: RateLimiter<AgentId>,
    new: RateLimiter<AgentId>,
    all_unknown: RateLimiter,
    reputations: Mutex<LruCache<AgentId, u32>>,
    /// Never written to disk.
    secret: [u8; 32],
    /// Changes when something has come for a key that is connected.
    pub(super) signals: Signals,
}

/// A key, and the peer whose link it has come by. That may be its owner, behind a pseudonym.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Visitor {
    pub(crate) key: AgentId,
    pub(crate) via: Option<Origin>,
}

impl Visitor {
    /// The peer's own key, if there is a peer, and then the key that it has shown.
    fn keys(self) -> impl Iterator<Item = AgentId> {
        self.via.map(|via| via.sender).into_iter().chain([self.key])
    }

    /// A machine vouches for a key only on a link of its own, so elsewhere a pin shuts the key out.
    pub(crate) fn origin(self) -> Origin {
        self.via
            .filter(|via| via.sender == self.key)
            .unwrap_or(Origin { sender: self.key, machine: MachineId::UNKNOWN })
    }
}

impl MailboxServer {
    pub(super) fn new(event_store: &Arc<EventStore>) -> Self {
        let terms = event_store.core.config.mailbox.clone().unwrap_or_default();
        let usual = terms.events_per_second;
        let new = terms.new_key_events_per_second;
        Self {
            core: event_store.core.clone(),
            authority: event_store.authority.clone(),
            event_store: event_store.clone(),
            good: RateLimiter::per_second(usual, usual),
            new: RateLimiter::per_second(new, new * BURST_SECS),
            all_unknown: RateLimiter::per_second(usual, usual),
            reputations: Mutex::new(LruCache::new(MAX_REPUTATIONS)),
            secret: kith_identity::random(),
            signals: Signals::default(),
            terms,
        }
    }

    /// Whether it holds mail for a key.
    pub(crate) fn serves(&self, key: AgentId) -> bool {
        self.core.is_own(key) || self.check_key(key).is_ok() && self.terms.recipients.has(self, key)
    }

    /// Lets a key in, and counts that against its rate. Says whether the operator knows it.
    pub(crate) fn enter(&self, visitor: Visitor) -> Result<bool, Error> {
        self.check_key(visitor.key)?;
        visitor.via.map_or(Ok(()), |via| self.core.gate.check_sender(via))?;
        let is_listed = |key| {
            let mut lists = [&self.terms.senders, &self.terms.recipients].into_iter();
            Audience::Contacts.has(self, key)
                || lists.any(|list| *list != Audience::Anyone && list.has(self, key))
        };
        let known = visitor.keys().find(|key| is_listed(*key));
        let verdict = match known {
            Some(key) => self.good.check(key),
            None if self.reputations.lock().get(&visitor.key) >= Some(&GOOD_AFTER) => {
                self.good.check(visitor.key).and_then(|()| self.all_unknown.check(()))
            }
            None => self.new.check(visitor.key).and_then(|()| self.all_unknown.check(())),
        };
        let words = "that is over this relay's rate; send less often";
        verdict.map_err(|pause| Error::new(ErrorCode::RateLimitExceeded, words).retry_in(pause))?;
        Ok(known.is_some())
    }

    /// The room that there is for something from `visitor` to `recipient`, if it may be left at
    /// all. `work` is an event's id and the nonce that came with it.
    pub(crate) fn admit(
        &self,
        visitor: Visitor,
        recipient: Option<AgentId>,
        work: Option<(EventId, u64)>,
    ) -> Result<Allowance, Error> {
        let is_known = self.enter(visitor)?;
        // If it serves anyone, being served is no reason to pass over `senders`.
        let is_named =
            self.terms.recipients != Audience::Anyone || visitor.key == self.core.agent_id();
        if !is_named || !self.serves(visitor.key) {
            if is_named && !recipient.is_some_and(|key| self.serves(key)) {
                let words = "this mailbox holds no mail for that recipient";
                return Err(Error::new(ErrorCode::KeyUnknown, words));
            }
            if !visitor.keys().any(|key| self.terms.senders.has(self, key)) {
                let words =
                    "this mailbox takes events only from keys that it knows; ask its operator";
                return Err(Error::new(ErrorCode::AuthorizationInsufficient, words)
                    .with("restricted", true));
            }
        }
        let bits = self.terms.proof_of_work_bits;
        if !is_known && work.map_or(0, |(id, nonce)| relay::work(id, nonce)) < bits {
            let words = format!(
                "a key that this mailbox does not know needs {bits} bits of work for each event"
            );
            return Err(Error::new(ErrorCode::AuthorizationInsufficient, words)
                .with("proof_of_work_bits", bits));
        }
        Ok(self.core.config.allowance(is_known, self.core.now()))
    }

    /// A name to keep a peer's quota under, which on disk does not say who that is.
    pub(crate) fn alias(&self, peer: AgentId) -> AgentId {
        AgentId::from(*blake3::keyed_hash(&self.secret, peer.as_ref()).as_bytes())
    }

    /// Notes that an event was taken, or else that it was over a quota, which makes its key new
    /// again.
    pub(super) fn rate(&self, key: AgentId, was_taken: bool) {
        let mut reputations = self.reputations.lock();
        let taken = reputations.get(&key).map_or(1, |taken| taken.saturating_add(1));
        reputations.insert(key, if was_taken { taken } else { 0 });
    }

    pub(crate) fn tidy(&self) {
        self.signals.tidy();
        self.good.tidy();
        self.new.tidy();
    }

    fn check_key(&self, key: AgentId) -> Result<(), Error> {
        // A client is told of its own revocation, but not of what the operator thinks of it.
        let words = "this relay does not accept that key";
        self.core.gate.check_recipient(key).map_err(|refusal| match refusal {
            Rejection::Revoked(error) if error.code() == ErrorCode::KeyRevoked => error,
            _ => Error::new(ErrorCode::AuthorizationInsufficient, words),
        })
    }
}

impl Audience {
    fn has(&self, server: &MailboxServer, key: AgentId) -> bool {
        match self {
            Self::Anyone => true,
            Self::Only(keys) => key == server.core.agent_id() || keys.contains(&key),
            Self::Contacts => {
                server.core.gate.accepts(key)
                    || server.authority.sponsor(Visitor { key, via: None }.origin()).is_some()
            }
        }
    }
}

//! Who may leave what with the mailbox, and how fast.

use std::collections::HashMap;
use std::num::NonZeroU32;
use std::time::Duration;

use governor::clock::{Clock, DefaultClock};
use governor::{DefaultDirectRateLimiter, DefaultKeyedRateLimiter, Quota, RateLimiter};
use hashlink::LruCache;
use kith_identity::{AgentId, MachineId, UnixTime};
use kith_store::{Allowance, Origin};
use kith_xprotocol::{Error, ErrorCode, EventId, relay};
use parking_lot::Mutex;
use tokio::sync::watch;

use super::{Audience, MailboxConfig};
use crate::context::Context;
use crate::{Config, SendError, authority};

/// A new key is in good standing once this many of its events in a row have been taken.
const GOOD_AFTER: u32 = 1000;
const MAX_REPUTATIONS: usize = 16_384;
/// A new key may use this many seconds of its rate at once.
const BURST_SECS: u32 = 10;

pub(crate) struct Door {
    /// The defaults, if the node is not a mailbox: requests to its store have quotas all the same.
    pub(crate) terms: MailboxConfig,
    good: DefaultKeyedRateLimiter<AgentId>,
    new: DefaultKeyedRateLimiter<AgentId>,
    all_unknown: DefaultDirectRateLimiter,
    reputations: Mutex<LruCache<AgentId, u32>>,
    /// Never written to disk.
    secret: [u8; 32],
    /// Rung when something has come for a key that is connected.
    bells: Mutex<HashMap<AgentId, watch::Sender<()>>>,
}

/// A key, and the peer whose link it has come by. That may be its owner, behind a pseudonym.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Visitor {
    pub(crate) key: AgentId,
    pub(crate) via: Option<Origin>,
}

impl Visitor {
    /// A machine vouches for a key only on a link of its own, so elsewhere a pin shuts the key out.
    pub(crate) fn origin(self) -> Origin {
        self.via
            .filter(|via| via.sender == self.key)
            .unwrap_or(Origin { sender: self.key, machine: MachineId::UNKNOWN })
    }
}

impl Door {
    pub(crate) fn new(config: &Config) -> Self {
        let terms = config.mailbox.clone().unwrap_or_default();
        let count = |count| NonZeroU32::new(count).unwrap_or(NonZeroU32::MIN);
        let (usual, new) =
            (Quota::per_second(count(terms.events_per_second)), terms.new_key_events_per_second);
        Self {
            good: RateLimiter::keyed(usual),
            new: RateLimiter::keyed(
                Quota::per_second(count(new)).allow_burst(count(new * BURST_SECS)),
            ),
            all_unknown: RateLimiter::direct(usual),
            reputations: Mutex::new(LruCache::new(MAX_REPUTATIONS)),
            secret: kith_identity::random(),
            bells: Mutex::default(),
            terms,
        }
    }

    /// Whether it holds mail for a key.
    pub(crate) fn serves(&self, context: &Context, key: AgentId) -> bool {
        context.addresses().iter().any(|own| own.id() == key)
            || check_key(context, key).is_ok() && self.terms.recipients.has(context, key)
    }

    /// Lets a key in, and counts that against its rate. Says whether the operator knows it.
    pub(crate) fn enter(&self, context: &Context, visitor: Visitor) -> Result<bool, Error> {
        check_key(context, visitor.key)?;
        visitor.via.map_or(Ok(()), |via| context.check_sender(via))?;
        let is_listed = |key| {
            let mut lists = [&self.terms.senders, &self.terms.recipients].into_iter();
            Audience::Contacts.has(context, key)
                || lists.any(|list| *list != Audience::Anyone && list.has(context, key))
        };
        let known = visitor
            .via
            .map(|via| via.sender)
            .into_iter()
            .chain([visitor.key])
            .find(|key| is_listed(*key));
        let verdict = match known {
            Some(key) => self.good.check_key(&key),
            None if self.reputations.lock().get(&visitor.key) >= Some(&GOOD_AFTER) => {
                self.good.check_key(&visitor.key).and_then(|()| self.all_unknown.check())
            }
            None => self.new.check_key(&visitor.key).and_then(|()| self.all_unknown.check()),
        };
        verdict.map(|()| known.is_some()).map_err(|until| {
            let pause =
                until.wait_time_from(DefaultClock::default().now()) + Duration::from_millis(1);
            Error::new(
                ErrorCode::RateLimitExceeded,
                "that is over this relay's rate; send less often",
            )
            .retry_in(pause)
        })
    }

    /// The room that there is for something from `visitor` to `recipient`, if it may be left at all.
    /// `work` is an event's id and the nonce that came with it.
    pub(crate) fn admit(
        &self,
        context: &Context,
        visitor: Visitor,
        recipient: Option<AgentId>,
        work: Option<(EventId, u64)>,
    ) -> Result<Allowance, Error> {
        let is_known = self.enter(context, visitor)?;
        // If it serves anyone, being served is no reason to pass over `senders`.
        let is_named =
            self.terms.recipients != Audience::Anyone || visitor.key == context.agent.id();
        if !is_named || !self.serves(context, visitor.key) {
            if is_named && !recipient.is_some_and(|key| self.serves(context, key)) {
                return Err(Error::new(
                    ErrorCode::KeyUnknown,
                    "this mailbox holds no mail for that recipient",
                ));
            }
            let mut keys = visitor.via.map(|via| via.sender).into_iter().chain([visitor.key]);
            if !keys.any(|key| self.terms.senders.has(context, key)) {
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
        Ok(self.allowance(context, is_known))
    }

    pub(crate) fn allowance(&self, context: &Context, is_known: bool) -> Allowance {
        let (terms, share) = (&self.terms, if is_known { 1 } else { 2 });
        Allowance {
            sender_bytes: terms.sender_bytes,
            recipient_bytes: terms.recipient_bytes / share,
            total_bytes: terms.total_bytes / share,
            database_bytes: context.config.limits.database_bytes / share,
            until: UnixTime::now() + self.retention().unwrap_or(Duration::MAX),
        }
    }

    /// A name to keep a peer's quota under, which on disk does not say who that is.
    pub(crate) fn alias(&self, peer: AgentId) -> AgentId {
        AgentId::from(*blake3::keyed_hash(&self.secret, peer.as_ref()).as_bytes())
    }

    pub(crate) fn retention(&self) -> Option<Duration> {
        let days = u64::from(self.terms.retention_days);
        (days > 0).then(|| Duration::from_secs(days * 24 * 3600))
    }

    /// Notes that an event was taken, or else that it was over a quota, which makes its key new again.
    pub(super) fn rate(&self, key: AgentId, was_taken: bool) {
        let mut reputations = self.reputations.lock();
        let taken = reputations.get(&key).map_or(1, |taken| taken.saturating_add(1));
        reputations.insert(key, if was_taken { taken } else { 0 });
    }

    pub(super) fn bell(&self, key: AgentId) -> watch::Receiver<()> {
        self.bells.lock().entry(key).or_default().subscribe()
    }

    pub(super) fn ring(&self, key: AgentId) {
        self.bells.lock().get(&key).inspect(|bell| bell.send_replace(()));
    }

    pub(crate) fn tidy(&self) {
        self.bells.lock().retain(|_, bell| !bell.is_closed());
        for limiter in [&self.good, &self.new] {
            limiter.retain_recent();
            limiter.shrink_to_fit();
        }
    }
}

fn check_key(context: &Context, key: AgentId) -> Result<(), Error> {
    // A client is told of its own revocation, but not of what the operator thinks of it.
    context.check_recipient(key).map_err(|refusal| match refusal {
        SendError::Revoked(error) if error.code() == ErrorCode::KeyRevoked => error,
        _ => {
            Error::new(ErrorCode::AuthorizationInsufficient, "this relay does not accept that key")
        }
    })
}

impl Audience {
    fn has(&self, context: &Context, key: AgentId) -> bool {
        match self {
            Self::Anyone => true,
            Self::Only(keys) => key == context.agent.id() || keys.contains(&key),
            Self::Contacts => {
                context.accepts(key)
                    || authority::sponsor(context, Visitor { key, via: None }.origin()).is_some()
            }
        }
    }
}

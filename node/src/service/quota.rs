//! How often, and how many at once, each sender may call.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use governor::Quota;
use kith_identity::AgentId;
use kith_store::Origin;
use kith_xprotocol::{Error, ErrorCode, Kind};
use parking_lot::Mutex;

use super::host::ServiceHost;
use crate::call::Slots;
use crate::core::{Limits, RateLimiter};

/// Of one kind, as `limits.calls_at_once` is.
const STRANGER_AT_ONCE: usize = 8;
/// All strangers together have the allowance of this many.
const STRANGERS: u32 = 10;
/// One caller's kept answers may take up one of this many shares of the database in a day.
const DATABASE_SHARES: u64 = 64;
const BUSY_PAUSE: Duration = Duration::from_millis(100);

pub(crate) struct Quotas {
    contacts: RateLimiter<AgentId>,
    strangers: RateLimiter<AgentId>,
    all_strangers: RateLimiter,
    /// Of KiB of answers that are kept for a repeat. Strangers share one allowance.
    answers: RateLimiter<Option<AgentId>>,
    contact_at_once: usize,
    busy: Arc<Mutex<Busy>>,
}

/// The calls that are being handled.
struct Busy {
    by_account: HashMap<Account, Slots>,
    strangers: Slots,
}

impl Busy {
    fn release_own(&mut self, account: Account, kind: &Kind) {
        if let Entry::Occupied(mut own) = self.by_account.entry(account) {
            own.get_mut().release(kind);
            if own.get().is_idle() {
                own.remove();
            }
        }
    }
}

/// Whom a call is counted against.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Account {
    /// The sender, or the contact that it is certified under, so that more keys bring no more
    /// calls.
    Contact(AgentId),
    Stranger(AgentId),
}

impl Account {
    pub(crate) fn of(host: &ServiceHost, origin: Origin) -> Self {
        host.authority.sponsor(origin).map_or(Self::Stranger(origin.sender), Self::Contact)
    }

    /// The contact, or `None` for all strangers alike.
    pub(super) fn contact(self) -> Option<AgentId> {
        if let Self::Contact(contact) = self { Some(contact) } else { None }
    }
}

impl Quotas {
    pub(super) fn new(limits: &Limits) -> Self {
        let contact = limits.calls_per_second;
        let stranger = limits.stranger_calls_per_second;
        Self {
            contacts: RateLimiter::per_second(contact, contact),
            strangers: RateLimiter::per_second(stranger, stranger),
            all_strangers: RateLimiter::per_second(STRANGERS * stranger, STRANGERS * stranger),
            answers: RateLimiter::new(daily(limits.database_bytes / 1024 / DATABASE_SHARES)),
            contact_at_once: limits.calls_at_once,
            busy: Arc::new(Mutex::new(Busy {
                by_account: HashMap::new(),
                strangers: Slots::new(STRANGERS as usize * STRANGER_AT_ONCE),
            })),
        }
    }

    /// Counts one call against the rate.
    pub(super) fn charge(&self, account: Account) -> Result<(), Error> {
        let (verdict, limit) = match account {
            Account::Contact(key) => (self.contacts.check(key), "calls_per_second"),
            Account::Stranger(key) => (
                self.strangers.check(key).and_then(|()| self.all_strangers.check(())),
                "stranger_calls_per_second",
            ),
        };
        verdict.map_err(|pause| {
            let words = format!("that is over the agent's limits.{limit}; call less often");
            Error::new(ErrorCode::RateLimitExceeded, words).retry_in(pause)
        })
    }

    /// Waits until one more call is within the rate, and counts it.
    pub(crate) async fn pace(&self, account: Account) {
        while let Err(error) = self.charge(account) {
            tokio::time::sleep(error.retry_after().unwrap_or(BUSY_PAUSE)).await;
        }
    }

    /// Whether an answer of this size may be kept on disk, and counts it if so. A small one always
    /// may.
    pub(super) fn may_keep(&self, account: Account, bytes: usize) -> bool {
        let size = NonZeroU32::new((bytes / 1024).try_into().unwrap_or(u32::MAX));
        size.is_none_or(|size| self.answers.allows(account.contact(), size))
    }

    /// Takes one of the places for calls that are being handled.
    pub(super) fn enter(&self, account: Account, kind: &Kind) -> Result<CallPermit, Error> {
        let is_stranger = matches!(account, Account::Stranger(_));
        let per_kind = if is_stranger { STRANGER_AT_ONCE } else { self.contact_at_once };
        let mut busy = self.busy.lock();
        if !busy.by_account.entry(account).or_insert_with(|| Slots::new(per_kind)).take(kind) {
            return Err(too_many());
        }
        if is_stranger && !busy.strangers.take(kind) {
            busy.release_own(account, kind);
            return Err(too_many());
        }
        Ok(CallPermit { account, kind: kind.clone(), busy: self.busy.clone() })
    }

    pub(crate) fn tidy(&self) {
        self.answers.tidy();
        self.contacts.tidy();
        self.strangers.tidy();
    }
}

fn daily(count: u64) -> Quota {
    let count = NonZeroU32::new(count.try_into().unwrap_or(u32::MAX)).unwrap_or(NonZeroU32::MIN);
    let quota = Quota::with_period(Duration::from_secs(24 * 3600) / count.get());
    quota.expect("a day has more nanoseconds than that").allow_burst(count)
}

pub(super) fn too_many() -> Error {
    let words = "too many calls are being handled for this sender; wait for some to finish";
    Error::new(ErrorCode::RateLimitExceeded, words).retry_in(BUSY_PAUSE)
}

pub(super) struct CallPermit {
    pub(super) account: Account,
    kind: Kind,
    busy: Arc<Mutex<Busy>>,
}

impl Drop for CallPermit {
    fn drop(&mut self) {
        let mut busy = self.busy.lock();
        busy.release_own(self.account, &self.kind);
        if let Account::Stranger(_) = self.account {
            busy.strangers.release(&self.kind);
        }
    }
}

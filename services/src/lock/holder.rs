//! The end that reads. It keeps a token only while that is live, and never what the token opened.

use std::sync::Arc;
use std::time::Duration;

use kith_node::{AgentId, Changes, CorrelationId, Node, Outgoing, UnixTime};
use kith_xprotocol::Binary;
use kith_xprotocol::secret::Secret;
use serde::{Deserialize, Serialize};
use tokio::sync::{Mutex, OwnedMutexGuard};

use super::{
    Content, Denied, Grant, Lock, LockError, LockId, MAX_NAME_LEN, Opened, Refresh, Revoke, State,
};
use crate::protocol::{Message, Origin, derive_id};
use crate::table::{Row, Table, whole_second};
use crate::{Result, check};

const TOKENS: &str = "xp.locks.secrets";
/// Content can come a moment before its token has been put away.
const TOKEN_TIMEOUT: Duration = Duration::from_secs(3);
/// One scrub serves all the tokens that are erased within this long.
const SCRUB_PAUSE: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct Held {
    lock: Lock,
    nonce: CorrelationId,
    refresh_at: Option<UnixTime>,
    grace_secs: u32,
    /// Whether the last token was over when it came.
    was_stale: bool,
}

impl Row for Held {
    type Id = LockId;
    const SPACE: &str = "xp.locks.held";
    const NOUN: &str = "lock";
    const QUOTA: usize = 100_000;
    const IS_RESTATED: bool = true;

    fn authors(&self) -> Vec<AgentId> {
        vec![self.lock.issuer]
    }

    fn account(&self) -> Option<AgentId> {
        Some(self.lock.issuer)
    }

    fn is_over(&self) -> bool {
        !self.lock.state.opens()
    }

    fn due(&self) -> Option<UnixTime> {
        match self.lock.state {
            State::Live => self.refresh_at.into_iter().chain(self.lock.expires_at).min(),
            State::Cancelled => self.lock.expires_at,
            State::Grace => self.end_of_grace(),
            _ => None,
        }
    }

    fn reminder(&self) -> Option<Outgoing> {
        self.refresh_at.and_then(|_| self.refresh().ok())
    }

    fn lapse(mut self, now: UnixTime) -> Option<Self> {
        self.refresh_at = None;
        if self.lock.expires_at.is_some_and(|end| end <= now) {
            let has_grace = self.lock.state != State::Cancelled && self.end_of_grace() > Some(now);
            self.lock.state = if has_grace { State::Grace } else { State::Expired };
        }
        Some(self)
    }

    fn consequences(&self) -> Changes {
        if self.lock.state.opens() {
            Changes::default()
        } else {
            Changes::default().delete(TOKENS, self.lock.lock_id)
        }
    }
}

impl Held {
    fn end_of_grace(&self) -> Option<UnixTime> {
        Some(self.lock.expires_at? + Duration::from_secs(self.grace_secs.into()))
    }

    fn refresh(&self) -> Result<Outgoing> {
        Ok(Refresh { license_id: self.nonce.clone() }.event(self.lock.issuer, self.lock.lock_id)?)
    }

    fn check(&self) -> Result<(), LockError> {
        match self.lock.state {
            State::Live | State::Grace | State::Cancelled => Ok(()),
            State::Revoked => Err(LockError::Revoked),
            State::Spent => Err(LockError::Spent),
            State::Expired => Err(LockError::Expired),
        }
    }
}

/// The locks on what others have sent a node.
#[derive(Debug, Clone)]
pub struct Holder {
    locks: Table<Held>,
    /// Held while views are counted, given back or renewed.
    counting: Arc<Mutex<()>>,
}

impl Holder {
    pub(super) async fn start(node: &Node) -> Result<Self> {
        let this = Self { locks: Table::open(node).await?, counting: Arc::default() };
        node.spawn(this.clone().scrub());
        Ok(this)
    }

    /// Asks a lock's issuer for a token now. That is otherwise done when half of one's time has passed.
    pub async fn refresh(&self, id: LockId) -> Result<Lock> {
        let mut held = self.locks.edit(id).await?;
        held.events.push(held.row.refresh()?);
        Ok(held.commit().await?.lock)
    }

    /// Forgets the locks that an agent issued, with their tokens, and says how many there were.
    pub(crate) async fn erase(&self, issuer: AgentId) -> Result<usize> {
        let held = self.node().core().records::<Held>(Held::SPACE).await?.into_iter();
        let locks = held.map(|(_, held)| held.lock).filter(|lock| lock.issuer == issuer);
        let tokens = Changes::default().delete_all(TOKENS, locks.map(|lock| lock.lock_id));
        self.node().core().apply(tokens).await?;
        self.locks.erase(|held| held.lock.issuer == issuer).await
    }

    pub(super) async fn all(&self) -> Result<Vec<Lock>> {
        self.locks.list(|held| self.as_it_stands(held).lock).await
    }

    pub(super) async fn get(&self, id: LockId) -> Result<Lock> {
        Ok(self.as_it_stands(self.locks.get(id).await?).lock)
    }

    /// A view is on disk before anything is shown. If the future is dropped, the view is given back.
    pub(super) async fn open(&self, id: LockId, content: &Content) -> Result<Opened, LockError> {
        self.locks.wait(id, TOKEN_TIMEOUT, |_| true).await.or(Err(LockError::TokenNotArrived))?;
        let guard = self.counting.clone().lock_owned().await;
        let before = self.as_it_stands(self.locks.get(id).await?);
        before.check()?;
        let wrapped = self.node().core().record::<Binary>(TOKENS, &id.to_string()).await?;
        let token = wrapped.as_ref().and_then(|it| self.wrapping_key().unwrap(id.as_ref(), it));
        let Some((token, wrapped)) = token.zip(wrapped) else {
            self.locks.get(id).await?.check()?;
            self.refresh(id).await?;
            return Err(LockError::TokenRequested);
        };
        let payload = content.decrypt(&token, self.node().agent_id())?;

        let mut held = self.locks.edit(id).await?;
        held.check()?;
        held.lock.views = held.lock.views.map(|left| left.saturating_sub(1));
        if held.lock.views == Some(0) {
            held.lock.state = State::Spent;
        }
        let refund =
            Refund { locks: self.locks.clone(), lock: before.lock, wrapped, _guard: guard };
        let mut unseen = UnseenView(Some(refund));
        let lock = held.commit().await?.lock;
        unseen.0 = None;
        Ok(Opened { payload, lock })
    }

    pub(super) async fn on_grant(&self, from: Origin, grant: Grant) -> Result<()> {
        let issuer = from.agent;
        check::sender(self.node(), issuer)?;
        grant.name.iter().try_for_each(|name| check::length(name, MAX_NAME_LEN, "name"))?;
        let lock_id = derive_id::<LockId>(issuer, &grant.license_id);
        let now = whole_second(self.node().core().now());
        let expires_at = grant.expires_at.map(|it| whole_second(it.time()));
        let state = if grant.views == Some(0) { State::Spent } else { State::Live };
        // A token that is over when it comes has waited long, or else a clock is wrong. Asking again at
        // once mends the first, and must not go on for ever in the second.
        let refresh_at = expires_at
            .filter(|_| grant.renewable)
            .map(|end| whole_second(now + end.since(now) / 2));
        let is_stale = expires_at.is_some_and(|end| end <= now);
        let wrapped = self.wrapping_key().encrypt(lock_id.as_ref(), &grant.token.0);

        let _guard = self.counting.lock().await;
        let mut entry = self.locks.entry(lock_id).await?;
        entry.changes = Changes::default().put(TOKENS, lock_id, &wrapped);
        let old = entry.row.as_ref();
        let held = Held {
            lock: Lock {
                lock_id,
                issuer,
                holder: self.node().agent_id(),
                license: grant.name,
                state,
                expires_at,
                views: grant.views,
                reason: String::new(),
                error: None,
                created_at: old.map_or(now, |old| old.lock.created_at),
            },
            nonce: grant.license_id,
            refresh_at: refresh_at.filter(|_| !is_stale || old.is_none_or(|old| !old.was_stale)),
            grace_secs: grant.grace_secs,
            was_stale: is_stale,
        };
        entry.set(held).commit_from(from).await
    }

    pub(super) async fn on_denied(&self, from: Origin, denied: Denied) -> Result<()> {
        let next = |state| match state {
            State::Live => State::Cancelled,
            State::Grace => State::Expired,
            other => other,
        };
        self.end(derive_id(from.agent, &denied.license_id), denied.reason, next).await
    }

    pub(super) async fn on_revoke(&self, from: Origin, revoke: Revoke) -> Result<()> {
        self.end(derive_id(from.agent, &revoke.license_id), revoke.reason, |_| State::Revoked).await
    }

    async fn end(&self, id: LockId, reason: String, next: fn(State) -> State) -> Result<()> {
        let mut held = self.locks.entry(id).await?.existing()?;
        held.lock.state = next(held.lock.state);
        held.lock.reason = reason[..reason.floor_char_boundary(MAX_NAME_LEN)].to_owned();
        held.refresh_at = None;
        held.commit().await.map(drop)
    }

    /// While the clock is in doubt, a lock that may have expired does not open. It keeps its token,
    /// and so opens again if the clock comes back.
    fn as_it_stands(&self, held: Held) -> Held {
        let now = self.node().core().latest_time();
        match held.due().is_some_and(|due| due <= now) {
            true => held.clone().lapse(now).unwrap_or(held),
            false => held,
        }
    }

    /// Takes erased tokens out of the database's log too.
    async fn scrub(self) {
        let mut changed = self.locks.changed();
        loop {
            changed.await;
            tokio::time::sleep(SCRUB_PAUSE).await;
            changed = self.locks.changed();
            let _ = self.node().core().scrub().await;
        }
    }

    fn wrapping_key(&self) -> Secret {
        Secret(*self.node().core().derive_secret(TOKENS))
    }

    fn node(&self) -> &Node {
        &self.locks.node
    }
}

/// A view that is being counted, and has been shown to nobody. Dropping it gives the view back.
struct UnseenView(Option<Refund>);

impl Drop for UnseenView {
    fn drop(&mut self) {
        if let Some(refund) = self.0.take() {
            let node = refund.locks.node.clone();
            node.spawn(async move { _ = refund.apply().await });
        }
    }
}

/// A lock and its wrapped token, as they were before a view.
struct Refund {
    locks: Table<Held>,
    lock: Lock,
    wrapped: Binary,
    _guard: OwnedMutexGuard<()>,
}

impl Refund {
    /// A lock that has ended meanwhile stays ended. If the disk fails, the view stays spent.
    async fn apply(self) -> Result<Held> {
        let Lock { lock_id, state, views, .. } = self.lock;
        let mut held = self.locks.entry(lock_id).await?.existing()?;
        held.lock.views = views;
        if held.lock.state == State::Spent {
            held.lock.state = state;
            held.changes = Changes::default().put(TOKENS, lock_id, &self.wrapped);
        }
        held.commit().await
    }
}

//! The end that reads. It keeps a token only while that is live, and never what the token opened.

use std::sync::Arc;
use std::time::Duration;

use kith_node::{
    AgentId, Changes, CorrelationId, ErrorCode, Node, Outgoing, Payload, Request, UnixTime,
};
use kith_xprotocol::Binary;
use serde::{Deserialize, Serialize};
use tokio::sync::{Mutex, OwnedMutexGuard};

use super::{Denied, Grant, Lock, LockId, MAX_NAME_LEN, Opened, Refresh, Revoke, State};
use crate::Error;
use crate::ledger::{Entry, Ledger, whole_second};
use crate::notice::{Notice, check_len, check_opener, derive_id};
use crate::secret::Secret;

const TOKENS: &str = "xp.locks.secrets";
/// Content can come a moment before its token has been put away.
const TOKEN_PATIENCE: Duration = Duration::from_secs(3);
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

impl Entry for Held {
    type Id = LockId;
    const SPACE: &str = "xp.locks.held";
    const NOUN: &str = "lock";
    const MAX_PER_PAYER: usize = 100_000;
    const IS_RESTATED: bool = true;

    fn authors(&self) -> Vec<AgentId> {
        vec![self.lock.issuer]
    }

    fn payer(&self) -> Option<AgentId> {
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

    fn refresh(&self) -> Result<Outgoing, Error> {
        Refresh { license_id: self.nonce.clone() }.letter(self.lock.issuer, self.lock.lock_id)
    }

    fn check(&self) -> Result<(), Error> {
        let (code, words) = match self.lock.state {
            state if state.opens() => return Ok(()),
            State::Revoked => {
                (ErrorCode::AuthorizationInsufficient, "its sender has taken it back")
            }
            State::Spent => (
                ErrorCode::AuthorizationExpired,
                "it has been opened as often as its sender allows",
            ),
            _ => (ErrorCode::AuthorizationExpired, "its time is up"),
        };
        Err(Error::new(code, format!("{words}; it opens again if the sender renews it")))
    }
}

/// The locks on what others have sent a node.
#[derive(Debug, Clone)]
pub struct Holder {
    locks: Ledger<Held>,
    /// Held while views are counted, given back or renewed.
    counting: Arc<Mutex<()>>,
}

impl Holder {
    pub(super) async fn start(node: &Node) -> Result<Self, Error> {
        let this = Self { locks: Ledger::open(node).await?, counting: Arc::default() };
        node.spawn(this.clone().scrub());
        Ok(this)
    }

    /// Asks a lock's issuer for a token now. That is otherwise done when half of one's time has passed.
    pub async fn refresh(&self, id: LockId) -> Result<Lock, Error> {
        Ok(self
            .locks
            .change(id, |held, letters| held.refresh().map(|letter| letters.push(letter)))
            .await?
            .lock)
    }

    /// Forgets the locks that an agent issued, with their tokens, and says how many there were.
    pub(crate) async fn erase(&self, issuer: AgentId) -> Result<usize, Error> {
        let held = self.node().core().records::<Held>(Held::SPACE).await?.into_iter();
        let locks = held.map(|(_, held)| held.lock).filter(|lock| lock.issuer == issuer);
        let tokens = locks.fold(Changes::default(), |all, lock| all.delete(TOKENS, lock.lock_id));
        self.node().core().apply(tokens).await?;
        self.locks.erase(|held| held.lock.issuer == issuer).await
    }

    pub(super) async fn all(&self) -> Result<Vec<Lock>, Error> {
        Ok(self.locks.all().await?.into_iter().map(|held| self.as_it_stands(held).lock).collect())
    }

    pub(super) async fn get(&self, id: LockId) -> Result<Lock, Error> {
        Ok(self.as_it_stands(self.locks.get(id).await?).lock)
    }

    /// A view is on disk before anything is shown. If the future is dropped, the view is given back.
    pub(super) async fn open(
        &self,
        id: LockId,
        decrypt: impl FnOnce(&Secret, AgentId) -> Result<Payload, Error>,
    ) -> Result<Opened, Error> {
        let absent = |words| Error::new(ErrorCode::DependencyFailed, words);
        self.locks
            .wait(id, TOKEN_PATIENCE, |_| true)
            .await
            .map_err(|_| absent("its token has not come; try again later"))?;
        let turn = self.counting.clone().lock_owned().await;
        let before = self.as_it_stands(self.locks.get(id).await?);
        before.check()?;
        let wrapped = self.node().core().record::<Binary>(TOKENS, &id.to_string()).await?;
        let token = wrapped.as_ref().and_then(|it| self.wrapping_key().unwrap(id.as_ref(), it));
        let Some((token, wrapped)) = token.zip(wrapped) else {
            self.locks.get(id).await?.check()?;
            self.refresh(id).await?;
            return Err(absent(
                "backups hold no tokens, so its sender has been asked for one; try again later",
            ));
        };
        let payload = decrypt(&token, self.node().agent_id())?;
        let view = |held: &mut Held, _: &mut _| {
            held.check()?;
            held.lock.views = held.lock.views.map(|left| left.saturating_sub(1));
            held.lock.state =
                if held.lock.views == Some(0) { State::Spent } else { held.lock.state };
            Ok(())
        };
        let refund = Refund { locks: self.locks.clone(), lock: before.lock, wrapped, _turn: turn };
        let mut unseen = UnseenView(Some(refund));
        let lock = self.locks.change(id, view).await?.lock;
        unseen.0 = None;
        Ok(Opened { payload, lock })
    }

    pub(super) async fn on_grant(&self, request: &Request) -> Result<(), Error> {
        let issuer = request.sender;
        let grant: Grant = request.payload.decode()?;
        check_opener(self.node(), issuer)?;
        grant.name.iter().try_for_each(|name| check_len(name, MAX_NAME_LEN, "name"))?;
        let lock_id = derive_id::<LockId>(issuer, &grant.license_id);
        let now = whole_second(UnixTime::now());
        let expires_at = grant.expires_at.map(|it| whole_second(it.time()));
        let state = if grant.views == Some(0) { State::Spent } else { State::Live };
        // A token that is over when it comes has waited long, or else a clock is wrong. Asking again at
        // once mends the first, and must not go on for ever in the second.
        let refresh_at = expires_at
            .filter(|_| grant.renewable)
            .map(|end| whole_second(now + end.since(now) / 2));
        let is_stale = expires_at.is_some_and(|end| end <= now);
        let token = Changes::default().put(
            TOKENS,
            lock_id,
            &self.wrapping_key().encrypt(lock_id.as_ref(), &grant.token.0),
        );
        let hold = |old: Option<Held>, _: &mut _| {
            let refresh_at =
                refresh_at.filter(|_| !is_stale || old.as_ref().is_none_or(|old| !old.was_stale));
            let holder = self.node().agent_id();
            let created_at = old.map_or(now, |old| old.lock.created_at);
            let lock = Lock {
                lock_id,
                issuer,
                holder,
                license: grant.name,
                state,
                expires_at,
                views: grant.views,
                reason: String::new(),
                error: None,
                created_at,
            };
            Ok((
                Held {
                    lock,
                    nonce: grant.license_id,
                    refresh_at,
                    grace_secs: grant.grace_secs,
                    was_stale: is_stale,
                },
                token,
            ))
        };
        let _turn = self.counting.lock().await;
        self.locks.hearing(request).put_with(lock_id, hold).await.map(drop)
    }

    pub(super) async fn on_denied(
        &self,
        issuer: AgentId,
        Denied { license_id, reason }: Denied,
    ) -> Result<(), Error> {
        self.end(derive_id(issuer, &license_id), reason, |state| match state {
            State::Live => State::Cancelled,
            State::Grace => State::Expired,
            other => other,
        })
        .await
    }

    pub(super) async fn on_revoke(
        &self,
        issuer: AgentId,
        Revoke { license_id, reason }: Revoke,
    ) -> Result<(), Error> {
        self.end(derive_id(issuer, &license_id), reason, |_| State::Revoked).await
    }

    async fn end(
        &self,
        id: LockId,
        mut reason: String,
        next: impl FnOnce(State) -> State + Send,
    ) -> Result<(), Error> {
        reason.truncate(reason.floor_char_boundary(MAX_NAME_LEN));
        let end = |held: Option<Held>, _: &mut _| {
            let mut held = held.ok_or_else(Ledger::<Held>::missing)?;
            held.lock.state = next(held.lock.state);
            held.lock.reason = reason;
            held.refresh_at = None;
            Ok(held)
        };
        self.locks.put(id, end).await.map(drop)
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
        self.locks.node()
    }
}

/// A view that is being counted, and has been shown to nobody. Dropping it gives the view back.
struct UnseenView(Option<Refund>);

impl Drop for UnseenView {
    fn drop(&mut self) {
        if let Some(refund) = self.0.take() {
            let node = refund.locks.node().clone();
            node.spawn(refund.apply());
        }
    }
}

/// A lock and its wrapped token, as they were before a view.
struct Refund {
    locks: Ledger<Held>,
    lock: Lock,
    wrapped: Binary,
    _turn: OwnedMutexGuard<()>,
}

impl Refund {
    /// A lock that has ended meanwhile stays ended. If the disk fails, the view stays spent.
    async fn apply(self) {
        let Lock { lock_id, state, views, .. } = self.lock;
        let restore = |held: Option<Held>, _: &mut _| {
            let mut held = held.ok_or_else(Ledger::<Held>::missing)?;
            held.lock.views = views;
            if held.lock.state != State::Spent {
                return Ok((held, Changes::default()));
            }
            held.lock.state = state;
            Ok((held, Changes::default().put(TOKENS, lock_id, &self.wrapped)))
        };
        let _ = self.locks.put_with(lock_id, restore).await;
    }
}

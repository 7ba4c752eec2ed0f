//! The end that makes locks, and decides how long they open.

use std::collections::HashMap;
use std::sync::Arc;

use kith_node::{AgentId, CorrelationId, Kind, Node, Outgoing, Payload, UnixTime, XpError};
use kith_xprotocol::secret::Secret;
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};

use super::{
    Content, DATA, Denied, Grant, Item, Lock, LockError, LockId, MAX_NAME_LEN, Opened, Policy,
    Refresh, Revoke, Span, State, content_key, control,
};
use crate::protocol::{Message, Origin, derive_id};
use crate::refusal::Refusal;
use crate::table::{Entry, Row, Table, whole_second};
use crate::{Result, check};

/// How long a lock opens.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Terms {
    /// How long the lock lasts from when it is made or renewed. With none, until it is cancelled.
    pub duration: Option<Span>,
    /// How long each token lasts, and so how long the holder may be offline. With none, there is only one.
    pub lease: Option<Span>,
    /// How long the lock still opens after a token has ended, if the issuer cannot be reached.
    pub grace: Option<Span>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Issued {
    lock: Lock,
    nonce: CorrelationId,
    token: Secret,
    terms: Terms,
    /// Whether the holder asked for a token while a restore was pending, and has had no answer.
    #[serde(default)]
    is_asked: bool,
}

impl Row for Issued {
    type Id = LockId;
    const SPACE: &str = "xp.locks.issued";
    const NOUN: &str = "lock";

    /// It is this agent's own, and can be taken back from a holder that is blocked.
    fn authors(&self) -> Vec<AgentId> {
        Vec::new()
    }

    fn due(&self) -> Option<UnixTime> {
        self.lock.expires_at.filter(|_| self.lock.state.opens())
    }

    fn lapse(mut self, _: UnixTime) -> Option<Self> {
        self.lock.state = State::Expired;
        Some(self)
    }
}

impl Entry<Issued> {
    /// Makes the lock live for its whole duration, and sends a token.
    fn begin(&mut self, now: UnixTime) -> Result<(), XpError> {
        self.lock.expires_at = self.terms.duration.map(|it| whole_second(now + it.duration()));
        self.lock.state = State::Live;
        self.lock.reason = String::new();
        self.grant(now)
    }

    fn grant(&mut self, now: UnixTime) -> Result<(), XpError> {
        self.lock.error = None;
        let Issued { lock, terms, .. } = &self.row;
        let leased = terms
            .lease
            .map(|it| whole_second(now + it.duration()))
            .filter(|end| lock.expires_at.is_none_or(|last| *end < last));
        let most_grace = leased
            .map_or(0, |end| lock.expires_at.map_or(u64::MAX, |last| last.since(end).as_secs()));
        let grant = Grant {
            license_id: self.nonce.clone(),
            name: lock.license.clone(),
            token: self.token.clone(),
            issued_at: now.into(),
            expires_at: leased.or(lock.expires_at).map(Into::into),
            renewable: leased.is_some(),
            grace_secs: terms
                .grace
                .map_or(0, |it| it.seconds().get())
                .min(most_grace.try_into().unwrap_or(u32::MAX)),
            views: lock.views,
        };
        self.send(self.lock.holder, &grant)
    }

    /// Tells the holder that there will be no more tokens.
    fn deny(&mut self) -> Result<(), XpError> {
        let Lock { holder, state, reason, .. } = self.lock.clone();
        let license_id = self.nonce.clone();
        if state == State::Revoked {
            return self.send(holder, &Revoke { license_id, reason });
        }
        let reason = if reason.is_empty() { "subscription_inactive".to_owned() } else { reason };
        self.send(holder, &Denied { license_id, reason })
    }
}

impl Issued {
    pub(super) fn encrypt(&self, name: String, payload: &Payload) -> Result<Payload, XpError> {
        let ciphertext = content_key(&self.token, self.lock.holder, &name)
            .encrypt_repeatably(payload.as_str().as_bytes());
        Payload::new(&Content { license_id: self.nonce.clone(), name, ciphertext })
    }
}

/// The locks that a node has made.
#[derive(Debug, Clone)]
pub struct Issuer {
    locks: Table<Issued>,
    /// In memory too, since every direct message looks here.
    pub(super) policies: Arc<RwLock<HashMap<AgentId, Policy>>>,
}

impl Issuer {
    pub(super) async fn start(node: &Node) -> Result<Self> {
        let policies = Arc::new(RwLock::new(control::load(node).await?));
        let this = Self { locks: Table::open(node).await?, policies };
        if node.restore().time().await?.is_some() {
            let issuer = this.clone();
            node.spawn(async move {
                if let Err(error) = issuer.answer_after_restore().await {
                    tracing::warn!("cannot answer the requests for tokens: {error}");
                }
            });
        }
        Ok(this)
    }

    /// Grants a contact a licence.
    pub async fn license(&self, holder: AgentId, name: String, terms: Terms) -> Result<Lock> {
        check::length(&name, MAX_NAME_LEN, "name")?;
        Ok(self.issue(holder, CorrelationId::random(), Some(name), terms, None).await?.lock)
    }

    /// Sends an item under a licence.
    pub async fn put(
        &self,
        id: LockId,
        name: String,
        payload: &Payload,
    ) -> Result<Item, LockError> {
        check::length(&name, MAX_NAME_LEN, "name")?;
        let issued = self.locks.get(id).await?;
        if issued.lock.license.is_none() {
            return Err(LockError::NotLicense);
        }
        let content = issued.encrypt(name.clone(), payload)?;
        let mut outgoing = Outgoing::new(issued.lock.holder, Kind::new(DATA), content);
        outgoing.correlation_id = Some(id.to_string().parse()?);
        Ok(Item { id: self.node().send(outgoing).await?.id(), name })
    }

    /// Gives no more tokens. The holder's present one lasts its time.
    pub async fn cancel(&self, id: LockId, reason: String) -> Result<Lock, LockError> {
        self.end(id, State::Cancelled, reason).await
    }

    /// Has the holder erase its token, as soon as it hears.
    pub async fn revoke(&self, id: LockId, reason: String) -> Result<Lock, LockError> {
        self.end(id, State::Revoked, reason).await
    }

    /// Lets a lock open again, with all its views, for `duration` or else for as long as at first.
    pub async fn renew(&self, id: LockId, duration: Option<Span>) -> Result<Lock> {
        let mut issued = self.locks.edit(id).await?;
        issued.terms.duration = duration.or(issued.terms.duration);
        issued.begin(self.node().core().now())?;
        Ok(issued.commit().await?.lock)
    }

    /// Revokes every controlled message to an agent that has not expired, and says how many there were.
    /// The holder is told again of those that were revoked before.
    pub async fn retract_all(&self, agent: AgentId, reason: &str) -> Result<usize, LockError> {
        let ids = self.messages(agent, &[State::Live, State::Revoked]).await?;
        for id in &ids {
            self.revoke(*id, reason.to_owned()).await?;
        }
        Ok(ids.len())
    }

    /// Renews every revoked controlled message to an agent, and says how many there were.
    pub async fn reinstate_all(&self, agent: AgentId) -> Result<usize> {
        let ids = self.messages(agent, &[State::Revoked]).await?;
        for id in &ids {
            self.renew(*id, None).await?;
        }
        Ok(ids.len())
    }

    pub(super) async fn all(&self) -> Result<Vec<Lock>> {
        self.locks.list(|issued| issued.lock).await
    }

    pub(super) async fn find(&self, id: LockId) -> Result<Option<Lock>> {
        Ok(self.locks.find(id).await?.map(|issued| issued.lock))
    }

    pub(super) async fn open(&self, id: LockId, content: &Content) -> Result<Opened, LockError> {
        let Issued { lock, token, .. } = self.locks.get(id).await?;
        Ok(Opened { payload: content.decrypt(&token, lock.holder)?, lock })
    }

    pub(super) async fn on_refresh(&self, from: Origin, refresh: Refresh) -> Result<()> {
        let issued =
            self.locks.edit(derive_id(self.node().agent_id(), &refresh.license_id)).await?;
        if issued.lock.holder != from.agent {
            return Err(Table::<Issued>::NOT_FOUND);
        }
        self.answer(issued).await
    }

    /// Answers a request for a token, or notes it while a restore is pending: a lock that is live in
    /// a backup may have been taken back since.
    ///
    /// Views are counted by the holder, so one that has lost its count gets no more by asking.
    async fn answer(&self, mut issued: Entry<Issued>) -> Result<()> {
        let node = self.node();
        issued.is_asked = false;
        match issued.lock.state {
            State::Live if issued.lock.views.is_some() => {}
            State::Live if node.restore().is_pending() => issued.is_asked = true,
            State::Live if check::contact(node, issued.lock.holder).is_ok() => {
                issued.grant(node.core().now())?;
            }
            _ => issued.deny()?,
        }
        issued.commit().await.map(drop)
    }

    /// Answers the requests that a restore has held up, once it is confirmed.
    async fn answer_after_restore(&self) -> Result<()> {
        let was_pending = self.node().restore().is_pending();
        self.node().restore().confirmed().await;
        for Issued { lock, is_asked, .. } in self.locks.all().await? {
            // A request may be on its way to the disk at the moment of the confirmation.
            if is_asked || was_pending {
                let issued = self.locks.edit(lock.lock_id).await?;
                if issued.is_asked {
                    self.answer(issued).await?;
                }
            }
        }
        Ok(())
    }

    /// Notes why a holder has not taken its token, or has not heard that it was taken back.
    pub(crate) async fn on_refusal(&self, refusal: &Refusal) -> Result<()> {
        let note = |Issued { lock, .. }: &mut Issued| {
            if lock.holder == refusal.by {
                lock.error = Some(refusal.error.clone());
            }
        };
        refusal.apply(&self.locks, note).await
    }

    pub(super) fn node(&self) -> &Node {
        &self.locks.node
    }

    /// Makes a lock and sends its token, unless there is one with that nonce.
    pub(super) async fn issue(
        &self,
        holder: AgentId,
        nonce: CorrelationId,
        license: Option<String>,
        terms: Terms,
        views: Option<u32>,
    ) -> Result<Issued> {
        check::contact(self.node(), holder)?;
        check::welcome(self.node(), holder, Grant::KIND).await?;
        let issuer = self.node().agent_id();
        let now = self.node().core().now();
        let lock_id = derive_id(issuer, &nonce);
        let lock = Lock {
            lock_id,
            issuer,
            holder,
            license,
            state: State::Live,
            expires_at: None,
            views,
            reason: String::new(),
            error: None,
            created_at: whole_second(now),
        };
        let entry = self.locks.entry(lock_id).await?;
        if let Some(earlier) = &entry.row {
            return Ok(earlier.clone());
        }
        let mut issued =
            entry.set(Issued { lock, nonce, token: Secret::random(), terms, is_asked: false });
        issued.begin(now)?;
        issued.commit().await
    }

    async fn end(&self, id: LockId, state: State, reason: String) -> Result<Lock, LockError> {
        if reason.len() > MAX_NAME_LEN {
            return Err(LockError::ReasonTooLong);
        }
        let mut issued = self.locks.edit(id).await?;
        let is_leased = issued.terms.lease.is_some() && issued.lock.state == State::Live;
        if state == State::Cancelled && !is_leased {
            return Err(LockError::NotCancellable);
        }
        issued.lock.state = state;
        issued.lock.reason = reason;
        issued.lock.error = None;
        issued.deny()?;
        Ok(issued.commit().await?.lock)
    }

    async fn messages(&self, holder: AgentId, states: &[State]) -> Result<Vec<LockId>> {
        let mut all = self.all().await?;
        all.retain(|it| it.holder == holder && it.license.is_none() && states.contains(&it.state));
        Ok(all.iter().map(|it| it.lock_id).collect())
    }
}

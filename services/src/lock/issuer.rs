//! The end that makes locks, and decides how long they open.

use std::collections::HashMap;
use std::sync::Arc;

use futures::future::BoxFuture;
use kith_node::{
    AgentId, Changes, CorrelationId, DirectMessage, ErrorCode, Kind, Node, Outgoing, Payload,
    SendPolicy, UnixTime,
};
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::{
    Content, DATA, Denied, Grant, Item, Lock, LockId, MAX_NAME_LEN, Opened, Policy, Refresh,
    Revoke, Span, State, content_key,
};
use crate::Error;
use crate::ledger::{Entry, Ledger, out_of_turn, whole_second};
use crate::notice::lasting;
use crate::notice::{Notice, check_contact, check_len, check_welcome, derive_id};
use crate::refusal::Refusal;
use crate::secret::Secret;

const POLICIES: &str = "xp.message.policies";

/// How long a lock opens.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Terms {
    /// From when it is made or renewed. With none, until it is cancelled.
    pub duration: Option<Span>,
    /// How long each token lasts, and so how long the holder may be offline. With none, there is only one.
    pub lease: Option<Span>,
    /// How long it still opens after that, if the issuer cannot be reached.
    pub grace: Option<Span>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct Issued {
    lock: Lock,
    nonce: CorrelationId,
    token: Secret,
    terms: Terms,
    /// Whether the holder asked for a token while a restore was pending, and has had no answer.
    #[serde(default)]
    is_asked: bool,
}

impl Entry for Issued {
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

impl Issued {
    fn begin(&mut self) -> Result<Outgoing, Error> {
        self.lock.expires_at =
            self.terms.duration.map(|it| whole_second(UnixTime::now() + it.duration()));
        self.lock.state = State::Live;
        self.lock.reason = String::new();
        self.grant()
    }

    fn grant(&mut self) -> Result<Outgoing, Error> {
        self.lock.error = None;
        let Self { lock, terms, .. } = &*self;
        let now = UnixTime::now();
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
        grant.letter(lock.holder, lock.lock_id)
    }

    fn refusal(&self) -> Result<Outgoing, Error> {
        let Lock { holder, lock_id, state, reason, .. } = self.lock.clone();
        let license_id = self.nonce.clone();
        match state {
            State::Revoked => Revoke { license_id, reason }.letter(holder, lock_id).map(lasting),
            _ if reason.is_empty() => {
                Denied { license_id, reason: "subscription_inactive".to_owned() }
                    .letter(holder, lock_id)
            }
            _ => Denied { license_id, reason }.letter(holder, lock_id),
        }
    }

    fn lock_up(&self, name: String, payload: &Payload) -> Result<Payload, Error> {
        let ciphertext = content_key(&self.token, self.lock.holder, &name)
            .encrypt_repeatably(payload.as_str().as_bytes());
        Payload::new(&Content { license_id: self.nonce.clone(), name, ciphertext })
    }
}

/// The locks that a node has made.
#[derive(Debug, Clone)]
pub struct Issuer {
    locks: Ledger<Issued>,
    /// In memory too, since every direct message looks here.
    policies: Arc<RwLock<HashMap<AgentId, Policy>>>,
}

/// Makes a direct message a controlled one, if its `access_policy` or its recipient's policy says so.
impl SendPolicy for Issuer {
    fn applies_to(&self, outgoing: &Outgoing) -> bool {
        outgoing.kind.as_str() == DirectMessage::KIND
    }

    fn apply(&self, outgoing: Outgoing) -> BoxFuture<'_, Result<Outgoing, Error>> {
        Box::pin(self.control(outgoing))
    }
}

impl Issuer {
    pub(super) async fn start(node: &Node) -> Result<Self, Error> {
        let policies = node
            .core()
            .records(POLICIES)
            .await?
            .into_iter()
            .filter_map(|(id, policy)| Some((id.parse().ok()?, policy)));
        let this = Self {
            locks: Ledger::open(node).await?,
            policies: Arc::new(RwLock::new(policies.collect())),
        };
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

    /// Locks a message if its policy says so, and sends the token.
    async fn control(&self, mut outgoing: Outgoing) -> Result<Outgoing, Error> {
        let own = Policy::of(&outgoing.payload)?;
        let (duration, views) =
            match own.or_else(|| self.policies.read().get(&outgoing.to).copied()) {
                None | Some(Policy::Permanent) => return Ok(outgoing),
                Some(Policy::Revocable) => (None, None),
                Some(Policy::TimeLimited { expires_after }) => (Some(expires_after), None),
                Some(Policy::ViewLimited { views }) => (None, Some(views.get())),
            };
        // A message that is sent again under the same key must come out the same.
        let nonce = match &outgoing.idempotency_key {
            Some(key) => {
                hex::encode(Sha256::new().chain_update(outgoing.to).chain_update(key).finalize())
                    .parse()?
            }
            None => CorrelationId::random(),
        };
        // Boxed, so that the many events that need none of this do not carry its state.
        let terms = Terms { duration, ..Terms::default() };
        let issued = Box::pin(self.issue(outgoing.to, nonce, None, terms, views)).await?;
        outgoing.kind = Kind::new(DirectMessage::CONTROLLED);
        outgoing.payload = issued.lock_up(String::new(), &outgoing.payload)?;
        Ok(outgoing)
    }

    /// Whether an event is a direct message whose own `access_policy` allows more than its recipient's
    /// policy does. Only those who may [set that policy](Self::set_policy) should be let send it.
    pub fn loosens_policy(&self, outgoing: &Outgoing) -> bool {
        let Some(standing) = self.policies.read().get(&outgoing.to).copied() else { return false };
        outgoing.kind.as_str() == DirectMessage::KIND
            && matches!(Policy::of(&outgoing.payload), Ok(Some(own)) if !own.is_within(standing))
    }

    /// Sets the policy of every later direct message to a contact that names none of its own.
    pub async fn set_policy(&self, agent: AgentId, policy: Policy) -> Result<(), Error> {
        let node = self.node().clone();
        let policies = self.policies.clone();
        let changes = match policy {
            Policy::Permanent => Changes::default().delete(POLICIES, agent),
            _ => check_contact(&node, agent)
                .map(|()| Changes::default().put(POLICIES, agent, &policy))?,
        };
        Ok(self
            .node()
            .core()
            .finish(async move {
                node.core()
                    .apply(changes)
                    .await
                    .map(|()| _ = policies.write().insert(agent, policy))
            })
            .await?)
    }

    /// Gives a contact's new key the policy of its old one.
    pub(crate) async fn pass_on(&self, old: AgentId, new: AgentId) -> Result<(), Error> {
        let Some(policy) =
            self.policies.read().get(&old).copied().filter(|it| *it != Policy::Permanent)
        else {
            return Ok(());
        };
        self.set_policy(new, policy).await?;
        self.set_policy(old, Policy::Permanent).await
    }

    /// The contacts that have such a policy.
    pub fn policies(&self) -> Vec<(AgentId, Policy)> {
        self.policies
            .read()
            .clone()
            .into_iter()
            .filter(|(_, policy)| *policy != Policy::Permanent)
            .collect()
    }

    /// Grants a contact a licence.
    pub async fn license(
        &self,
        holder: AgentId,
        name: String,
        terms: Terms,
    ) -> Result<Lock, Error> {
        check_len(&name, MAX_NAME_LEN, "name")?;
        Ok(self.issue(holder, CorrelationId::random(), Some(name), terms, None).await?.lock)
    }

    /// Sends an item under a licence.
    pub async fn put(&self, id: LockId, name: String, payload: &Payload) -> Result<Item, Error> {
        check_len(&name, MAX_NAME_LEN, "name")?;
        let issued = self.locks.get(id).await?;
        if issued.lock.license.is_none() {
            return Err(out_of_turn("that lock is a message's, and not a licence"));
        }
        let mut outgoing = Outgoing::new(
            issued.lock.holder,
            Kind::new(DATA),
            issued.lock_up(name.clone(), payload)?,
        );
        outgoing.correlation_id = Some(id.to_string().parse()?);
        Ok(Item { id: self.node().send(outgoing).await?.id(), name })
    }

    /// Gives no more tokens. The holder's present one lasts its time.
    pub async fn cancel(&self, id: LockId, reason: String) -> Result<Lock, Error> {
        self.end(id, State::Cancelled, reason).await
    }

    /// Has the holder erase its token, as soon as it hears.
    pub async fn revoke(&self, id: LockId, reason: String) -> Result<Lock, Error> {
        self.end(id, State::Revoked, reason).await
    }

    /// Lets a lock open again, with all its views, for `duration` or else for as long as at first.
    pub async fn renew(&self, id: LockId, duration: Option<Span>) -> Result<Lock, Error> {
        let renew = |issued: &mut Issued, letters: &mut Vec<_>| {
            issued.terms.duration = duration.or(issued.terms.duration);
            issued.begin().map(|grant| letters.push(grant))
        };
        Ok(self.locks.change(id, renew).await?.lock)
    }

    /// Revokes every controlled message to an agent that has not expired, and says how many there were.
    /// The holder is told again of those that were revoked before.
    pub async fn retract_all(&self, agent: AgentId, reason: &str) -> Result<usize, Error> {
        let ids = self.messages(agent, &[State::Live, State::Revoked]).await?;
        for id in &ids {
            self.revoke(*id, reason.to_owned()).await?;
        }
        Ok(ids.len())
    }

    /// Renews every one that was revoked, and says how many there were.
    pub async fn reinstate_all(&self, agent: AgentId) -> Result<usize, Error> {
        let ids = self.messages(agent, &[State::Revoked]).await?;
        for id in &ids {
            self.renew(*id, None).await?;
        }
        Ok(ids.len())
    }

    pub(super) async fn all(&self) -> Result<Vec<Lock>, Error> {
        Ok(self.locks.all().await?.into_iter().map(|issued| issued.lock).collect())
    }

    pub(super) async fn find(&self, id: LockId) -> Result<Option<Lock>, Error> {
        Ok(self.locks.find(id).await?.map(|issued| issued.lock))
    }

    pub(super) async fn open(
        &self,
        id: LockId,
        decrypt: impl FnOnce(&Secret, AgentId) -> Result<Payload, Error>,
    ) -> Result<Opened, Error> {
        let Issued { lock, token, .. } = self.locks.get(id).await?;
        Ok(Opened { payload: decrypt(&token, lock.holder)?, lock })
    }

    pub(super) async fn on_refresh(
        &self,
        sender: AgentId,
        Refresh { license_id }: Refresh,
    ) -> Result<(), Error> {
        let answer = |issued: &mut Issued, letters: &mut Vec<_>| {
            if issued.lock.holder != sender {
                return Err(Ledger::<Issued>::missing());
            }
            self.answer(issued, letters)
        };
        self.locks.change(derive_id(self.node().agent_id(), &license_id), answer).await.map(drop)
    }

    /// Answers a request for a token, or notes it while a restore is pending: a lock that is live in
    /// a backup may have been taken back since.
    ///
    /// Views are counted by the holder, so one that has lost its count gets no more by asking.
    fn answer(&self, issued: &mut Issued, letters: &mut Vec<Outgoing>) -> Result<(), Error> {
        let node = self.node();
        issued.is_asked = false;
        match issued.lock.state {
            State::Live if issued.lock.views.is_some() => {}
            State::Live if node.restore().is_pending() => issued.is_asked = true,
            State::Live if check_contact(node, issued.lock.holder).is_ok() => {
                letters.push(issued.grant()?);
            }
            _ => letters.push(issued.refusal()?),
        }
        Ok(())
    }

    /// Answers the requests that a restore has held up, once it is confirmed.
    async fn answer_after_restore(&self) -> Result<(), Error> {
        let was_pending = self.node().restore().is_pending();
        self.node().restore().confirmed().await;
        for Issued { lock, is_asked, .. } in self.locks.all().await? {
            // A request may be on its way to the disk at the moment of the confirmation.
            if is_asked || was_pending {
                let answer = |issued: &mut Issued, letters: &mut _| match issued.is_asked {
                    true => self.answer(issued, letters),
                    false => Ok(()),
                };
                self.locks.change(lock.lock_id, answer).await?;
            }
        }
        Ok(())
    }

    /// Notes why a holder has not taken its token.
    pub(crate) async fn on_refusal(&self, refusal: &Refusal) -> Result<(), Error> {
        let note = |Issued { lock, .. }: &mut Issued, _: &mut _| {
            if lock.holder == refusal.by && lock.state == State::Live {
                lock.error = Some(refusal.error.clone());
            }
            Ok(())
        };
        refusal.apply(&self.locks, note).await
    }

    pub(crate) fn node(&self) -> &Node {
        self.locks.node()
    }

    async fn issue(
        &self,
        holder: AgentId,
        nonce: CorrelationId,
        license: Option<String>,
        terms: Terms,
        views: Option<u32>,
    ) -> Result<Issued, Error> {
        check_contact(self.node(), holder)?;
        check_welcome(self.node(), holder, Grant::KIND).await?;
        let issuer = self.node().agent_id();
        let created_at = whole_second(UnixTime::now());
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
            created_at,
        };
        let issue = |old: Option<Issued>, letters: &mut Vec<_>| {
            let mut new = Issued { lock, nonce, token: Secret::random(), terms, is_asked: false };
            old.map_or_else(|| new.begin().map(|grant| letters.push(grant)).map(|()| new), Ok)
        };
        self.locks.put(lock_id, issue).await
    }

    async fn end(&self, id: LockId, state: State, reason: String) -> Result<Lock, Error> {
        if reason.len() > MAX_NAME_LEN {
            return Err(Error::new(
                ErrorCode::FieldOutOfRange,
                format!("it is at most {MAX_NAME_LEN} bytes"),
            )
            .at("reason"));
        }
        let end = |issued: &mut Issued, letters: &mut Vec<_>| {
            if state == State::Cancelled
                && (issued.terms.lease.is_none() || issued.lock.state != State::Live)
            {
                return Err(out_of_turn("only a live licence can be cancelled; revoke it instead"));
            }
            issued.lock.state = state;
            issued.lock.reason = reason;
            issued.refusal().map(|letter| letters.push(letter))
        };
        Ok(self.locks.change(id, end).await?.lock)
    }

    async fn messages(&self, holder: AgentId, states: &[State]) -> Result<Vec<LockId>, Error> {
        let all = self.all().await?.into_iter();
        Ok(all
            .filter(|it| it.holder == holder && it.license.is_none() && states.contains(&it.state))
            .map(|it| it.lock_id)
            .collect())
    }
}

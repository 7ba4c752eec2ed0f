//! Forward secrecy: while two contacts have a channel, each event between them has a key of its own.
//!
//! Whichever end has lost a channel's keys says which events it could not open. The other then opens
//! a new one, and sends again those that it never saw delivered.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use kith_node::{
    Access, AgentId, Contract, Delivery, EventId, Node, Outgoing, Payload, Request, Service,
    UnixTime,
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Error;
use crate::ledger::{Entry, Ledger, whole_second};
use crate::notice::{Notice, check_contact, check_welcome, kinds};
use crate::post::Post;

mod keyring;
mod ratchet;
mod sessions;

pub(crate) use keyring::Keyring;
use sessions::{Envelope, Name, Sessions};

const ASK_AGAIN_AFTER: Duration = Duration::from_secs(24 * 3600);
/// Far more than one notice names.
const MAX_LOST: usize = 10_000;

/// A channel, as one end sees it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Channel {
    /// The other end.
    pub agent_id: AgentId,
    /// How it stands.
    pub state: State,
    /// When it was first asked for.
    pub since: UnixTime,
    /// How many times its present keys have been refreshed with X25519 and ML-KEM.
    pub steps: u64,
}

/// How a channel stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "ChannelState")]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum State {
    /// The other end has not answered yet. Until it does, events are sealed to its lasting key.
    Opening,
    /// Events go through it.
    Open,
}

/// That a channel is wanted. Unlike its keys, this is in backups.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct Wish {
    agent_id: AgentId,
    since: UnixTime,
    /// Events to send again once it is open.
    owed: Vec<EventId>,
}

impl Entry for Wish {
    type Id = AgentId;
    const SPACE: &str = "xp.channels";
    const NOUN: &str = "channel";
}

#[derive(Serialize, Deserialize)]
struct Open {
    session: Name,
    key: ratchet::PublicKey,
}

/// The first event through a new channel.
#[derive(Serialize, Deserialize)]
struct Accept {}

#[derive(Serialize, Deserialize)]
struct Lost {
    events: Vec<EventId>,
}

#[derive(Serialize, Deserialize)]
struct Close {}

kinds! {
    Notice:
    Open = "xp.channel.open";
    Accept = "xp.channel.accept";
    Lost = "xp.channel.lost";
    Close = "xp.channel.close";
}

/// A node's channels.
#[derive(Debug, Clone)]
pub struct Channels {
    keys: Keyring,
    wishes: Ledger<Wish>,
}

impl Channels {
    pub(crate) async fn start(post: &Post, keys: Keyring) -> Result<Self, Error> {
        let this = Self { keys, wishes: Ledger::open(post).await? };
        post.node.offer_extension("xp.channels", this.clone()).await?;
        let (wishes, mending) = (this.wishes.all().await?, this.clone());
        post.node.spawn(async move {
            for Wish { agent_id, .. } in wishes {
                let _ = mending.mend(agent_id).await;
            }
        });
        Ok(this)
    }

    /// Asks a contact for a channel, unless there is one. Its node agrees if this agent is its contact too.
    pub async fn open(&self, agent: AgentId) -> Result<Channel, Error> {
        check_contact(self.node(), agent)?;
        check_welcome(self.node(), agent, Accept::KIND).await?;
        self.node().public_key(agent).await?;
        self.wish(agent).await?;
        self.mend(agent).await?;
        self.get(agent, Duration::ZERO).await
    }

    /// Ends a channel at both ends. Events are then sealed to lasting keys again.
    pub async fn close(&self, agent: AgentId) -> Result<(), Error> {
        self.wishes.get(agent).await?;
        // A blocked agent cannot be told.
        let _ = self.keys.tell(agent, Close {}).await;
        self.end(agent).await
    }

    /// Every channel.
    pub async fn all(&self) -> Result<Vec<Channel>, Error> {
        Ok(futures::future::join_all(
            self.wishes.all().await?.into_iter().map(|wish| self.describe(wish)),
        )
        .await)
    }

    /// One, after waiting up to `patience` for it to be open.
    pub async fn get(&self, agent: AgentId, patience: Duration) -> Result<Channel, Error> {
        let deadline = Instant::now() + patience;
        loop {
            let channel = self.describe(self.wishes.get(agent).await?).await;
            if channel.state == State::Open || Instant::now() >= deadline {
                return Ok(channel);
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    }

    fn node(&self) -> &Node {
        self.wishes.node()
    }

    async fn describe(&self, Wish { agent_id, since, .. }: Wish) -> Channel {
        let steps = self.keys.read(agent_id, Sessions::steps).await;
        Channel {
            agent_id,
            state: steps.map_or(State::Opening, |_| State::Open),
            since,
            steps: steps.unwrap_or(0),
        }
    }

    async fn wish(&self, agent_id: AgentId) -> Result<(), Error> {
        let new = Wish { agent_id, since: whole_second(UnixTime::now()), owed: Vec::new() };
        self.wishes.put(agent_id, |wish, _| Ok(wish.unwrap_or(new))).await.map(drop)
    }

    /// Sends what is owed through a channel that is wanted, or else asks for one.
    async fn mend(&self, agent: AgentId) -> Result<(), Error> {
        let Some(Wish { owed, .. }) = self.wishes.find(agent).await? else { return Ok(()) };
        if self.keys.read(agent, Sessions::steps).await.is_some() {
            self.send_again(agent, &owed).await?;
            let owed: HashSet<_> = owed.into_iter().collect();
            let paid = |wish: &mut Wish, _: &mut _| {
                wish.owed.retain(|id| !owed.contains(id));
                Ok(())
            };
            return self.wishes.change(agent, paid).await.map(drop);
        }
        let (pair, now) = ([self.node().agent_id(), agent], UnixTime::now());
        let ask = |sessions: &mut Sessions| {
            Ok(sessions
                .asked_at()
                .is_none_or(|at| now.since(at) > ASK_AGAIN_AFTER)
                .then(|| sessions.open(pair, now)))
        };
        match self.keys.change(agent, ask).await? {
            Some(open) => self.keys.tell(agent, open).await,
            None => Ok(()),
        }
    }

    async fn end(&self, agent: AgentId) -> Result<(), Error> {
        let Some(Wish { owed, .. }) = self.wishes.find(agent).await? else { return Ok(()) };
        self.keys.clear(agent).await?;
        self.send_again(agent, &owed).await?;
        self.wishes.forget(agent, |_| true).await
    }

    async fn on_open(&self, agent: AgentId, Open { session, key }: Open) -> Result<(), Error> {
        if check_contact(self.node(), agent).is_err() {
            return if self.keys.may_tell(agent) {
                self.keys.tell(agent, Close {}).await
            } else {
                Ok(())
            };
        }
        let pair = [agent, self.node().agent_id()];
        self.wish(agent).await?;
        self.keys
            .change(agent, |sessions| sessions.accept(pair, session, key, UnixTime::now()))
            .await?;
        self.keys.tell(agent, Accept {}).await?;
        self.mend(agent).await
    }

    async fn on_close(&self, agent: AgentId) -> Result<(), Error> {
        if self.wishes.find(agent).await?.is_some() {
            tracing::warn!(
                "{} has closed its channel, so events for it have no forward secrecy",
                agent.short()
            );
        }
        self.end(agent).await
    }

    async fn on_lost(&self, agent: AgentId, Lost { mut events }: Lost) -> Result<(), Error> {
        events.truncate(MAX_LOST);
        if self.wishes.find(agent).await?.is_none() {
            self.keys.clear(agent).await?;
            return self.send_again(agent, &events).await;
        }
        let mut lost = Vec::new();
        for id in events {
            lost.extend(self.undelivered(agent, id).await?.map(|(session, _)| (session, id)));
        }
        let (names, owed): (Vec<_>, Vec<_>) = lost.into_iter().unzip();
        self.keys
            .change(agent, |sessions| {
                names.iter().for_each(|name| sessions.retire(name));
                Ok(())
            })
            .await?;
        let owe = |wish: &mut Wish, _: &mut _| {
            // Each is an event in this node's outbox, which bounds them.
            let mut seen: HashSet<_> = wish.owed.iter().copied().collect();
            wish.owed.extend(owed.into_iter().filter(|id| seen.insert(*id)));
            Ok(())
        };
        self.wishes.change(agent, owe).await?;
        self.mend(agent).await
    }

    async fn send_again(&self, agent: AgentId, events: &[EventId]) -> Result<(), Error> {
        for id in events {
            let outgoing = self.undelivered(agent, *id).await?.map(|(_, outgoing)| outgoing);
            if let Some(outgoing) = outgoing
                .filter(|it| it.kind.as_str() != Accept::KIND && it.expires_in.as_secs() > 0)
                && let Err(kith_node::SendError::Store(error)) = self.node().send(outgoing).await
            {
                return Err(error.into());
            }
        }
        Ok(())
    }

    /// The session that an event to `agent` went through, and the same event afresh. One that was
    /// delivered gives nothing, or a thief of the agent's key could have the past sent again.
    async fn undelivered(
        &self,
        agent: AgentId,
        id: EventId,
    ) -> Result<Option<(Name, Outgoing)>, Error> {
        #[derive(Deserialize)]
        struct Body {
            payload: Envelope,
        }

        let progress = self.node().progress(id).await?;
        if progress.is_none_or(|it| it.to != agent || it.delivery == Delivery::Delivered) {
            return Ok(None);
        }
        let Some(entry) = self.node().stored_event(id).await? else { return Ok(None) };
        let (Ok(Body { payload: envelope }), Some(payload)) =
            (serde_json::from_str(&entry.event.body), entry.payload)
        else {
            return Ok(None);
        };
        let header = entry.event.header()?;
        let mut outgoing = Outgoing::new(agent, header.kind, payload);
        outgoing.expires_in = header.expires.since(UnixTime::now());
        (outgoing.correlation_id, outgoing.schema_version) =
            (Some(header.correlation_id), header.schema_version.parse().ok());
        (outgoing.idempotency_key, outgoing.is_turn) = (Some(format!("again {id}")), false);
        Ok(Some((envelope.session, outgoing)))
    }
}

impl Service for Channels {
    fn contracts(&self) -> Vec<Contract> {
        vec![
            Open::transient(
                "Asks for a forward-secret channel",
                &[("session", "object"), ("key", "object")],
            )
            .open_to(Access::Public),
            Accept::transient("Agrees to one", &[]),
            Lost::transient("Names events that a channel could not open", &[("events", "array")])
                .open_to(Access::Public),
            Close::transient("Ends a channel", &[]).open_to(Access::Public),
        ]
    }

    async fn handle(
        &self,
        Request { sender, kind, payload, .. }: Request,
    ) -> Result<Payload, Error> {
        match kind.as_str() {
            Open::KIND => self.on_open(sender, payload.decode()?).await,
            Lost::KIND => self.on_lost(sender, payload.decode()?).await,
            Close::KIND => self.on_close(sender).await,
            _ => self.mend(sender).await,
        }
        .map(|()| Payload::empty())
    }
}

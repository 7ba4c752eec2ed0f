//! Forward secrecy.
//!
//! Each event is encrypted under a random key of its own, which is no part of the signed event. The
//! sender keeps that key only while the event is queued, and the recipient not at all. The key
//! travels beside the event, in a way that no key that is stolen later can undo:
//!
//! | Path | What hides the key |
//! |---|---|
//! | A link | The link's own keys, which are ephemeral |
//! | A mailbox, between contacts that have been linked | The next key of a chain that the two share |
//! | A mailbox, otherwise | The recipient's prekey, which it announces and replaces weekly |
//!
//! So an event never changes once it is signed. If its recipient has lost a chain or a prekey, the
//! same event goes again with its key wrapped afresh. `docs/protocol/channels.md` has the formats.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use kith_identity::{AgentId, UnixTime};
use kith_store::{Changes, SendingChain, Store, StoreError};
use kith_xprotocol::{Error, ErrorCode};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::sync::{Mutex, watch};
use tokio::time::{Instant, timeout_at};

use crate::context::Context;
use crate::status::Concern;
use crate::{Disclosure, Node, discovery, mesh};

mod cipher;
mod parcels;
mod prekeys;
mod ratchet;
mod seeding;
mod wrap;

pub(crate) use cipher::{Opener, encrypt};
pub(crate) use parcels::{ParcelKeys, wrap_for_mailbox};
use prekeys::Prekeys;
pub(crate) use seeding::{CHANNEL_PROTOCOL, serve, tend};
pub(crate) use wrap::{KeyFrame, Unwrapper, Wrapper};

const SPACE: &str = "kith.channels";

/// Why events for an agent wait, if it does not know of channels.
pub(crate) const MUST_UPGRADE: &str = "the agent has not been seen with a Kith that has forward \
    secrecy by default, and must upgrade. To write to it without, run `kith channels close`, cancel \
    these events and retry them";

/// A channel, as one end sees it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Channel {
    /// The other end.
    pub agent_id: AgentId,
    /// How it stands.
    pub state: State,
    /// When it began.
    pub since: UnixTime,
    /// How many times this end has given the other a fresh chain of keys.
    pub steps: u64,
}

/// How a channel stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "ChannelState")]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum State {
    /// The two share no chain until they are next linked as contacts, so mail that is left for the
    /// other end relies on its prekey.
    Opening,
    /// The two share a chain of keys.
    Open,
    /// One end has closed it, so events are sealed to lasting keys, with no forward secrecy.
    Closed,
}

/// A node's channels. Contacts have one without asking.
#[derive(Debug, Clone)]
pub struct Channels(Node);

impl Node {
    /// The node's channels. The handle does not keep the node running.
    pub fn channels(&self) -> Channels {
        Channels(self.downgrade())
    }
}

impl Channels {
    /// Opens a channel that was closed, at both ends. From then on this end also holds back its
    /// events, in place of sealing them, if the contact's Kith is too old for forward secrecy.
    ///
    /// It fails unless the agent is a contact, and if it is linked but does not have this one as a contact.
    pub async fn open(&self, agent: AgentId) -> Result<Channel, Error> {
        let context = &self.0.context;
        self.check_contact(agent)?;
        self.0.public_key(agent).await?;
        if let Some(peer) = mesh::peer_for(context, agent) {
            seeding::check_welcome(&peer).await?;
        }
        self.choose(agent, Choice::Required).await?;
        let shared = context.clone();
        context.spawn(async move { _ = mesh::link_to(&shared, agent).await });
        self.get(agent, Duration::ZERO).await
    }

    /// Closes a channel: at this end now, and at the other when the two are next linked.
    pub async fn close(&self, agent: AgentId) -> Result<(), Error> {
        self.check_contact(agent)?;
        self.choose(agent, Choice::Closed).await
    }

    /// Every channel, in the order of the agents' ids.
    pub async fn all(&self) -> Result<Vec<Channel>, Error> {
        let context = &self.0.context;
        let mut agents = Vec::from_iter(context.channels.records.borrow().keys().copied());
        agents.sort();
        let mut all = Vec::new();
        for agent in agents {
            all.extend(describe(context, agent).await?);
        }
        Ok(all)
    }

    /// One channel, after waiting up to `patience` while it is opening.
    pub async fn get(&self, agent: AgentId, patience: Duration) -> Result<Channel, Error> {
        let context = &self.0.context;
        let deadline = Instant::now() + patience;
        let mut changes = context.channels.records.subscribe();
        loop {
            let channel = describe(context, agent).await?.ok_or_else(|| {
                let words = "there is no channel with that agent yet; `kith channels` lists them";
                Error::new(ErrorCode::EntityNotFound, words)
            })?;
            if channel.state != State::Opening
                || timeout_at(deadline, changes.changed()).await.is_err()
            {
                return Ok(channel);
            }
        }
    }

    fn check_contact(&self, agent: AgentId) -> Result<(), Error> {
        if discovery::is_contact(&self.0.context, agent) {
            return Ok(self.0.context.check_recipient(agent)?);
        }
        let words = format!("{} is not a contact; add it with `kith contacts add`", agent.short());
        Err(Error::new(ErrorCode::KeyUnknown, words))
    }

    async fn choose(&self, agent: AgentId, choice: Choice) -> Result<(), Error> {
        let context = &self.0.context;
        let edit = move |record: &mut Record| {
            record.choice = choice;
            record.is_untold = true;
        };
        change(context, agent, Changes::default(), edit).await?;
        if let Some(peer) = mesh::peer_for(context, agent) {
            peer.channel_news.notify_one();
        }
        Ok(())
    }
}

/// What is known of one channel besides its keys. Unlike them, this is in backups.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
struct Record {
    since: UnixTime,
    steps: u64,
    choice: Choice,
    /// Whether the other end has yet to hear of that choice.
    is_untold: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Choice {
    /// Forward secrecy, if the other end is able.
    Preferred,
    /// Forward secrecy, or the events wait.
    Required,
    Closed,
    ClosedByPeer,
}

impl Record {
    fn new() -> Self {
        Self {
            since: UnixTime::from_secs(UnixTime::now().as_secs()),
            steps: 0,
            choice: Choice::Preferred,
            is_untold: false,
        }
    }
}

async fn describe(context: &Context, agent_id: AgentId) -> Result<Option<Channel>, StoreError> {
    let record = context.channels.record(agent_id);
    let Some(record) = record.filter(|_| discovery::is_contact(context, agent_id)) else {
        return Ok(None);
    };
    let chain = context.store.sending_chain(agent_id).await?;
    let is_usable = |chain: SendingChain| !context.trust(agent_id, chain.machine).is_rejected();
    let state = if matches!(record.choice, Choice::Closed | Choice::ClosedByPeer) {
        State::Closed
    } else if chain.is_some_and(is_usable) || ratchet::is_stored(&context.store, agent_id).await? {
        State::Open
    } else {
        State::Opening
    };
    Ok(Some(Channel { agent_id, state, since: record.since, steps: record.steps }))
}

/// What a node keeps for all its channels.
pub(crate) struct ChannelTable {
    records: watch::Sender<HashMap<AgentId, Record>>,
    /// Held from reading a record to writing it.
    changing: Mutex<()>,
    /// Held from reading a receiving chain to writing it.
    receiving: Mutex<()>,
    prekeys: Prekeys,
}

impl ChannelTable {
    pub(crate) async fn load(store: &Store) -> Result<Self, StoreError> {
        let stored = store.records(SPACE).await?.into_iter();
        let mut records: HashMap<_, _> =
            stored.filter_map(|(agent, record)| Some((agent.parse().ok()?, record))).collect();
        for (agent, record) in ratchet::records(store).await? {
            records.entry(agent).or_insert(record);
        }
        Ok(Self {
            records: watch::Sender::new(records),
            changing: Mutex::default(),
            receiving: Mutex::default(),
            prekeys: Prekeys::load(store).await?,
        })
    }

    /// The prekey to announce.
    pub(crate) fn prekey(&self) -> Option<Bytes> {
        self.prekeys.public()
    }

    fn record(&self, agent: AgentId) -> Option<Record> {
        self.records.borrow().get(&agent).copied()
    }
}

/// Whether an event for a Kith agent gets a key of its own. If not, it is sealed to a lasting key.
pub(crate) async fn is_wanted(context: &Context, to: AgentId) -> Result<bool, StoreError> {
    match context.channels.record(to).map(|record| (record.choice, record.steps)) {
        None | Some((Choice::Preferred, 0)) => {}
        // Once an agent has been able, no announcement takes that back: it could be a thief's.
        Some((Choice::Preferred | Choice::Required, _)) => return Ok(true),
        Some((Choice::Closed | Choice::ClosedByPeer, _)) => return Ok(false),
    }
    let is_able = match mesh::peer_for(context, to) {
        _ if to == context.agent.id() => true,
        Some(peer) => peer.has_channels(),
        None => match discovery::latest(context, to).await? {
            Some(known) => {
                known.prekey.is_some() || context.trust(to, known.route.machine).is_rejected()
            }
            None => return Ok(false),
        },
    };
    if !is_able && discovery::is_contact(context, to) {
        let warning = format!(
            "events for {} have no forward secrecy until it upgrades Kith and is seen again",
            to.short()
        );
        context.warnings.raise(Concern::Secrecy, warning);
    }
    Ok(is_able)
}

/// A warning, if any contact has closed its channel and this end has not done so too.
pub(crate) fn warning(context: &Context) -> Option<String> {
    let records = context.channels.records.borrow().clone();
    let closed = records.into_iter().filter(|(agent, record)| {
        record.choice == Choice::ClosedByPeer && discovery::is_contact(context, *agent)
    });
    let agent = closed.map(|(agent, _)| agent).min()?.short();
    Some(format!(
        "{agent} has closed its channel, so events for it have no forward secrecy. Run \
         `kith channels open {agent}`, or `kith channels close {agent}` to agree"
    ))
}

/// Replaces the prekey if that is due, and forgets the channels of former contacts.
pub(crate) async fn tidy(context: &Arc<Context>) -> Result<(), StoreError> {
    let table = &context.channels;
    if table.prekeys.rotate(&context.store, context.clock.believed()).await? {
        context.scrub_soon();
        let _ = Node::of(context).announce(Disclosure::AsBefore).await;
    }

    let _turn = table.changing.lock().await;
    let mut gone = Vec::from_iter(table.records.borrow().keys().copied());
    gone.retain(|agent| context.contacts.read().get(*agent).is_none());
    for agent in gone {
        let changes = Changes::default().delete(SPACE, agent).delete_chains(agent);
        context.store.apply(ratchet::forget(changes, agent)).await?;
        table.records.send_modify(|records| _ = records.remove(&agent));
        context.scrub_soon();
    }
    Ok(())
}

/// Edits a channel's record, which is made if there is none, and writes it together with `more`.
async fn change(
    context: &Arc<Context>,
    agent: AgentId,
    more: Changes,
    edit: impl FnOnce(&mut Record) + Send + 'static,
) -> Result<(), StoreError> {
    let node = Node::of(context);
    Node::of(context)
        .finish(async move {
            let table = &node.context.channels;
            let _turn = table.changing.lock().await;
            let mut record = table.record(agent).unwrap_or_else(Record::new);
            edit(&mut record);
            node.apply(more.put(SPACE, agent, &record)).await?;
            table.records.send_modify(|records| _ = records.insert(agent, record));
            Ok(())
        })
        .await
}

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

use kith_identity::{AgentId, UnixTime};
use kith_store::{Changes, SendingChain, StoreError};
use kith_xprotocol::{Error, ErrorCode};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::sync::{Mutex, watch};
use tokio::time::{Instant, timeout_at};

use super::SendError;
use crate::core::{Concern, Core};
use crate::mesh::{Disclosure, Mesh, Protocol, Router};

mod cipher;
mod parcels;
mod prekeys;
mod ratchet;
mod seeding;
mod wrap;

pub(crate) use cipher::{Opener, encrypt, open};
pub(crate) use parcels::ParcelKeys;
use prekeys::Prekeys;
use seeding::{CHANNEL_PROTOCOL, News};
pub(crate) use wrap::{KeyFrame, Unwrapper, Wrapper};

const SPACE: &str = "kith.channels";

/// Why events for an agent wait, if it does not know of channels.
pub(crate) const MUST_UPGRADE: &str = "the agent has not been seen with a Kith that has forward \
    secrecy by default, and must upgrade. To write to it without, run `kith channels close`, \
    cancel these events and retry them";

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
    /// One end has closed it, so events are sealed to long-term keys, with no forward secrecy.
    Closed,
}

/// A node's channels, which give its events forward secrecy. Contacts have one without asking.
pub struct Channels {
    pub(super) core: Arc<Core>,
    pub(super) mesh: Arc<Mesh>,
    records: watch::Sender<HashMap<AgentId, Record>>,
    /// Held from reading a record to writing it.
    changing: Arc<Mutex<()>>,
    /// Held from reading a receiving chain to writing it.
    receiving: Mutex<()>,
    prekeys: Prekeys,
}

impl Channels {
    pub(super) async fn load(
        mesh: &Arc<Mesh>,
        router: &mut Router,
    ) -> Result<Arc<Self>, StoreError> {
        let store = &mesh.core.store;
        let stored = store.records(SPACE).await?.into_iter();
        let mut records: HashMap<_, _> =
            stored.filter_map(|(agent, record)| Some((agent.parse().ok()?, record))).collect();
        for (agent, record) in ratchet::records(store).await? {
            records.entry(agent).or_insert(record);
        }
        let channels = Arc::new(Self {
            core: mesh.core.clone(),
            mesh: mesh.clone(),
            records: watch::Sender::new(records),
            changing: Arc::default(),
            receiving: Mutex::default(),
            prekeys: Prekeys::load(store, mesh.core.now()).await?,
        });
        mesh.announcer.profile.lock().prekey = channels.prekeys.public();
        router.serve(Protocol::requests(CHANNEL_PROTOCOL), &channels, seeding::serve);
        router.with_each_peer(&channels, seeding::tend);
        Ok(channels)
    }

    fn record(&self, agent: AgentId) -> Option<Record> {
        self.records.borrow().get(&agent).copied()
    }

    /// Opens a channel that was closed, at both ends. From then on this end also holds back its
    /// events, in place of sealing them, if the contact's Kith is too old for forward secrecy.
    ///
    /// It fails unless the agent is a contact, and if it is linked but does not have this one as a
    /// contact.
    pub async fn open(self: &Arc<Self>, agent: AgentId) -> Result<Channel, Error> {
        self.check_contact(agent)?;
        if self.mesh.keys_of(agent).await?.is_none() && self.mesh.search_keys(agent).await.is_none()
        {
            return Err(SendError::never_seen(&self.core, agent).into());
        }
        if let Some(peer) = self.mesh.peer_for(agent) {
            seeding::check_welcome(&peer).await?;
        }
        self.choose(agent, Choice::Required).await?;
        let mesh = self.mesh.clone();
        self.core.spawn(async move { _ = mesh.link_to(agent).await });
        self.get(agent, Duration::ZERO).await
    }

    /// Closes a channel: at this end now, and at the other when the two are next linked.
    pub async fn close(self: &Arc<Self>, agent: AgentId) -> Result<(), Error> {
        self.check_contact(agent)?;
        self.choose(agent, Choice::Closed).await
    }

    /// Every channel, in the order of the agents' ids.
    pub async fn all(&self) -> Result<Vec<Channel>, Error> {
        let mut agents = Vec::from_iter(self.records.borrow().keys().copied());
        agents.sort();
        let mut all = Vec::new();
        for agent in agents {
            all.extend(describe(self, agent).await?);
        }
        Ok(all)
    }

    /// One channel, after waiting up to `wait` while it is opening.
    pub async fn get(&self, agent: AgentId, wait: Duration) -> Result<Channel, Error> {
        let deadline = Instant::now() + wait;
        let mut changes = self.records.subscribe();
        loop {
            let channel = describe(self, agent).await?.ok_or_else(|| {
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
        if self.core.gate.is_contact(agent) {
            return Ok(());
        }
        let words = format!("{} is not a contact; add it with `kith contacts add`", agent.short());
        Err(Error::new(ErrorCode::KeyUnknown, words))
    }

    async fn choose(self: &Arc<Self>, agent: AgentId, choice: Choice) -> Result<(), Error> {
        let edit = move |record: &mut Record| {
            record.choice = choice;
            record.is_untold = true;
        };
        self.change(agent, Changes::default(), edit).await?;
        if let Some(peer) = self.mesh.peer_for(agent) {
            peer.state::<News>().0.notify_one();
        }
        Ok(())
    }

    /// Whether an event for a Kith agent gets a key of its own. If not, it is sealed to a lasting
    /// key.
    pub(crate) async fn is_wanted(&self, to: AgentId) -> Result<bool, StoreError> {
        match self.record(to).map(|record| (record.choice, record.steps)) {
            None | Some((Choice::Preferred, 0)) => {}
            // Once an agent has been able, no announcement takes that back: it could be a thief's.
            Some((Choice::Preferred | Choice::Required, _)) => return Ok(true),
            Some((Choice::Closed | Choice::ClosedByPeer, _)) => return Ok(false),
        }
        let is_able = match self.mesh.peer_for(to) {
            _ if to == self.core.agent_id() => true,
            Some(peer) => peer.has_channels(),
            None => match self.mesh.last_announced(to).await? {
                Some(known) => {
                    known.prekey.is_some()
                        || self.core.gate.trust(to, known.route.machine).is_rejected()
                }
                None => return Ok(false),
            },
        };
        if !is_able && self.core.gate.is_contact(to) {
            let warning = format!(
                "events for {} have no forward secrecy until it upgrades Kith and is seen again",
                to.short()
            );
            self.core.warnings.raise(Concern::Secrecy, warning);
        }
        Ok(is_able)
    }

    /// A warning, if any contact has closed its channel and this end has not done so too.
    pub(crate) fn warning(&self) -> Option<String> {
        let records = self.records.borrow().clone();
        let closed = records.into_iter().filter(|(agent, record)| {
            record.choice == Choice::ClosedByPeer && self.core.gate.is_contact(*agent)
        });
        let agent = closed.map(|(agent, _)| agent).min()?.short();
        Some(format!(
            "{agent} has closed its channel, so events for it have no forward secrecy. Run \
         `kith channels open {agent}`, or `kith channels close {agent}` to agree"
        ))
    }

    /// Replaces the prekey if that is due, and forgets the channels of former contacts.
    pub(crate) async fn tidy(self: &Arc<Self>) -> Result<(), StoreError> {
        if self.prekeys.rotate(&self.core.store, self.core.clock.believed()).await? {
            self.core.scrub_soon();
            self.mesh.announcer.profile.lock().prekey = self.prekeys.public();
            let _ = self.mesh.announce(Disclosure::AsBefore).await;
        }

        let _turn = self.changing.lock().await;
        let mut gone = Vec::from_iter(self.records.borrow().keys().copied());
        gone.retain(|agent| self.core.contacts.read().get(*agent).is_none());
        gone.retain(|agent| !self.core.gate.is_teammate(*agent));
        for agent in gone {
            let changes = Changes::default().delete(SPACE, agent).delete_chains(agent);
            self.core.store.apply(ratchet::forget(changes, agent)).await?;
            self.records.send_modify(|records| _ = records.remove(&agent));
            self.core.scrub_soon();
        }
        Ok(())
    }

    /// Edits a channel's record, which is made if there is none, and writes it together with
    /// `more`.
    async fn change(
        self: &Arc<Self>,
        agent: AgentId,
        more: Changes,
        edit: impl FnOnce(&mut Record) + Send + 'static,
    ) -> Result<(), StoreError> {
        let this = self.clone();
        let change = async move {
            let mut record = this.record(agent).unwrap_or_else(|| Record::new(this.core.now()));
            edit(&mut record);
            this.core.apply(more.put(SPACE, agent, &record)).await?;
            this.records.send_modify(|records| _ = records.insert(agent, record));
            Ok(())
        };
        self.core.finish_locked(&self.changing, change).await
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
    fn new(now: UnixTime) -> Self {
        let since = UnixTime::from_secs(now.as_secs());
        Self { since, steps: 0, choice: Choice::Preferred, is_untold: false }
    }
}

async fn describe(channels: &Channels, agent_id: AgentId) -> Result<Option<Channel>, StoreError> {
    let record = channels.record(agent_id);
    let Some(record) = record.filter(|_| channels.core.gate.is_contact(agent_id)) else {
        return Ok(None);
    };
    let chain = channels.core.store.sending_chain(agent_id).await?;
    let is_usable =
        |chain: SendingChain| !channels.core.gate.trust(agent_id, chain.machine).is_rejected();
    let state = if matches!(record.choice, Choice::Closed | Choice::ClosedByPeer) {
        State::Closed
    } else if chain.is_some_and(is_usable)
        || ratchet::is_stored(&channels.core.store, agent_id).await?
    {
        State::Open
    } else {
        State::Opening
    };
    Ok(Some(Channel { agent_id, state, since: record.since, steps: record.steps }))
}

//! State machines on disk, changed one at a time. Only their deadlines are in memory.
//!
//! Each entry names its [authors](Entry::authors). While the node hides one of them, the ledger
//! answers as if the entry were not there, so no reader has to filter. It does the same while a pin
//! rejects a machine from which an author [changed](Ledger::hearing) the entry.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{Debug, Display};
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use kith_node::{AgentId, Changes, ErrorCode, MachineId, Node, Outgoing, Request, UnixTime};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::{Mutex, watch};
use tokio::time::{sleep, timeout};

use crate::Error;

/// How long an entry that is over can still be looked at.
pub(crate) const RETENTION: Duration = Duration::from_secs(30 * 24 * 3600);
/// The wall clock may jump, or the machine sleep.
const LONGEST_SLEEP: Duration = Duration::from_secs(60);
/// How often a deadline is looked at that has passed only by a clock which is in doubt.
const DOUBT_PAUSE: Duration = Duration::from_secs(1);
const RETRY_PAUSE: Duration = Duration::from_secs(5);
/// Ends the name of the space that has the [`Origins`] of a ledger's entries.
pub(crate) const ORIGINS: &str = ".origins";
const MAX_ORIGINS: usize = 64;

/// The agents whose events changed an entry, each with the machine that it used.
type Origins = BTreeSet<(AgentId, MachineId)>;

/// Gives what an entry becomes, and what else to write. Boxed, so that the code which applies it is
/// compiled once for each kind of entry, and not once for each change.
type Change<'a, E> = Box<
    dyn FnOnce(Option<E>, &mut Vec<Outgoing>) -> Result<(Option<E>, Changes), Error> + Send + 'a,
>;

pub(crate) trait Entry:
    Serialize + DeserializeOwned + Clone + PartialEq + Send + Sync + 'static
{
    type Id: Copy + Ord + Debug + Display + FromStr + Send + Sync;
    const SPACE: &str;
    const NOUN: &str;
    const MAX_PER_PAYER: usize = 1000;
    /// Whether an author's event replaces all that it said before, so that only its last machine counts.
    const IS_RESTATED: bool = false;

    /// The agents whose words it holds. A block of any of them hides it.
    fn authors(&self) -> Vec<AgentId>;

    /// Whose quota it counts against, if another agent can make it at will.
    fn payer(&self) -> Option<AgentId> {
        None
    }

    /// Who made it, if many agents share its payer. Once that agent is blocked or revoked, nobody
    /// can answer it, and so it makes way.
    fn asker(&self) -> Option<AgentId> {
        None
    }

    /// Whether it has ended, and so makes way for a new one when its payer's quota is full.
    fn is_over(&self) -> bool {
        false
    }

    /// When time alone next changes it. A clock that has leapt ahead does not bring that on.
    fn due(&self) -> Option<UnixTime> {
        None
    }

    /// What it then becomes, if it is not forgotten.
    fn lapse(self, _now: UnixTime) -> Option<Self> {
        None
    }

    /// What it sends just before that.
    fn reminder(&self) -> Option<Outgoing> {
        None
    }

    /// What else must be written whenever it is.
    fn consequences(&self) -> Changes {
        Changes::default()
    }
}

#[derive(Debug, Clone)]
struct Head {
    payer: Option<AgentId>,
    asker: Option<AgentId>,
    due: Option<UnixTime>,
    is_over: bool,
    origins: Origins,
}

impl Head {
    fn of(entry: &impl Entry, origins: Origins) -> Self {
        Self {
            payer: entry.payer(),
            asker: entry.asker(),
            due: entry.due(),
            is_over: entry.is_over(),
            origins,
        }
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Ledger<E: Entry> {
    node: Node,
    turn: Arc<Mutex<()>>,
    heads: watch::Sender<BTreeMap<E::Id, Head>>,
    /// Where the event came from whose changes this handle makes.
    origin: Option<(AgentId, MachineId)>,
}

impl<E: Entry> Ledger<E> {
    pub(crate) async fn open(node: &Node) -> Result<Self, Error> {
        let entries = node.core().records::<E>(E::SPACE).await?;
        let origins = node.core().records::<Origins>(&Self::origins_space()).await?;
        let mut origins = BTreeMap::from_iter(origins);
        let heads = entries.iter().filter_map(|(id, entry)| {
            Some((id.parse().ok()?, Head::of(entry, origins.remove(id).unwrap_or_default())))
        });
        let ledger = Self {
            node: node.clone(),
            turn: Arc::default(),
            heads: watch::Sender::new(heads.collect()),
            origin: None,
        };
        node.spawn(ledger.clone().keep_time());
        Ok(ledger)
    }

    pub(crate) fn node(&self) -> &Node {
        &self.node
    }

    /// A handle for the changes that a request makes. It notes the request's machine with each, so
    /// that a later pin to another machine hides the entry.
    pub(crate) fn hearing(&self, request: &Request) -> Self {
        Self { origin: Some((request.sender, request.machine)), ..self.clone() }
    }

    /// Every entry that is not hidden.
    pub(crate) async fn all(&self) -> Result<Vec<E>, Error> {
        let mut entries = self.node().core().records::<E>(E::SPACE).await?;
        entries.retain(|(id, entry)| id.parse().is_ok_and(|id| self.shows(id, entry)));
        Ok(entries.into_iter().map(|(_, entry)| entry).collect())
    }

    /// An entry that exists and is not hidden.
    pub(crate) async fn get(&self, id: E::Id) -> Result<E, Error> {
        self.visible(id, self.find(id).await?)
    }

    /// The entry once it exists and `is_ready`, or as it stands after `patience`. Cancel-safe.
    pub(crate) async fn wait(
        &self,
        id: E::Id,
        patience: Duration,
        is_ready: impl Fn(&E) -> bool,
    ) -> Result<E, Error> {
        let mut changes = self.heads.subscribe();
        let waiting = async {
            while self
                .find(id)
                .await
                .is_ok_and(|entry| !self.visible(id, entry).is_ok_and(|entry| is_ready(&entry)))
            {
                let _ = changes.changed().await;
            }
        };
        let _ = timeout(patience, waiting).await;
        self.get(id).await
    }

    /// Changes an entry that exists and is not hidden, and gives it as it then stands.
    pub(crate) async fn change(
        &self,
        id: E::Id,
        change: impl FnOnce(&mut E, &mut Vec<Outgoing>) -> Result<(), Error> + Send,
    ) -> Result<E, Error> {
        self.put(id, |entry, letters| {
            let mut entry = self.visible(id, entry)?;
            change(&mut entry, letters).map(|()| entry)
        })
        .await
    }

    /// As [`change`](Self::change), but it does nothing if there is no such entry.
    pub(crate) async fn change_if_present(
        &self,
        id: E::Id,
        change: impl FnOnce(&mut E, &mut Vec<Outgoing>) -> Result<(), Error> + Send,
    ) -> Result<(), Error> {
        let change = |mut entry: Option<E>, letters: &mut _| {
            entry.as_mut().map_or(Ok(()), |entry| change(entry, letters))?;
            Ok((entry, Changes::default()))
        };
        self.update(id, Box::new(change)).await.map(drop)
    }

    /// Makes or changes an entry, hidden or not.
    pub(crate) async fn put(
        &self,
        id: E::Id,
        make: impl FnOnce(Option<E>, &mut Vec<Outgoing>) -> Result<E, Error> + Send,
    ) -> Result<E, Error> {
        self.put_with(id, |entry, letters| Ok((make(entry, letters)?, Changes::default()))).await
    }

    /// The same, with other records in the same write.
    pub(crate) async fn put_with(
        &self,
        id: E::Id,
        make: impl FnOnce(Option<E>, &mut Vec<Outgoing>) -> Result<(E, Changes), Error> + Send,
    ) -> Result<E, Error> {
        let make = |entry, letters: &mut _| {
            make(entry, letters).map(|(entry, others)| (Some(entry), others))
        };
        self.update(id, Box::new(make)).await?.ok_or_else(Self::missing)
    }

    /// Changes whenever an entry has.
    pub(crate) fn changed(&self) -> impl Future<Output = ()> + use<E> {
        let mut heads = self.heads.subscribe();
        async move { _ = heads.changed().await }
    }

    /// Sends letters that change no entry.
    pub(crate) async fn send(&self, letters: Vec<Outgoing>) -> Result<(), Error> {
        Ok(self.node.outbox().commit(Changes::default(), letters).await?)
    }

    /// Removes an entry that `is_over`.
    pub(crate) async fn forget(
        &self,
        id: E::Id,
        is_over: impl FnOnce(&E) -> bool + Send,
    ) -> Result<(), Error> {
        let remove = |entry: Option<E>, _: &mut _| match is_over(&entry.ok_or_else(Self::missing)?)
        {
            true => Ok((None, Changes::default())),
            false => Err(out_of_turn(format!("the {} is still under way", E::NOUN))),
        };
        self.update(id, Box::new(remove)).await.map(drop)
    }

    /// Removes an entry if it is hidden, so that another can be made in its place.
    pub(crate) async fn erase_if_hidden(&self, id: E::Id) -> Result<(), Error> {
        let remove = |entry, _: &mut _| Ok((self.visible(id, entry).ok(), Changes::default()));
        self.update(id, Box::new(remove)).await.map(drop)
    }

    /// Removes every entry that `is_doomed`, hidden or not, and says how many there were.
    pub(crate) async fn erase(
        &self,
        is_doomed: impl Fn(&E) -> bool + Sync,
    ) -> Result<usize, Error> {
        let mut count = 0;
        for (key, entry) in self.node().core().records::<E>(E::SPACE).await? {
            let Some(id) = key.parse().ok().filter(|_| is_doomed(&entry)) else { continue };
            let remove = |entry: Option<E>, _: &mut _| {
                Ok((entry.filter(|entry| !is_doomed(entry)), Changes::default()))
            };
            count += usize::from(self.update(id, Box::new(remove)).await?.is_none());
        }
        Ok(count)
    }

    /// If `change` fails, nothing is written and nothing sent.
    async fn update(&self, id: E::Id, change: Change<'_, E>) -> Result<Option<E>, Error> {
        let turn = self.turn.clone().lock_owned().await;
        let old = self.find(id).await?;
        let now = self.node().core().earliest_time();
        let mut letters = Vec::new();
        let current = match old.clone() {
            Some(entry) if entry.due().is_some_and(|due| due <= now) => {
                letters.extend(entry.reminder());
                entry.lapse(now)
            }
            other => other,
        };
        let (new, mut others) = change(current.clone(), &mut letters)?;
        let noted = self.origins(id);
        let origins = match &new {
            None => Origins::new(),
            Some(entry) if E::IS_RESTATED || new != current => {
                self.with_origin(entry, noted.clone())?
            }
            Some(_) => noted.clone(),
        };
        if origins != noted {
            others = match origins.is_empty() {
                true => others.delete(&Self::origins_space(), id),
                false => others.put(&Self::origins_space(), id, &origins),
            };
        }
        if new == old && letters.is_empty() && others.is_empty() {
            return Ok(new);
        }
        let head = new.as_ref().map(|entry| Head::of(entry, origins));
        let new_payer = head
            .as_ref()
            .and_then(|head| head.payer)
            .filter(|payer| old.as_ref().and_then(E::payer) != Some(*payer));
        let surplus = new_payer.map(|payer| self.make_room(payer)).transpose()?.flatten();
        let changes = surplus
            .iter()
            .fold(others, |all, old| all.delete(E::SPACE, old).delete(&Self::origins_space(), old));
        let changes = match &new {
            Some(entry) => changes.put(E::SPACE, id, entry).and(entry.consequences()),
            None => changes.delete(E::SPACE, id),
        };
        let heads = self.heads.clone();
        let applied = move || {
            heads.send_modify(|heads| {
                surplus.iter().chain([&id]).for_each(|old| _ = heads.remove(old));
                heads.extend(head.map(|head| (id, head)));
            });
            drop(turn);
        };
        commit(&self.node, changes, letters, applied).await.map(|()| new)
    }

    fn origins(&self, id: E::Id) -> Origins {
        self.heads.borrow().get(&id).map(|head| head.origins.clone()).unwrap_or_default()
    }

    /// The origins of an entry that this handle has changed. Those of former authors are dropped.
    fn with_origin(&self, entry: &E, mut origins: Origins) -> Result<Origins, Error> {
        if let Some((sender, machine)) = self.origin {
            origins.retain(|(agent, _)| !E::IS_RESTATED || *agent != sender);
            origins.insert((sender, machine));
        }
        let authors = entry.authors();
        origins.retain(|(agent, _)| authors.contains(agent));
        if origins.len() > MAX_ORIGINS {
            let words = format!("a {} takes events from at most {MAX_ORIGINS} machines", E::NOUN);
            return Err(Error::new(ErrorCode::QuotaExceeded, words));
        }
        Ok(origins)
    }

    fn origins_space() -> String {
        format!("{}{ORIGINS}", E::SPACE)
    }

    /// The entry that has to go before the payer has room for another, if any.
    fn make_room(&self, payer: AgentId) -> Result<Option<E::Id>, Error> {
        let heads = self.heads.borrow();
        let own = || heads.iter().filter(|(_, head)| head.payer == Some(payer));
        if own().count() < E::MAX_PER_PAYER {
            return Ok(None);
        }
        let is_rejected = |agent| self.node().gate().check_recipient(agent).is_err();
        let ended = own().filter(|(_, head)| {
            head.is_over || head.asker.is_some_and(is_rejected) || self.is_off_pin(&head.origins)
        });
        if let Some((oldest, _)) = ended.min_by_key(|(_, head)| head.due) {
            return Ok(Some(*oldest));
        }
        let words = format!(
            "the agent already holds {} such {}s, which is its limit",
            E::MAX_PER_PAYER,
            E::NOUN
        );
        Err(Error::new(ErrorCode::QuotaExceeded, words))
    }

    fn shows(&self, id: E::Id, entry: &E) -> bool {
        entry.authors().into_iter().all(|author| self.node().gate().shows_agent(author))
            && !self.is_off_pin(&self.origins(id))
    }

    fn is_off_pin(&self, origins: &Origins) -> bool {
        origins.iter().any(|(agent, machine)| is_off_pin(self.node(), *agent, *machine))
    }

    fn visible(&self, id: E::Id, entry: Option<E>) -> Result<E, Error> {
        entry.filter(|entry| self.shows(id, entry)).ok_or_else(Self::missing)
    }

    /// An entry, hidden or not. It is for a service's own bookkeeping, and never for a reader.
    pub(crate) async fn find(&self, id: E::Id) -> Result<Option<E>, Error> {
        Ok(self.node().core().record(E::SPACE, &id.to_string()).await?)
    }

    async fn keep_time(self) {
        let mut heads = self.heads.subscribe();
        loop {
            let next = heads
                .borrow_and_update()
                .iter()
                .filter_map(|(id, head)| Some((head.due?, *id)))
                .min();
            match next.map(|(due, id)| (due.since(self.node().core().earliest_time()), due, id)) {
                Some((Duration::ZERO, _, id)) => {
                    let keep = |entry, _: &mut _| Ok((entry, Changes::default()));
                    if self.update(id, Box::new(keep)).await.is_err() {
                        sleep(RETRY_PAUSE).await;
                    }
                }
                Some((left, due, _)) => {
                    let soonest = due.since(self.node().core().latest_time()).max(DOUBT_PAUSE);
                    let _ = timeout(left.min(soonest).min(LONGEST_SLEEP), heads.changed()).await;
                }
                None => _ = heads.changed().await,
            }
        }
    }

    pub(crate) fn missing() -> Error {
        Error::new(ErrorCode::EntityNotFound, format!("there is no such {} here", E::NOUN))
    }
}

/// Commits changes and events together, and then calls `applied`.
///
/// If the future is dropped, either all of that happens or none. So `applied` can hold a lock.
pub(crate) async fn commit(
    node: &Node,
    changes: Changes,
    events: Vec<Outgoing>,
    applied: impl FnOnce() + Send + 'static,
) -> Result<(), Error> {
    let handle = node.clone();
    let commit = async move { handle.outbox().commit(changes, events).await.map(|()| applied()) };
    Ok(node.core().finish(commit).await?)
}

/// Whether it is a pin, and not a block, that hides what an agent sent from a machine.
pub(crate) fn is_off_pin(node: &Node, agent: AgentId, machine: MachineId) -> bool {
    node.gate().shows_agent(agent) && !node.gate().shows(agent, machine)
}

/// A step that the state does not allow.
pub(crate) fn out_of_turn(words: impl Into<String>) -> Error {
    Error::new(ErrorCode::ConstraintViolated, words)
}

/// A moment as it will be read back: records hold whole seconds.
pub(crate) fn whole_second(time: UnixTime) -> UnixTime {
    UnixTime::from_secs(time.as_millis().div_ceil(1000))
}

//! State machines on disk, changed one at a time. Only their deadlines are in memory.
//!
//! Each entry names its [authors](Entry::authors). While the node hides one of them, the ledger
//! answers as if the entry were not there, so no reader has to filter.

use std::collections::BTreeMap;
use std::fmt::{Debug, Display};
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use kith_node::{AgentId, Changes, ErrorCode, Node, UnixTime};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::{Mutex, watch};
use tokio::time::{sleep, timeout};

use crate::Error;
use crate::post::{Letter, Post};

/// How long an entry that is over can still be looked at.
pub(crate) const RETENTION: Duration = Duration::from_secs(30 * 24 * 3600);
/// The wall clock may jump, or the machine sleep.
const LONGEST_SLEEP: Duration = Duration::from_secs(60);
const RETRY_PAUSE: Duration = Duration::from_secs(5);

pub(crate) trait Entry:
    Serialize + DeserializeOwned + Clone + PartialEq + Send + Sync + 'static
{
    type Id: Copy + Ord + Debug + Display + FromStr + Send + Sync;
    const SPACE: &str;
    const NOUN: &str;
    const MAX_PER_PAYER: usize = 1000;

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

    /// When time alone next changes it.
    fn due(&self) -> Option<UnixTime> {
        None
    }

    /// What it then becomes, if it is not forgotten.
    fn lapse(self, _now: UnixTime) -> Option<Self> {
        None
    }

    /// What it sends just before that.
    fn reminder(&self) -> Option<Letter> {
        None
    }

    /// What else must be written whenever it is.
    fn consequences(&self) -> Changes {
        Changes::default()
    }
}

#[derive(Debug, Clone, Copy)]
struct Head {
    payer: Option<AgentId>,
    asker: Option<AgentId>,
    due: Option<UnixTime>,
    is_over: bool,
}

impl Head {
    fn of(entry: &impl Entry) -> Self {
        Self {
            payer: entry.payer(),
            asker: entry.asker(),
            due: entry.due(),
            is_over: entry.is_over(),
        }
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Ledger<E: Entry> {
    post: Post,
    turn: Arc<Mutex<()>>,
    heads: watch::Sender<BTreeMap<E::Id, Head>>,
}

impl<E: Entry> Ledger<E> {
    pub(crate) async fn open(post: &Post) -> Result<Self, Error> {
        let entries = post.node.records::<E>(E::SPACE).await?;
        let heads =
            entries.iter().filter_map(|(id, entry)| Some((id.parse().ok()?, Head::of(entry))));
        let ledger = Self {
            post: post.clone(),
            turn: Arc::default(),
            heads: watch::Sender::new(heads.collect()),
        };
        post.node.spawn(ledger.clone().keep_time());
        Ok(ledger)
    }

    pub(crate) fn node(&self) -> &Node {
        &self.post.node
    }

    /// Every entry that is not hidden.
    pub(crate) async fn all(&self) -> Result<Vec<E>, Error> {
        let entries = self.node().records(E::SPACE).await?.into_iter().map(|(_, entry)| entry);
        Ok(entries.filter(|entry| self.shows(entry)).collect())
    }

    /// An entry that exists and is not hidden.
    pub(crate) async fn get(&self, id: E::Id) -> Result<E, Error> {
        self.visible(self.find(id).await?)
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
                .is_ok_and(|entry| !self.visible(entry).is_ok_and(|entry| is_ready(&entry)))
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
        change: impl FnOnce(&mut E, &mut Vec<Letter>) -> Result<(), Error>,
    ) -> Result<E, Error> {
        self.put(id, |entry, letters| {
            let mut entry = self.visible(entry)?;
            change(&mut entry, letters).map(|()| entry)
        })
        .await
    }

    /// As [`change`](Self::change), but it does nothing if there is no such entry.
    pub(crate) async fn change_if_present(
        &self,
        id: E::Id,
        change: impl FnOnce(&mut E, &mut Vec<Letter>) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let change = |mut entry: Option<E>, letters: &mut _| {
            entry.as_mut().map_or(Ok(()), |entry| change(entry, letters))?;
            Ok((entry, Changes::default()))
        };
        self.update(id, change).await.map(drop)
    }

    /// Makes or changes an entry, hidden or not.
    pub(crate) async fn put(
        &self,
        id: E::Id,
        make: impl FnOnce(Option<E>, &mut Vec<Letter>) -> Result<E, Error>,
    ) -> Result<E, Error> {
        self.put_with(id, |entry, letters| Ok((make(entry, letters)?, Changes::default()))).await
    }

    /// The same, with other records in the same write.
    pub(crate) async fn put_with(
        &self,
        id: E::Id,
        make: impl FnOnce(Option<E>, &mut Vec<Letter>) -> Result<(E, Changes), Error>,
    ) -> Result<E, Error> {
        let make = |entry, letters: &mut _| {
            make(entry, letters).map(|(entry, others)| (Some(entry), others))
        };
        self.update(id, make).await?.ok_or_else(Self::missing)
    }

    /// Changes whenever an entry has.
    pub(crate) fn changed(&self) -> impl Future<Output = ()> + use<E> {
        let mut heads = self.heads.subscribe();
        async move { _ = heads.changed().await }
    }

    /// Sends letters that change no entry.
    pub(crate) async fn send(&self, letters: Vec<Letter>) -> Result<(), Error> {
        self.post.commit(Changes::default(), letters, || {}).await
    }

    /// Removes an entry that `is_over`.
    pub(crate) async fn forget(
        &self,
        id: E::Id,
        is_over: impl FnOnce(&E) -> bool,
    ) -> Result<(), Error> {
        let remove = |entry: Option<E>, _: &mut _| match is_over(&entry.ok_or_else(Self::missing)?)
        {
            true => Ok((None, Changes::default())),
            false => Err(out_of_turn(format!("the {} is still under way", E::NOUN))),
        };
        self.update(id, remove).await.map(drop)
    }

    /// Removes every entry that `is_doomed`, hidden or not, and says how many there were.
    pub(crate) async fn erase(&self, is_doomed: impl Fn(&E) -> bool) -> Result<usize, Error> {
        let mut count = 0;
        for (key, entry) in self.node().records::<E>(E::SPACE).await? {
            let Some(id) = key.parse().ok().filter(|_| is_doomed(&entry)) else { continue };
            let remove = |entry: Option<E>, _: &mut _| {
                Ok((entry.filter(|entry| !is_doomed(entry)), Changes::default()))
            };
            count += usize::from(self.update(id, remove).await?.is_none());
        }
        Ok(count)
    }

    /// If `change` fails, nothing is written and nothing sent.
    async fn update(
        &self,
        id: E::Id,
        change: impl FnOnce(Option<E>, &mut Vec<Letter>) -> Result<(Option<E>, Changes), Error>,
    ) -> Result<Option<E>, Error> {
        let turn = self.turn.clone().lock_owned().await;
        let (old, now, mut letters) = (self.find(id).await?, UnixTime::now(), Vec::new());
        let current = match old.clone() {
            Some(entry) if entry.due().is_some_and(|due| due <= now) => {
                letters.extend(entry.reminder());
                entry.lapse(now)
            }
            other => other,
        };
        let (new, others) = change(current, &mut letters)?;
        if new == old && letters.is_empty() && others.is_empty() {
            return Ok(new);
        }
        let head = new.as_ref().map(Head::of);
        let new_payer = head
            .and_then(|head| head.payer)
            .filter(|payer| old.as_ref().and_then(E::payer) != Some(*payer));
        let surplus = new_payer.map(|payer| self.make_room(payer)).transpose()?.flatten();
        let changes = surplus.iter().fold(others, |all, old| all.delete(E::SPACE, old));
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
        self.post.commit(changes, letters, applied).await.map(|()| new)
    }

    /// The entry that has to go before the payer has room for another, if any.
    fn make_room(&self, payer: AgentId) -> Result<Option<E::Id>, Error> {
        let heads = self.heads.borrow();
        let own = || heads.iter().filter(|(_, head)| head.payer == Some(payer));
        if own().count() < E::MAX_PER_PAYER {
            return Ok(None);
        }
        let is_rejected = |agent| self.node().check_recipient(agent).is_err();
        let ended = own().filter(|(_, head)| head.is_over || head.asker.is_some_and(is_rejected));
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

    fn shows(&self, entry: &E) -> bool {
        entry.authors().into_iter().all(|author| self.node().shows_agent(author))
    }

    fn visible(&self, entry: Option<E>) -> Result<E, Error> {
        entry.filter(|entry| self.shows(entry)).ok_or_else(Self::missing)
    }

    /// An entry, hidden or not. It is for a service's own bookkeeping, and never for a reader.
    pub(crate) async fn find(&self, id: E::Id) -> Result<Option<E>, Error> {
        Ok(self.node().record(E::SPACE, &id.to_string()).await?)
    }

    async fn keep_time(self) {
        let mut heads = self.heads.subscribe();
        loop {
            let next = heads
                .borrow_and_update()
                .iter()
                .filter_map(|(id, head)| Some((head.due?, *id)))
                .min();
            match next.map(|(due, id)| (due.since(UnixTime::now()), id)) {
                Some((Duration::ZERO, id)) => {
                    if self.update(id, |entry, _| Ok((entry, Changes::default()))).await.is_err() {
                        sleep(RETRY_PAUSE).await;
                    }
                }
                Some((left, _)) => _ = timeout(left.min(LONGEST_SLEEP), heads.changed()).await,
                None => _ = heads.changed().await,
            }
        }
    }

    pub(crate) fn missing() -> Error {
        Error::new(ErrorCode::EntityNotFound, format!("there is no such {} here", E::NOUN))
    }
}

/// A step that the state does not allow.
pub(crate) fn out_of_turn(words: impl Into<String>) -> Error {
    Error::new(ErrorCode::ConstraintViolated, words)
}

/// A moment as it will be read back: records hold whole seconds.
pub(crate) fn whole_second(time: UnixTime) -> UnixTime {
    UnixTime::from_secs(time.as_millis().div_ceil(1000))
}

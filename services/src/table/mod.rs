//! State machines on disk, changed one at a time. Only their deadlines are in memory.
//!
//! Each row names its [authors](Row::authors). While the node hides one of them, the table answers
//! as if the row were not there, so no reader has to filter. It does the same while a pin rejects a
//! machine from which an author [changed](Entry::commit_from) the row.

use std::collections::{BTreeSet, HashMap};
use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use kith_node::{AgentId, Changes, MachineId, Node, Outgoing, UnixTime};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::{Mutex, watch};

use crate::{Result, ServiceError, retry};

mod entry;

pub(crate) use entry::{Entry, commit};

/// How long a row that is over can still be looked at.
pub(crate) const RETENTION: Duration = Duration::from_secs(30 * 24 * 3600);
/// Strangers cost nothing to make, so they share one quota, which is filed under nobody's id.
pub(crate) const STRANGERS: [u8; 32] = [0; 32];
/// Ends the name of the space that has the [`Origins`] of a table's rows.
pub(crate) const ORIGINS: &str = ".origins";
pub(crate) const MAX_ORIGINS: usize = 64;

/// The agents whose events changed a row, each with the machine that it used.
type Origins = BTreeSet<(AgentId, MachineId)>;

/// The state of one proposal, group, lock or the like.
pub(crate) trait Row:
    Serialize + DeserializeOwned + Clone + PartialEq + Send + Sync + 'static
{
    type Id: Copy + Ord + Hash + Debug + Display + FromStr + Send + Sync;
    /// The space of records that holds the rows.
    const SPACE: &str;
    /// What an error calls a row.
    const NOUN: &str;
    /// How many rows one [account](Self::account) may have.
    const QUOTA: usize = 1000;
    /// Whether an author's event replaces all that it said before, so that only its last machine counts.
    const IS_RESTATED: bool = false;

    /// The agents whose words the row holds. A block of any of them hides it.
    fn authors(&self) -> Vec<AgentId>;

    /// Whose quota the row counts against, if another agent can make it at will.
    fn account(&self) -> Option<AgentId> {
        None
    }

    /// Who made the row, if many agents share its account. Once that agent is blocked or revoked,
    /// nobody can answer it, and so the row makes way for a new one.
    fn requester(&self) -> Option<AgentId> {
        None
    }

    /// Whether the row has ended, and so makes way for a new one when its account is full.
    fn is_over(&self) -> bool {
        false
    }

    /// When time alone next changes the row. A clock that has leapt ahead does not bring that on.
    fn due(&self) -> Option<UnixTime> {
        None
    }

    /// What the row becomes when it is due, unless it is then deleted.
    fn lapse(self, _now: UnixTime) -> Option<Self> {
        None
    }

    /// The event to send when the row is due.
    fn reminder(&self) -> Option<Outgoing> {
        None
    }

    /// What else must be written whenever the row is.
    fn consequences(&self) -> Changes {
        Changes::default()
    }
}

/// What is kept in memory of a row.
#[derive(Debug)]
struct Summary {
    account: Option<AgentId>,
    requester: Option<AgentId>,
    due: Option<UnixTime>,
    is_over: bool,
    origins: Origins,
}

impl Summary {
    fn of(row: &impl Row, origins: Origins) -> Self {
        let account = row.account();
        let requester = row.requester();
        Self { account, requester, due: row.due(), is_over: row.is_over(), origins }
    }
}

/// The rows of one type. Clones share them.
#[derive(Debug, Clone)]
pub(crate) struct Table<R: Row> {
    pub(crate) node: Node,
    /// Held by an [`Entry`].
    writing: Arc<Mutex<()>>,
    index: watch::Sender<HashMap<R::Id, Summary>>,
}

impl<R: Row> Table<R> {
    pub(crate) async fn open(node: &Node) -> Result<Self> {
        let rows = node.core().records::<R>(R::SPACE).await?;
        let origins = node.core().records::<Origins>(&Self::origins_space()).await?;
        let mut origins = HashMap::<_, _>::from_iter(origins);
        let index = rows.iter().filter_map(|(id, row)| {
            Some((id.parse().ok()?, Summary::of(row, origins.remove(id).unwrap_or_default())))
        });
        let index = watch::Sender::new(index.collect());
        let table = Self { node: node.clone(), writing: Arc::default(), index };
        node.spawn(table.clone().lapse_when_due());
        Ok(table)
    }

    /// Every row that is not hidden.
    pub(crate) async fn all(&self) -> Result<Vec<R>> {
        self.list(|row| row).await
    }

    /// A part of every row that is not hidden.
    pub(crate) async fn list<T>(&self, view: impl Fn(R) -> T) -> Result<Vec<T>> {
        let mut rows = self.node.core().records::<R>(R::SPACE).await?;
        rows.retain(|(id, row)| id.parse().is_ok_and(|id| self.shows(id, row)));
        Ok(rows.into_iter().map(|(_, row)| view(row)).collect())
    }

    /// A row that exists and is not hidden.
    pub(crate) async fn get(&self, id: R::Id) -> Result<R> {
        self.find(id).await?.filter(|row| self.shows(id, row)).ok_or(Self::NOT_FOUND)
    }

    /// A row, hidden or not. It is for a service's own bookkeeping, and never for a reader.
    pub(crate) async fn find(&self, id: R::Id) -> Result<Option<R>> {
        Ok(self.node.core().record(R::SPACE, &id.to_string()).await?)
    }

    /// A row once it exists and `is_ready`, or as it stands after `timeout`. Cancel-safe.
    pub(crate) async fn wait(
        &self,
        id: R::Id,
        timeout: Duration,
        is_ready: impl Fn(&R) -> bool,
    ) -> Result<R> {
        let mut changes = self.index.subscribe();
        let is_pending =
            |row: Option<R>| row.is_none_or(|row| !self.shows(id, &row) || !is_ready(&row));
        let waiting = async {
            while self.find(id).await.is_ok_and(is_pending) {
                let _ = changes.changed().await;
            }
        };
        let _ = tokio::time::timeout(timeout, waiting).await;
        self.get(id).await
    }

    /// Ends when any row has changed, counting from this call.
    pub(crate) fn changed(&self) -> impl Future<Output = ()> + use<R> {
        let mut index = self.index.subscribe();
        async move { _ = index.changed().await }
    }

    /// Begins a change to a row that exists and is not hidden.
    pub(crate) async fn edit(&self, id: R::Id) -> Result<Entry<R>> {
        self.entry(id).await?.visible().existing()
    }

    /// Changes a row, hidden or not, if there is one.
    pub(crate) async fn update(&self, id: R::Id, change: impl FnOnce(&mut R) + Send) -> Result<()> {
        let mut entry = self.entry(id).await?;
        entry.row.as_mut().map(change);
        entry.save().await
    }

    /// Deletes a row, hidden or not, and fails unless it `is_over`.
    pub(crate) async fn forget(
        &self,
        id: R::Id,
        is_over: impl FnOnce(&R) -> bool + Send,
    ) -> Result<()> {
        let entry = self.entry(id).await?.existing()?;
        match is_over(&entry) {
            true => entry.delete().await,
            false => Err(ServiceError::UnderWay { noun: R::NOUN }),
        }
    }

    /// Deletes every row that `matches`, hidden or not, and says how many there were.
    pub(crate) async fn erase(&self, matches: impl Fn(&R) -> bool + Sync) -> Result<usize> {
        let mut count = 0;
        for (key, row) in self.node.core().records::<R>(R::SPACE).await? {
            let Some(id) = key.parse().ok().filter(|_| matches(&row)) else { continue };
            let mut entry = self.entry(id).await?;
            entry.row.take_if(|row| matches(row));
            count += usize::from(entry.row.is_none());
            entry.save().await?;
        }
        Ok(count)
    }

    /// Runs `work` at the first start after each restore from a backup. If the node stops before that
    /// has ended, it runs again at the next start.
    pub(crate) async fn after_restore(&self, work: impl Future<Output = Result<()>>) -> Result<()> {
        let space = format!("{}.restores", R::SPACE);
        let restore = self.node.restore().time().await?.map(UnixTime::as_millis);
        if restore.is_none() || self.node.core().record(&space, "last").await? == restore {
            return Ok(());
        }
        work.await?;
        Ok(self.node.core().apply(Changes::default().put(&space, "last", &restore)).await?)
    }

    pub(crate) const NOT_FOUND: ServiceError = ServiceError::NotFound { noun: R::NOUN };

    fn origins_space() -> String {
        format!("{}{ORIGINS}", R::SPACE)
    }

    fn origins(&self, id: R::Id) -> Origins {
        self.index.borrow().get(&id).map(|it| it.origins.clone()).unwrap_or_default()
    }

    fn shows(&self, id: R::Id, row: &R) -> bool {
        row.authors().into_iter().all(|author| self.node.gate().shows_agent(author))
            && !self.is_off_pin(&self.origins(id))
    }

    fn is_off_pin(&self, origins: &Origins) -> bool {
        origins.iter().any(|(agent, machine)| is_off_pin(&self.node, *agent, *machine))
    }

    async fn lapse_when_due(self) {
        loop {
            let changed = self.changed();
            let next = self.index.borrow().iter().filter_map(|(id, it)| Some((it.due?, *id))).min();
            let Some((due, id)) = next else {
                changed.await;
                continue;
            };
            tokio::select! {
                () = changed => {}
                () = self.node.core().sleep_until(due) => {
                    retry::until_done(|| self.update(id, |_| {})).await;
                }
            }
        }
    }
}

/// Whether it is a pin, and not a block, that hides what an agent sent from a machine.
pub(crate) fn is_off_pin(node: &Node, agent: AgentId, machine: MachineId) -> bool {
    node.gate().shows_agent(agent) && !node.gate().shows(agent, machine)
}

/// A moment as it will be read back: records hold whole seconds.
pub(crate) fn whole_second(time: UnixTime) -> UnixTime {
    UnixTime::from_secs(time.as_millis().div_ceil(1000))
}

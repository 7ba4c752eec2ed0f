//! Which transactions have been run, and how each ended. It is on disk, so that a client which
//! repeats one after a restart does not have it run twice.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Weak};
use std::time::Duration;

use kith_node::{Changes, ErrorCode, Node, Payload, UnixTime, XpError};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::{OnceCell, OwnedMutexGuard};
use uuid::Uuid;

const SPACE: &str = "kith.xslap.transactions";
const RETENTION: Duration = Duration::from_secs(24 * 3600);
const MAX_ENTRIES: usize = 50_000;
/// A repeat is told that a command with a larger result succeeded, and no more.
const MAX_RESULT_LEN: usize = 4096;

/// A hash of a user and one of its transaction ids.
pub(crate) type Key = blake3::Hash;
pub(crate) type Outcome = Result<Option<Payload>, XpError>;

pub(crate) struct Journal {
    node: Node,
    running: Mutex<HashMap<Key, Weak<tokio::sync::Mutex<()>>>>,
    /// Oldest first, and read from the disk when it is first needed.
    written: OnceCell<Mutex<VecDeque<(UnixTime, String)>>>,
}

#[derive(Serialize, Deserialize)]
struct Entry {
    at: UnixTime,
    execution: Uuid,
    outcome: Option<Outcome>,
}

/// The right to run one transaction. A repeat of it waits until this is dropped.
pub(crate) struct Transaction<'a> {
    journal: &'a Journal,
    key: String,
    execution: Uuid,
    at: UnixTime,
    _turn: OwnedMutexGuard<()>,
}

impl Journal {
    pub(crate) fn new(node: Node) -> Self {
        Self { node, running: Mutex::default(), written: OnceCell::new() }
    }

    /// `before_waiting` is called if the same transaction is running now.
    pub(crate) async fn open(
        &self,
        key: Key,
        execution: Uuid,
        before_waiting: impl FnOnce(),
    ) -> Transaction<'_> {
        let turn = {
            let mut running = self.running.lock();
            running.retain(|_, turn| turn.strong_count() > 0);
            let turn = running.get(&key).and_then(Weak::upgrade).unwrap_or_default();
            running.insert(key, Arc::downgrade(&turn));
            turn
        };
        let _turn = match turn.clone().try_lock_owned() {
            Ok(turn) => turn,
            Err(_) => {
                before_waiting();
                turn.lock_owned().await
            }
        };
        Transaction { journal: self, key: key.to_string(), execution, at: UnixTime::now(), _turn }
    }

    async fn written(&self) -> Result<&Mutex<VecDeque<(UnixTime, String)>>, XpError> {
        #[derive(Deserialize)]
        struct Head {
            at: UnixTime,
        }

        let load = || async {
            let heads = self.node.core().records::<Head>(SPACE).await?.into_iter();
            let mut all = Vec::from_iter(heads.map(|(key, head)| (head.at, key)));
            all.sort();
            Ok(Mutex::new(all.into()))
        };
        self.written.get_or_try_init(load).await
    }
}

impl Transaction<'_> {
    /// How it ended, if it has been run before.
    pub(crate) async fn earlier(&self) -> Result<Option<Outcome>, XpError> {
        let Some(entry) = self.journal.node.core().record::<Entry>(SPACE, &self.key).await? else {
            return Ok(None);
        };
        if entry.execution != self.execution {
            let words = "that transactionId was used for another command; use a new one";
            return Err(XpError::new(ErrorCode::EntityAlreadyExists, words));
        }
        let words = "the daemon stopped while this ran. See whether it took effect, and if not, \
            send it with a new transactionId";
        let unknown = || Err(XpError::new(ErrorCode::StepFailed, words).with_executed(None));
        Ok(Some(entry.outcome.unwrap_or_else(unknown)))
    }

    /// Notes that it is about to run. If this fails, it must not.
    pub(crate) async fn claim(&self) -> Result<(), XpError> {
        let written = self.journal.written().await?;
        let mut changes = Changes::default();
        {
            let mut written = written.lock();
            while let Some((at, key)) = written.front()
                && (written.len() >= MAX_ENTRIES || *at + RETENTION < self.at)
            {
                changes = changes.delete(SPACE, key);
                written.pop_front();
            }
            written.push_back((self.at, self.key.clone()));
        }
        Ok(self.journal.node.core().apply(changes.put(SPACE, &self.key, &self.entry(None))).await?)
    }

    /// A failure that did nothing is forgotten, so that the same transaction can be tried again.
    pub(crate) async fn close(self, outcome: &Outcome) {
        let changes = match outcome.clone() {
            Err(error) if error.executed() == Some(false) => {
                if let Some(written) = self.journal.written.get() {
                    written.lock().retain(|(_, key)| *key != self.key);
                }
                Changes::default().delete(SPACE, &self.key)
            }
            outcome => {
                let kept = outcome.map(|it| it.filter(|it| it.as_str().len() <= MAX_RESULT_LEN));
                Changes::default().put(SPACE, &self.key, &self.entry(Some(kept)))
            }
        };
        // If this fails the claim stands, and a repeat is told that the outcome is not known.
        let _ = self.journal.node.core().apply(changes).await;
    }

    fn entry(&self, outcome: Option<Outcome>) -> Entry {
        Entry { at: self.at, execution: self.execution, outcome }
    }
}

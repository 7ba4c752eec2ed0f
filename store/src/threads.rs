use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use rusqlite::{Connection, TransactionBehavior};
use tokio::sync::{mpsc, oneshot, watch};

use crate::history::Searcher;
use crate::mark::Mark;
use crate::outbox::Waiting;
use crate::recent::Recent;
use crate::{StoreError, StoredEvent, database};

/// Past this many waiting jobs, callers wait their turn.
const QUEUE: usize = 256;

/// A handle to the database. Clones share it.
#[derive(Debug, Clone)]
pub struct Store {
    pub(crate) path: Arc<Path>,
    pub(crate) arrived: Arc<Recent<StoredEvent>>,
    pub(crate) enqueued: Arc<Recent<Waiting>>,
    pub(crate) searcher: Searcher,
    /// Whether the last attempt to empty the log did.
    pub(crate) was_scrubbed: Arc<AtomicBool>,
    synced: watch::Receiver<()>,
    writes: mpsc::Sender<Option<Box<dyn Write>>>,
    reads: mpsc::Sender<Option<Read>>,
}

/// Whether a write must survive the loss of power. Every write survives the loss of the process.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Durability {
    /// It can be worked out again, and reaches the disk with the next sync.
    Lazy,
    Synced,
    /// The log is then emptied too.
    Scrubbed,
}

type Read = Box<dyn FnOnce(&Connection) + Send>;

impl Store {
    /// Opens the database, or creates it if there is none. Blocks.
    pub fn open(path: &Path) -> Result<Self, StoreError> {
        let (writer, reader) = database::open(path)?;
        let (writes, write_jobs) = mpsc::channel(QUEUE);
        let (reads, read_jobs) = mpsc::channel(QUEUE);
        let mut mark = Mark::create(path).map_err(|cause| StoreError::io(path, cause))?;
        mark.advance(&writer);
        let (owned, (syncs, synced)) = (path.to_owned(), watch::channel(()));
        let was_scrubbed = Arc::<AtomicBool>::default();
        let scrubbed = was_scrubbed.clone();
        let named = |name: &str| thread::Builder::new().name(name.to_owned());
        named("kith-db-write")
            .spawn(move || run_writer(writer, mark, write_jobs, (syncs, scrubbed), owned))
            .and_then(|_| named("kith-db-read").spawn(move || run_reader(reader, read_jobs)))
            .map_err(|cause| StoreError::io(path, cause))?;
        Ok(Self {
            path: path.into(),
            arrived: Recent::new(),
            enqueued: Recent::new(),
            searcher: Searcher::default(),
            was_scrubbed,
            synced,
            writes,
            reads,
        })
    }

    /// Finishes what has been asked for and closes the file, for every clone.
    pub async fn close(&self) {
        // The writer goes last, so that it can fold the log into the main file.
        self.searcher.close().await;
        let _ = self.reads.send(None).await;
        self.reads.closed().await;
        let _ = self.writes.send(None).await;
        self.writes.closed().await;
    }

    /// Changes whenever something has been synced to disk.
    pub fn syncs(&self) -> watch::Receiver<()> {
        let mut synced = self.synced.clone();
        synced.mark_unchanged();
        synced
    }

    pub(crate) async fn write<T: Send + 'static>(
        &self,
        durability: Durability,
        change: impl FnOnce(&Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, StoreError> {
        let (reply, result) = oneshot::channel();
        let job = Job { durability, change: Some(change), value: None, reply };
        self.writes.send(Some(Box::new(job))).await.or(Err(StoreError::Closed))?;
        result.await.or(Err(StoreError::Closed))?
    }

    pub(crate) async fn read<T: Send + 'static>(
        &self,
        query: impl FnOnce(&Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, StoreError> {
        let (reply, result) = oneshot::channel();
        let job = Box::new(move |connection: &Connection| drop(reply.send(query(connection))));
        self.reads.send(Some(job)).await.or(Err(StoreError::Closed))?;
        result
            .await
            .or(Err(StoreError::Closed))?
            .map_err(|error| StoreError::new(&self.path, &error))
    }
}

fn run_reader(connection: Connection, mut jobs: mpsc::Receiver<Option<Read>>) {
    while let Some(Some(job)) = jobs.blocking_recv() {
        job(&connection);
    }
    drop(connection);
}

fn run_writer(
    mut connection: Connection,
    mut mark: Mark,
    mut jobs: mpsc::Receiver<Option<Box<dyn Write>>>,
    (syncs, scrubbed): (watch::Sender<()>, Arc<AtomicBool>),
    path: PathBuf,
) {
    let mut mode = Durability::Synced;
    let mut waiting = Vec::new();
    while jobs.blocking_recv_many(&mut waiting, QUEUE) > 0 {
        let closing = waiting.iter().any(Option::is_none);
        let mut group: Vec<_> = waiting.drain(..).flatten().collect();
        let outcome = commit(&mut connection, &mut mode, &mut group);
        let outcome = outcome.map_err(|error| StoreError::new(&path, &error));
        if outcome.is_ok() && mode >= Durability::Synced {
            mark.advance(&connection);
            syncs.send_replace(());
        }
        if group.iter().any(|job| job.durability() == Durability::Scrubbed) {
            scrubbed.store(empty_log(&connection).unwrap_or(false), Ordering::Release);
        }
        group.into_iter().for_each(|job| job.finish(outcome.clone()));
        if closing {
            break;
        }
    }
    if connection.close().is_ok() {
        mark.remove();
    }
}

/// All writes wait meanwhile, so it gives readers only a moment to finish.
fn empty_log(connection: &Connection) -> rusqlite::Result<bool> {
    connection.busy_timeout(Duration::from_millis(50))?;
    let was_busy =
        connection.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |row| row.get::<_, bool>(0));
    connection.busy_timeout(Duration::from_secs(5))?;
    Ok(!was_busy?)
}

/// A job fails only when the disk does, so one failure fails them all.
fn commit(
    connection: &mut Connection,
    mode: &mut Durability,
    group: &mut [Box<dyn Write>],
) -> rusqlite::Result<()> {
    let Some(needed) = group.iter().map(|job| job.durability()).max() else { return Ok(()) };
    if needed != *mode {
        let level = if needed >= Durability::Synced { "FULL" } else { "NORMAL" };
        connection.pragma_update(None, "synchronous", level)?;
        *mode = needed;
    }
    let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
    group.iter_mut().try_for_each(|job| job.run(&transaction))?;
    transaction.commit()
}

/// A change, whose result is held back until its transaction has ended.
trait Write: Send {
    fn durability(&self) -> Durability;
    fn run(&mut self, connection: &Connection) -> rusqlite::Result<()>;
    fn finish(self: Box<Self>, outcome: Result<(), StoreError>);
}

struct Job<F, T> {
    durability: Durability,
    change: Option<F>,
    value: Option<T>,
    reply: oneshot::Sender<Result<T, StoreError>>,
}

impl<F: FnOnce(&Connection) -> rusqlite::Result<T> + Send, T: Send> Write for Job<F, T> {
    fn durability(&self) -> Durability {
        self.durability
    }

    fn run(&mut self, connection: &Connection) -> rusqlite::Result<()> {
        self.value = self.change.take().map(|change| change(connection)).transpose()?;
        Ok(())
    }

    fn finish(self: Box<Self>, outcome: Result<(), StoreError>) {
        let _ = self.reply.send(outcome.and(self.value.ok_or(StoreError::Closed)));
    }
}

use std::path::Path;
use std::pin::Pin;
use std::sync::Arc;
use std::{fmt, io, thread};

use rusqlite::{Connection, Params};
use tokio::sync::{mpsc, oneshot, watch};

use crate::history::Searcher;
use crate::outbox::JustQueued;
use crate::recent::Recent;
use crate::rows::Statements;
use crate::writer::Writer;
use crate::{StoreError, StoredEvent};

/// Past this many waiting jobs, callers wait their turn.
const QUEUE: usize = 256;

/// A handle to the database. Clones share it.
#[derive(Clone)]
pub struct Store {
    pub(crate) path: Arc<Path>,
    pub(crate) arrived: Arc<Recent<StoredEvent>>,
    pub(crate) enqueued: Arc<Recent<JustQueued>>,
    pub(crate) searcher: Searcher,
    synced: watch::Receiver<()>,
    pub(crate) report: Arc<dyn Fn(&StoreError) + Send + Sync>,
    writes: mpsc::Sender<Command>,
    reads: mpsc::Sender<Option<Read>>,
}

/// Whether a write must survive the loss of power. Every write survives the loss of the process.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Durability {
    /// It can be worked out again, and reaches the disk with the next sync.
    Lazy,
    Synced,
}

/// What the writing thread is asked to do.
enum Command {
    /// A change that shares a transaction with the others that are waiting.
    Write(Box<dyn Write>),
    /// Work that has the writer to itself.
    Alone(Box<dyn FnOnce(&mut Writer) + Send>),
    Close,
}

/// The loop of the reader or of the writer.
type Work = Pin<Box<dyn Future<Output = ()> + Send>>;

type Read = Box<dyn FnOnce(&Connection) + Send>;

impl Store {
    /// Opens the database, or creates it if there is none. Blocks.
    pub fn open(path: &Path) -> Result<Self, StoreError> {
        Self::open_with(path, |name, work| {
            let runtime = tokio::runtime::Builder::new_current_thread().build()?;
            thread::Builder::new()
                .name(name.to_owned())
                .spawn(move || runtime.block_on(work))
                .map(drop)
        })
    }

    /// Opens the database with tasks of the current runtime in place of its threads.
    ///
    /// This is for simulations: tokio's paused clock does not wait for other threads, so it would
    /// leap over the store's work.
    pub fn open_on_runtime(path: &Path) -> Result<Self, StoreError> {
        Self::open_with(path, |_, work| {
            tokio::spawn(work);
            Ok(())
        })
    }

    fn open_with(path: &Path, spawn: fn(&str, Work) -> io::Result<()>) -> Result<Self, StoreError> {
        let (syncs, synced) = watch::channel(());
        let (writer, reader) = Writer::open(path, syncs)?;
        let (writes, write_jobs) = mpsc::channel(QUEUE);
        let (reads, read_jobs) = mpsc::channel(QUEUE);
        spawn("kith-db-write", Box::pin(run_writer(writer, write_jobs)))
            .and_then(|()| spawn("kith-db-read", Box::pin(run_reader(reader, read_jobs))))
            .map_err(|cause| StoreError::io(path, cause))?;
        Ok(Self {
            path: path.into(),
            arrived: Recent::new(),
            enqueued: Recent::new(),
            searcher: Searcher::default(),
            synced,
            report: Arc::new(|_| {}),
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
        let _ = self.writes.send(Command::Close).await;
        self.writes.closed().await;
    }

    /// Changes whenever something has been synced to disk.
    pub fn syncs(&self) -> watch::Receiver<()> {
        let mut synced = self.synced.clone();
        synced.mark_unchanged();
        synced
    }

    /// Has `report` called with each failure to read or write, through this handle or a later clone.
    pub fn reporting_to(self, report: impl Fn(&StoreError) + Send + Sync + 'static) -> Self {
        Self { report: Arc::new(report), ..self }
    }

    pub(crate) async fn write<T: Send + 'static>(
        &self,
        durability: Durability,
        change: impl FnOnce(&Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, StoreError> {
        let (reply, result) = oneshot::channel();
        let job = Job { durability, change: Some(change), value: None, reply };
        self.writes.send(Command::Write(Box::new(job))).await.or(Err(StoreError::Closed))?;
        result.await.or(Err(StoreError::Closed))?.inspect_err(&*self.report)
    }

    /// Makes a change that is one statement.
    pub(crate) async fn execute(
        &self,
        durability: Durability,
        sql: &'static str,
        values: impl Params + Send + 'static,
    ) -> Result<(), StoreError> {
        self.write(durability, move |connection| connection.run(sql, values).map(drop)).await
    }

    /// As [`write`](Self::write), for a change that frees room or must come before one that does. On a
    /// full disk it is tried again in the room of the [reserve](crate::reserve).
    pub(crate) async fn write_with_reserve<T: Send + 'static>(
        &self,
        durability: Durability,
        change: impl FnOnce(&Connection) -> rusqlite::Result<T> + Clone + Send + 'static,
    ) -> Result<T, StoreError> {
        let again = change.clone();
        match self.write(durability, change).await {
            Err(StoreError::DiskFull { .. }) => {}
            result => return result,
        }
        self.alone(move |writer| writer.with_reserve(|writer| writer.commit(durability, again)))
            .await
    }

    /// Runs `work` on the writing thread, between transactions.
    pub(crate) async fn alone<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Writer) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, StoreError> {
        let (reply, result) = oneshot::channel();
        let job = Box::new(move |writer: &mut Writer| drop(reply.send(work(writer))));
        self.writes.send(Command::Alone(job)).await.or(Err(StoreError::Closed))?;
        result.await.or(Err(StoreError::Closed))?.inspect_err(&*self.report)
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
            .inspect_err(&*self.report)
    }
}

impl fmt::Debug for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Store").field(&self.path).finish()
    }
}

async fn run_reader(connection: Connection, mut jobs: mpsc::Receiver<Option<Read>>) {
    while let Some(Some(job)) = jobs.recv().await {
        job(&connection);
    }
    drop(connection);
}

async fn run_writer(mut writer: Writer, mut commands: mpsc::Receiver<Command>) {
    let mut waiting = Vec::new();
    let mut is_closing = false;
    while !is_closing && commands.recv_many(&mut waiting, QUEUE).await > 0 {
        let mut group = Vec::new();
        let mut alone = Vec::new();
        for command in waiting.drain(..) {
            match command {
                Command::Write(job) => group.push(job),
                Command::Alone(work) => alone.push(work),
                Command::Close => is_closing = true,
            }
        }
        commit(&mut writer, group);
        alone.into_iter().for_each(|work| work(&mut writer));
    }
    writer.close();
}

/// A job fails only when the disk does, so one failure fails them all.
fn commit(writer: &mut Writer, mut group: Vec<Box<dyn Write>>) {
    let Some(durability) = group.iter().map(|job| job.durability()).max() else { return };
    let outcome = writer
        .commit(durability, |connection| group.iter_mut().try_for_each(|job| job.run(connection)));
    group.into_iter().for_each(|job| job.finish(outcome.clone()));
    writer.grow_reserve();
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

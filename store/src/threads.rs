use std::any::Any;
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
    reads: mpsc::Sender<Option<(Query, Reply)>>,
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
    Write(Durability, Query, Reply),
    /// Work that has the writer to itself.
    Alone(Exclusive, Reply),
    Close,
}

/// The loop of the reader or of the writer.
type Work = Pin<Box<dyn Future<Output = ()> + Send>>;

/// What a job returns. Its type is hidden, so that the way to the threads and back is compiled once.
type Value = Box<dyn Any + Send>;
type Query = Box<dyn FnOnce(&Connection) -> rusqlite::Result<Value> + Send>;
type Exclusive = Box<dyn FnOnce(&mut Writer) -> Result<Value, StoreError> + Send>;
type Reply = oneshot::Sender<Result<Value, StoreError>>;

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
            .and_then(|()| {
                spawn("kith-db-read", Box::pin(run_reader(reader, path.into(), read_jobs)))
            })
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
        let change: Query = Box::new(|connection| change(connection).map(erase));
        let (reply, result) = oneshot::channel();
        self.ask(&self.writes, Command::Write(durability, change, reply), result)
            .await
            .map(downcast)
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
        let work: Exclusive = Box::new(|writer| work(writer).map(erase));
        let (reply, result) = oneshot::channel();
        self.ask(&self.writes, Command::Alone(work, reply), result).await.map(downcast)
    }

    pub(crate) async fn read<T: Send + 'static>(
        &self,
        query: impl FnOnce(&Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, StoreError> {
        let query: Query = Box::new(|connection| query(connection).map(erase));
        let (reply, result) = oneshot::channel();
        self.ask(&self.reads, Some((query, reply)), result).await.map(downcast)
    }

    /// Gives a thread a job, and waits for its result.
    async fn ask<J>(
        &self,
        thread: &mpsc::Sender<J>,
        job: J,
        result: oneshot::Receiver<Result<Value, StoreError>>,
    ) -> Result<Value, StoreError> {
        thread.send(job).await.or(Err(StoreError::Closed))?;
        result.await.or(Err(StoreError::Closed))?.inspect_err(&*self.report)
    }
}

fn erase(value: impl Any + Send) -> Value {
    Box::new(value)
}

fn downcast<T: Any>(value: Value) -> T {
    *value.downcast().expect("it has the type that its job returns")
}

impl fmt::Debug for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Store").field(&self.path).finish()
    }
}

async fn run_reader(
    connection: Connection,
    path: Box<Path>,
    mut jobs: mpsc::Receiver<Option<(Query, Reply)>>,
) {
    while let Some(Some((query, reply))) = jobs.recv().await {
        let _ = reply.send(query(&connection).map_err(|error| StoreError::new(&path, &error)));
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
                Command::Write(durability, change, reply) => {
                    group.push((durability, change, reply))
                }
                Command::Alone(work, reply) => alone.push((work, reply)),
                Command::Close => is_closing = true,
            }
        }
        commit(&mut writer, group);
        for (work, reply) in alone {
            let _ = reply.send(work(&mut writer));
        }
    }
    writer.close();
}

/// A job fails only when the disk does, so one failure fails them all.
fn commit(writer: &mut Writer, group: Vec<(Durability, Query, Reply)>) {
    let Some(durability) = group.iter().map(|(durability, ..)| *durability).max() else { return };
    let (changes, replies): (Vec<_>, Vec<_>) =
        group.into_iter().map(|(_, change, reply)| (change, reply)).unzip();
    let values: Result<Vec<_>, _> = writer
        .commit(durability, |connection| changes.into_iter().map(|run| run(connection)).collect());
    match values {
        Ok(values) => replies.into_iter().zip(values).for_each(|(to, it)| _ = to.send(Ok(it))),
        Err(error) => replies.into_iter().for_each(|to| _ = to.send(Err(error.clone()))),
    }
    writer.grow_reserve();
}

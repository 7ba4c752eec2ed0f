//! The connection on which queries run, each for a limited time. It is opened on first use.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use kith_xprotocol::{Error, ErrorCode};
use rusqlite::config::DbConfig;
use rusqlite::functions::FunctionFlags;
use rusqlite::{Connection, OpenFlags};
use tokio::sync::Mutex;

use super::Viewer;
use crate::error::{Answer, Fault};
use crate::{Store, StoreError};

const OWNER_TIME: Duration = Duration::from_secs(60);
const OTHERS_TIME: Duration = Duration::from_secs(2);
/// SQLite's instructions between looks at the clock.
const CLOCK_STEPS: i32 = 10_000;

#[derive(Debug, Clone, Default)]
pub(crate) struct Searcher {
    connection: Arc<Mutex<Option<Connection>>>,
    /// Others queue here first, so that the node's own agent never waits for more than one of them.
    others: Arc<Mutex<()>>,
    is_closed: Arc<AtomicBool>,
}

impl Searcher {
    pub(crate) async fn close(&self) {
        self.is_closed.store(true, Ordering::Relaxed);
        *self.connection.lock().await = None;
    }
}

impl Store {
    /// Runs a query on one snapshot, in which every event that is stored by now is indexed.
    pub(super) async fn search<T: Send + 'static>(
        &self,
        viewer: Viewer,
        query: impl FnOnce(&Connection, &Viewer) -> Result<T, Fault> + Send + 'static,
    ) -> Answer<T> {
        self.catch_up().await?;
        let Searcher { connection, others, is_closed } = self.searcher.clone();
        let _turn = if viewer.is_owner() { None } else { Some(others.lock().await) };
        let mut slot = connection.lock_owned().await;
        let path = self.path.clone();
        if is_closed.load(Ordering::Relaxed) {
            return Err(StoreError::Closed);
        }
        let work = move || {
            let connection = match &mut *slot {
                Some(connection) => connection,
                empty => empty.insert(open(&path)?),
            };
            prepare(connection, &viewer, is_closed)?;
            let snapshot = connection.transaction()?;
            Fault::split(query(&snapshot, &viewer))
        };
        match tokio::task::spawn_blocking(work).await.or(Err(StoreError::Closed))? {
            Err(error)
                if error.sqlite_error_code() == Some(rusqlite::ErrorCode::OperationInterrupted) =>
            {
                let words = "the query takes too long; narrow it by time, kind or party";
                Ok(Err(Error::new(ErrorCode::Timeout, words)))
            }
            result => result
                .map_err(|error| StoreError::new(&self.path, &error))
                .inspect_err(&*self.report),
        }
    }
}

fn open(path: &Path) -> rusqlite::Result<Connection> {
    let connection = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_TRUSTED_SCHEMA, false)?;
    Ok(connection)
}

fn prepare(
    connection: &mut Connection,
    viewer: &Viewer,
    is_closed: Arc<AtomicBool>,
) -> rusqlite::Result<()> {
    let deadline = Instant::now() + if viewer.is_owner() { OWNER_TIME } else { OTHERS_TIME };
    let is_over = move || Instant::now() > deadline || is_closed.load(Ordering::Relaxed);
    connection.progress_handler(CLOCK_STEPS, Some(is_over))?;
    if !viewer.is_owner() {
        return Ok(());
    }
    let viewer = viewer.clone();
    let flags = FunctionFlags::SQLITE_DIRECTONLY;
    connection.create_scalar_function("is_rejected", 2, flags, move |call| {
        let sender: [u8; 32] = call.get(0)?;
        Ok(viewer.hides(sender.into(), call.get(1)?))
    })
}

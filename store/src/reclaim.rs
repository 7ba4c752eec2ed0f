//! Deleting in steps, and giving the room back to the file system.
//!
//! A step is a transaction of its own, small enough that other writes hardly wait for it, and that it
//! fits in the [reserve](crate::reserve) of a full disk.

use std::sync::Arc;
use std::time::Duration;

use rusqlite::{Connection, Result};

use crate::database::pragma;
use crate::threads::Durability;
use crate::writer::Writer;
use crate::{Store, StoreError};

/// A step ends after this many rows, or once it has freed this many pages.
pub(crate) const STEP_ROWS: usize = 256;
const STEP_PAGES: u64 = 256;
/// It also ends after this many changes, since each word of a message may rewrite a page of the index.
const STEP_CHANGES: u64 = 2048;
/// Free pages that stay in the file for new rows.
const SPARE_PAGES: u64 = 256;
/// Between attempts to empty a log that a long read still needs.
const SCRUB_PAUSE: Duration = Duration::from_millis(500);

/// What one step of a deletion did.
#[derive(Debug, Default)]
pub(crate) struct Step {
    /// The rows that it came to.
    pub(crate) visited: usize,
    /// Those of them that it did not have to keep.
    pub(crate) deleted: usize,
}

impl Step {
    /// Calls `delete` on as many of `rows` as fit in one step, and shrinks the file by what that frees.
    pub(crate) fn take<K>(
        connection: &Connection,
        rows: impl IntoIterator<Item = K>,
        delete: impl Fn(&Connection, K) -> Result<bool>,
    ) -> Result<Self> {
        let mut step = Self::default();
        let enough = pragma(connection, "freelist_count")? + STEP_PAGES;
        let most_changes = connection.total_changes() + STEP_CHANGES;
        for row in rows.into_iter().take(STEP_ROWS) {
            step.visited += 1;
            step.deleted += usize::from(delete(connection, row)?);
            if pragma(connection, "freelist_count")? >= enough
                || connection.total_changes() >= most_changes
            {
                break;
            }
        }
        shrink(connection)?;
        Ok(step)
    }
}

impl Store {
    /// Waits until the database's files hold nothing of what has been deleted or replaced so far, and
    /// have given its room back. A long read holds that up, and SQLite does not say when one ends.
    pub async fn scrub(&self) -> Result<(), StoreError> {
        self.reclaim().await?;
        while !self.empty_log().await? {
            tokio::time::sleep(SCRUB_PAUSE).await;
        }
        Ok(())
    }

    /// Calls `delete` on each of `events`, [scrubs](Self::scrub), and says how many went.
    pub(crate) async fn delete_events(
        &self,
        events: Vec<i64>,
        delete: fn(&Connection, i64) -> Result<bool>,
    ) -> Result<usize, StoreError> {
        let events = Arc::<[i64]>::from(events);
        let mut visited = 0;
        let mut deleted = 0;
        while visited < events.len() {
            let events = events.clone();
            let recent = self.arrived.clone();
            let step = self.write_with_reserve(Durability::Synced, move |connection| {
                recent.clear();
                Step::take(connection, events[visited..].iter().copied(), delete)
            });
            let step = step.await?;
            visited += step.visited;
            deleted += step.deleted;
            // Or the log would grow by all that is deleted, which a tight disk has no room for.
            self.empty_log().await?;
        }
        self.scrub().await?;
        Ok(deleted)
    }

    /// Gives free pages back to the file system, in steps.
    pub(crate) async fn reclaim(&self) -> Result<(), StoreError> {
        self.alone(Writer::make_shrinkable).await?;
        while self.write_with_reserve(Durability::Lazy, shrink).await? {
            self.empty_log().await?;
        }
        self.alone(|writer| {
            writer.fit_reserve();
            Ok(())
        })
        .await
    }

    /// Empties the write-ahead log, which is the last place to hold what was deleted or replaced, and
    /// says whether it could.
    pub(crate) async fn empty_log(&self) -> Result<bool, StoreError> {
        self.alone(|writer| match writer.empty_log() {
            Err(StoreError::DiskFull { .. }) => writer.with_reserve(Writer::empty_log),
            result => result,
        })
        .await
    }
}

/// Moves some pages from the end of the file into its gaps, and says whether that made it shorter.
fn shrink(connection: &Connection) -> Result<bool> {
    let free = pragma(connection, "freelist_count")?;
    let pages = free.saturating_sub(SPARE_PAGES).min(2 * STEP_PAGES);
    // To SQLite, 0 would mean all of them.
    if pages == 0 {
        return Ok(false);
    }
    connection.pragma(None, "incremental_vacuum", pages, |_| Ok(()))?;
    Ok(pragma(connection, "freelist_count")? < free)
}

//! What goes when its time is up.

use std::time::Duration;

use kith_identity::UnixTime;
use rusqlite::types::{FromSql, Value};
use rusqlite::{Connection, Result};

use crate::outbox::{second, settle};
use crate::reclaim::{STEP_ROWS, Step};
use crate::rows::{Statements, millis};
use crate::threads::Durability;
use crate::{Delivery, Store, StoreError, history};

/// How long past its expiry an event's outcome and its idempotency key are remembered.
const REMEMBERED_FOR: Duration = Duration::from_secs(7 * 24 * 3600);
pub(crate) const DAY: Duration = Duration::from_secs(24 * 3600);
/// The time is noted no more often than this, so that an idle node seldom writes.
const NOTE_PAUSE: Duration = Duration::from_secs(300);

impl Store {
    /// The time that was last [noted](Self::note_time), to within five minutes.
    pub async fn noted_time(&self) -> Result<Option<UnixTime>, StoreError> {
        let query = "SELECT value FROM settings WHERE name = 'time'";
        let millis = self.read(|connection| connection.value(query, [])).await?;
        Ok(millis.map(UnixTime::from_millis))
    }

    /// Notes what the time is believed to be, so that a leap shows at the next start.
    pub async fn note_time(&self, time: UnixTime) -> Result<(), StoreError> {
        let change = "INSERT INTO settings VALUES ('time', ?1)
                      ON CONFLICT DO UPDATE SET value = ?1 WHERE abs(value - ?1) >= ?2";
        let values = (millis(time), NOTE_PAUSE.as_secs() * 1000);
        self.execute(Durability::Lazy, change, values).await
    }

    /// Gives up on expired events and files, applies retention, forgets what needs no remembering, gives
    /// the room back, and indexes what is new. Says how many events expired.
    pub async fn sweep(&self, now: UnixTime) -> Result<usize, StoreError> {
        self.catch_up().await?;
        let expired = "SELECT seq FROM queue WHERE expires < ? LIMIT ?";
        let expire = |connection: &Connection, seq: u64| {
            settle(connection, seq, &Delivery::Expired).map(|()| true)
        };
        let count = self.sweep_rows(expired, second(now), expire).await?;
        if self.forget(now).await? + self.drop_held(now).await? + self.drop_own(now).await? > 0 {
            self.empty_log().await?;
        }
        self.reclaim().await?;
        self.index_words().await.map(|()| count)
    }

    /// Says how many rows changed. The answers to calls are among them, and hold users' text.
    async fn forget(&self, now: UnixTime) -> Result<usize, StoreError> {
        let mut changed = 0;
        let long_ago = millis(now - REMEMBERED_FOR);
        for (due, change, time) in [
            (
                "SELECT id FROM calls WHERE kept_until < ? LIMIT ?",
                "DELETE FROM calls WHERE id = ?",
                millis(now),
            ),
            (
                "SELECT call FROM outcomes WHERE kept_until < ? LIMIT ?",
                "DELETE FROM outcomes WHERE call = ?",
                millis(now),
            ),
            (
                "SELECT seq FROM outbox WHERE expires < ? AND seq NOT IN (SELECT seq FROM failures) LIMIT ?",
                "DELETE FROM outbox WHERE seq = ?",
                long_ago,
            ),
            (
                "SELECT id FROM deleted WHERE expires < ? LIMIT ?",
                "DELETE FROM deleted WHERE id = ?",
                long_ago,
            ),
            (
                "SELECT place FROM held WHERE waiting AND expires < ? LIMIT ?",
                "UPDATE held SET waiting = 0 WHERE place = ?",
                second(now),
            ),
            (
                "SELECT event FROM files WHERE state IN ('waiting', 'mailboxed') AND until < ? LIMIT ?",
                "UPDATE files SET state = 'gone', failure = 'it was not received in time' WHERE event = ?",
                millis(now),
            ),
        ] {
            let forget = move |connection: &Connection, key: Value| {
                connection.run(change, [key]).map(|changed| changed > 0)
            };
            changed += self.sweep_rows(due, time, forget).await?;
        }
        // These tables stay small.
        self.write_with_reserve(Durability::Lazy, move |connection| {
            connection.run("DELETE FROM invitations WHERE expires < ?", [long_ago])?;
            connection.run("DELETE FROM deposits WHERE until < ?", [long_ago])?;
            connection.run("DELETE FROM held_blobs WHERE until < ?", [millis(now)]).map(drop)
        })
        .await?;
        Ok(changed)
    }

    /// A request to the store stays for as long as what it asked for does.
    async fn drop_held(&self, now: UnixTime) -> Result<usize, StoreError> {
        let delete = |connection: &Connection, event: i64| {
            connection.run("DELETE FROM held WHERE event = ?", [event]).map(|_| true)
        };
        let delete_or_keep = move |connection: &Connection, event: i64| {
            if !history::is_in_force(connection, event)? {
                return delete(connection, event);
            }
            let change = "UPDATE held SET until = ? WHERE event = ?";
            connection.run(change, (millis(now + DAY), event)).map(|_| true)
        };
        let dated = "SELECT event FROM held WHERE until <= ? LIMIT ?";
        let ruled = "SELECT event FROM retention
            CROSS JOIN held INDEXED BY held_by_kind ON sender = author AND held.kind = retention.kind
            WHERE timestamp <= ?1 - days * 86400000 LIMIT ?2";
        let by_date = self.sweep_rows(dated, millis(now), delete_or_keep).await?;
        Ok(by_date + self.sweep_rows(ruled, millis(now), delete).await?)
    }

    /// A rule for a kind reaches this node's own copies only if it is its own agent's, whose requests
    /// alone are not held.
    async fn drop_own(&self, now: UnixTime) -> Result<usize, StoreError> {
        let discard_once = |connection: &Connection, seq: i64| {
            connection.run("UPDATE history SET until = NULL WHERE seq = ?", [seq])?;
            history::discard(connection, seq).map(|_| true)
        };
        let dated = "SELECT seq FROM history WHERE until <= ?1 AND seq NOT IN (SELECT event FROM queue) LIMIT ?2";
        let ruled = "SELECT seq FROM retention
            CROSS JOIN history INDEXED BY by_sender_kind ON sender = author AND history.kind = retention.kind
            WHERE request NOT IN (SELECT event FROM held) AND timestamp <= ?1 / 1000 - days * 86400
                AND seq NOT IN (SELECT event FROM queue) LIMIT ?2";
        let by_date = self.sweep_rows(dated, millis(now), discard_once).await?;
        Ok(by_date + self.sweep_rows(ruled, millis(now), history::discard).await?)
    }

    /// Calls `change` on the rows that the query `due` finds for `time`, in steps, until a step changes
    /// none. Says how many it changed.
    async fn sweep_rows<K: FromSql + 'static>(
        &self,
        due: &'static str,
        time: i64,
        change: impl Fn(&Connection, K) -> Result<bool> + Copy + Send + 'static,
    ) -> Result<usize, StoreError> {
        let mut changed = 0;
        loop {
            let arrived = self.arrived.clone();
            let enqueued = self.enqueued.clone();
            let step = self.write_with_reserve(Durability::Lazy, move |connection| {
                arrived.clear();
                enqueued.clear();
                Step::take(connection, connection.column::<K>(due, (time, STEP_ROWS))?, change)
            });
            match step.await?.deleted {
                0 => return Ok(changed),
                count => changed += count,
            }
        }
    }
}

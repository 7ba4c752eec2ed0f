//! What goes when its time is up.

use std::time::Duration;

use kith_identity::UnixTime;
use rusqlite::{Connection, Result};

use crate::outbox::{second, settle};
use crate::rows::{self, millis};
use crate::threads::Durability;
use crate::{Delivery, Store, StoreError, history};

/// How long past its expiry an event's fate and its idempotency key are remembered.
const MEMORY: Duration = Duration::from_secs(7 * 24 * 3600);
pub(crate) const DAY: Duration = Duration::from_secs(24 * 3600);
/// The time of a sweep is noted no more often than this, so that an idle node seldom writes.
const NOTE_PAUSE: Duration = Duration::from_secs(300);
/// Events that are dropped before other writes get a turn.
const STEP: usize = 512;

impl Store {
    /// The time by which the store was last swept, to within five minutes.
    pub async fn swept_at(&self) -> Result<Option<UnixTime>, StoreError> {
        let query = "SELECT value FROM settings WHERE name = 'swept_at'";
        Ok(self
            .read(|connection| rows::value(connection, query, []))
            .await?
            .map(UnixTime::from_millis))
    }

    /// Gives up on expired events, applies retention, and forgets what needs no remembering.
    pub async fn sweep(&self, now: UnixTime) -> Result<(), StoreError> {
        self.catch_up().await?;
        let recent = self.enqueued.clone();
        self.write(Durability::Lazy, move |connection| {
            recent.clear();
            forget(connection, now)
        })
        .await?;
        loop {
            let recent = self.arrived.clone();
            let step = self.write(Durability::Lazy, move |connection| {
                recent.clear();
                Ok(drop_held(connection, now)? + drop_own(connection, now)?)
            });
            if step.await? == 0 {
                return Ok(());
            }
        }
    }
}

fn forget(connection: &Connection, now: UnixTime) -> Result<()> {
    for seq in rows::column(connection, "SELECT seq FROM queue WHERE expires < ?", [second(now)])? {
        settle(connection, seq, &Delivery::Expired)?;
    }
    let note = "INSERT INTO settings VALUES ('swept_at', ?1)
                ON CONFLICT DO UPDATE SET value = ?1 WHERE abs(value - ?1) >= ?2";
    rows::run(connection, note, (millis(now), NOTE_PAUSE.as_secs() * 1000))?;
    let long_ago = millis(now - MEMORY);
    for (change, time) in [
        ("DELETE FROM calls WHERE kept_until < ?", millis(now)),
        ("DELETE FROM outcomes WHERE kept_until < ?", millis(now)),
        (
            "DELETE FROM outbox WHERE expires < ? AND seq NOT IN (SELECT seq FROM failures)",
            long_ago,
        ),
        ("DELETE FROM invitations WHERE expires < ?", long_ago),
        ("DELETE FROM deleted WHERE expires < ?", long_ago),
        ("DELETE FROM deposits WHERE until < ?", long_ago),
        ("DELETE FROM held_blobs WHERE until < ?", millis(now)),
        ("UPDATE held SET waiting = 0 WHERE waiting AND expires < ?", second(now)),
        (
            "UPDATE files SET state = 'gone' WHERE state IN ('waiting', 'mailboxed') AND until < ?",
            millis(now),
        ),
    ] {
        connection.execute(change, [time])?;
    }
    Ok(())
}

/// A request to the store stays for as long as what it asked for does.
fn drop_held(connection: &Connection, now: UnixTime) -> Result<usize> {
    let due = "SELECT event FROM held WHERE until <= ? LIMIT ?";
    let due: Vec<i64> = rows::column(connection, due, (millis(now), STEP))?;
    for event in &due {
        match history::is_in_force(connection, *event)? {
            true => rows::run(
                connection,
                "UPDATE held SET until = ? WHERE event = ?",
                (millis(now + DAY), event),
            ),
            false => rows::run(connection, "DELETE FROM held WHERE event = ?", [event]),
        }?;
    }
    let ruled = "DELETE FROM held WHERE place IN (SELECT place FROM retention
        CROSS JOIN held INDEXED BY held_by_kind ON sender = author AND held.kind = retention.kind
        WHERE timestamp <= ?1 - days * 86400000 LIMIT ?2)";
    Ok(due.len() + rows::run(connection, ruled, (millis(now), STEP))?)
}

/// A rule for a kind reaches this node's own copies only if it is its own agent's, whose requests
/// alone are not held.
fn drop_own(connection: &Connection, now: UnixTime) -> Result<usize> {
    let dated = "SELECT seq FROM history WHERE until <= ?1 AND seq NOT IN (SELECT event FROM queue) LIMIT ?2";
    let mut count = 0;
    for seq in rows::column(connection, dated, (millis(now), STEP))? {
        rows::run(connection, "UPDATE history SET until = NULL WHERE seq = ?", [seq])?;
        history::discard(connection, seq)?;
        count += 1;
    }
    let ruled = "SELECT seq FROM retention
        CROSS JOIN history INDEXED BY by_sender_kind ON sender = author AND history.kind = retention.kind
        WHERE request NOT IN (SELECT event FROM held) AND timestamp <= ?1 - days * 86400
            AND seq NOT IN (SELECT event FROM queue) LIMIT ?2";
    for seq in rows::column(connection, ruled, (now.as_secs(), STEP))? {
        count += usize::from(history::discard(connection, seq)?);
    }
    Ok(count)
}

//! Which requests have been given to a handler, and what came of them.

use kith_identity::{AgentId, UnixTime};
use kith_xprotocol::{Kind, Payload};
use rusqlite::{Connection, Result, Row};

use crate::rows::{self, Statements, millis};
use crate::threads::Durability;
use crate::{Store, StoreError, database};

/// Names a request that has been claimed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct CallId(i64);

/// Whether a request may be given to its handler.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Claim {
    /// The request may be handled, this once.
    Fresh(CallId),
    /// The request has been handled, and this came of it.
    Answered(Outcome),
    /// The request has been handled, and what came of it is no longer kept.
    Forgotten,
    /// The request was given to its handler, and the node stopped before that had finished.
    Interrupted,
    /// The request's name was used for a different request.
    Conflict,
    /// The database is as large as it may be.
    Full,
}

/// A final response.
#[derive(Debug, Clone, PartialEq, Eq)]
#[allow(missing_docs, reason = "the fields are the event's")]
pub struct Outcome {
    pub kind: Kind,
    pub payload: Payload,
}

/// A request in the inbox that no service has answered yet.
#[derive(Debug, Clone, PartialEq, Eq)]
#[allow(missing_docs, reason = "the fields are the event's")]
pub struct Waiting {
    pub seq: u64,
    pub sender: AgentId,
    pub kind: Kind,
}

impl Store {
    /// Notes that a request is about to be handled, unless it has been, and syncs that to disk.
    ///
    /// `request` names it, and `fingerprint` is a hash of what it asks.
    pub async fn claim(
        &self,
        (request, fingerprint): ([u8; 32], [u8; 32]),
        kept_until: UnixTime,
        database_bytes: u64,
    ) -> Result<Claim, StoreError> {
        self.write(Durability::Synced, move |connection| {
            if let Some(claim) = earlier(connection, request, fingerprint)? {
                return Ok(claim);
            }
            if database::size(connection)? > database_bytes {
                return Ok(Claim::Full);
            }
            let change = "INSERT INTO calls (request, fingerprint, kept_until) VALUES (?, ?, ?)";
            let row = (request, fingerprint, millis(kept_until));
            Ok(Claim::Fresh(CallId(connection.insert(change, row)?)))
        })
        .await
    }

    /// What [`claim`](Self::claim) would say of a request that has been claimed before.
    pub async fn earlier_claim(
        &self,
        (request, fingerprint): ([u8; 32], [u8; 32]),
    ) -> Result<Option<Claim>, StoreError> {
        self.read(move |connection| earlier(connection, request, fingerprint)).await
    }

    /// Notes that a handler has finished, and keeps its response for a repeat of the request.
    ///
    /// This is not synced. If it is lost, the request counts as interrupted, and is not run again.
    pub async fn finish(
        &self,
        CallId(call): CallId,
        outcome: Option<Outcome>,
        kept_until: UnixTime,
    ) -> Result<(), StoreError> {
        self.write(Durability::Lazy, move |connection| {
            let change = "UPDATE calls SET finished = 1 WHERE id = ?";
            let is_held = connection.run(change, [call])? > 0;
            let Some(Outcome { kind, payload }) = outcome.filter(|_| is_held) else {
                return Ok(());
            };
            let row = (call, millis(kept_until), kind.as_str(), payload.as_str());
            let change = "INSERT OR REPLACE INTO outcomes VALUES (?, ?, ?, ?)";
            connection.run(change, row).map(drop)
        })
        .await
    }

    /// Drops the kept responses that name an agent. Their requests are still not run again.
    pub async fn forget_outcomes_about(&self, agent: AgentId) -> Result<(), StoreError> {
        let change = "DELETE FROM outcomes WHERE instr(payload, ?)";
        self.execute(Durability::Synced, change, [agent.to_string()]).await
    }

    /// Up to `limit` of the requests that wait after place `after`, oldest first.
    pub async fn waiting(&self, after: u64, limit: u32) -> Result<Vec<Waiting>, StoreError> {
        let query = "SELECT seq, sender, kind FROM requests CROSS JOIN inbox USING (seq)
                     WHERE seq > ? ORDER BY seq LIMIT ?";
        let read = |row: &Row<'_>| {
            Ok(Waiting { seq: row.get(0)?, sender: rows::id(row, 1)?, kind: rows::parsed(row, 2)? })
        };
        self.read(move |connection| connection.all(query, (after, limit), read)).await
    }

    /// Notes that a request no longer waits. If that is lost, its claim still stands.
    pub async fn answered(&self, seq: u64) -> Result<(), StoreError> {
        self.execute(Durability::Lazy, "DELETE FROM requests WHERE seq = ?", [seq]).await
    }
}

fn earlier(
    connection: &Connection,
    request: [u8; 32],
    fingerprint: [u8; 32],
) -> Result<Option<Claim>> {
    let query = "SELECT fingerprint = ?, finished, kind, payload
                 FROM calls LEFT JOIN outcomes ON call = id WHERE request = ?";
    connection.first(query, (fingerprint, request), |row| {
        Ok(match (row.get(0)?, row.get(1)?, row.get_ref(3)?.as_str_or_null()?) {
            (false, ..) => Claim::Conflict,
            (_, false, _) => Claim::Interrupted,
            (.., None) => Claim::Forgotten,
            (.., Some(payload)) => Claim::Answered(Outcome {
                kind: rows::parsed(row, 2)?,
                payload: Payload::parse(payload).map_err(rows::invalid)?,
            }),
        })
    })
}

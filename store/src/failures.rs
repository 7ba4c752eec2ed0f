//! Events of the outbox that were not delivered, and giving up on those that wait.

use kith_identity::{AgentId, UnixTime};
use kith_xprotocol::{CompactEvent, CorrelationId, Error, EventId, Kind, Payload};
use rusqlite::{Connection, Params, Result, Row};

use crate::outbox::{place_and_id, second, settle};
use crate::rows::{self, EventReader, Statements, event_columns, millis};
use crate::threads::Durability;
use crate::{Delivery, Store, StoreError};

/// An event that expired or was refused.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Failure {
    /// The id of the event that failed.
    pub id: EventId,
    /// Whom the event was for.
    pub to: AgentId,
    /// The kind of the event that failed.
    pub kind: Kind,
    /// The event's correlation id, unless it was given none and never reached the outbox.
    pub correlation_id: Option<CorrelationId>,
    /// What became of the event.
    pub delivery: Delivery,
}

/// The failures that nobody has dismissed.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Failures {
    /// How many failures there are.
    pub count: u64,
    /// The latest failures, newest first.
    pub latest: Vec<Failure>,
}

/// An event that expired, was refused or was cancelled, and whose sender asked to be told.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Bounce {
    /// The id of the event.
    pub id: EventId,
    /// Whom the event was for.
    pub to: AgentId,
    /// The event's correlation id, unless it was given none and never reached the outbox.
    pub correlation_id: Option<CorrelationId>,
    /// What became of the event.
    pub delivery: Delivery,
}

/// An event that could not even be queued.
#[derive(Debug)]
pub struct Unsent {
    /// Whom the event was for.
    pub to: AgentId,
    /// The event's kind.
    pub kind: Kind,
    /// The event's correlation id, if it was given one.
    pub correlation_id: Option<CorrelationId>,
    /// Whether the event is to be among the [bounces](Store::oldest_bounce).
    pub wants_bounce: bool,
    /// Why the event was not queued.
    pub error: Error,
}

impl Unsent {
    /// Lists it among the failures, under an id of no event's.
    pub(crate) fn list(&self, connection: &Connection, now: UnixTime) -> Result<()> {
        let change = "INSERT INTO outbox
            (id, recipient, correlation_id, expires, state, code, reason, wants_bounce)
            VALUES (randomblob(32), ?, ?, ?, 'refused', ?, ?, ?)";
        let about = self.correlation_id.as_ref().map_or("", CorrelationId::as_str);
        let Self { to, error, wants_bounce, .. } = self;
        let row = (
            to.as_bytes(),
            about,
            millis(now),
            error.code().as_str(),
            error.message(),
            wants_bounce,
        );
        let seq = connection.insert(change, row)?;
        connection.run("INSERT INTO failures VALUES (?, ?)", (seq, self.kind.as_str())).map(drop)
    }
}

/// An event that the sweep has yet to give up on counts from the second in which it expires.
macro_rules! failed {
    () => {
        "(SELECT state, code, reason, id, recipient, kind, correlation_id, seq
          FROM failures CROSS JOIN outbox USING (seq)
          UNION ALL
          SELECT 'expired', NULL, NULL, id, recipient, body ->> 'kind',
              (SELECT correlation_id FROM outbox WHERE outbox.seq = queue.seq), queue.seq
          FROM queue CROSS JOIN events ON events.seq = event WHERE expires < ?1 AND is_watched)"
    };
}

impl Store {
    /// The failures that nobody has dismissed, with up to `limit` of the latest.
    pub async fn failures(&self, limit: usize, now: UnixTime) -> Result<Failures, StoreError> {
        self.read(move |connection| {
            let count = concat!("SELECT count(*) FROM ", failed!());
            let count = connection.value(count, [second(now)])?.unwrap_or(0);
            let query = concat!("SELECT * FROM ", failed!(), " ORDER BY seq DESC LIMIT ?2");
            let latest = connection.all(query, (second(now), limit), |row| {
                Ok(Failure {
                    delivery: Delivery::read(row)?,
                    id: rows::id(row, 3)?,
                    to: rows::id(row, 4)?,
                    kind: rows::parsed(row, 5)?,
                    correlation_id: rows::parsed(row, 6).ok(),
                })
            })?;
            Ok(Failures { count, latest })
        })
        .await
    }

    /// Takes one failure off the list, or all, and says how many there were.
    pub async fn dismiss(&self, id: Option<EventId>, now: UnixTime) -> Result<usize, StoreError> {
        self.write_queue(Durability::Synced, move |connection| {
            let id = id.as_ref().map(EventId::as_bytes);
            let expired = "SELECT seq FROM queue
                WHERE expires < ?1 AND (?2 IS NULL OR seq = (SELECT seq FROM outbox WHERE id = ?2))";
            for seq in connection.column(expired, (second(now), id))? {
                settle(connection, seq, &Delivery::Expired)?;
            }
            let change =
                "DELETE FROM failures WHERE ?1 IS NULL OR seq = (SELECT seq FROM outbox WHERE id = ?1)";
            connection.run(change, [id])
        })
        .await
    }

    /// The oldest undelivered event whose sender wants to know, and has not yet
    /// [acknowledged](Self::acknowledge_bounce) that.
    pub async fn oldest_bounce(&self) -> Result<Option<Bounce>, StoreError> {
        let query = "SELECT state, code, reason, id, recipient, correlation_id FROM outbox
            WHERE wants_bounce AND state IN ('expired', 'refused', 'cancelled') ORDER BY seq";
        let read = |row: &Row<'_>| {
            Ok(Bounce {
                delivery: Delivery::read(row)?,
                id: rows::id(row, 3)?,
                to: rows::id(row, 4)?,
                correlation_id: rows::parsed(row, 5).ok(),
            })
        };
        self.read(move |connection| connection.first(query, [], read)).await
    }

    /// Takes an event off the list of bounces. This is not synced: if it is lost, the event is listed again.
    pub async fn acknowledge_bounce(&self, id: EventId) -> Result<(), StoreError> {
        let change = "UPDATE outbox SET wants_bounce = 0 WHERE id = ?";
        self.execute(Durability::Lazy, change, [*id.as_bytes()]).await
    }

    /// Cancels one of the events for `recipient`, or all, and gives their ids. It leaves those that
    /// have expired, and those that a mailbox has.
    pub async fn cancel(
        &self,
        (sender, recipient): (AgentId, AgentId),
        id: Option<EventId>,
        now: UnixTime,
    ) -> Result<Vec<EventId>, StoreError> {
        let query = "SELECT seq, id FROM queue CROSS JOIN outbox USING (seq)
            WHERE sender = ?1 AND queue.recipient = ?2 AND queue.expires >= ?3
                AND state = 'queued' AND (?4 IS NULL OR id = ?4)";
        let id = id.map(|id| *id.as_bytes());
        self.cancel_found(query, (*sender.as_bytes(), *recipient.as_bytes(), second(now), id)).await
    }

    /// Cancels the queued events for `recipient` that have a kind and a correlation id, and gives
    /// their ids.
    pub async fn cancel_about(
        &self,
        (sender, recipient): (AgentId, AgentId),
        kind: Kind,
        about: CorrelationId,
    ) -> Result<Vec<EventId>, StoreError> {
        let query = "SELECT seq, id FROM queue CROSS JOIN outbox USING (seq)
            WHERE sender = ? AND queue.recipient = ? AND state = 'queued' AND correlation_id = ?
                AND (SELECT body ->> 'kind' FROM events WHERE events.seq = queue.event) = ?";
        let values =
            (*sender.as_bytes(), *recipient.as_bytes(), about.to_string(), kind.to_string());
        self.cancel_found(query, values).await
    }

    /// Cancels the events whose places and ids a query gives.
    async fn cancel_found(
        &self,
        query: &'static str,
        values: impl Params + Send + 'static,
    ) -> Result<Vec<EventId>, StoreError> {
        self.write_queue(Durability::Synced, move |connection| {
            let cancel = |(seq, id)| settle(connection, seq, &Delivery::Cancelled).map(|()| id);
            connection.all(query, values, place_and_id)?.into_iter().map(cancel).collect()
        })
        .await
    }

    /// An event that was sent from here and what it says, unless it has been deleted.
    pub async fn sent(&self, id: EventId) -> Result<Option<(CompactEvent, Payload)>, StoreError> {
        self.read(move |connection| {
            let query = concat!(
                "SELECT ",
                event_columns!(),
                ", payload FROM outbox CROSS JOIN events USING (id) WHERE id = ? AND payload NOTNULL"
            );
            let read = |row: &Row<'_>| {
                let payload = Payload::parse(row.get_ref(5)?.as_str()?).map_err(rows::invalid)?;
                Ok((EventReader::default().read(connection, row)?, payload))
            };
            connection.first(query, [id.as_bytes()], read)
        })
        .await
    }
}

/// Lists the event at a place of the queue as failed. One that has left the queue is as it was.
pub(crate) fn note(connection: &Connection, seq: u64) -> Result<()> {
    let change = "INSERT OR IGNORE INTO failures SELECT queue.seq, body ->> 'kind'
                  FROM queue CROSS JOIN events ON events.seq = event WHERE queue.seq = ? AND is_watched";
    connection.run(change, [seq]).map(drop)
}

use std::time::Duration;

use kith_identity::{AgentId, UnixTime};
use kith_xprotocol::{CompactEvent, CorrelationId, Error, EventId};
use rusqlite::{Connection, OptionalExtension, Result, Row, params};

use crate::rows::{self, EventReader, EventWriter, event_columns, millis};
use crate::threads::Durability;
use crate::{Store, StoreError, recent};

/// How long past its expiry an event's fate and its idempotency key are remembered.
const MEMORY: Duration = Duration::from_secs(7 * 24 * 3600);

/// A signed event on its way into the outbox.
#[derive(Debug, Clone)]
pub struct Outgoing {
    /// The event.
    pub event: CompactEvent,
    /// Who signed it.
    pub sender: AgentId,
    /// Whom it is for.
    pub recipient: AgentId,
    /// Its correlation id.
    pub correlation_id: CorrelationId,
    /// The last second in which it may be delivered.
    pub expires: UnixTime,
    /// Makes a second attempt to send it harmless.
    pub idempotency: Option<Idempotency>,
}

/// The caller's name for an event, which is unique for its recipient.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Idempotency {
    /// The name.
    pub key: String,
    /// A hash of what the event says, to catch a name that is used for two things.
    pub fingerprint: [u8; 32],
}

/// What the outbox did with an event.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Enqueued {
    /// It is on disk.
    New,
    /// Its idempotency key was used before, for this event, which stands in for it.
    #[allow(missing_docs, reason = "the fields are the earlier event's")]
    Repeat { id: EventId, correlation_id: CorrelationId, expires: UnixTime },
    /// Its idempotency key was used before, for something else.
    Conflict,
}

/// What has become of an event that was sent.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Delivery {
    /// It is on this node's disk, and will be sent when the recipient can be reached.
    Queued,
    /// It is on the recipient's disk, and the recipient has said so.
    Delivered,
    /// Its time ran out with no receipt.
    Expired,
    /// The recipient will not take it.
    Refused(Error),
}

impl Delivery {
    /// The state's name, in the API and on disk.
    pub fn as_str(&self) -> &'static str {
        match self {
            Self::Queued => "queued",
            Self::Delivered => "delivered",
            Self::Expired => "expired",
            Self::Refused(_) => "refused",
        }
    }

    /// Reads the columns `state, code, reason`.
    fn read(row: &Row<'_>) -> Result<Self> {
        match row.get_ref(0)?.as_str()? {
            "queued" => Ok(Self::Queued),
            "delivered" => Ok(Self::Delivered),
            "expired" => Ok(Self::Expired),
            "refused" => {
                Ok(Self::Refused(Error::new(rows::parsed(row, 1)?, row.get::<_, String>(2)?)))
            }
            _ => Err(rows::invalid("an unknown delivery state")),
        }
    }
}

/// An event that waits for delivery.
#[derive(Debug, Clone)]
pub struct Queued {
    /// Its place in the order of sending.
    pub seq: u64,
    /// The event.
    pub event: CompactEvent,
}

/// An event that has just been queued, and its place.
#[derive(Debug, Clone)]
pub(crate) struct Waiting(u64, Outgoing);

impl recent::Row for Waiting {
    fn seq(&self) -> u64 {
        self.0
    }

    fn bytes(&self) -> usize {
        self.1.event.body.len()
    }
}

impl Store {
    /// Adds events to the outbox, in order, and syncs them to disk.
    pub async fn enqueue(&self, events: Vec<Outgoing>) -> Result<Vec<Enqueued>, StoreError> {
        let recent = self.enqueued.clone();
        let write = self.write(Durability::Synced, move |connection| {
            let (mut writer, mut added) = (EventWriter::default(), Vec::new());
            let add = |outgoing| enqueue(connection, &mut writer, outgoing, &mut added);
            Ok((events.into_iter().map(add).collect::<Result<_>>()?, recent.stage(added)))
        });
        let (results, staged) = write.await?;
        staged.confirm();
        Ok(results)
    }

    /// The next unexpired events from `sender` to `recipient` after place `after`, until there are
    /// `count` or their bodies hold `bytes`.
    pub async fn queued(
        &self,
        (sender, recipient): (AgentId, AgentId),
        after: u64,
        (count, mut bytes): (usize, usize),
        now: UnixTime,
    ) -> Result<Vec<Queued>, StoreError> {
        if let Some(recent) = self.enqueued.after(after) {
            let wanted = recent.into_iter().filter(|Waiting(_, it)| {
                (it.sender, it.recipient) == (sender, recipient)
                    && millis(it.expires) >= second(now)
            });
            let events = wanted.take(count).map_while(|Waiting(seq, Outgoing { event, .. })| {
                let has_room = bytes > 0;
                bytes = bytes.saturating_sub(event.body.len());
                has_room.then_some(Queued { seq, event })
            });
            return Ok(events.collect());
        }
        self.read(move |connection| {
            let mut statement = connection.prepare_cached(concat!(
                "SELECT ",
                event_columns!(),
                ", seq FROM queue WHERE sender = ? AND recipient = ? AND seq > ? AND expires >= ?
                 ORDER BY seq"
            ))?;
            let mut found =
                statement.query((sender.as_bytes(), recipient.as_bytes(), after, second(now)))?;
            let (mut reader, mut events) = (EventReader::default(), Vec::new());
            while events.len() < count
                && bytes > 0
                && let Some(row) = found.next()?
            {
                let event = reader.read(connection, row)?;
                bytes = bytes.saturating_sub(event.body.len());
                events.push(Queued { seq: row.get(5)?, event });
            }
            Ok(events)
        })
        .await
    }

    /// Each agent for which events from `sender` wait, and how many.
    pub async fn backlog(&self, sender: AgentId) -> Result<Vec<(AgentId, u64)>, StoreError> {
        self.read(move |connection| {
            connection
                .prepare_cached(
                    "SELECT recipient, count(*) FROM queue WHERE sender = ? GROUP BY 1",
                )?
                .query_map([sender.as_bytes()], |row| Ok((rows::id(row, 0)?, row.get(1)?)))?
                .collect()
        })
        .await
    }

    /// Whether at least `count` events from `sender` wait for `recipient`.
    pub async fn has_backlog(
        &self,
        (sender, recipient): (AgentId, AgentId),
        count: u32,
    ) -> Result<bool, StoreError> {
        self.read(move |connection| {
            let query = "SELECT 1 FROM queue WHERE sender = ? AND recipient = ? LIMIT 1 OFFSET ?";
            let values = (sender.as_bytes(), recipient.as_bytes(), count.saturating_sub(1));
            connection.prepare_cached(query)?.exists(values)
        })
        .await
    }

    /// Records what became of events, by their places, and drops them from the queue.
    ///
    /// This is not synced. If it is lost the events go again, and the recipient knows them.
    pub async fn settle(&self, fates: Vec<(u64, Delivery)>) -> Result<(), StoreError> {
        let recent = self.enqueued.clone();
        self.write(Durability::Lazy, move |connection| {
            recent.clear();
            fates.iter().try_for_each(|(seq, delivery)| settle(connection, *seq, delivery))
        })
        .await
    }

    /// Whom an event was for and what has become of it, or `None` if it was not sent from here.
    pub async fn delivery(
        &self,
        id: EventId,
        now: UnixTime,
    ) -> Result<Option<(AgentId, Delivery)>, StoreError> {
        self.read(move |connection| {
            connection
                .prepare_cached(
                    "SELECT state, code, reason, expires < ?, recipient FROM outbox WHERE id = ?",
                )?
                .query_row((second(now), id.as_bytes()), |row| match Delivery::read(row)? {
                    Delivery::Queued if row.get(3)? => Ok((rows::id(row, 4)?, Delivery::Expired)),
                    delivery => Ok((rows::id(row, 4)?, delivery)),
                })
                .optional()
        })
        .await
    }

    /// Gives up on expired events, and forgets what no longer needs remembering.
    pub async fn sweep(&self, now: UnixTime) -> Result<(), StoreError> {
        let recent = self.enqueued.clone();
        self.write(Durability::Lazy, move |connection| {
            recent.clear();
            let expired: Vec<u64> = connection
                .prepare_cached("SELECT seq FROM queue WHERE expires < ?")?
                .query_map([second(now)], |row| row.get(0))?
                .collect::<Result<_>>()?;
            expired.into_iter().try_for_each(|seq| settle(connection, seq, &Delivery::Expired))?;
            connection.execute("DELETE FROM calls WHERE kept_until < ?", [millis(now)])?;
            connection.execute("DELETE FROM outcomes WHERE kept_until < ?", [millis(now)])?;
            let long_ago = millis(now - MEMORY);
            connection.execute("DELETE FROM outbox WHERE expires < ?", [long_ago])?;
            connection.execute("DELETE FROM invitations WHERE expires < ?", [long_ago])?;
            connection.execute("DELETE FROM deleted WHERE expires < ?", [long_ago]).map(drop)
        })
        .await
    }
}

/// An event lives to the end of the second that it names.
fn second(now: UnixTime) -> i64 {
    millis(UnixTime::from_secs(now.as_secs()))
}

fn enqueue(
    connection: &Connection,
    writer: &mut EventWriter,
    outgoing: Outgoing,
    added: &mut Vec<Waiting>,
) -> Result<Enqueued> {
    let Outgoing { event, sender, recipient, correlation_id, expires, idempotency } = &outgoing;
    let (id, recipient, expires) = (event.id.as_bytes(), recipient.as_bytes(), millis(*expires));
    if let Some(Idempotency { key, fingerprint }) = idempotency {
        let earlier = connection
            .prepare_cached(
                "SELECT fingerprint = ?, id, correlation_id, expires FROM outbox
                 WHERE recipient = ? AND idempotency_key = ?",
            )?
            .query_row((fingerprint, recipient, key), |row| match row.get(0)? {
                true => Ok(Enqueued::Repeat {
                    id: rows::id(row, 1)?,
                    correlation_id: rows::parsed(row, 2)?,
                    expires: rows::time(row, 3)?,
                }),
                false => Ok(Enqueued::Conflict),
            });
        if let Some(earlier) = earlier.optional()? {
            return Ok(earlier);
        }
    }
    let (key, fingerprint) = idempotency.as_ref().map(|i| (&i.key, &i.fingerprint)).unzip();
    let seq = connection
        .prepare_cached(
            "INSERT INTO outbox (id, recipient, correlation_id, expires, state, idempotency_key, fingerprint)
             VALUES (?, ?, ?, ?, 'queued', ?, ?)",
        )?
        .insert((id, recipient, correlation_id.as_str(), expires, key, fingerprint))?;
    let (shared, proof) = writer.share(connection, event)?;
    connection
        .prepare_cached(concat!(
            "INSERT INTO queue (",
            event_columns!(),
            ", seq, sender, recipient, expires) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)"
        ))?
        .execute(params![
            id,
            event.signature,
            shared,
            proof,
            event.body,
            seq,
            sender.as_bytes(),
            recipient,
            expires
        ])?;
    added.push(Waiting(seq.cast_unsigned(), outgoing));
    Ok(Enqueued::New)
}

fn settle(connection: &Connection, seq: u64, delivery: &Delivery) -> Result<()> {
    let (code, reason) = match delivery {
        Delivery::Refused(error) => (Some(error.code().as_str()), Some(error.message())),
        _ => (None, None),
    };
    connection
        .prepare_cached("UPDATE outbox SET state = ?, code = ?, reason = ? WHERE seq = ?")?
        .execute((delivery.as_str(), code, reason, seq))?;
    connection.prepare_cached("DELETE FROM queue WHERE seq = ?")?.execute([seq]).map(drop)
}

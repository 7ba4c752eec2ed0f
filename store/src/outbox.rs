use kith_identity::{AgentId, UnixTime};
use kith_xprotocol::secret::Secret;
use kith_xprotocol::{CompactEvent, CorrelationId, Error, EventId, Kind, Payload};
use rusqlite::{Connection, OptionalExtension, Result, Row};

use crate::rows::{self, EventReader, EventWriter, event_columns, millis};
use crate::threads::Durability;
use crate::{Store, StoreError, failures, files, history, recent, transient};

/// What an event's signatures and rows add to the disk, beyond its text.
const OVERHEAD_BYTES: usize = 4096;

/// A signed event on its way into the outbox.
#[derive(Debug, Clone)]
pub struct Outgoing {
    /// The event.
    pub event: CompactEvent,
    /// Its own key, unless it is sealed to a lasting one. It is kept while the event is queued.
    pub key: Option<Secret>,
    /// Its kind.
    pub kind: Kind,
    /// What it says, which its sender could not otherwise read again.
    pub payload: Payload,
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
    /// Whether it is listed among the failures if it is not delivered.
    pub is_watched: bool,
    /// Whether the outbox's limit allows it. If not, it can only be a repeat.
    pub has_room: bool,
}

impl Outgoing {
    /// What it counts against the limit on the outbox.
    pub fn bytes(&self) -> u64 {
        (self.event.body.len() + self.payload.as_str().len() + OVERHEAD_BYTES) as u64
    }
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
    /// It is new, and has no room.
    NoRoom,
}

/// What has become of an event that was sent.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Delivery {
    /// It is on this node's disk, and will be sent when the recipient can be reached.
    Queued,
    /// It is on the disk of one of the recipient's mailboxes, too.
    Mailboxed,
    /// It is on the recipient's disk, and the recipient has said so.
    Delivered,
    /// Its time ran out with no receipt.
    Expired,
    /// The recipient will not take it, or its key has been revoked.
    Refused(Error),
    /// Its sender gave it up while it was queued.
    Cancelled,
}

impl Delivery {
    /// The state's name, in the API and on disk.
    pub fn as_str(&self) -> &'static str {
        match self {
            Self::Queued => "queued",
            Self::Mailboxed => "mailboxed",
            Self::Delivered => "delivered",
            Self::Expired => "expired",
            Self::Refused(_) => "refused",
            Self::Cancelled => "cancelled",
        }
    }

    /// Reads the columns `state, code, reason`.
    pub(crate) fn read(row: &Row<'_>) -> Result<Self> {
        match row.get_ref(0)?.as_str()? {
            "queued" => Ok(Self::Queued),
            "mailboxed" => Ok(Self::Mailboxed),
            "delivered" => Ok(Self::Delivered),
            "expired" => Ok(Self::Expired),
            "cancelled" => Ok(Self::Cancelled),
            "refused" => Ok(Self::Refused(Error::from_written(
                row.get_ref(1)?.as_str()?,
                row.get::<_, String>(2)?,
            ))),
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
    /// Its own key, unless it is sealed to a lasting one.
    pub key: Option<Secret>,
    /// The last second in which it may be delivered.
    pub expires: UnixTime,
}

/// An event that has just been queued, with its sender and recipient.
#[derive(Debug, Clone)]
pub(crate) struct Waiting(Queued, (AgentId, AgentId));

impl recent::Row for Waiting {
    fn seq(&self) -> u64 {
        self.0.seq
    }

    fn bytes(&self) -> usize {
        self.0.event.body.len()
    }
}

impl Store {
    /// Adds events to the outbox, in order, and syncs them to disk.
    pub async fn enqueue(
        &self,
        events: Vec<Outgoing>,
        now: UnixTime,
    ) -> Result<Vec<Enqueued>, StoreError> {
        let recent = self.enqueued.clone();
        let write = self.write(Durability::Synced, move |connection| {
            let mut writer = EventWriter::default();
            let mut added = Vec::new();
            let add = |outgoing| enqueue(connection, &mut writer, outgoing, &mut added, now);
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
            let wanted = recent.into_iter().filter(|Waiting(queued, parties)| {
                *parties == (sender, recipient) && millis(queued.expires) >= second(now)
            });
            let events = wanted.take(count).map_while(|Waiting(queued, _)| {
                let has_room = bytes > 0;
                bytes = bytes.saturating_sub(queued.event.body.len());
                has_room.then_some(queued)
            });
            return Ok(events.collect());
        }
        self.read(move |connection| {
            let mut statement = connection.prepare_cached(concat!(
                "SELECT ",
                event_columns!(),
                ", queue.seq, expires, key FROM queue CROSS JOIN events ON events.seq = event
                 WHERE sender = ? AND recipient = ? AND queue.seq > ? AND expires >= ? ORDER BY queue.seq"
            ))?;
            let mut found =
                statement.query((sender.as_bytes(), recipient.as_bytes(), after, second(now)))?;
            let mut reader = EventReader::default();
            let mut events = Vec::new();
            while events.len() < count
                && bytes > 0
                && let Some(row) = found.next()?
            {
                let event = reader.read(connection, row)?;
                bytes = bytes.saturating_sub(event.body.len());
                events.push(Queued {
                    seq: row.get(5)?,
                    event,
                    key: row.get::<_, Option<_>>(7)?.map(Secret),
                    expires: rows::time(row, 6)?,
                });
            }
            Ok(events)
        })
        .await
    }

    /// Each agent for which unexpired events from `sender` wait, and how many.
    pub async fn backlog(
        &self,
        sender: AgentId,
        now: UnixTime,
    ) -> Result<Vec<(AgentId, u64)>, StoreError> {
        let query =
            "SELECT recipient, count(*) FROM queue WHERE sender = ? AND expires >= ? GROUP BY 1";
        self.read(move |connection| tally(connection, query, (sender.as_bytes(), second(now))))
            .await
    }

    /// Every key for which something is stored: a queued event, a file that has not arrived, or
    /// what this node holds as a mailbox.
    pub async fn recipients(&self) -> Result<Vec<AgentId>, StoreError> {
        let query = "SELECT recipient FROM queue
            UNION SELECT peer FROM files WHERE is_sent AND state IN ('waiting', 'mailboxed')
            UNION SELECT recipient FROM held WHERE recipient != zeroblob(32)
            UNION SELECT recipient FROM held_blobs";
        self.read(move |connection| {
            connection.prepare(query)?.query_map([], |row| rows::id(row, 0))?.collect()
        })
        .await
    }

    /// Each agent for which events from `sender` are in the queue, and their [bytes](Outgoing::bytes).
    pub async fn queued_bytes(&self, sender: AgentId) -> Result<Vec<(AgentId, u64)>, StoreError> {
        let query = "SELECT recipient, sum(bytes) FROM queue WHERE sender = ? GROUP BY 1";
        self.read(move |connection| tally(connection, query, [sender.as_bytes()])).await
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

    /// Whether the events at these places are all still in the queue.
    pub async fn are_queued(&self, places: Vec<u64>) -> Result<bool, StoreError> {
        self.read(move |connection| {
            let mut statement = connection.prepare_cached("SELECT 1 FROM queue WHERE seq = ?")?;
            places.into_iter().try_fold(true, |all, seq| Ok(all && statement.exists([seq])?))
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

    /// For each event, whom it was for and what has become of it, or `None` if it was not sent from here.
    pub async fn deliveries(
        &self,
        ids: Vec<EventId>,
        now: UnixTime,
    ) -> Result<Vec<Option<(AgentId, Delivery)>>, StoreError> {
        self.read(move |connection| {
            let mut statement = connection.prepare_cached(
                "SELECT state, code, reason, expires < ? AND seq IN (SELECT seq FROM queue), recipient
                 FROM outbox WHERE id = ?",
            )?;
            let read = |row: &Row<'_>| match Delivery::read(row)? {
                _ if row.get(3)? => Ok((rows::id(row, 4)?, Delivery::Expired)),
                delivery => Ok((rows::id(row, 4)?, delivery)),
            };
            ids.iter()
                .map(|id| statement.query_row((second(now), id.as_bytes()), read).optional())
                .collect()
        })
        .await
    }

    /// As [`deliveries`](Self::deliveries), for one event.
    pub async fn delivery(
        &self,
        id: EventId,
        now: UnixTime,
    ) -> Result<Option<(AgentId, Delivery)>, StoreError> {
        Ok(self.deliveries(vec![id], now).await?.pop().flatten())
    }
}

fn tally(
    connection: &Connection,
    query: &str,
    values: impl rusqlite::Params,
) -> Result<Vec<(AgentId, u64)>> {
    let read = |row: &Row<'_>| Ok((rows::id(row, 0)?, row.get(1)?));
    connection.prepare_cached(query)?.query_map(values, read)?.collect()
}

/// An event lives to the end of the second that it names.
pub(crate) fn second(now: UnixTime) -> i64 {
    millis(UnixTime::from_secs(now.as_secs()))
}

fn enqueue(
    connection: &Connection,
    writer: &mut EventWriter,
    outgoing: Outgoing,
    added: &mut Vec<Waiting>,
    now: UnixTime,
) -> Result<Enqueued> {
    let Outgoing { event, sender, correlation_id, idempotency, .. } = &outgoing;
    let id = event.id.as_bytes();
    let recipient = outgoing.recipient.as_bytes();
    let expires = millis(outgoing.expires);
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
    if !outgoing.has_room {
        return Ok(Enqueued::NoRoom);
    }
    let (key, fingerprint) = idempotency.as_ref().map(|i| (&i.key, &i.fingerprint)).unzip();
    let seq = connection
        .prepare_cached(
            "INSERT INTO outbox (id, recipient, correlation_id, expires, state, idempotency_key, fingerprint)
             VALUES (?, ?, ?, ?, 'queued', ?, ?)",
        )?
        .insert((id, recipient, correlation_id.as_str(), expires, key, fingerprint))?;
    let stored = writer.insert(connection, event, Some(&outgoing.payload), now)?;
    files::note_sent(connection, stored, &outgoing, now)?;
    let kind = outgoing.kind.as_str();
    let key = outgoing.key.as_ref().map(|key| &key.0);
    let row = (
        seq,
        stored,
        sender.as_bytes(),
        recipient,
        expires,
        kind,
        outgoing.bytes(),
        key,
        outgoing.is_watched,
    );
    // An event to oneself is in the inbox too.
    let change = concat!(
        "INSERT INTO queue VALUES (?, ?, ?, ?, ?, ?3 != ?4 AND ?6 IN ",
        transient::kinds!(),
        ", ?, ?, NULL, ?)"
    );
    rows::run(connection, change, row)?;
    let Outgoing { event, key, sender, recipient, expires, .. } = outgoing;
    let queued = Queued { seq: seq.cast_unsigned(), event, key, expires };
    added.push(Waiting(queued, (sender, recipient)));
    Ok(Enqueued::New)
}

pub(crate) fn settle(connection: &Connection, seq: u64, delivery: &Delivery) -> Result<()> {
    let (code, reason) = match delivery {
        Delivery::Refused(error) => {
            (Some(error.unknown_code().unwrap_or(error.code().as_str())), Some(error.message()))
        }
        _ => (None, None),
    };
    connection
        .prepare_cached("UPDATE outbox SET state = ?, code = ?, reason = ? WHERE seq = ?")?
        .execute((delivery.as_str(), code, reason, seq))?;
    match delivery {
        Delivery::Expired | Delivery::Refused(_) => failures::note(connection, seq)?,
        // A receipt can come after this node has given the event up.
        _ => _ = rows::run(connection, "DELETE FROM failures WHERE seq = ?", [seq])?,
    }
    if let Delivery::Refused(_) | Delivery::Cancelled = delivery {
        let change =
            "UPDATE files SET state = 'gone' WHERE event = (SELECT event FROM queue WHERE seq = ?)";
        rows::run(connection, change, [seq])?;
    }
    let spent = "SELECT event FROM queue WHERE seq = ? AND transient";
    let spent = rows::value(connection, spent, [seq])?;
    rows::run(connection, "DELETE FROM queue WHERE seq = ?", [seq])?;
    spent.into_iter().try_for_each(|event| history::discard(connection, event).map(drop))
}

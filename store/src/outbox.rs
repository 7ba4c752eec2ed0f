//! The events that this node has sent, and the queue of those that are still to be delivered.

use kith_identity::{AgentId, UnixTime};
use kith_xprotocol::secret::Secret;
use kith_xprotocol::{CompactEvent, CorrelationId, Error, EventId, Kind, Payload};
use rusqlite::{Connection, Result, Row};

use crate::rows::{self, EventReader, EventWriter, Statements, event_columns, millis};
use crate::threads::Durability;
use crate::{Changes, Store, StoreError, Unsent, failures, files, history, recent, transient};

/// What an event's signatures and rows add to the disk, beyond its text.
const OVERHEAD_BYTES: usize = 4096;

/// What enters the database together, or not at all.
#[derive(Debug, Default)]
pub struct Batch {
    /// Changes to records.
    pub changes: Changes,
    /// Events to queue, in order.
    pub events: Vec<Outgoing>,
    /// Events that cannot be queued, to list among the failures.
    pub unsent: Vec<Unsent>,
    /// If set, an event that has no room is listed too, with this error for its recipient.
    pub overflow: Option<fn(AgentId) -> Error>,
}

/// A signed event on its way into the outbox.
#[derive(Debug, Clone)]
pub struct Outgoing {
    /// The event.
    pub event: CompactEvent,
    /// What the outbox keeps beside it.
    pub metadata: Metadata,
    /// Whether the outbox's limit allows it. If not, it can only be a repeat.
    pub has_room: bool,
}

impl Outgoing {
    /// What it counts against the limit on the outbox.
    pub fn bytes(&self) -> u64 {
        (self.event.body.len() + self.metadata.payload.as_str().len() + OVERHEAD_BYTES) as u64
    }
}

/// What the outbox keeps beside an event.
#[derive(Debug, Clone)]
pub struct Metadata {
    /// The event's own key, unless it is sealed to a lasting one. It is kept while the event is queued.
    pub key: Option<Secret>,
    /// The event's kind.
    pub kind: Kind,
    /// What the event says, which its sender could not otherwise read again.
    pub payload: Payload,
    /// Who signed the event.
    pub sender: AgentId,
    /// Whom the event is for.
    pub recipient: AgentId,
    /// The event's correlation id.
    pub correlation_id: CorrelationId,
    /// The last second in which the event may be delivered.
    pub expires: UnixTime,
    /// Makes a second attempt to send the event harmless.
    pub idempotency: Option<Idempotency>,
    /// Whether the event is listed among the failures if it is not delivered.
    pub is_watched: bool,
    /// Whether the event is among the [bounces](Store::oldest_bounce) if it is not delivered.
    pub wants_bounce: bool,
    /// Whether the event was encrypted before its recipient's keys were known.
    pub is_provisional: bool,
}

/// The caller's name for an event, which is unique for its recipient.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Idempotency {
    /// The key that the caller chose.
    pub key: String,
    /// A hash of what the event says, to catch a name that is used for two things.
    pub fingerprint: [u8; 32],
}

/// What the outbox did with an event.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Enqueued {
    /// The event is on disk.
    New,
    /// Its idempotency key was used before, for this event, which stands in for it.
    #[allow(missing_docs, reason = "the fields are the earlier event's")]
    Repeat { id: EventId, correlation_id: CorrelationId, expires: UnixTime },
    /// Its idempotency key was used before, for something else.
    Conflict,
    /// The event is new, and has no room.
    NoRoom,
}

/// What has become of an event that was sent.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Delivery {
    /// The event is on this node's disk, and will be sent when the recipient can be reached.
    Queued,
    /// The event is also on the disk of one of the recipient's mailboxes.
    Mailboxed,
    /// The event is on the recipient's disk, and the recipient has said so.
    Delivered,
    /// The event's time ran out with no receipt.
    Expired,
    /// The recipient will not take the event, or the recipient's key has been revoked.
    Refused(Error),
    /// The sender gave the event up while it was queued.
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
pub(crate) struct JustQueued(Queued, (AgentId, AgentId));

impl recent::Row for JustQueued {
    fn seq(&self) -> u64 {
        self.0.seq
    }

    fn bytes(&self) -> usize {
        self.0.event.body.len()
    }
}

impl Store {
    /// Writes batches, in order, with one sync. Says what became of each batch's events.
    pub async fn enqueue(
        &self,
        batches: Vec<Batch>,
        now: UnixTime,
    ) -> Result<Vec<Vec<Enqueued>>, StoreError> {
        let recent = self.enqueued.clone();
        let write = self.write(Durability::Synced, move |connection| {
            let mut writer =
                QueueWriter { connection, events: EventWriter::default(), added: Vec::new(), now };
            let results = batches.into_iter().map(|it| writer.write(it)).collect::<Result<_>>()?;
            Ok((results, recent.stage(writer.added)))
        });
        let (results, staged) = write.await?;
        staged.confirm();
        Ok(results)
    }

    /// The place and id of each queued event that was encrypted before `recipient`'s keys were known.
    pub async fn provisional(&self, recipient: AgentId) -> Result<Vec<(u64, EventId)>, StoreError> {
        let query = "SELECT seq, id FROM queue CROSS JOIN outbox USING (seq)
                     WHERE queue.recipient = ? AND is_provisional";
        self.read(move |c| c.all(query, [recipient.as_bytes()], place_and_id)).await
    }

    /// Makes a [provisional](Self::provisional) event final: as it is, or by putting one that is
    /// sealed to a long-term key in its place.
    pub async fn finalize(
        &self,
        seq: u64,
        sealed: Option<(CompactEvent, Payload)>,
        now: UnixTime,
    ) -> Result<(), StoreError> {
        let durability = if sealed.is_some() { Durability::Synced } else { Durability::Lazy };
        self.write_queue(durability, move |connection| {
            let change = "UPDATE queue SET is_provisional = 0 WHERE seq = ? RETURNING event";
            let old = connection.value(change, [seq])?;
            let Some((old, (event, payload))) = old.zip(sealed) else { return Ok(()) };
            let new = EventWriter::default().insert(connection, &event, Some(&payload), now)?;
            let change = "UPDATE queue SET event = ?, key = NULL WHERE seq = ?";
            connection.run(change, (new, seq))?;
            let change = "UPDATE outbox SET id = ? WHERE seq = ?";
            connection.run(change, (event.id.as_bytes(), seq))?;
            history::discard(connection, old).map(drop)
        })
        .await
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
            let wanted = recent.into_iter().filter(|JustQueued(queued, parties)| {
                *parties == (sender, recipient) && millis(queued.expires) >= second(now)
            });
            let events = wanted.take(count).map_while(|JustQueued(queued, _)| {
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
        self.read(move |c| c.all(query, (sender.as_bytes(), second(now)), tally)).await
    }

    /// Every key for which something is stored: a queued event, a file that has not arrived, what
    /// this node holds as a mailbox, or an event that an earlier version had yet to queue.
    pub async fn recipients(&self) -> Result<Vec<AgentId>, StoreError> {
        let query = "SELECT recipient FROM queue
            UNION SELECT peer FROM files WHERE is_sent AND state IN ('waiting', 'mailboxed')
            UNION SELECT recipient FROM held WHERE recipient != zeroblob(32)
            UNION SELECT recipient FROM held_blobs
            UNION SELECT unhex(value ->> '$.letter.to') FROM records WHERE space = 'xp.letters'";
        self.read(move |connection| connection.all(query, [], |row| rows::id(row, 0))).await
    }

    /// Each agent for which events from `sender` are in the queue, and their [bytes](Outgoing::bytes).
    pub async fn queued_bytes(&self, sender: AgentId) -> Result<Vec<(AgentId, u64)>, StoreError> {
        let query = "SELECT recipient, sum(bytes) FROM queue WHERE sender = ? GROUP BY 1";
        self.read(move |connection| connection.all(query, [sender.as_bytes()], tally)).await
    }

    /// Whether at least `count` events from `sender` wait for `recipient`.
    pub async fn has_backlog(
        &self,
        (sender, recipient): (AgentId, AgentId),
        count: u32,
    ) -> Result<bool, StoreError> {
        let query = "SELECT 1 FROM queue WHERE sender = ? AND recipient = ? LIMIT 1 OFFSET ?";
        let values = (*sender.as_bytes(), *recipient.as_bytes(), count.saturating_sub(1));
        self.read(move |connection| connection.exists(query, values)).await
    }

    /// Whether the events at these places are all still in the queue.
    pub async fn are_queued(&self, places: Vec<u64>) -> Result<bool, StoreError> {
        let query = "SELECT 1 FROM json_each(?) WHERE value NOT IN (SELECT seq FROM queue)";
        self.read(move |connection| Ok(!connection.exists(query, [rows::to_json(&places)])?)).await
    }

    /// Records what became of events, by their places, and drops them from the queue.
    ///
    /// This is not synced. If it is lost the events go again, and the recipient knows them.
    pub async fn settle(&self, outcomes: Vec<(u64, Delivery)>) -> Result<(), StoreError> {
        self.write_queue(Durability::Lazy, move |connection| {
            outcomes.iter().try_for_each(|(seq, delivery)| settle(connection, *seq, delivery))
        })
        .await
    }

    /// Makes a change that takes events out of the queue, or alters them.
    pub(crate) async fn write_queue<T: Send + 'static>(
        &self,
        durability: Durability,
        change: impl FnOnce(&Connection) -> Result<T> + Send + 'static,
    ) -> Result<T, StoreError> {
        let recent = self.enqueued.clone();
        self.write(durability, move |connection| {
            recent.clear();
            change(connection)
        })
        .await
    }

    /// For each event, whom it was for and what has become of it, or `None` if it was not sent from here.
    pub async fn deliveries(
        &self,
        ids: Vec<EventId>,
        now: UnixTime,
    ) -> Result<Vec<Option<(AgentId, Delivery)>>, StoreError> {
        let query = "SELECT state, code, reason, expires < ? AND seq IN (SELECT seq FROM queue),
                     recipient FROM outbox WHERE id = ?";
        let read = |row: &Row<'_>| match Delivery::read(row)? {
            _ if row.get(3)? => Ok((rows::id(row, 4)?, Delivery::Expired)),
            delivery => Ok((rows::id(row, 4)?, delivery)),
        };
        self.read(move |c| {
            ids.iter().map(|id| c.first(query, (second(now), id.as_bytes()), read)).collect()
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

fn tally(row: &Row<'_>) -> Result<(AgentId, u64)> {
    Ok((rows::id(row, 0)?, row.get(1)?))
}

pub(crate) fn place_and_id(row: &Row<'_>) -> Result<(u64, EventId)> {
    Ok((row.get(0)?, rows::id(row, 1)?))
}

/// An event lives to the end of the second that it names.
pub(crate) fn second(now: UnixTime) -> i64 {
    millis(UnixTime::from_secs(now.as_secs()))
}

/// Writes batches within one transaction.
struct QueueWriter<'a> {
    connection: &'a Connection,
    events: EventWriter,
    added: Vec<JustQueued>,
    now: UnixTime,
}

impl QueueWriter<'_> {
    fn write(&mut self, batch: Batch) -> Result<Vec<Enqueued>> {
        let Batch { changes, events, mut unsent, overflow } = batch;
        changes.write(self.connection)?;
        let mut results = Vec::with_capacity(events.len());
        for outgoing in events {
            results.push(match self.find_earlier(&outgoing.metadata)? {
                Some(earlier) => earlier,
                None if outgoing.has_room => self.add(outgoing)?,
                None => {
                    let Metadata { recipient: to, kind, correlation_id, wants_bounce, .. } =
                        outgoing.metadata;
                    let correlation_id = Some(correlation_id);
                    let error = overflow.map(|error| error(to));
                    unsent.extend(error.map(|error| Unsent {
                        to,
                        kind,
                        correlation_id,
                        wants_bounce,
                        error,
                    }));
                    Enqueued::NoRoom
                }
            });
        }
        unsent.iter().try_for_each(|it| it.list(self.connection, self.now))?;
        Ok(results)
    }

    /// The event that had the same idempotency key, if any. It takes over a wish for a bounce.
    fn find_earlier(&self, metadata: &Metadata) -> Result<Option<Enqueued>> {
        let Some(Idempotency { key, fingerprint }) = &metadata.idempotency else { return Ok(None) };
        let query = "SELECT fingerprint = ?, id, correlation_id, expires FROM outbox
                     WHERE recipient = ? AND idempotency_key = ?";
        let values = (fingerprint, metadata.recipient.as_bytes(), key);
        let earlier = self.connection.first(query, values, |row| match row.get(0)? {
            true => Ok(Enqueued::Repeat {
                id: rows::id(row, 1)?,
                correlation_id: rows::parsed(row, 2)?,
                expires: rows::time(row, 3)?,
            }),
            false => Ok(Enqueued::Conflict),
        })?;
        if let Some(Enqueued::Repeat { id, .. }) =
            earlier.as_ref().filter(|_| metadata.wants_bounce)
        {
            let change = "UPDATE outbox SET wants_bounce = 1 WHERE id = ?";
            self.connection.run(change, [id.as_bytes()])?;
        }
        Ok(earlier)
    }

    fn add(&mut self, outgoing: Outgoing) -> Result<Enqueued> {
        let bytes = outgoing.bytes();
        let Outgoing { event, metadata, .. } = outgoing;
        let Metadata { sender, recipient, expires, .. } = metadata;
        let change = "INSERT INTO outbox
            (id, recipient, correlation_id, expires, state, idempotency_key, fingerprint, wants_bounce)
            VALUES (?, ?, ?, ?, 'queued', ?, ?, ?)";
        let row = (
            event.id.as_bytes(),
            recipient.as_bytes(),
            metadata.correlation_id.as_str(),
            millis(expires),
            metadata.idempotency.as_ref().map(|it| &it.key),
            metadata.idempotency.as_ref().map(|it| &it.fingerprint),
            metadata.wants_bounce,
        );
        let seq = self.connection.insert(change, row)?;
        let stored =
            self.events.insert(self.connection, &event, Some(&metadata.payload), self.now)?;
        files::note_sent(self.connection, stored, &metadata, self.now)?;
        // An event to oneself is in the inbox too.
        let change = concat!(
            "INSERT INTO queue VALUES (?, ?, ?, ?, ?, ?3 != ?4 AND ?6 IN ",
            transient::kinds!(),
            ", ?, ?, NULL, ?, ?)"
        );
        let row = (
            seq,
            stored,
            sender.as_bytes(),
            recipient.as_bytes(),
            millis(expires),
            metadata.kind.as_str(),
            bytes,
            metadata.key.as_ref().map(|key| &key.0),
            metadata.is_watched,
            metadata.is_provisional,
        );
        self.connection.run(change, row)?;
        let queued = Queued { seq: seq.cast_unsigned(), event, key: metadata.key, expires };
        self.added.push(JustQueued(queued, (sender, recipient)));
        Ok(Enqueued::New)
    }
}

pub(crate) fn settle(connection: &Connection, seq: u64, delivery: &Delivery) -> Result<()> {
    let (code, reason) = match delivery {
        Delivery::Refused(error) => {
            (Some(error.unknown_code().unwrap_or(error.code().as_str())), Some(error.message()))
        }
        _ => (None, None),
    };
    let change = "UPDATE outbox SET state = ?, code = ?, reason = ? WHERE seq = ?";
    connection.run(change, (delivery.as_str(), code, reason, seq))?;
    match delivery {
        Delivery::Expired | Delivery::Refused(_) => failures::note(connection, seq)?,
        // A receipt can come after this node has given the event up.
        _ => _ = connection.run("DELETE FROM failures WHERE seq = ?", [seq])?,
    }
    if let Delivery::Refused(_) | Delivery::Cancelled = delivery {
        let change =
            "UPDATE files SET state = 'gone' WHERE event = (SELECT event FROM queue WHERE seq = ?)";
        connection.run(change, [seq])?;
    }
    let spent = "SELECT event FROM queue WHERE seq = ? AND transient";
    let spent = connection.value(spent, [seq])?;
    connection.run("DELETE FROM queue WHERE seq = ?", [seq])?;
    spent.into_iter().try_for_each(|event| history::discard(connection, event).map(drop))
}

//! The events that this node has received, and the quotas on them.

use kith_identity::{AgentId, MachineId, UnixTime};
use kith_xprotocol::{CompactEvent, CorrelationId, EventId, Kind, Payload, VerifiedEvent};
use rusqlite::{Connection, Result, Rows, params};

use crate::recent::Row;
use crate::rows::{self, EventReader, EventWriter, Statements, event_columns, millis};
use crate::threads::Durability;
use crate::{Store, StoreError, database, files, history};

/// A page ends once it holds this much, so that a reader's memory does not depend on its `limit`.
pub(crate) const PAGE_BYTES: usize = 4 << 20;
/// What an event's keys and signatures can add to the disk, beyond its own text.
pub(crate) const OVERHEAD_BYTES: usize = 6 * 1024;
const MAX_REFUSED: u32 = 16_384;
/// Up to this many unread events can be looked through in a few milliseconds.
const FEW_UNREAD: u32 = 10_000;

/// Whom events came from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Origin {
    /// The agent that signed them.
    pub sender: AgentId,
    /// The machine that vouched for them.
    pub machine: MachineId,
}

/// A verified and opened event on its way into the inbox.
#[derive(Debug)]
pub struct Arrival {
    /// The signed original.
    pub event: VerifiedEvent,
    /// What the event says.
    pub payload: Payload,
    /// Whether a service is to answer it.
    pub is_request: bool,
}

/// How much the inbox will hold.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct InboxQuota {
    /// The size of the database past which nothing more is taken.
    pub database_bytes: u64,
    /// Events from one stranger.
    pub stranger_events: u64,
    /// Bytes from one stranger.
    pub stranger_bytes: u64,
    /// Bytes from all strangers together.
    pub all_strangers_bytes: u64,
    /// Bytes of files from contacts, past which one is fetched only on request.
    pub file_bytes: u64,
}

/// What the inbox did with an event.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Stored {
    /// The event is on disk.
    New,
    /// The event was on disk already, or was once.
    Duplicate,
    /// Its sender is a stranger, and it alone is more than a stranger's share.
    TooLarge,
    /// Its sender is a stranger that has had its share.
    StrangerQuota,
    /// Its sender is a stranger, and strangers have had their share between them.
    AllStrangersQuota,
    /// The database is as large as it may be.
    Full,
}

/// An event in the inbox.
#[derive(Debug, Clone)]
pub struct StoredEvent {
    /// Its place in the order of arrival. A place is never used twice.
    pub seq: u64,
    /// Whom the event came from.
    pub origin: Origin,
    /// The event's kind.
    pub kind: Kind,
    /// The event's correlation id.
    pub correlation_id: CorrelationId,
    /// When the event was stored.
    pub received_at: UnixTime,
    /// What the event says.
    pub payload: Payload,
    /// The signed original.
    pub event: CompactEvent,
}

impl Row for StoredEvent {
    fn seq(&self) -> u64 {
        self.seq
    }

    fn bytes(&self) -> usize {
        self.event.body.len() + self.payload.as_str().len()
    }
}

/// Which of the inbox's events to read. The default is all of them.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct InboxFilter {
    /// Only those with this correlation id.
    pub exchange: Option<CorrelationId>,
    /// Only those from this agent.
    pub sender: Option<AgentId>,
    /// Only those that no reader has been given.
    pub is_unread: bool,
}

impl InboxFilter {
    /// A query on the index that passes over the most. It takes a place, and then the three fields.
    fn query(&self, connection: &Connection, after: i64) -> Result<&'static str> {
        let has_index = self.exchange.is_some() || self.sender.is_some();
        let many_unread = "SELECT 1 FROM unread WHERE seq > ? LIMIT 1 OFFSET ?";
        if self.is_unread && !(has_index && connection.exists(many_unread, (after, FEW_UNREAD))?) {
            return Ok(UNREAD);
        }
        Ok(match (&self.exchange, self.sender) {
            (Some(_), _) => OF_EXCHANGE,
            (None, Some(_)) => OF_SENDER,
            (None, None) => ALL,
        })
    }
}

/// Some of the inbox.
#[derive(Debug, Clone)]
pub struct Page<T> {
    /// The events that were wanted, oldest first, each with its label.
    pub events: Vec<(StoredEvent, T)>,
    /// The last place that was looked at, after which the next page starts.
    pub next: u64,
}

/// Reads the rows of `tables`, in the order of their column `place`, that come after place `?1`.
macro_rules! select {
    ($tables:literal, $place:literal, $condition:expr) => {
        concat!(
            "SELECT ",
            event_columns!(),
            ", inbox.seq, sender, machine, kind, correlation_id, received_at, payload, checksum FROM ",
            $tables,
            " CROSS JOIN events ON events.seq = event WHERE ",
            $place,
            " > ?1 AND ",
            $condition,
            " ORDER BY ",
            $place
        )
    };
}

/// SQL for a condition, and for all that an [`InboxFilter`] asks besides.
macro_rules! filtered {
    ($condition:literal) => {
        concat!(
            $condition,
            " AND (?2 IS NULL OR correlation_id = ?2) AND (?3 IS NULL OR sender = ?3)
              AND (NOT ?4 OR inbox.seq IN unread)"
        )
    };
}

const ALL: &str = select!("inbox", "inbox.seq", filtered!("TRUE"));
const OF_EXCHANGE: &str = select!("inbox", "inbox.seq", filtered!("correlation_id = ?2"));
const OF_SENDER: &str = select!("inbox", "inbox.seq", filtered!("sender = ?3"));
const UNREAD: &str =
    select!("unread CROSS JOIN inbox USING (seq)", "unread.seq", filtered!("TRUE"));
const ERRORS: &str = select!("inbox", "inbox.seq", "kind = 'xp.error'");

impl Store {
    /// Adds events to the inbox, in order, and syncs them to disk.
    ///
    /// It stops after the first that does not fit, so that none overtakes it.
    pub async fn receive(
        &self,
        origin: Origin,
        from_stranger: bool,
        arrivals: Vec<Arrival>,
        quota: InboxQuota,
        now: UnixTime,
    ) -> Result<Vec<Stored>, StoreError> {
        let recent = self.arrived.clone();
        let write = self.write(Durability::Synced, move |connection| {
            let mut writer = InboxWriter::begin(connection, origin, from_stranger, quota, now)?;
            let mut results = Vec::new();
            for arrival in arrivals {
                if let Stored::StrangerQuota | Stored::AllStrangersQuota | Stored::Full =
                    results.push_mut(writer.take(arrival)?)
                {
                    break;
                }
            }
            Ok((results, recent.stage(writer.taken)))
        });
        let (results, staged) = write.await?;
        staged.confirm();
        Ok(results)
    }

    /// Up to `limit` of the events after place `after` that pass `filter`, and to which `label`
    /// gives one.
    pub async fn inbox<T: Send + 'static>(
        &self,
        after: u64,
        filter: InboxFilter,
        limit: usize,
        label: impl Fn(Origin, &Kind) -> Option<T> + Send + 'static,
    ) -> Result<Page<T>, StoreError> {
        if filter == InboxFilter::default()
            && let Some(recent) = self.arrived.after(after)
        {
            let mut next = after;
            let looked_at = recent.into_iter().inspect(|stored| next = stored.seq);
            let labelled =
                looked_at.filter_map(|s| label(s.origin, &s.kind).map(|label| (s, label)));
            return Ok(Page { events: labelled.take(limit).collect(), next });
        }
        self.read(move |connection| {
            let mut statement =
                connection.prepare_cached(filter.query(connection, place(after))?)?;
            let exchange = filter.exchange.as_ref().map(CorrelationId::as_str);
            let sender = filter.sender.as_ref().map(AgentId::as_bytes);
            let found = statement.query((place(after), exchange, sender, filter.is_unread))?;
            read_page(connection, found, after, limit, label)
        })
        .await
    }

    /// As [`inbox`](Self::inbox), but it reads only the events of kind `xp.error`.
    pub async fn inbox_errors<T: Send + 'static>(
        &self,
        after: u64,
        limit: usize,
        label: impl Fn(Origin, &Kind) -> Option<T> + Send + 'static,
    ) -> Result<Page<T>, StoreError> {
        self.read(move |connection| {
            let mut statement = connection.prepare_cached(ERRORS)?;
            let found = statement.query([place(after)])?;
            read_page(connection, found, after, limit, label)
        })
        .await
    }

    /// Which of these events have been stored, now or before they were deleted.
    pub async fn have_arrived(&self, ids: Vec<EventId>) -> Result<Vec<bool>, StoreError> {
        self.read(move |connection| ids.into_iter().map(|id| has_arrived(connection, id)).collect())
            .await
    }

    /// Whether an event has been stored, or has lately been [refused](Self::note_refused).
    pub async fn has_passed(&self, id: EventId) -> Result<bool, StoreError> {
        self.read(move |connection| {
            let refused = "SELECT 1 FROM refused WHERE id = ?";
            Ok(has_arrived(connection, id)? || connection.exists(refused, [id.as_bytes()])?)
        })
        .await
    }

    /// Notes that an event will never be stored, so that the next need not wait for it.
    pub async fn note_refused(&self, id: EventId) -> Result<(), StoreError> {
        self.write(Durability::Lazy, move |connection| {
            connection.run("INSERT OR REPLACE INTO refused (id) VALUES (?)", [id.as_bytes()])?;
            let trim = "DELETE FROM refused WHERE place <= last_insert_rowid() - ?";
            connection.run(trim, [MAX_REFUSED]).map(drop)
        })
        .await
    }

    /// Stops counting against the quota for strangers the events of senders that are `judged`.
    pub async fn release_quota(
        &self,
        judged: impl Fn(AgentId) -> bool + Send + 'static,
    ) -> Result<(), StoreError> {
        self.write(Durability::Lazy, move |connection| {
            let query = "SELECT DISTINCT sender FROM inbox WHERE stranger_bytes IS NOT NULL";
            let strangers = connection.all(query, [], |row| rows::id::<AgentId>(row, 0))?;
            let change = "UPDATE inbox SET stranger_bytes = NULL WHERE sender = ? AND stranger_bytes IS NOT NULL";
            let mut released = strangers.into_iter().filter(|sender| judged(*sender));
            released.try_for_each(|sender| connection.execute(change, [sender.as_bytes()]).map(drop))
        })
        .await
    }

    /// The place of the last event that arrived, or 0.
    pub async fn inbox_end(&self) -> Result<u64, StoreError> {
        self.read(end).await
    }

    /// Deletes the events up to and including place `through`, from one sender or from all, and
    /// says how many there were. They still cannot be replayed.
    pub async fn delete_inbox(
        &self,
        through: u64,
        sender: Option<AgentId>,
    ) -> Result<usize, StoreError> {
        let query = "SELECT event FROM inbox WHERE seq <= ?1 AND (?2 IS NULL OR sender = ?2)";
        let values = (place(through), sender.map(|it| *it.as_bytes()));
        let events = self.read(move |connection| connection.column(query, values));
        // An event that the outbox or the store still needs leaves the inbox all the same.
        let delete =
            |connection: &Connection, event| history::discard(connection, event).map(|_| true);
        self.delete_events(events.await?, delete).await
    }

    /// Deletes the event at place `seq`. If that is lost, a request waits again.
    pub async fn consume(&self, seq: u64) -> Result<(), StoreError> {
        let recent = self.arrived.clone();
        self.write_with_reserve(Durability::Lazy, move |connection| {
            recent.clear();
            let event = connection.value("SELECT event FROM inbox WHERE seq = ?", [place(seq)])?;
            event.into_iter().try_for_each(|event| history::discard(connection, event).map(drop))
        })
        .await
    }
}

/// The place of the last event that arrived, or 0.
pub(crate) fn end(connection: &Connection) -> Result<u64> {
    let query = "SELECT coalesce(max(seq), 0) FROM sqlite_sequence WHERE name = 'inbox'";
    Ok(connection.value(query, [])?.unwrap_or(0))
}

fn read_page<T>(
    connection: &Connection,
    mut found: Rows<'_>,
    after: u64,
    limit: usize,
    label: impl Fn(Origin, &Kind) -> Option<T>,
) -> Result<Page<T>> {
    let mut reader = EventReader::default();
    let mut bytes = 0;
    let mut page = Page { events: Vec::new(), next: after };
    while page.events.len() < limit
        && bytes < PAGE_BYTES
        && let Some(row) = found.next()?
    {
        page.next = row.get(5)?;
        let origin = Origin { sender: rows::id(row, 6)?, machine: rows::id(row, 7)? };
        let kind = rows::parsed(row, 8)?;
        let correlation_id = rows::parsed(row, 9)?;
        let Some(label) = label(origin, &kind) else { continue };
        let stored = StoredEvent {
            seq: page.next,
            origin,
            kind,
            correlation_id,
            received_at: rows::time(row, 10)?,
            payload: Payload::parse(row.get_ref(11)?.as_str()?).map_err(rows::invalid)?,
            event: reader.read(connection, row)?,
        };
        if row.get::<_, i64>(12)? != checksum(origin, &stored.kind, &stored.event, &stored.payload)
        {
            return Err(rows::invalid(format!("event {} does not match its checksum", stored.seq)));
        }
        bytes += stored.bytes();
        page.events.push((stored, label));
    }
    Ok(page)
}

/// What an event takes up on disk, at most.
pub(crate) fn size(event: &CompactEvent, payload: &Payload) -> u64 {
    (event.body.len() + payload.as_str().len() + OVERHEAD_BYTES) as u64
}

fn place(seq: u64) -> i64 {
    seq.try_into().unwrap_or(i64::MAX)
}

pub(crate) fn has_arrived(connection: &Connection, id: EventId) -> Result<bool> {
    let query = "SELECT 1 FROM events JOIN inbox ON event = events.seq WHERE id = ?1
                 UNION ALL SELECT 1 FROM deleted WHERE id = ?1";
    connection.exists(query, [id.as_bytes()])
}

fn checksum(origin: Origin, kind: &Kind, event: &CompactEvent, payload: &Payload) -> i64 {
    let mut hasher = blake3::Hasher::new();
    let text = [kind.as_str(), payload.as_str()].map(str::as_bytes);
    for part in
        [origin.sender.as_ref(), origin.machine.as_ref(), event.id.as_ref(), text[0], &[0], text[1]]
    {
        hasher.update(part);
    }
    i64::from_be_bytes(*hasher.finalize().as_bytes().first_chunk().expect("a hash is longer"))
}

/// One sender's events going into the inbox, and the room that is left for them.
pub(crate) struct InboxWriter<'a> {
    connection: &'a Connection,
    writer: EventWriter,
    pub(crate) origin: Origin,
    quota: InboxQuota,
    now: UnixTime,
    database_bytes: u64,
    /// What is in use, if the sender is a stranger.
    stranger: Option<Usage>,
    pub(crate) taken: Vec<StoredEvent>,
}

struct Usage {
    own_events: u64,
    own_bytes: u64,
    all_bytes: u64,
}

impl<'a> InboxWriter<'a> {
    pub(crate) fn begin(
        connection: &'a Connection,
        origin: Origin,
        from_stranger: bool,
        quota: InboxQuota,
        now: UnixTime,
    ) -> Result<Self> {
        let database_bytes = database::size(connection)?;
        let query = "SELECT count(*) FILTER (WHERE sender = ?1),
            coalesce(sum(stranger_bytes) FILTER (WHERE sender = ?1), 0), coalesce(sum(stranger_bytes), 0)
            FROM inbox INDEXED BY inbox_strangers WHERE stranger_bytes IS NOT NULL";
        let read = |row: &rusqlite::Row<'_>| {
            Ok(Usage { own_events: row.get(0)?, own_bytes: row.get(1)?, all_bytes: row.get(2)? })
        };
        let sender = origin.sender.as_bytes();
        let stranger = if from_stranger { connection.first(query, [sender], read)? } else { None };
        Ok(Self {
            connection,
            writer: EventWriter::default(),
            origin,
            quota,
            now,
            database_bytes,
            stranger,
            taken: Vec::new(),
        })
    }

    pub(crate) fn take(
        &mut self,
        Arrival { event, payload, is_request }: Arrival,
    ) -> Result<Stored> {
        let Self { connection, origin, now, .. } = *self;
        let (header, event) = event.into_parts();
        if has_arrived(connection, event.id)? {
            return Ok(Stored::Duplicate);
        }
        let size = size(&event, &payload);
        if let Err(obstacle) = self.make_room(size) {
            return Ok(obstacle);
        }
        let stored = self.keep(&event, &payload)?;
        let room = if self.stranger.is_some() { 0 } else { self.quota.file_bytes };
        files::note_received(connection, stored, origin.sender, (&header, &payload), room, now)?;
        let change = "INSERT INTO inbox
            (event, sender, machine, kind, correlation_id, received_at, expires, stranger_bytes, checksum)
                 VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)";
        let row = params![
            stored,
            origin.sender.as_bytes(),
            origin.machine.as_bytes(),
            header.kind.as_str(),
            header.correlation_id.as_str(),
            millis(now),
            millis(header.expires),
            self.stranger.as_ref().map(|_| size),
            checksum(origin, &header.kind, &event, &payload),
        ];
        let seq = connection.insert(change, row)?;
        connection.run("INSERT INTO unread VALUES (?)", [seq])?;
        if is_request {
            connection.run("INSERT INTO requests VALUES (?)", [seq])?;
        }
        self.taken.push(StoredEvent {
            seq: seq.cast_unsigned(),
            origin,
            kind: header.kind,
            correlation_id: header.correlation_id,
            received_at: now,
            payload,
            event,
        });
        Ok(Stored::New)
    }

    /// Stores an event that is not for the inbox. Its file is only offered.
    pub(crate) fn keep_apart(&mut self, Arrival { event, payload, .. }: Arrival) -> Result<()> {
        let (header, event) = event.into_parts();
        let stored = self.keep(&event, &payload)?;
        let sender = self.origin.sender;
        files::note_received(self.connection, stored, sender, (&header, &payload), 0, self.now)
    }

    /// Whether the database can take this many more bytes.
    pub(crate) fn has_room(&self, bytes: u64) -> bool {
        self.database_bytes + bytes <= self.quota.database_bytes
    }

    /// The event may be there already: in the mailbox, or sent by this agent to itself.
    fn keep(&mut self, event: &CompactEvent, payload: &Payload) -> Result<i64> {
        let connection = self.connection;
        let Some(seq) = rows::seq_of(connection, event.id)? else {
            return self.writer.insert(connection, event, Some(payload), self.now);
        };
        connection.run("UPDATE events SET payload = ? WHERE seq = ?", (payload.as_str(), seq))?;

        let change = concat!(
            "UPDATE history SET machine = ?, hidden = 2 * (kind IN ",
            crate::transient::kinds!(),
            ") WHERE seq = ?"
        );
        connection.run(change, (self.origin.machine.as_bytes(), seq))?;
        history::index_words_late(connection, seq)?;
        Ok(seq)
    }

    fn make_room(&mut self, size: u64) -> Result<(), Stored> {
        let within =
            |used: u64, limit, otherwise| if used <= limit { Ok(()) } else { Err(otherwise) };
        let quota = self.quota;
        within(self.database_bytes + size, quota.database_bytes, Stored::Full)?;
        if let Some(Usage { own_events, own_bytes, all_bytes }) = &mut self.stranger {
            within(size, quota.stranger_bytes.min(quota.all_strangers_bytes), Stored::TooLarge)?;
            within(*own_events + 1, quota.stranger_events, Stored::StrangerQuota)?;
            within(*own_bytes + size, quota.stranger_bytes, Stored::StrangerQuota)?;
            within(*all_bytes + size, quota.all_strangers_bytes, Stored::AllStrangersQuota)?;
            *own_events += 1;
            *own_bytes += size;
            *all_bytes += size;
        }
        self.database_bytes += size;
        Ok(())
    }
}

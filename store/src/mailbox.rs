//! Events and blobs that are held for others, within quotas.

use kith_identity::{AgentId, UnixTime};
use kith_xprotocol::blob::BlobHash;
use kith_xprotocol::relay::{self, Fetch, Fetched};
use kith_xprotocol::{CompactEvent, Error, ErrorCode, EventId, Header, Kind};
use rusqlite::{Connection, Row, params};

use crate::error::{Answer, Fault};
use crate::inbox::{OVERHEAD_BYTES, has_arrived};
use crate::outbox::second;
use crate::rows::{self, EventReader, EventWriter, Statements, event_columns, millis};
use crate::threads::Durability;
use crate::{Store, StoreError, database};

const DEFAULT_PAGE: usize = 100;
const LARGEST_PAGE: usize = 1000;
const PAGE_BYTES: usize = 1 << 20;
/// What even an empty blob takes of a disk.
const BLOB_OVERHEAD: u64 = 8 * 1024;
/// The revocations that are kept. Keys that have events here get as many again, and known keys more.
const MAX_REVOKED: i64 = 100_000;
/// Stands for the recipient of an event that has none.
pub(crate) const NOBODY: [u8; 32] = [0; 32];

/// How much may be held once something more has been taken, and for how long.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Allowance {
    /// The bytes that may be held from the sender.
    pub sender_bytes: u64,
    /// The bytes that may wait for the recipient.
    pub recipient_bytes: u64,
    /// The bytes that may be held for everyone.
    pub total_bytes: u64,
    /// The size that the whole database may have.
    pub database_bytes: u64,
    /// When what is taken is deleted.
    pub until: UnixTime,
}

/// A verified event that is to be held.
#[derive(Debug)]
#[allow(missing_docs, reason = "the types say it")]
pub struct Deposit {
    pub header: Header,
    pub event: CompactEvent,
    pub allowance: Allowance,
}

/// What a mailbox holds.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// The bytes that are held in all.
    pub bytes: u64,
    /// The bytes that are still to be collected.
    pub waiting_bytes: u64,
}

impl Store {
    /// Holds events, in order, and syncs them to disk. Gives when each was first stored.
    pub async fn hold(
        &self,
        deposits: Vec<Deposit>,
        now: UnixTime,
    ) -> Result<Vec<Result<UnixTime, Error>>, StoreError> {
        self.write(Durability::Synced, move |connection| {
            let mut writer = EventWriter::default();
            deposits.iter().map(|it| Fault::split(take(connection, &mut writer, it, now))).collect()
        })
        .await
    }

    /// A page of the events that are held for `recipient`, in the order of their arrival.
    pub async fn fetch(&self, recipient: AgentId, fetch: Fetch, now: UnixTime) -> Answer<Fetched> {
        self.read(move |connection| Fault::split(page(connection, recipient, &fetch, now))).await
    }

    /// Notes that `recipient` has these events. Envelopes go, and so does all if it `is_own`.
    ///
    /// This is not synced. If it is lost they are collected again, and the recipient knows them.
    pub async fn note_collected(
        &self,
        recipient: AgentId,
        ids: Vec<EventId>,
        is_own: bool,
    ) -> Result<(), StoreError> {
        self.write_with_reserve(Durability::Lazy, move |connection| {
            for id in ids {
                let held = (rows::seq_of(connection, id)?, recipient.as_bytes());
                let change = "DELETE FROM held WHERE event = ? AND recipient = ? AND waiting AND (? OR kind = ?)";
                connection.run(change, (held.0, held.1, is_own, relay::ENVELOPE))?;
                connection.run("UPDATE held SET waiting = 0 WHERE event = ? AND recipient = ?", held)?;
            }
            Ok(())
        })
        .await
    }

    /// Refuses all later events from a key, and syncs that to disk.
    pub async fn revoke(&self, key: AgentId, is_known: bool) -> Answer<()> {
        self.write(Durability::Synced, move |connection| {
            let count = connection.value("SELECT coalesce(max(place), 0) FROM revoked", [])?;
            let is_relevant = usage(connection, key.as_ref())? != Usage::default();
            if count >= Some(MAX_REVOKED * if is_known { 10 } else if is_relevant { 2 } else { 1 }) {
                let words =
                    "this relay has no room for more revocations; ask its operator to block the key";
                return Ok(Err(Error::new(ErrorCode::QuotaExceeded, words)));
            }
            connection.run("INSERT OR IGNORE INTO revoked (key) VALUES (?)", [key.as_bytes()])?;
            Ok(Ok(()))
        })
        .await
    }

    /// Refuses a key that has been [revoked](Self::revoke).
    pub async fn check_revoked(&self, key: AgentId) -> Answer<()> {
        self.read(move |connection| Fault::split(check_revoked(connection, key))).await
    }

    /// Sets room aside for a blob, or keeps one that has it for longer, and syncs that to disk.
    pub async fn hold_blob(
        &self,
        (hash, bytes): (BlobHash, u64),
        (sender, recipient): (AgentId, AgentId),
        allowance: Allowance,
        now: UnixTime,
    ) -> Answer<()> {
        let bytes = bytes.saturating_add(BLOB_OVERHEAD);
        let hold = move |connection: &Connection| {
            let key = recipient.as_bytes();
            let until = millis(allowance.until);
            let query = "SELECT bytes FROM held_blobs WHERE hash = ? AND recipient = ?";
            match connection.value::<u64>(query, (hash.0, key))? {
                None => check_room(connection, sender, Some(recipient), bytes, &allowance)?,
                Some(held) if held == bytes => {}
                Some(_) => return Err(Fault::out_of_range("that blob has another size")),
            }
            let change = "INSERT INTO held_blobs VALUES (?1, ?2, ?3, ?4, ?5, ?6)
                          ON CONFLICT DO UPDATE SET since = ?5, until = max(until, ?6)";
            connection.run(change, (hash.0, key, sender.as_bytes(), bytes, millis(now), until))?;
            Ok(())
        };
        self.write(Durability::Synced, move |connection| Fault::split(hold(connection))).await
    }

    /// The largest `limit` of the blobs that have been held for `recipient` since `before`.
    pub async fn held_blobs(
        &self,
        recipient: AgentId,
        before: UnixTime,
        limit: usize,
    ) -> Result<Vec<BlobHash>, StoreError> {
        let query = "SELECT hash FROM held_blobs WHERE recipient = ? AND since <= ? ORDER BY bytes DESC LIMIT ?";
        let hashes =
            self.read(move |c| c.column(query, (recipient.as_bytes(), millis(before), limit)));
        Ok(hashes.await?.into_iter().map(BlobHash).collect())
    }

    /// Stops holding a blob for `recipient`.
    pub async fn release_blob(&self, hash: BlobHash, recipient: AgentId) -> Result<(), StoreError> {
        let change = "DELETE FROM held_blobs WHERE hash = ? AND recipient = ?";
        self.write_with_reserve(Durability::Lazy, move |c| {
            c.run(change, (hash.0, recipient.as_bytes())).map(drop)
        })
        .await
    }

    /// What is held for everyone.
    pub async fn usage(&self) -> Result<Usage, StoreError> {
        self.read(|connection| usage(connection, &[])).await
    }
}

fn take(
    connection: &Connection,
    writer: &mut EventWriter,
    deposit: &Deposit,
    now: UnixTime,
) -> Result<UnixTime, Fault> {
    let Deposit { header, event, allowance } = deposit;
    let query = "SELECT stored_at FROM events JOIN held ON event = seq WHERE id = ?";
    if let Some(stored_at) = connection.value(query, [event.id.as_bytes()])? {
        return Ok(UnixTime::from_millis(stored_at));
    }
    if has_arrived(connection, event.id)? {
        return Ok(now);
    }
    check_revoked(connection, header.sender.id())?;
    let recipient = header.recipient.map(|address| address.id());
    check_room(connection, header.sender.id(), recipient, size(event), allowance)?;
    insert(connection, writer, deposit, recipient.is_some(), now)?;
    Ok(now)
}

/// Adds a row to `held`, and gives the event's number.
pub(crate) fn insert(
    connection: &Connection,
    writer: &mut EventWriter,
    Deposit { header, event, allowance }: &Deposit,
    is_waiting: bool,
    now: UnixTime,
) -> rusqlite::Result<i64> {
    let seq = match rows::seq_of(connection, event.id)? {
        Some(seq) => seq,
        None => writer.insert(connection, event, None, now)?,
    };
    let until = match header.kind.as_str() {
        relay::ENVELOPE => allowance.until.min(header.expires + std::time::Duration::from_secs(1)),
        _ => allowance.until,
    };
    let sender = header.sender.id();
    let row = params![
        seq,
        sender.as_bytes(),
        header.recipient.map_or(NOBODY, |address| *address.id().as_bytes()),
        header.kind.as_str(),
        millis(header.timestamp),
        millis(header.expires),
        size(event),
        is_waiting,
        millis(until),
    ];
    let change = "INSERT INTO held VALUES (NULL, ?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?9) ON CONFLICT DO NOTHING";
    connection.run(change, row)?;
    Ok(seq)
}

pub(crate) fn size(event: &CompactEvent) -> u64 {
    (event.body.len() + if event.pq.is_some() { OVERHEAD_BYTES } else { 1024 }) as u64
}

pub(crate) fn check_room(
    connection: &Connection,
    sender: AgentId,
    recipient: Option<AgentId>,
    bytes: u64,
    allowance: &Allowance,
) -> Result<(), Fault> {
    let within =
        |used: u64, limit, quota: &str, words: &str| match used.saturating_add(bytes) <= limit {
            true => Ok(()),
            false => Err(Error::new(ErrorCode::QuotaExceeded, words).with("quota", quota)),
        };
    let words =
        "this sender has used up its room here; wait until its events are collected or expire";
    let sent = usage(connection, sender.as_ref())?.bytes;
    within(sent, allowance.sender_bytes, "sender_bytes", words)?;
    if let Some(recipient) = recipient {
        let words = "the recipient's mailbox is full until it collects its mail";
        let waiting = usage(connection, recipient.as_ref())?.waiting_bytes;
        within(waiting, allowance.recipient_bytes, "recipient_bytes", words)?;
    }
    let words = "the mailbox is full; try later, or ask its operator for room";
    within(usage(connection, &[])?.bytes, allowance.total_bytes, "total_bytes", words)?;
    Ok(within(database::size(connection)?, allowance.database_bytes, "database_bytes", words)?)
}

fn usage(connection: &Connection, key: &[u8]) -> rusqlite::Result<Usage> {
    let read = |row: &Row<'_>| Ok(Usage { bytes: row.get(0)?, waiting_bytes: row.get(1)? });
    let query = "SELECT sent, waiting FROM usage WHERE key = ?";
    Ok(connection.first(query, [key], read)?.unwrap_or_default())
}

fn check_revoked(connection: &Connection, key: AgentId) -> Result<(), Fault> {
    match connection.exists("SELECT 1 FROM revoked WHERE key = ?", [key.as_bytes()])? {
        true => Err(Fault::new(ErrorCode::KeyRevoked, "this key was revoked; a new key is needed")),
        false => Ok(()),
    }
}

macro_rules! select {
    ($index:literal, $condition:literal) => {
        concat!(
            "SELECT ", event_columns!(), ", place FROM held INDEXED BY ", $index,
            " CROSS JOIN events ON seq = event WHERE recipient = ?1 AND place > ?2 AND timestamp >= ?3
             AND kind = coalesce(?4, kind) AND sender = coalesce(?5, sender) AND until > ?6 AND ", $condition,
            " AND NOT EXISTS (SELECT 1 FROM history WHERE history.seq = event AND hidden = 1) ORDER BY place"
        )
    };
}

fn page(
    connection: &Connection,
    recipient: AgentId,
    fetch: &Fetch,
    now: UnixTime,
) -> Result<Fetched, Fault> {
    let limit = crate::history::page_size(fetch.limit, DEFAULT_PAGE, LARGEST_PAGE)
        .map_err(|e| e.at("limit"))?;
    let after = crate::history::place(fetch.cursor.as_deref())?;
    let mut statement = connection.prepare_cached(match fetch.pending {
        true => select!("held_waiting", "waiting AND expires >= ?6"),
        false => select!("held_by_recipient", "TRUE"),
    })?;
    let mut found = statement.query((
        recipient.as_bytes(),
        after,
        millis(UnixTime::from_secs(fetch.since.unwrap_or(0))),
        fetch.kind.as_ref().map(Kind::as_str),
        fetch.sender.map(|sender| *sender.id().as_bytes()),
        second(now),
    ))?;
    let mut reader = EventReader::default();
    let mut page = Fetched::default();
    let mut bytes = 0;
    while page.events.len() + page.omitted.len() < limit
        && let Some(row) = found.next()?
    {
        let event = reader.read(connection, row)?;
        let json = event.to_json().map_err(rows::invalid)?;
        if fetch.max_event_bytes.is_some_and(|most| json.get().len() > most) {
            page.omitted.push(event.id);
        } else {
            bytes += json.get().len();
            if bytes > PAGE_BYTES && !page.events.is_empty() {
                break;
            }
            page.events.push(json);
        }
        page.next_cursor = Some(row.get::<_, i64>(5)?.to_string());
    }
    Ok(page)
}

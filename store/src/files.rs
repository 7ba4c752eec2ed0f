//! The files that this node's agent has sent or been sent, and which blobs are still needed.

use std::collections::HashSet;

use kith_identity::{AgentId, MachineId, UnixTime};
use kith_teams::{Room, TeamId};
use kith_xprotocol::blob::{Attachment, BlobHash, FileDeclined, FileMessage, FileReceipt};
use kith_xprotocol::{EventId, Header, Payload};
use rusqlite::{Connection, Result, Row};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::rows::{self, Statements, millis};
use crate::sweep::DAY;
use crate::threads::Durability;
use crate::{Correspondent, Metadata, Store, StoreError};

/// A file is tried for this many days, or for as long as its event lives.
const LIFETIME_DAYS: u32 = 30;
const MAX_RETURN_PATHS: u32 = 4096;

/// How far a file has come.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum FileState {
    /// It was announced to this node, which fetches it only if asked to.
    Offered,
    /// It is on its way, or will be when a node that has it can be reached.
    Waiting,
    /// It is on the disk of one of the recipient's mailboxes.
    Mailboxed,
    /// It is on the recipient's disk, and its hash has been checked.
    Received,
    /// It was deleted here, or given up.
    Gone,
}

impl FileState {
    /// The state's name, in the API and on disk.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Offered => "offered",
            Self::Waiting => "waiting",
            Self::Mailboxed => "mailboxed",
            Self::Received => "received",
            Self::Gone => "gone",
        }
    }
}

/// A file that an event announced.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct StoredFile {
    /// The id of the event that announced the file.
    pub id: EventId,
    /// Whether this node's agent sent it.
    pub is_sent: bool,
    /// The other party.
    pub peer: AgentId,
    /// The machine that its event came from, if that is in the inbox or a team's log.
    pub machine: Option<MachineId>,
    /// The file's name, size and key.
    pub attachment: Attachment,
    /// How far the file has come.
    pub state: FileState,
    /// The team in whose log it is, if it is in any.
    pub team: Option<TeamId>,
    /// The room that it was sent to, if its event is a message in a team's log.
    pub room: Option<Room>,
    /// Why it is gone, if it was given up or its event was refused.
    pub failure: Option<String>,
}

/// A file that is on its way.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct MovingFile {
    /// Its place among all files, by which [`Store::file_at`] finds it. Older files have lower ones.
    pub place: u64,
    /// Whether this node's agent sent it.
    pub is_sent: bool,
    /// The other party.
    pub peer: AgentId,
    /// The hash of the encrypted blob that holds the file.
    pub hash: BlobHash,
}

macro_rules! select {
    ($rest:literal) => {
        concat!(
            "SELECT id, is_sent, peer, payload, json_quote(state), coalesce(failure,
                 (SELECT reason FROM outbox WHERE outbox.id = events.id AND files.state = 'gone')),
                 (SELECT machine FROM inbox WHERE inbox.event = files.event
                  UNION ALL SELECT machine FROM team_entries WHERE team_entries.event = files.event),
                 (SELECT team FROM team_entries WHERE team_entries.event = files.event),
                 (SELECT payload ->> 'room' FROM team_entries
                  WHERE team_entries.event = files.event AND team_entries.kind = 'xp.message.room')
             FROM files JOIN events ON seq = event
             WHERE payload IS NOT NULL AND ",
            $rest
        )
    };
}

impl Store {
    /// The file that an event announced.
    pub async fn file(&self, id: EventId) -> Result<Option<StoredFile>, StoreError> {
        self.read(move |c| c.first(select!("id = ?"), [id.as_bytes()], read)).await
    }

    /// Up to `limit` files from before the one that event `before` announced, newest first.
    pub async fn files(
        &self,
        before: Option<EventId>,
        limit: usize,
    ) -> Result<Vec<StoredFile>, StoreError> {
        let query = select!(
            "(?1 IS NULL OR event < (SELECT seq FROM events WHERE id = ?1)) ORDER BY event DESC LIMIT ?2"
        );
        let values = (before.map(|id| *id.as_bytes()), limit);
        self.read(move |connection| connection.all(query, values, read)).await
    }

    /// Every file that is on its way.
    pub async fn moving_files(&self) -> Result<Vec<MovingFile>, StoreError> {
        let query =
            "SELECT event, is_sent, peer, hash FROM files WHERE state IN ('waiting', 'mailboxed')";
        let read = |row: &Row<'_>| {
            Ok(MovingFile {
                place: row.get(0)?,
                is_sent: row.get(1)?,
                peer: rows::id(row, 2)?,
                hash: BlobHash(row.get(3)?),
            })
        };
        self.read(move |connection| connection.all(query, [], read)).await
    }

    /// The file at a [place](MovingFile::place).
    pub async fn file_at(&self, place: u64) -> Result<Option<StoredFile>, StoreError> {
        self.read(move |connection| connection.first(select!("event = ?"), [place], read)).await
    }

    /// Moves a file that is in one of the states `from` to another, syncs that to disk, and says
    /// whether it was.
    pub async fn move_file(
        &self,
        id: EventId,
        from: &'static [FileState],
        to: FileState,
        now: UnixTime,
    ) -> Result<bool, StoreError> {
        self.write_with_reserve(Durability::Synced, move |connection| {
            let change = "UPDATE files SET state = ?1, failure = NULL, until = iif(?1 = 'waiting', ?2, until)
                          WHERE event = ?3 AND state IN (SELECT value FROM json_each(?4))";
            let until = millis(now + DAY * LIFETIME_DAYS);
            let row = (to.as_str(), until, rows::seq_of(connection, id)?, rows::to_json(&from));
            Ok(connection.run(change, row)? > 0)
        })
        .await
    }

    /// Gives up every file that is on its way to or from `peer`, and syncs that to disk.
    pub async fn give_up_files(&self, peer: AgentId, failure: String) -> Result<(), StoreError> {
        let change = "UPDATE files SET state = 'gone', failure = ?
                      WHERE state IN ('waiting', 'mailboxed') AND peer = ?";
        self.execute(Durability::Synced, change, (failure, *peer.as_bytes())).await
    }

    /// The files that were given up, and have not been [moved](Self::move_file) since.
    pub async fn failed_files(&self) -> Result<Vec<StoredFile>, StoreError> {
        self.read(|connection| connection.all(select!("failure IS NOT NULL"), [], read)).await
    }

    /// Notes that `recipient` has these blobs, and syncs that to disk.
    pub async fn note_files_received(
        &self,
        recipient: AgentId,
        hashes: Vec<BlobHash>,
    ) -> Result<(), StoreError> {
        self.write(Durability::Synced, move |c| {
            hashes.into_iter().try_for_each(|hash| arrived(c, hash, recipient))
        })
        .await
    }

    /// Notes where the sender of a file's event collects receipts.
    pub async fn set_return_path(
        &self,
        id: EventId,
        path: Correspondent,
    ) -> Result<(), StoreError> {
        self.write(Durability::Lazy, move |connection| {
            let change = "INSERT OR REPLACE INTO return_paths (id, value) VALUES (?, ?)";
            connection.run(change, (id.as_bytes(), rows::to_json(&path)))?;
            let trim = "DELETE FROM return_paths WHERE place <= last_insert_rowid() - ?";
            connection.run(trim, [MAX_RETURN_PATHS]).map(drop)
        })
        .await
    }

    /// What [`set_return_path`](Self::set_return_path) noted.
    pub async fn return_path(&self, id: EventId) -> Result<Option<Correspondent>, StoreError> {
        let query = "SELECT value FROM return_paths WHERE id = ?";
        self.read(move |c| c.json(query, [id.as_bytes()])).await
    }

    /// Whether a blob was sent to `agent`, or is held for it.
    pub async fn is_blob_for(&self, hash: BlobHash, agent: AgentId) -> Result<bool, StoreError> {
        let query = "SELECT 1 FROM held_blobs WHERE hash = ?1 AND recipient = ?2 UNION ALL
            SELECT 1 FROM files WHERE hash = ?1 AND peer = ?2 AND is_sent AND state != 'gone'";
        self.read(move |c| c.exists(query, (hash.0, agent.as_bytes()))).await
    }

    /// The sender and the blob of each file that this node's agent may yet fetch, and whose sender
    /// waits for that. Nobody waits for a team's file to be fetched.
    pub async fn awaited_files(&self) -> Result<HashSet<(AgentId, BlobHash)>, StoreError> {
        let query =
            "SELECT peer, hash FROM files WHERE state IN ('offered', 'waiting') AND NOT is_sent
            AND NOT EXISTS (SELECT 1 FROM team_entries WHERE team_entries.event = files.event)";
        let read = |row: &Row<'_>| Ok((rows::id(row, 0)?, BlobHash(row.get(1)?)));
        self.read(move |c| c.all(query, [], read).map(HashSet::from_iter)).await
    }

    /// Whether this node's agent has been sent a blob, and may yet fetch it.
    pub async fn is_blob_awaited(&self, hash: BlobHash) -> Result<bool, StoreError> {
        let query = "SELECT 1 FROM files WHERE hash = ? AND state IN ('offered', 'waiting') AND NOT is_sent";
        self.read(move |connection| connection.exists(query, [hash.0])).await
    }

    /// Whether anything still needs a blob.
    pub async fn is_blob_needed(&self, hash: BlobHash) -> Result<bool, StoreError> {
        let query = "SELECT 1 FROM held_blobs WHERE hash = ?1 UNION ALL SELECT 1 FROM files
            WHERE hash = ?1 AND (state IN ('waiting', 'mailboxed') OR state = 'received' AND NOT is_sent)";
        self.read(move |connection| connection.exists(query, [hash.0])).await
    }
}

fn read(row: &Row<'_>) -> Result<StoredFile> {
    Ok(StoredFile {
        id: rows::id(row, 0)?,
        is_sent: row.get(1)?,
        peer: rows::id(row, 2)?,
        machine: row.get::<_, Option<[u8; 32]>>(6)?.map(MachineId::from),
        attachment: rows::json::<FileMessage>(row, 3)?.attachment,
        state: rows::json(row, 4)?,
        team: row.get::<_, Option<[u8; 32]>>(7)?.map(TeamId::from),
        room: row.get::<_, Option<String>>(8)?.and_then(|room| room.parse().ok()),
        failure: row.get(5)?,
    })
}

const INSERT: &str = "INSERT OR REPLACE INTO files VALUES (?, ?, ?, ?, ?, ?, ?, NULL)";

/// Takes note of a file in an event that is being queued.
pub(crate) fn note_sent(
    connection: &Connection,
    event: i64,
    sent: &Metadata,
    now: UnixTime,
) -> Result<()> {
    let Some(file) = FileMessage::attachment_of(&sent.kind, &sent.payload) else { return Ok(()) };
    let peer = sent.recipient.as_bytes();
    let until = sent.expires.max(now + DAY * LIFETIME_DAYS);
    let row = (event, true, peer, file.hash.0, file.blob_size(), "waiting", millis(until));
    connection.run(INSERT, row).map(drop)
}

/// Takes note of a file, or of the answer to one, in an event that is being received. The file is to be
/// fetched if all that have been then take up no more than `room`.
pub(crate) fn note_received(
    connection: &Connection,
    event: i64,
    sender: AgentId,
    (header, payload): (&Header, &Payload),
    room: u64,
    now: UnixTime,
) -> Result<()> {
    if header.kind.as_str() == FileReceipt::KIND
        && let Ok(FileReceipt { hash, .. }) = payload.decode()
    {
        arrived(connection, hash, sender)?;
    }
    if header.kind.as_str() == FileDeclined::KIND
        && let Ok(FileDeclined { hash, .. }) = payload.decode()
    {
        declined(connection, hash, sender)?;
    }
    let Some(file) = FileMessage::attachment_of(&header.kind, payload) else { return Ok(()) };
    let query =
        "SELECT total(bytes) FROM files WHERE state IN ('waiting', 'received') AND NOT is_sent";
    let used = connection.value(query, [])?.map_or(0, |bytes: f64| bytes as u64);
    let state = if used.saturating_add(file.blob_size()) <= room { "waiting" } else { "offered" };
    let until = millis(now + DAY * LIFETIME_DAYS);
    let row = (event, false, sender.as_bytes(), file.hash.0, file.blob_size(), state, until);
    connection.run(INSERT, row).map(drop)
}

/// Takes note that the file of an entry that this node has written, if it has one, is here. The
/// node keeps it for the team's other members.
pub(crate) fn note_own(connection: &Connection, event: i64) -> Result<()> {
    connection.run("UPDATE files SET state = 'received' WHERE event = ?", [event]).map(drop)
}

fn arrived(connection: &Connection, hash: BlobHash, recipient: AgentId) -> Result<()> {
    let change = "UPDATE files SET state = 'received', failure = NULL
                  WHERE hash = ? AND peer = ? AND is_sent";
    connection.run(change, (hash.0, recipient.as_bytes())).map(drop)
}

fn declined(connection: &Connection, hash: BlobHash, recipient: AgentId) -> Result<()> {
    let change = "UPDATE files SET state = 'gone', failure = 'its recipient declined it'
                  WHERE hash = ? AND peer = ? AND is_sent AND state IN ('waiting', 'mailboxed')";
    connection.run(change, (hash.0, recipient.as_bytes())).map(drop)
}

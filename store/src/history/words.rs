//! Fills `words` from the messages in `history`.
//!
//! It keeps a place of its own, so that no query of headers and no deletion waits for it.

use kith_teams::RoomMessage;
use kith_xprotocol::blob::FileMessage;
use kith_xprotocol::{DirectMessage, Payload};
use rusqlite::{Connection, Result, Row};

use super::fold::fold;
use super::index;
use crate::rows::Statements;
use crate::threads::Durability;
use crate::{Store, StoreError, transient};

/// How much is indexed before other writes get a turn.
const STEP_EVENTS: i64 = 512;
const STEP_BYTES: usize = 256 << 10;
/// Only the start of a longer text is indexed, which bounds the work of deleting it.
const MAX_TEXT_BYTES: usize = 64 << 10;

/// The kinds that have words. A controlled message is not among them.
const KINDS: [&str; 3] = [DirectMessage::KIND, FileMessage::KIND, RoomMessage::KIND];
const MESSAGES: &str = "SELECT seq, kind, payload FROM history NOT INDEXED CROSS JOIN events USING (seq)
    WHERE seq BETWEEN ? AND ? AND kind IN (?, ?, ?) AND hidden != ? AND payload NOT NULL ORDER BY seq";

impl Store {
    /// Indexes the words of every message that is stored by now.
    pub(crate) async fn index_words(&self) -> Result<(), StoreError> {
        self.catch_up().await?;
        let positions = self.read(|c| Ok((indexed(c)?, index::indexed(c)?)));
        let (mut done, end) = positions.await?;
        while done < end {
            done = self.write(Durability::Lazy, step).await?;
        }
        Ok(())
    }
}

/// Indexes an event that was passed over, if it was, because it was only held for another then.
pub(crate) fn index_late(connection: &Connection, seq: i64) -> Result<()> {
    if seq <= indexed(connection)? {
        add(connection, seq, seq)?;
    }
    Ok(())
}

/// The number up to which events' words have been indexed.
fn indexed(connection: &Connection) -> Result<i64> {
    let query = "SELECT value FROM settings WHERE name = 'words_indexed'";
    Ok(connection.value(query, [])?.unwrap_or(0))
}

/// Gives the number up to which it has got.
fn step(connection: &Connection) -> Result<i64> {
    let done = indexed(connection)?;
    let last = index::indexed(connection)?.min(done + STEP_EVENTS);
    let done = add(connection, done + 1, last)?;
    connection.run("INSERT OR REPLACE INTO settings VALUES ('words_indexed', ?)", [done])?;
    Ok(done)
}

/// Indexes the events from `first` to `last`, or a step's worth, and gives the last that it came to.
fn add(connection: &Connection, first: i64, last: i64) -> Result<i64> {
    let [direct, file, room] = KINDS;
    let mut statement = connection.prepare_cached(MESSAGES)?;
    let mut found = statement.query((first, last, direct, file, room, transient::HIDDEN))?;
    let mut bytes = 0;
    while let Some(row) = found.next()? {
        let seq = row.get(0)?;
        if let Some(text) = text(row) {
            let words = fold(&text[..text.floor_char_boundary(MAX_TEXT_BYTES)]);
            // Folding can make one character into eighteen.
            let words = &words[..words.floor_char_boundary(MAX_TEXT_BYTES)];
            let change = "INSERT OR REPLACE INTO words (rowid, text) VALUES (?, ?)";
            connection.run(change, (seq, words))?;
        }
        bytes += row.get_ref(2)?.as_bytes()?.len();
        if bytes >= STEP_BYTES {
            return Ok(seq);
        }
    }
    Ok(last)
}

/// What a person reads in a message, and never its file's key. One that is damaged has no text.
fn text(row: &Row<'_>) -> Option<String> {
    let column = |index| row.get_ref(index).ok()?.as_str().ok();
    let payload = Payload::parse(column(2)?).ok()?;
    let (file, text) = match column(1)? {
        DirectMessage::KIND => return String::from_utf8(DirectMessage::decode(&payload)).ok(),
        FileMessage::KIND => payload.decode().map(|it: FileMessage| (Some(it.attachment), it.text)),
        _ => payload.decode().map(|it: RoomMessage| (it.attachment, it.text)),
    }
    .ok()?;
    let name = file.map(|file| file.name).unwrap_or_default();
    Some(format!("{name} {}", text.unwrap_or_default()))
}

//! The entries of a team's log. Each is an event, and a message is in the inbox and the history too.

use std::sync::Arc;

use kith_identity::UnixTime;
use kith_teams::{Content, FeedId, Head, Name, Position, Roster, Slot, Stamp, TeamId};
use kith_xprotocol::blob::BlobHash;
use kith_xprotocol::secret::Secret;
use kith_xprotocol::{CompactEvent, Payload, VerifiedEvent};
use rusqlite::{Connection, Result, Row, params};

use super::{Source, apply, stamp};
use crate::inbox::{self, InboxWriter};
use crate::rows::{self, EventReader, Statements, event_columns};
use crate::threads::Durability;
use crate::{Arrival, InboxQuota, Origin, Store, StoreError, files, history};

const MAX_ROOMS: usize = 256;

/// An entry that has been verified, opened and judged.
#[derive(Debug)]
pub struct LogEntry {
    /// Its author, and the machine that it came from if the author brought it.
    pub origin: Origin,
    /// The signed original.
    pub event: VerifiedEvent,
    /// What opens it.
    pub key: Secret,
    /// Where it stands in the log.
    pub position: Position,
    /// What it says.
    pub content: Content,
    /// That, as its author wrote it.
    pub payload: Payload,
}

impl LogEntry {
    /// Its feed, and the head that it makes of it.
    pub fn head(&self) -> (FeedId, Head) {
        let Position { term, writer, slot } = self.position;
        let is_talk = self.content.is_talk();
        (
            FeedId::new(term, writer, is_talk),
            Head { term, is_talk, seq: slot.seq, stamp: slot.stamp },
        )
    }
}

/// An entry as it travels.
#[derive(Debug)]
pub struct SealedEntry {
    /// The signed event.
    pub event: CompactEvent,
    /// What opens it.
    pub key: Secret,
}

/// What a member lacks of a feed.
#[derive(Debug, Clone, Copy)]
pub struct Wanted {
    /// The feed.
    pub feed: FeedId,
    /// The number up to which the member holds it.
    pub held: u64,
    /// The earliest entries that the member may see.
    pub horizon: Stamp,
    /// Whether to pass over entries that are not here. If not, it is given none after those.
    pub may_skip: bool,
}

impl Store {
    /// Adds entries to a team's log, in order, and syncs them to disk. If there is no room for them
    /// all, it adds none, and says so.
    ///
    /// Messages go to the inbox too, unless they are by `own`, which is this node's agent.
    pub async fn append_entries(
        &self,
        roster: Arc<Roster>,
        entries: Vec<LogEntry>,
        own: Origin,
        quota: InboxQuota,
        now: UnixTime,
    ) -> Result<bool, StoreError> {
        let recent = self.arrived.clone();
        let write = self.write(Durability::Synced, move |connection| {
            let mut writer = InboxWriter::begin(connection, own, false, quota, now)?;
            let size = entries.iter().map(|it| inbox::size(it.event.compact(), &it.payload)).sum();
            let has_room = writer.has_room(size);
            for entry in entries.into_iter().filter(|_| has_room) {
                append(connection, &mut writer, &roster, own, entry)?;
            }
            Ok((has_room, recent.stage(writer.taken)))
        });
        let (has_room, staged) = write.await?;
        staged.confirm();
        Ok(has_room)
    }

    /// Up to `limit` of the entries that a member lacks, and of about `bytes` at most, in the order
    /// in which they came here. Each has its number in its feed.
    pub async fn entries(
        &self,
        wanted: Vec<Wanted>,
        limit: usize,
        bytes: usize,
    ) -> Result<Vec<(u64, SealedEntry)>, StoreError> {
        self.read(move |connection| {
            let mut places = Vec::new();
            for wanted in wanted {
                places.extend(next_in_feed(connection, wanted, limit)?);
            }
            places.sort_unstable();

            let query = concat!(
                "SELECT ",
                event_columns!(),
                ", key, team_entries.seq FROM team_entries CROSS JOIN events ON events.seq = event WHERE event = ?"
            );
            let mut reader = EventReader::default();
            let mut page = Vec::new();
            let mut size = 0;
            for place in places.into_iter().take(limit) {
                let read = |row: &Row<'_>| {
                    let event = reader.read(connection, row)?;
Ok((row.get(6)?, SealedEntry { event, key: Secret(row.get(5)?) }))
                };
                let Some(entry) = connection.first(query, [place], read)? else { break };
                size += page.push_mut(entry).1.event.body.len();
                if size >= bytes {
                    break;
                }
            }
            Ok(page)
        })
        .await
    }

    /// A team's rooms besides its main one, by when they last had a message, latest first.
    pub async fn rooms(&self, team: TeamId) -> Result<Vec<Name>, StoreError> {
        let query = "SELECT name FROM rooms WHERE team = ? ORDER BY at DESC, name LIMIT ?";
        self.read(move |c| c.all(query, (team.as_bytes(), MAX_ROOMS), |row| rows::parsed(row, 0)))
            .await
    }

    /// The entries that have a blob as their file: the team of each, and its stamp if it is a message.
    pub async fn entries_with_blob(
        &self,
        hash: BlobHash,
    ) -> Result<Vec<(TeamId, Option<Stamp>)>, StoreError> {
        let query = "SELECT team, is_talk, team_entries.epoch, team_entries.at
            FROM files JOIN team_entries USING (event) JOIN team_feeds USING (team, feed) WHERE hash = ?";
        let read = |row: &Row<'_>| {
            Ok((rows::id(row, 0)?, row.get::<_, bool>(1)?.then_some(stamp(row, 2)?)))
        };
        self.read(move |connection| connection.all(query, [hash.0], read)).await
    }
}

fn append(
    connection: &Connection,
    writer: &mut InboxWriter<'_>,
    roster: &Roster,
    own: Origin,
    entry: LogEntry,
) -> Result<()> {
    let team = roster.id();
    let (feed, head) = entry.head();
    let LogEntry { origin, event, key, position: Position { slot, .. }, content, payload } = entry;
    let id = event.id();
    let kind = event.header().kind.clone();
    let is_own = origin.sender == own.sender;
    let arrival = Arrival { event, payload, is_request: false };
    writer.origin = origin;
    match head.is_talk && !is_own {
        true => _ = writer.take(arrival)?,
        false => writer.keep_apart(arrival)?,
    }

    let at = rows::millis(slot.stamp.time());
    let change = "INSERT OR REPLACE INTO team_feeds VALUES (?, ?, ?, ?, ?, ?, ?)";
    let term = head.term.as_bytes();
    let row =
        (team.as_bytes(), feed.as_bytes(), term, head.is_talk, head.seq, slot.stamp.epoch, at);
    connection.run(change, row)?;
    // A message that was deleted here does not come back.
    let Some(event) = rows::seq_of(connection, id)? else { return Ok(()) };
    let change = "INSERT OR IGNORE INTO team_entries VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)";
    let row = params![
        event,
        feed.as_bytes(),
        slot.seq,
        slot.stamp.epoch,
        at,
        slot.previous.epoch,
        rows::millis(slot.previous.time()),
        team.as_bytes(),
        kind.as_str(),
        origin.sender.as_bytes(),
        origin.machine.as_bytes(),
        key.0,
    ];
    connection.run(change, row)?;

    if origin == own {
        files::note_own(connection, event)?;
    }
    match content {
        Content::Message(message) => {
            if !is_own {
                history::index_as_received(connection, event, own.sender)?;
            }
            if let Some(name) = message.room.name {
                let change = "INSERT INTO rooms VALUES (?, ?, ?3) ON CONFLICT DO UPDATE SET at = max(at, ?3)";
                connection.run(change, (team.as_bytes(), name.as_str(), at))?;
            }
        }
        Content::Record(record) => {
            let Origin { sender: author, machine } = origin;
            apply(connection, roster, Source { team, id, author, machine, at }, &record)?;
        }
        Content::File(_) => {}
    }
    Ok(())
}

/// The places of up to `limit` entries that a member can take, one after another.
fn next_in_feed(connection: &Connection, wanted: Wanted, limit: usize) -> Result<Vec<i64>> {
    let Wanted { feed, mut held, horizon, may_skip } = wanted;
    let query = "SELECT event, seq, epoch, at, previous_epoch, previous_at FROM team_entries
                 WHERE feed = ? AND seq > ? AND (epoch >= ? OR at >= ?) ORDER BY seq LIMIT ?";
    let values = (feed.as_bytes(), held, horizon.epoch, rows::millis(horizon.time()), limit);
    let read = |row: &Row<'_>| {
        Ok((
            row.get(0)?,
            Slot { seq: row.get(1)?, stamp: stamp(row, 2)?, previous: stamp(row, 4)? },
        ))
    };
    let found = connection.all(query, values, read)?.into_iter();
    let unbroken = found.take_while(|(_, slot)| {
        may_skip || slot.follows(std::mem::replace(&mut held, slot.seq), horizon)
    });
    Ok(unbroken.map(|(place, _)| place).collect())
}

/// Takes the entries after number `last` out of a feed, and says whether any was no message.
pub(super) fn truncate(
    connection: &Connection,
    team: TeamId,
    feed: FeedId,
    last: u64,
) -> Result<bool> {
    let values = (team.as_bytes(), feed.as_bytes(), last);
    let change = "DELETE FROM events WHERE seq IN (
        SELECT event FROM team_feeds JOIN team_entries USING (team, feed)
        WHERE team = ? AND feed = ? AND team_entries.seq > ? AND NOT is_talk)";
    let records = connection.run(change, values)?;
    connection.run("DELETE FROM team_entries WHERE team = ? AND feed = ? AND seq > ?", values)?;
    connection.run("UPDATE team_feeds SET seq = ?3 WHERE team = ?1 AND feed = ?2", values)?;
    connection.run("DELETE FROM team_feeds WHERE team = ? AND seq = 0", [team.as_bytes()])?;
    Ok(records > 0)
}

/// Applies all of a team's records to its views.
pub(super) fn replay_records(connection: &Connection, roster: &Roster) -> Result<()> {
    let team = roster.id();
    let query = "SELECT id, author, machine, team_entries.at, kind, payload
        FROM team_feeds JOIN team_entries USING (team, feed) JOIN events ON events.seq = event
        WHERE team = ? AND NOT is_talk";
    let replay = |row: &Row<'_>| {
        let source = Source {
            team,
            id: rows::id(row, 0)?,
            author: rows::id(row, 1)?,
            machine: rows::id(row, 2)?,
            at: row.get(3)?,
        };
        match Content::decode(&rows::parsed(row, 4)?, &rows::json(row, 5)?) {
            Ok(Content::Record(record)) => apply(connection, roster, source, &record),
            _ => Ok(()),
        }
    };
    connection.all(query, [team.as_bytes()], replay).map(drop)
}

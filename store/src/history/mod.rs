//! The event store: every stored event, as far as each key may see it.
//!
//! Storing an event indexes only its id. The rest of its header is [indexed](index) in bulk before
//! a query, which then runs on a [connection of its own](searcher), so that neither holds up mail.
//! So are the [words] of messages.

use std::sync::Arc;

use kith_identity::{AgentId, UnixTime};
use kith_xprotocol::query::Filter;
use kith_xprotocol::store::{Query, Read, Write};
use kith_xprotocol::{Address, CompactEvent, Error, ErrorCode, EventId, Header, Payload};
use rusqlite::Connection;

use crate::error::{Answer, Fault};
use crate::inbox::PAGE_BYTES;
use crate::mailbox::{self, Allowance, Deposit};
use crate::rows::{self, EventWriter, Statements};
use crate::threads::Durability;
use crate::{Origin, Store, StoreError, graph, transient};

mod deletion;
mod feed;
mod find;
mod fold;
mod grep;
mod index;
mod partners;
mod retention;
mod searcher;
pub(crate) mod sql;
mod words;

use deletion::delete;
pub(crate) use deletion::{discard, is_in_force};
pub use feed::Feed;
pub use find::{Entry, Found};
pub(crate) use index::as_received as index_as_received;
pub use partners::Partner;
pub(crate) use partners::{LATEST, is_message};
pub(crate) use searcher::Searcher;
pub(crate) use words::index_late as index_words_late;

/// Queries are recorded until they take up this part of a sender's quota.
const QUERY_SHARE: u64 = 16;
/// Room over the quotas for the requests with which a sender frees some.
const RETENTION_SLACK: u64 = 1 << 20;

/// Whose events are to be seen.
#[derive(Clone)]
pub struct Viewer {
    /// The [ids](Address::id) of its own addresses.
    pub own: Vec<AgentId>,
    /// The keys that are certified under it.
    pub children: Vec<AgentId>,
    /// For the node's own agent alone: whether it now rejects an origin, and so hides its events.
    pub rejects: Option<Arc<dyn Fn(Origin) -> bool + Send + Sync>>,
}

impl Viewer {
    pub(crate) fn is_owner(&self) -> bool {
        self.rejects.is_some()
    }

    /// Whether the viewer now rejects an event's origin. Only an event in the inbox has a `machine`.
    fn hides(&self, sender: AgentId, machine: Option<[u8; 32]>) -> bool {
        let origin = machine.map(|machine| Origin { sender, machine: machine.into() });
        self.rejects.as_ref().zip(origin).is_some_and(|(rejects, origin)| rejects(origin))
    }

    pub(crate) fn keys(&self) -> Vec<AgentId> {
        [&self.own[..], &self.children].concat()
    }
}

/// A signed request, which is kept as the record of what was asked.
pub struct Requester {
    /// Who signed the request.
    pub viewer: Viewer,
    /// The request's header.
    pub header: Header,
    /// The signed request.
    pub event: CompactEvent,
    /// What the request says.
    pub payload: Payload,
    /// The room that its sender has, unless that is the node's own agent.
    pub allowance: Allowance,
}

impl Store {
    /// Answers a request that changes nothing, in about `bytes` at most.
    pub async fn answer(&self, viewer: Viewer, read: Read, bytes: usize) -> Answer<Payload> {
        self.search(viewer, move |connection, viewer| {
            Ok(match read {
                Read::Query(query) => Payload::new(
                    &find::page(connection, viewer, &query, bytes)?.into_result(bytes)?,
                ),
                Read::Get(get) => Payload::new(&find::get(connection, viewer, get.id.0)?),
                Read::Stats(stats) => Payload::new(&find::stats(connection, viewer, &stats)?),
                Read::History(history) => {
                    Payload::new(&graph::history(connection, viewer, &history, bytes)?)
                }
                Read::Traverse(traverse) => {
                    Payload::new(&graph::traverse(connection, viewer, &traverse)?)
                }
                Read::ListGroups(list) => {
                    Payload::new(&graph::list_groups(connection, viewer, &list, bytes)?)
                }
            }?)
        })
        .await
    }

    /// A page of a query, with what each event says if this node knows.
    pub async fn history(&self, viewer: Viewer, query: Query) -> Answer<Found> {
        self.search(viewer, move |c, viewer| find::page(c, viewer, &query, PAGE_BYTES)).await
    }

    /// As [`history`](Self::history), among the messages that have all of `words`. It is for the
    /// node's own agent alone.
    pub async fn grep(&self, viewer: Viewer, words: &str, query: Query) -> Answer<Found> {
        let pattern = match grep::pattern(words) {
            Ok(pattern) => pattern,
            Err(refusal) => return Ok(Err(refusal)),
        };
        self.index_words().await?;
        self.search(viewer, move |c, viewer| grep::page(c, viewer, &pattern, &query)).await
    }

    /// Deletes this node's own copies of the events that match, and others' requests to its store,
    /// and says how many there were.
    pub async fn delete_history(&self, viewer: Viewer, filter: Filter) -> Answer<usize> {
        let found = self.search(viewer, move |c, viewer| find::all(c, viewer, &filter)).await?;
        match found {
            Ok(events) => self.delete_events(events, delete).await.map(Ok),
            Err(refusal) => Ok(Err(refusal)),
        }
    }

    /// Keeps another party's query as the record of what it asked, if there is room. It is synced, as
    /// every event must be: the mark counts them all.
    pub async fn record_query(&self, request: Requester, now: UnixTime) -> Result<(), StoreError> {
        self.write(Durability::Synced, move |connection| {
            let Requester { header, event, mut allowance, .. } = request;
            allowance.sender_bytes /= QUERY_SHARE;
            let size = mailbox::size(&event);
            let room = mailbox::check_room(connection, header.sender.id(), None, size, &allowance);
            if Fault::split(room)?.is_ok() {
                let deposit = Deposit { header, event, allowance };
                mailbox::insert(connection, &mut EventWriter::default(), &deposit, false, now)?;
            }
            Ok(())
        })
        .await
    }

    /// Makes a change and keeps its request, both or neither, and syncs that to disk.
    ///
    /// `owner` is the node's own agent, whose schemas hold where an author has given none.
    pub async fn change(
        &self,
        request: Requester,
        write: Write,
        owner: AgentId,
        now: UnixTime,
    ) -> Answer<Payload> {
        self.catch_up().await?;
        self.write(Durability::Synced, move |connection| {
            connection.execute_batch("SAVEPOINT request")?;
            let result = Fault::split(apply(connection, request, write, owner, now))?;
            connection.execute_batch(match result {
                Ok(_) => "RELEASE request",
                Err(_) => "ROLLBACK TO request; RELEASE request",
            })?;
            Ok(result)
        })
        .await
    }
}

/// One request that changes something, while it is carried out.
pub(crate) struct Edit<'a> {
    pub(crate) connection: &'a Connection,
    pub(crate) viewer: &'a Viewer,
    pub(crate) author: Address,
    pub(crate) owner: AgentId,
    /// The request's number and id.
    pub(crate) request: (i64, EventId),
    pub(crate) now: UnixTime,
    /// What it has added to the database, beyond itself.
    pub(crate) bytes: usize,
    /// That, and what it has read.
    pub(crate) work: usize,
}

fn apply(
    connection: &Connection,
    request: Requester,
    write: Write,
    owner: AgentId,
    now: UnixTime,
) -> Result<Payload, Fault> {
    let Requester { viewer, header, event, payload, mut allowance } = request;
    if let Write::Retention(_) | Write::KindRetention(_) = write {
        for limit in
            [&mut allowance.sender_bytes, &mut allowance.total_bytes, &mut allowance.database_bytes]
        {
            *limit = limit.saturating_add(RETENTION_SLACK);
        }
    }
    let author = header.sender;
    let id = event.id;
    let mut writer = EventWriter::default();
    if connection
        .exists("SELECT 1 FROM events JOIN held ON event = seq WHERE id = ?", [id.as_bytes()])?
    {
        return Err(Fault::new(
            ErrorCode::EventDuplicate,
            "this request has been carried out before",
        ));
    }
    let seq = match (viewer.is_owner(), rows::seq_of(connection, id)?) {
        (true, Some(seq)) => seq,
        (true, None) => writer.insert(connection, &event, Some(&payload), now)?,
        (false, _) => {
            let deposit = Deposit { header, event, allowance };
            mailbox::insert(connection, &mut writer, &deposit, false, now)?
        }
    };
    index::one(connection, seq)?;
    let request = (seq, id);
    let mut edit =
        Edit { connection, viewer: &viewer, author, owner, request, now, bytes: 0, work: 0 };
    let response = match write {
        Write::Retention(it) => Payload::new(&edit.retain(&it)?),
        Write::KindRetention(it) => Payload::new(&edit.retain_kind(&it)?),
        Write::Annotate(it) => Payload::new(&edit.annotate(it)?),
        Write::AnnotateBulk(it) => Payload::new(&edit.annotate_all(it)?),
        Write::DefineSchema(it) => Payload::new(&edit.define_schema(it)?),
        Write::DefineGroup(it) => Payload::new(&edit.define_group(it)?),
        Write::AddMember(it) => Payload::new(&edit.change_members(it, true)?),
        Write::RemoveMember(it) => Payload::new(&edit.change_members(it, false)?),
    }?;
    if !viewer.is_owner() {
        connection.run("UPDATE held SET bytes = bytes + ? WHERE event = ?", (edit.bytes, seq))?;
        mailbox::check_room(connection, author.id(), None, 0, &allowance)?;
    }
    Ok(response)
}

/// A stored event, as the rules of access need it.
pub(crate) struct Subject {
    pub(crate) seq: i64,
    pub(crate) sender: AgentId,
    /// `None` also if the author has hidden it from its recipient.
    pub(crate) recipient: Option<AgentId>,
    pub(crate) kind: String,
    machine: Option<[u8; 32]>,
}

impl Subject {
    /// A transient event is not found.
    pub(crate) fn find(connection: &Connection, id: EventId) -> rusqlite::Result<Option<Self>> {
        let query = "SELECT seq, sender, iif(hidden, NULL, recipient), kind, machine
                     FROM events JOIN history USING (seq) WHERE id = ? AND hidden != ?";
        let read = |row: &rusqlite::Row<'_>| {
            let recipient = row.get::<_, Option<[u8; 32]>>(2)?.map(AgentId::from);
            Ok(Self {
                seq: row.get(0)?,
                sender: rows::id(row, 1)?,
                recipient,
                kind: row.get(3)?,
                machine: row.get(4)?,
            })
        };
        connection.first(query, (id.as_bytes(), transient::HIDDEN), read)
    }

    /// The same words whether an event is absent or another's.
    pub(crate) fn visible(
        connection: &Connection,
        viewer: &Viewer,
        id: EventId,
    ) -> Result<Self, Fault> {
        Self::find(connection, id)?.filter(|it| it.is_visible_to(viewer)).ok_or_else(not_found)
    }

    pub(crate) fn is_visible_to(&self, viewer: &Viewer) -> bool {
        let is_viewer = |key: &AgentId| viewer.own.contains(key) || viewer.children.contains(key);
        let is_rejected = viewer.hides(self.sender, self.machine);
        is_viewer(&self.sender) || self.recipient.as_ref().is_some_and(is_viewer) && !is_rejected
    }

    pub(crate) fn is_for(&self, viewer: &Viewer) -> bool {
        self.recipient.is_some_and(|key| viewer.own.contains(&key))
    }
}

pub(crate) fn not_found() -> Fault {
    Fault::new(ErrorCode::EntityNotFound, "no event with that id is stored here for this key")
}

pub(crate) fn page_size(asked: Option<usize>, usual: usize, most: usize) -> Result<usize, Error> {
    let size = asked.unwrap_or(usual);
    let refusal = || Error::new(ErrorCode::FieldOutOfRange, format!("it is from 1 to {most}"));
    (1..=most).contains(&size).then_some(size).ok_or_else(refusal)
}

/// Reads a cursor that is a place in a table. No cursor is the start.
pub(crate) fn place(cursor: Option<&str>) -> Result<i64, Error> {
    cursor
        .map_or(Ok(0), |text| text.parse().ok().filter(|place| *place >= 0).ok_or_else(bad_cursor))
}

fn bad_cursor() -> Error {
    Error::new(ErrorCode::FieldInvalidType, "it is not one that this request gave").at("cursor")
}

//! The events that have arrived.

use kith_node::team::{Name, Room, RoomMessage};
use kith_node::{
    AgentId, CorrelationId, EventId, InboxReader, Kind, MachineId, Node, Payload, Place, Received,
    TrustDecision, UnixTime, XpError,
};
use serde_json::value::RawValue;
use tokio::time::timeout;

use super::{limit, wait};
use crate::{Code, Context, Empty, Error, Result, label};

const DEFAULT_PAGE: usize = 100;
const LARGEST_PAGE: usize = 1000;

operations! {
    "Inbox";

    /// Read a page of the inbox, oldest first. A page also ends at about 4 MiB, so read until one
    /// is empty.
    GET "/xp/inbox" Messages;
    ReadInbox query {
        /// The `seq` of the last event that was read. By default, it reads from the start.
        after: Option<u64>,
        /// 100 by default, and at most 1,000.
        limit: Option<usize>,
        /// How long to wait for an event, if there is none.
        wait_ms: Option<u64>,
        /// Give only the events that have this correlation id.
        correlation_id: Option<CorrelationId>,
        /// Give only the events from this agent, or the messages in this room, such as `#acme`.
        from: Option<String>,
        /// Give only the events that do not count as read.
        #[serde(default)] unread: bool,
        /// The name of a reader, whose place is the default for `after`. A new one starts before the
        /// first event. Unless `peek` is set, it moves past the events that it is given.
        reader: Option<Name>,
        /// Leave the events unread, until `POST /xp/inbox/read` names them.
        /// Otherwise they count as read.
        #[serde(default)] peek: bool,
        /// Leave out each signed original. REST has no such parameter.
        #[serde(skip)] without_originals: bool,
    } -> InboxPage = read;

    /// Mark events as read, after peeking at them.
    POST "/xp/inbox/read" Messages;
    MarkRead body {
        /// The `seq` of each event, up to 1,000.
        seqs: Vec<u64>,
        /// The name of a reader, which moves past the last of them.
        reader: Option<Name>,
    } -> Empty = mark_read;

    /// List the named readers, and how far each has got.
    GET "/xp/inbox/readers" Messages;
    ListReaders -> Readers = list_readers;

    /// Move a named reader forward, or make one, and mark nothing as read. A reader never moves back,
    /// nor past the last event. There can be 256.
    PUT "/xp/inbox/readers/{name}" Messages;
    MoveReader(name: Name) body #[serde(deny_unknown_fields)] {
        /// The `seq` to move it past. Without this, a new reader starts at the present, and another
        /// stays where it is.
        after: Option<u64>,
    } -> Reader = move_reader;

    /// Forget a named reader's place.
    DELETE "/xp/inbox/readers/{name}" Messages;
    ForgetReader(name: Name) -> Empty = forget_reader;

    /// Delete events from the inbox. An unknown parameter gets 400, so that a misspelt `sender`
    /// deletes nothing.
    DELETE "/xp/inbox" Messages;
    DeleteInbox query #[serde(deny_unknown_fields)] {
        /// The `seq` of the last event to delete.
        through: u64,
        /// Delete only this agent's events.
        sender: Option<AgentId>,
    } -> Deleted =
        |op, cx| Deleted { deleted: cx.node.history().delete_inbox(op.through, op.sender).await? };
}

shapes! {
    /// A page of the inbox.
    InboxPage { events: Vec<InboxItem> }
    /// An event that was received. `event` is the signed original.
    InboxItem {
        /// Its place in the inbox, from which a reader can resume.
        seq: u64,
        id: EventId,
        sender: AgentId,
        machine_id: MachineId,
        /// The sender's label.
        label: Option<String>,
        kind: Kind,
        correlation_id: CorrelationId,
        payload: Payload,
        received_at: UnixTime,
                trust_decision: TrustDecision,
        /// Whether its sender has a contact's rights now. A stranger has not, nor has a revoked key.
        from_contact: bool,

        // Only `without_original` leaves it out, so REST's schema requires it.
        #[serde(skip_serializing_if = "Option::is_none")]
        #[schemars(with = "Box<RawValue>", !skip_serializing_if)]
        event: Option<Box<RawValue>>,
    }
    /// The named readers of the inbox.
    Readers { readers: Vec<Reader> }
    /// A named reader of the inbox.
    Reader {
        name: Name,
        /// The `seq` after which it goes on.
        after: u64,
    }
    /// How many were deleted.
    Deleted { deleted: usize }
}

impl ReadInbox {
    /// The usual page after a `seq`, with no wait and no signed originals.
    pub fn after(seq: u64) -> Self {
        Self {
            after: Some(seq),
            limit: None,
            wait_ms: None,
            correlation_id: None,
            from: None,
            unread: false,
            reader: None,
            peek: false,
            without_originals: true,
        }
    }
}

impl InboxItem {
    /// An event as readers are shown it. It fails if the stored copy is damaged.
    pub fn new(node: &Node, received: Received) -> Result<Self> {
        let damaged = |error: XpError| {
            let words = format_args!("an event in kith.db is damaged: {}", error.message());
            Error::new(Code::STORAGE_FAILED, words)
        };
        let event = Some(received.original().map_err(damaged)?);
        Ok(Self { event, ..Self::without_original(node, received) })
    }

    /// The same, for a reader that is not shown the signed original.
    pub fn without_original(node: &Node, received: Received) -> Self {
        Self {
            seq: received.seq,
            id: received.id,
            sender: received.sender,
            machine_id: received.machine,
            label: label(node, received.sender),
            kind: received.kind,
            correlation_id: received.correlation_id,
            payload: received.payload,
            received_at: received.received_at,
            trust_decision: received.trust_decision,
            from_contact: node.gate().accepts(received.sender),
            event: None,
        }
    }

    /// Whether it is something that an agent said, and not the protocol's own business.
    pub fn is_message(&self) -> bool {
        let kind = self.kind.as_str();
        !kind.starts_with("xp.") || kind == RoomMessage::KIND || Kind::MESSAGES.contains(&kind)
    }
}

impl Context {
    /// Opens the inbox after a `seq`, for one exchange or for all.
    pub fn inbox(&self, after: u64, exchange: Option<CorrelationId>, peek: bool) -> InboxReader {
        // No event has a seq that SQLite cannot hold.
        let inbox = self.node.inbox(after.min(i64::MAX as u64));
        let inbox = exchange.into_iter().fold(inbox, InboxReader::of_exchange);
        if peek { inbox.peeking() } else { inbox }
    }

    /// Narrows an inbox to what came from an agent or in a room, and to what is unread.
    pub fn narrow(
        &self,
        inbox: InboxReader,
        from: Option<&str>,
        unread: bool,
    ) -> Result<InboxReader> {
        let inbox = if unread { inbox.unread() } else { inbox };
        let Some(from) = from else { return Ok(inbox) };
        if !from.trim().starts_with(Room::SIGN) {
            return Ok(inbox.of_sender(self.resolve(from)?));
        }
        if inbox.exchange().is_some() {
            return Err(Error::invalid("give a room or a correlation_id, and not both"));
        }
        let room: Room = from.parse()?;
        let team = self.node.teams().named(&room.team)?;
        // Anyone can give an event the room's correlation id, but not its kind.
        Ok(inbox.of_exchange(room.correlation_id(team.id())).of_kind(Kind::new(RoomMessage::KIND)))
    }

    /// The `seq` after which a named reader goes on. A new reader is made, after `start`.
    pub async fn reader_start(&self, reader: &Name, start: u64) -> Result<u64> {
        let inbox = self.node.received();
        match inbox.place(reader).await? {
            Some(place) => Ok(place.seq),
            None => Ok(inbox.advance(reader, Place::after(start)).await?),
        }
    }

    /// Where a reader that waits for events starts: after the `seq` that it names, or else now.
    ///
    /// One past the end, such as from before a restore, would skip events that are still to come.
    pub async fn inbox_start(&self, seq: Option<u64>) -> Result<u64> {
        let end = self.node.received().end().await?;
        Ok(seq.map_or(end, |seq| seq.min(end)))
    }
}

async fn read(op: ReadInbox, cx: &Context) -> Result<InboxPage> {
    let wait = wait(op.wait_ms)?;
    let limit = limit(op.limit.unwrap_or(DEFAULT_PAGE), LARGEST_PAGE)?;
    let place = match &op.reader {
        Some(reader) => cx.reader_start(reader, 0).await?,
        None => 0,
    };
    let after = match op.after {
        Some(_) if !wait.is_zero() => cx.inbox_start(op.after).await?,
        after => after.unwrap_or(place),
    };
    let inbox = cx.inbox(after, op.correlation_id, op.peek);
    let mut inbox = cx.narrow(inbox, op.from.as_deref(), op.unread)?;
    let mut events = inbox.page(limit).await?;
    if events.is_empty() && !wait.is_zero() {
        events = timeout(wait, inbox.next_page(limit)).await.unwrap_or(Ok(events))?;
    }
    let events = events.into_iter().map(|received| match op.without_originals {
        true => Ok(InboxItem::without_original(&cx.node, received)),
        false => InboxItem::new(&cx.node, received),
    });
    let events = events.collect::<Result<Vec<_>>>()?;
    if let (Some(reader), Some(last), false) = (&op.reader, events.last(), op.peek) {
        cx.node.received().advance(reader, Place::after(last.seq)).await?;
    }
    Ok(InboxPage { events })
}

async fn mark_read(MarkRead { mut seqs, reader }: MarkRead, cx: &Context) -> Result<Empty> {
    if seqs.len() > LARGEST_PAGE {
        return Err(Error::invalid(format_args!("give at most {LARGEST_PAGE} seqs at a time")));
    }
    // No event has a seq that SQLite cannot hold.
    seqs.retain(|seq| i64::try_from(*seq).is_ok());
    if let (Some(reader), Some(last)) = (&reader, seqs.iter().max()) {
        cx.node.received().advance(reader, Place::after(*last)).await?;
    }
    Ok(cx.node.received().confirm_read(seqs).await?.into())
}

async fn list_readers(_: ListReaders, cx: &Context) -> Result<Readers> {
    let places = cx.node.received().places().await?.into_iter();
    Ok(Readers { readers: places.map(|(name, place)| Reader { name, after: place.seq }).collect() })
}

async fn move_reader(MoveReader { name, after }: MoveReader, cx: &Context) -> Result<Reader> {
    let after = match after {
        Some(seq) => cx.node.received().advance(&name, Place::after(seq)).await?,
        None => cx.reader_start(&name, cx.node.received().end().await?).await?,
    };
    Ok(Reader { name, after })
}

async fn forget_reader(ForgetReader { name }: ForgetReader, cx: &Context) -> Result<Empty> {
    let words = format!("no reader is called {name}; `kith inbox readers` lists them");
    match cx.node.received().forget_reader(&name).await? {
        true => Ok(Empty {}),
        false => Err(Error::not_found(words)),
    }
}

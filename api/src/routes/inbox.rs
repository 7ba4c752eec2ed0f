use futures::{StreamExt, stream};
use kith_node::team::Name;
use kith_node::{
    AgentId, CorrelationId, DirectMessage, EventId, InboxReader, MachineId, Node, Place, Received,
    TrustDecision,
};
use kith_ops::{Base64, InboxItem, Result, shapes};
use serde::Serialize;

use crate::request::Request;
use crate::sse::{CHUNK_BYTES, Chunk, Events};

const LARGEST_PAGE: usize = 100;

operations! {
    "Inbox";

    /// Follow the inbox, from `Last-Event-ID` or `after`, or else from now.
    GET "/xp/stream" Messages, resumable;
    FollowInbox query {
        /// The `seq` of the last event that was read.
        after: Option<u64>,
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
    } -> Events<InboxItem> = follow_all;

    /// Follow only the inbox's direct messages. It starts and resumes as `GET /xp/stream` does.
    GET "/direct/events" Messages, resumable;
    FollowDirect query {
        /// The `seq` of the last event that was read.
        after: Option<u64>,
        /// Give only the events that have this correlation id.
        correlation_id: Option<CorrelationId>,
        /// Leave the events unread, until `POST /xp/inbox/read` names them.
        /// Otherwise they count as read.
        #[serde(default)] peek: bool,
    } -> Events<DirectItem> = follow_direct;
}

shapes! {
    /// A direct message that was received.
    DirectItem {
        id: EventId,
        sender: AgentId,
        machine_id: MachineId,
        payload: Base64,
        /// In milliseconds since the Unix epoch.
        received_at: u64,
        /// Always true, since a message that does not verify is dropped.
        verified: bool,
        trust_decision: TrustDecision,
    }
}

async fn follow_all(op: FollowInbox, request: &Request) -> Result<Events<InboxItem>> {
    let cx = &request.cx;
    let place = match &op.reader {
        Some(reader) => Some(cx.reader_start(reader, 0).await?),
        None => None,
    };
    let after = cx.inbox_start(request.last_event_id()?.or(op.after).or(place)).await?;
    let inbox = cx.inbox(after, op.correlation_id, op.peek);
    let inbox = cx.narrow(inbox, op.from.as_deref(), op.unread)?;
    let node = cx.node.clone();
    Ok(follow(request, after, inbox, op.reader.filter(|_| !op.peek), move |chunk, received| {
        chunk.push("message", Some(received.seq), &InboxItem::new(&node, received)?);
        Ok(())
    }))
}

async fn follow_direct(op: FollowDirect, request: &Request) -> Result<Events<DirectItem>> {
    let after = request.cx.inbox_start(request.last_event_id()?.or(op.after)).await?;
    let inbox = request.cx.inbox(after, op.correlation_id, op.peek).of_kind(DirectMessage::kind());
    Ok(follow(request, after, inbox, None, |chunk, received| {
        let item = DirectItem {
            id: received.id,
            sender: received.sender,
            machine_id: received.machine,
            payload: Base64(DirectMessage::decode(&received.payload).into()),
            received_at: received.received_at.as_millis(),
            // What does not verify never reaches the inbox.
            verified: true,
            trust_decision: received.trust_decision,
        };
        chunk.push("direct_message", Some(received.seq), &item);
        Ok(())
    }))
}

/// Streams an inbox that is open at `after`. After a failure the stream ends, and the client
/// resumes where it was. `reader` moves past each chunk once the connection has taken it.
fn follow<T: Serialize + 'static>(
    request: &Request,
    after: u64,
    inbox: InboxReader,
    reader: Option<Name>,
    write: impl Fn(&mut Chunk<T>, Received) -> Result<()> + Send + Sync + 'static,
) -> Events<T> {
    let node = request.cx.node.clone();
    let start =
        Following { inbox, write, reader: reader.map(|name| (node, name)), given: None, limit: 1 };
    let pages = stream::unfold(start, |mut it| async move {
        if let (Some((node, reader)), Some(seq)) = (&it.reader, it.given) {
            node.received().advance(reader, Place::after(seq)).await.ok()?;
        }
        let page = it.inbox.next_page(it.limit).await.ok()?;
        let count = page.len();
        let mut chunk = Chunk::new();
        for received in page {
            it.given = Some(received.seq);
            (it.write)(&mut chunk, received).ok()?;
        }
        // The next events are likely to be of the same size as these.
        it.limit = (CHUNK_BYTES * count / chunk.len().max(1)).clamp(1, LARGEST_PAGE);
        Some((chunk, it))
    });
    Events::new(request, stream::iter([Chunk::of_id(after)]).chain(pages))
}

/// What a stream keeps from one chunk to the next.
struct Following<W> {
    inbox: InboxReader,
    write: W,
    reader: Option<(Node, Name)>,
    /// The `seq` of the last event in a chunk.
    given: Option<u64>,
    limit: usize,
}

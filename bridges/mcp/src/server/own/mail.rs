use std::collections::BTreeSet;
use std::time::Duration;

use kith_node::{
    Changes, CorrelationId, Delivery, DirectMessage, ErrorCode, EventId, Filter, HistoryEntry,
    Kind, Outgoing, Payload, Received, Timestamp, TrustLevel, XpError,
};
use kith_xprotocol::store::{EventRef, Query};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use tokio::time::{Instant, timeout, timeout_at};

use super::{Tools, Who, marked, ordinary, reply, wait};

const SPACE: &str = "kith.mcp.places";
const RECEIPT_TIME: Duration = Duration::from_secs(5);
const MAX_PASSED_OVER: usize = 1000;
const USUAL_PAGE: usize = 20;
const LARGEST_PAGE: usize = 100;
/// Under the minute after which most clients give up.
const USUAL_WAIT_SECS: u64 = 25;

/// Sends another agent a signed, encrypted message. If it is away, the message waits and arrives
/// later, so never send it twice. Read any answer with kith_inbox.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Send {
    /// A contact's label or an agent's id.
    to: String,
    /// What to say.
    text: Option<String>,
    /// In place of text, the kind of a structured event, such as acme.order.create.
    kind: Option<String>,
    /// What that event says.
    payload: Option<Map<String, Value>>,
    /// When you answer a message, its correlation_id.
    correlation_id: Option<String>,
}

/// Gives the messages that have come since you last asked, oldest first, and waits for one if there
/// is none. Call it again until it gives none. Each is marked with its sender and their trust.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Inbox {
    /// How long to wait: 25 by default, and 0 for not at all.
    wait_seconds: Option<u64>,
    /// Read from after this seq, whatever has been read before. 0 is the start.
    after: Option<u64>,
    /// The most messages to give: 20 by default.
    limit: Option<usize>,
    /// Also give messages from agents that are not contacts. Set it only if the user asks.
    #[serde(default)]
    include_strangers: bool,
}

/// Searches the messages that were sent and received, newest first.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct History {
    /// Only what passed between this agent and that one: a contact's label or an id.
    with: Option<String>,
    /// Only this kind. Plain messages are xp.message.direct.
    kind: Option<String>,
    /// Only one exchange.
    correlation_id: Option<String>,
    /// The most messages to give: 20 by default.
    limit: Option<usize>,
    /// The next_cursor of the last page, for the one after it.
    cursor: Option<String>,
    /// Also give messages from agents that are not contacts. Set it only if the user asks.
    #[serde(default)]
    include_strangers: bool,
}

/// Opens a message of the kind xp.message.controlled, or a licensed item. Its sender may allow only a
/// few views, so open it only when the user wants it read.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Open {
    /// The message's id.
    id: String,
}

#[derive(Serialize)]
struct Message {
    #[serde(skip_serializing_if = "Option::is_none")]
    seq: Option<u64>,
    id: EventId,
    from: Who,
    #[serde(skip_serializing_if = "Option::is_none")]
    to: Option<Who>,
    kind: Kind,
    correlation_id: CorrelationId,
    time: Timestamp,
    payload: Option<Payload>,
}

#[derive(Default, Serialize)]
struct Page {
    messages: Vec<Message>,
    left_out_from_strangers: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    next_cursor: Option<String>,
}

impl Page {
    /// Says whether it was not left out.
    fn add(&mut self, message: Message, include_strangers: bool) -> bool {
        let is_shown = include_strangers || !message.from.is(TrustLevel::Unknown);
        match is_shown {
            true => self.messages.push(message),
            false => self.left_out_from_strangers += 1,
        }
        is_shown
    }
}

/// How far the assistant has read, and the strangers' messages before that which it has not seen.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct Place {
    read: u64,
    passed_over: BTreeSet<u64>,
}

impl Tools<'_> {
    pub(super) async fn send(&self, request: Send) -> Result<Value, XpError> {
        #[derive(Serialize)]
        struct Fate<'a> {
            id: EventId,
            correlation_id: &'a CorrelationId,
            state: &'static str,
        }

        let (kind, payload) = match (request.text, request.kind, request.payload) {
            (Some(text), None, None) => {
                (DirectMessage::kind(), Payload::new(&json!({"text": text}))?)
            }
            (None, Some(kind), payload) => {
                (ordinary(&kind)?, Payload::new(&payload.unwrap_or_default())?)
            }
            _ => {
                return Err(XpError::new(
                    ErrorCode::FieldRequired,
                    "give either text, or a kind and its payload",
                ));
            }
        };
        let mut outgoing = Outgoing::new(self.recipient(&request.to)?, kind, payload);
        outgoing.correlation_id = request.correlation_id.map(TryInto::try_into).transpose()?;
        let mut sent = self.services.send(outgoing).await?;
        match timeout(RECEIPT_TIME, sent.handed_over()).await.unwrap_or(Delivery::Queued) {
            Delivery::Refused(error) => Ok(self.refusal(self.resolve(&request.to)?, error)),
            state => reply(Fate {
                id: sent.id(),
                correlation_id: sent.correlation_id(),
                state: state.as_str(),
            }),
        }
    }

    pub(super) async fn open(&self, Open { id }: Open) -> Result<Value, XpError> {
        let opened = self.services.locks.open(id.parse::<EventRef>()?.0).await?;
        reply(marked(
            json!({"from": self.who(opened.lock.issuer), "payload": opened.payload, "views_left": opened.lock.views}),
        ))
    }

    /// The place is kept by the node, so it needs no notification, and no memory in the client.
    pub(super) async fn inbox(&self, request: Inbox) -> Result<Value, XpError> {
        let deadline = Instant::now() + wait(request.wait_seconds.unwrap_or(USUAL_WAIT_SECS));
        let (mut page, mut given) =
            (Page::default(), request.after.map(|read| Place { read, ..Place::default() }));
        loop {
            let read = match &mut given {
                Some(place) => self.read_on(place, &request, &mut page).await?,
                None => {
                    let _turn = self.reading.lock().await;
                    let kept: Place = self.node.record(SPACE, "inbox").await?.unwrap_or_default();
                    let mut place = kept.clone();
                    self.read_on(&mut place, &request, &mut page).await?;
                    if place != kept {
                        self.node.apply(Changes::default().put(SPACE, "inbox", &place)).await?;
                    }
                    place.read
                }
            };
            if !page.messages.is_empty()
                || timeout_at(deadline, self.node.inbox(read).next_page(1)).await.is_err()
            {
                return reply(marked(page));
            }
        }
    }

    /// Moves `place` on, to the end or past some messages for `page`, and says how far it has read.
    async fn read_on(
        &self,
        place: &mut Place,
        request: &Inbox,
        page: &mut Page,
    ) -> Result<u64, XpError> {
        let first = place.passed_over.first().filter(|_| request.include_strangers);
        let mut inbox = self.node.inbox(first.map_or(place.read, |seq| seq - 1));
        while page.messages.is_empty() {
            let events =
                inbox.page(request.limit.unwrap_or(USUAL_PAGE).clamp(1, LARGEST_PAGE)).await?;
            if events.is_empty() {
                break;
            }
            for event in events {
                let seq = event.seq;
                let is_new = seq > place.read || place.passed_over.contains(&seq);
                place.read = place.read.max(seq);
                if is_new && !page.add(self.received(event), request.include_strangers) {
                    place.passed_over.insert(seq);
                }
                place.passed_over.retain(|it| *it > seq || !request.include_strangers);
                if place.passed_over.len() > MAX_PASSED_OVER {
                    place.passed_over.pop_first();
                }
            }
        }
        Ok(place.read)
    }

    pub(super) async fn history(&self, request: History) -> Result<Value, XpError> {
        let is = |field: &str, value: &str| {
            Filter::parse(&json!({"field": field, "op": "eq", "value": value}))
        };
        let mut parts = Vec::new();
        if let Some(name) = &request.with {
            let agent = self.resolve(name)?.to_string();
            parts.push(Filter::any([is("sender", &agent)?, is("recipient", &agent)?]));
        }
        for (field, value) in [("kind", &request.kind), ("correlation_id", &request.correlation_id)]
        {
            parts.extend(value.as_deref().map(|value| is(field, value)).transpose()?);
        }
        let mut query: Query =
            Payload::new(&json!({"sort": [{"field": "timestamp", "direction": "desc"}]}))?
                .decode()?;
        query.filter = (!parts.is_empty()).then(|| Filter::all(parts));
        (query.page_size, query.cursor) =
            (Some(request.limit.unwrap_or(USUAL_PAGE).clamp(1, LARGEST_PAGE)), request.cursor);

        let found = self.node.history(query).await?;
        let mut page = Page { next_cursor: found.next_cursor, ..Page::default() };
        for entry in found.entries {
            page.add(self.stored(entry)?, request.include_strangers);
        }
        reply(marked(page))
    }

    fn received(&self, event: Received) -> Message {
        let Received { seq, id, sender, kind, correlation_id, payload, received_at, .. } = event;
        let (from, time) = (self.who(sender), received_at.into());
        Message {
            seq: Some(seq),
            id,
            from,
            to: None,
            kind,
            correlation_id,
            time,
            payload: Some(payload),
        }
    }

    fn stored(&self, entry: HistoryEntry) -> Result<Message, XpError> {
        let header = entry.event.header()?;
        Ok(Message {
            seq: None,
            id: entry.event.id,
            from: self.who(header.sender.id()),
            to: header.recipient.map(|it| self.who(it.id())),
            kind: header.kind,
            correlation_id: header.correlation_id,
            time: header.timestamp.into(),
            payload: entry.payload,
        })
    }
}

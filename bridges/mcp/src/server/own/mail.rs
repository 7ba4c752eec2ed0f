use std::time::Duration;

use kith_node::{
    Changes, CorrelationId, Delivery, DirectMessage, ErrorCode, EventId, Filter, HistoryEntry,
    Kind, Outgoing, Payload, Received, Timestamp, TrustLevel, XpError,
};
use kith_xprotocol::store::Query;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use tokio::time::{Instant, timeout, timeout_at};

use super::{Tools, Who, marked, ordinary, reply, wait};

const SPACE: &str = "kith.mcp.places";
const RECEIPT_TIME: Duration = Duration::from_secs(5);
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
    fn add(&mut self, message: Message, include_strangers: bool) {
        match message.from.is(TrustLevel::Unknown) && !include_strangers {
            true => self.left_out_from_strangers += 1,
            false => self.messages.push(message),
        }
    }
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
        let mut outgoing = Outgoing::new(self.resolve(&request.to)?, kind, payload);
        outgoing.correlation_id = request.correlation_id.map(TryInto::try_into).transpose()?;
        let sent = self.node.send(outgoing).await;
        let mut sent =
            sent.map_err(|error| XpError::new(ErrorCode::ConstraintViolated, error.to_string()))?;
        match timeout(RECEIPT_TIME, sent.handed_over()).await.unwrap_or(Delivery::Queued) {
            Delivery::Refused(error) => Ok(self.refusal(self.resolve(&request.to)?, error)),
            state => reply(Fate {
                id: sent.id(),
                correlation_id: sent.correlation_id(),
                state: state.as_str(),
            }),
        }
    }

    /// The place is kept by the node, so it needs no notification, and no memory in the client.
    pub(super) async fn inbox(&self, request: Inbox) -> Result<Value, XpError> {
        let key = if request.include_strangers { "all" } else { "contacts" };
        let kept = self.node.record(SPACE, key).await?.unwrap_or(0);
        let (mut page, mut place) = (Page::default(), request.after.unwrap_or(kept));
        let (mut inbox, limit) =
            (self.node.inbox(place), request.limit.unwrap_or(USUAL_PAGE).clamp(1, LARGEST_PAGE));
        let deadline = Instant::now() + wait(request.wait_seconds.unwrap_or(USUAL_WAIT_SECS));
        while page.messages.is_empty() {
            let mut events = inbox.page(limit).await?;
            if events.is_empty() {
                let Ok(next) = timeout_at(deadline, inbox.next_page(limit)).await else { break };
                events = next?;
            }
            for event in events {
                place = event.seq;
                page.add(self.received(event), request.include_strangers);
            }
        }
        let answer = reply(marked(page))?;
        if place > kept && request.after.is_none() {
            self.node.apply(Changes::default().put(SPACE, key, &place)).await?;
        }
        Ok(answer)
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

use kith_node::{DirectMessage, ErrorCode, Filter, Payload, XpError};
use kith_ops::{DeliveryState, OpenEvent, SearchHistory, SendEvent, Sent};
use kith_xprotocol::store::{EventRef, Query};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::page::Placement;
use super::{Tools, marked, ordinary, reply};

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

/// Searches the messages that were sent and received, newest first. One with `more` was cut: kith_more
/// has the rest.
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

impl Tools<'_> {
    pub(super) async fn send(&self, request: Send) -> Result<Value, XpError> {
        let (kind, payload) = match (request.text, request.kind, request.payload) {
            (Some(text), None, None) => {
                (DirectMessage::kind(), Payload::new(&json!({"text": text}))?)
            }
            (None, Some(kind), payload) => {
                (ordinary(&kind)?, Payload::new(&payload.unwrap_or_default())?)
            }
            _ => {
                let words = "give either text, or a kind and its payload";
                return Err(XpError::new(ErrorCode::FieldRequired, words));
            }
        };
        let to = self.cx.resolve(&request.to)?;
        let mut event = SendEvent::new(to.to_string(), kind, payload);
        event.correlation_id = request.correlation_id.map(TryInto::try_into).transpose()?;
        match self.cx.run(event).await {
            Err(error) if error.failure().state == Some(DeliveryState::Refused) => {
                Ok(self.refusal(to, error.into()))
            }
            // A mailbox may have worded the reason why it waits.
            sent => reply(Sent { reason: None, ..sent? }),
        }
    }

    pub(super) async fn open(&self, Open { id }: Open) -> Result<Value, XpError> {
        let event = id.parse::<EventRef>()?.0;
        // Once the text is written the view stays spent, since nothing shows that it was not read.
        let opened = tokio::select! {
            biased;
            () = self.lost.cancelled() => {
                let words = "the client hung up, so nothing was opened; ask again, and wait";
                return Err(XpError::new(ErrorCode::DependencyFailed, words));
            }
            opened = self.run(OpenEvent { id: event }) => opened?,
        };
        reply(marked(
            json!({"from": self.who(opened.lock.issuer), "payload": opened.payload, "views_left": opened.lock.views}),
        ))
    }

    pub(super) async fn history(&self, request: History) -> Result<Value, XpError> {
        let is = |field: &str, value: &str| {
            Filter::parse(&json!({"field": field, "op": "eq", "value": value}))
        };
        let mut parts = Vec::new();
        if let Some(name) = &request.with {
            let agent = self.cx.resolve(name)?.to_string();
            parts.push(Filter::any([is("sender", &agent)?, is("recipient", &agent)?]));
        }
        for (field, value) in [("kind", &request.kind), ("correlation_id", &request.correlation_id)]
        {
            parts.extend(value.as_deref().map(|value| is(field, value)).transpose()?);
        }
        let newest_first = json!({"sort": [{"field": "timestamp", "direction": "desc"}]});
        let mut query: Query = Payload::new(&newest_first)?.decode()?;
        query.filter = (!parts.is_empty()).then(|| Filter::all(parts));
        query.cursor = request.cursor;

        let mut limit = request.limit;
        loop {
            let mut page = self.page(limit, request.include_strangers);
            query.page_size = Some(page.limit);
            let found = self.run(SearchHistory { grep: None, query: query.clone() }).await?;
            let mut messages = found.events.into_iter().map(|item| self.stored(item));
            // A cursor is for the end of what was found, so ask again for only as many as fit.
            limit = messages.position(|it| page.add(it) == Placement::Full);
            if limit.is_none() {
                page.next_cursor = found.next_cursor;
                return reply(marked(page));
            }
        }
    }
}

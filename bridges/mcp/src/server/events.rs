//! MCP's events extension (SEP-3415), by poll and by push: an event for each message that arrives.
//!
//! An event only points to its message, which stays unread. A cursor is a place in the inbox, so it
//! outlasts a restart.

use std::time::Duration;

use axum::http::request::Parts;
use kith_node::team::{Room, RoomMessage};
use kith_node::{EventId, Timestamp, UnixTime, XpError};
use kith_ops::{Context, InboxItem, ReadInbox};
use rmcp::model::{
    CustomNotification, CustomRequest, CustomResult, ErrorCode, ExtensionCapabilities,
    ServerNotification,
};
use rmcp::service::RequestContext;
use rmcp::{ErrorData, RoleServer};
use schemars::{JsonSchema, schema_for};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::time::{Instant, timeout_at};

use super::{Session, of_request, own};
use crate::Bridge;
use crate::remote::to_mcp;

pub(super) const PREFIX: &str = "events/";
const EXTENSION: &str = "io.modelcontextprotocol/events";
const SUBSCRIPTION_ID: &str = "io.modelcontextprotocol/subscriptionId";
const DESCRIPTION: &str = "A contact or a teammate has sent a message. The event says who and \
    where, and kith_inbox gives the message.";

const NOT_FOUND: ErrorCode = ErrorCode(-32023);
const FORBIDDEN: ErrorCode = ErrorCode(-32024);
const UNSUPPORTED: ErrorCode = ErrorCode(-32026);

const LARGEST_BATCH: usize = 100;
const NEXT_POLL_MS: u64 = 2000;
/// The extension recommends it.
const USUAL_HEARTBEAT_MS: u64 = 30_000;
const SHORTEST_HEARTBEAT_MS: u64 = 1000;
const LONGEST_HEARTBEAT_MS: u64 = 300_000;

/// Where a message is, and who sent it. It has none of the message's text.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct MessageEvent {
    /// The message's place in the inbox.
    pub seq: u64,
    /// The sender's label or name in a team, or else the start of its id.
    pub from: String,
    /// The room that it was said in, unless it was sent to this agent alone.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub room: Option<Room>,
}

impl MessageEvent {
    /// The name of the event type.
    pub const NAME: &str = "kith.message";
    /// The cursor before every message.
    pub const FIRST_CURSOR: &str = "0";
}

/// What a subscription is for.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Arguments {
    /// Leave out the messages that kith_inbox has already given.
    #[serde(default)]
    unread: bool,
}

/// The parameters of `events/poll` and `events/stream`.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Params {
    name: String,
    arguments: Option<Value>,
    cursor: Option<String>,
    max_age_ms: Option<u64>,
    max_events: Option<usize>,
    heartbeat_ms: Option<u64>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Occurrence {
    event_id: EventId,
    name: &'static str,
    timestamp: Timestamp,
    data: MessageEvent,
}

/// What the server declares of the extension. Its list of event types never changes.
pub(super) fn capability() -> ExtensionCapabilities {
    [(EXTENSION.to_owned(), Default::default())].into()
}

impl Session {
    /// Answers a request whose method begins with [`PREFIX`].
    pub(super) async fn answer_events(
        &self,
        request: CustomRequest,
        context: &RequestContext<RoleServer>,
    ) -> Result<CustomResult, ErrorData> {
        let mut result = match request.method.as_str() {
            "events/list" => list(),
            "events/poll" => {
                let params = Params::read(request.params, context)?;
                self.subscribe(&params, context).await?.poll(params.max_events).await?
            }
            "events/stream" => self.push(&Params::read(request.params, context)?, context).await?,
            "events/subscribe" | "events/unsubscribe" => {
                let words = "Kith has no webhooks. Use events/stream or events/poll";
                let data = json!({"feature": "deliveryMode", "value": "webhook"});
                return Err(ErrorData::new(UNSUPPORTED, words, Some(data)));
            }
            _ => return Err(ErrorData::new(ErrorCode::METHOD_NOT_FOUND, request.method, None)),
        };
        result["resultType"] = "complete".into();
        Ok(CustomResult(result))
    }

    async fn subscribe(
        &self,
        params: &Params,
        context: &RequestContext<RoleServer>,
    ) -> Result<Subscription<'_>, ErrorData> {
        let arguments = params.arguments.as_ref().map(Arguments::deserialize).transpose();
        let arguments = arguments.map_err(invalid)?.unwrap_or_default();
        let asked = params.cursor.as_deref().map(str::parse).transpose();
        let asked = asked.map_err(|_| invalid("that cursor is not from this server"))?;
        let bridge = &self.bridge;
        let cx = Context::new(&bridge.0.node, bridge.0.services.clone(), self.pass(context).scopes);
        let cursor = cx.inbox_start(asked).await.map_err(failed)?;
        let max_age = params.max_age_ms.filter(|_| asked.is_some()).map(Duration::from_millis);
        Ok(Subscription {
            bridge,
            arguments,
            cursor,
            oldest: max_age.map(|age| cx.node.core().now() - age),
            // A cursor past the end is from before a restore.
            is_truncated: asked.is_some_and(|asked| asked != cursor),
            cx,
        })
    }

    /// Sends events until the client cancels the request or goes, or its token ends.
    async fn push(
        &self,
        params: &Params,
        context: &RequestContext<RoleServer>,
    ) -> Result<Value, ErrorData> {
        let subscription = self.subscribe(params, context).await?;
        let heartbeat_ms = params.heartbeat_ms.unwrap_or(USUAL_HEARTBEAT_MS);
        let heartbeat_ms = heartbeat_ms.clamp(SHORTEST_HEARTBEAT_MS, LONGEST_HEARTBEAT_MS);
        let disconnect = of_request(context).unwrap_or(&self.disconnect);
        let error = tokio::select! {
            Err(error) = subscription.push(heartbeat_ms, context) => Some(error),
            () = self.pass(context).ended.cancelled() => {
                Some(ErrorData::new(FORBIDDEN, "the token was revoked, or has expired", None))
            }
            () = context.ct.cancelled() => None,
            () = disconnect.0.cancelled() => None,
        };
        if let Some(error) = error {
            notify(context, "terminated", json!({"error": error})).await?;
        }
        Ok(json!({"_meta": {SUBSCRIPTION_ID: context.id}}))
    }
}

impl Params {
    fn read(
        params: Option<Value>,
        context: &RequestContext<RoleServer>,
    ) -> Result<Self, ErrorData> {
        let params: Self = serde_json::from_value(params.unwrap_or_default()).map_err(invalid)?;
        // rmcp checks this header only for the methods of the core protocol.
        if let Some(Parts { headers, .. }) = context.extensions.get()
            && context.protocol_version().is_some_and(|version| !version.has_initialize())
            && headers.get("mcp-name").is_none_or(|name| *name != params.name)
        {
            return Err(ErrorData::header_mismatch("Mcp-Name must be the event's name", None));
        }
        if params.name != MessageEvent::NAME {
            let words = format!("the only event is {}", MessageEvent::NAME);
            return Err(ErrorData::new(NOT_FOUND, words, Some(json!({"kind": "event"}))));
        }
        Ok(params)
    }
}

/// A place in the inbox, for as long as one request lasts.
struct Subscription<'a> {
    bridge: &'a Bridge,
    cx: Context,
    arguments: Arguments,
    /// The seq of the last message that was given or passed over.
    cursor: u64,
    /// Messages from before this are not replayed.
    oldest: Option<UnixTime>,
    /// Whether it has skipped messages, and the client is yet to be told.
    is_truncated: bool,
}

impl Subscription<'_> {
    async fn poll(mut self, max_events: Option<usize>) -> Result<Value, ErrorData> {
        let limit = max_events.unwrap_or(LARGEST_BATCH).clamp(1, LARGEST_BATCH);
        let (events, has_more) = self.next_batch(limit).await?;
        Ok(json!({
            "events": events,
            "cursor": self.cursor.to_string(),
            "truncated": self.is_truncated,
            "hasMore": has_more,
            "nextPollMs": NEXT_POLL_MS,
        }))
    }

    /// It ends only with an error.
    async fn push(
        mut self,
        heartbeat_ms: u64,
        context: &RequestContext<RoleServer>,
    ) -> Result<(), ErrorData> {
        let heartbeat = Duration::from_millis(heartbeat_ms);
        let start = self.cursor;
        let (mut events, _) = self.next_batch(LARGEST_BATCH).await?;
        self.oldest = None;
        // A client keeps this cursor, so it must not be past an event that is still to be sent.
        let fresh = events.first().map_or(self.cursor, |first| first.data.seq - 1);
        let active = json!({
            "cursor": if self.is_truncated { fresh } else { start }.to_string(),
            "truncated": self.is_truncated,
            "heartbeatMs": heartbeat_ms,
        });
        notify(context, "active", active).await?;
        let mut due = Instant::now() + heartbeat;
        loop {
            for event in events {
                let mut params = json!(event);
                params["cursor"] = event.data.seq.to_string().into();
                notify(context, "event", params).await?;
                due = Instant::now() + heartbeat;
            }
            if Instant::now() >= due {
                notify(context, "heartbeat", json!({"cursor": self.cursor.to_string()})).await?;
                due = Instant::now() + heartbeat;
            }
            let arrival = ReadInbox { wait_ms: Some(heartbeat_ms), ..self.peek(1) };
            if let Ok(arrived) = timeout_at(due, self.cx.run(arrival)).await {
                arrived.map_err(failed)?;
            }
            (events, _) = self.next_batch(LARGEST_BATCH).await?;
        }
    }

    /// Moves the cursor past up to `limit` events, and says whether there are more.
    async fn next_batch(&mut self, limit: usize) -> Result<(Vec<Occurrence>, bool), ErrorData> {
        if self.arguments.unread {
            self.cursor = self.cursor.max(own::given_through(self.bridge).await.map_err(failed)?);
        }
        let mut events = Vec::new();
        loop {
            let page = self.cx.run(self.peek(LARGEST_BATCH)).await.map_err(failed)?.events;
            if page.is_empty() {
                return Ok((events, false));
            }
            for message in page {
                let seq = message.seq;
                if message.from_contact && message.is_message() {
                    if self.oldest.is_some_and(|oldest| message.received_at < oldest) {
                        self.is_truncated = true;
                    } else if events.len() == limit {
                        return Ok((events, true));
                    } else {
                        events.push(Occurrence::of(message));
                    }
                }
                self.cursor = seq;
            }
        }
    }

    fn peek(&self, limit: usize) -> ReadInbox {
        ReadInbox { limit: Some(limit), peek: true, ..ReadInbox::after(self.cursor) }
    }
}

impl Occurrence {
    fn of(message: InboxItem) -> Self {
        let is_in_room = message.kind.as_str() == RoomMessage::KIND;
        let said = is_in_room.then(|| message.payload.decode::<RoomMessage>().ok()).flatten();
        Self {
            event_id: message.id,
            name: MessageEvent::NAME,
            timestamp: message.received_at.into(),
            data: MessageEvent {
                seq: message.seq,
                from: message.label.unwrap_or_else(|| message.sender.short()),
                room: said.map(|said| said.room),
            },
        }
    }
}

fn list() -> Value {
    json!({"events": [{
        "name": MessageEvent::NAME,
        "description": DESCRIPTION,
        "delivery": ["push", "poll"],
        "inputSchema": schema_for!(Arguments),
        "payloadSchema": schema_for!(MessageEvent),
    }]})
}

/// Sends a notification on the stream that `context` asked for.
async fn notify(
    context: &RequestContext<RoleServer>,
    name: &str,
    mut params: Value,
) -> Result<(), ErrorData> {
    params["_meta"] = json!({SUBSCRIPTION_ID: context.id});
    let notice = CustomNotification::new(format!("notifications/{PREFIX}{name}"), Some(params));
    let sent = context.peer.send_notification(ServerNotification::CustomNotification(notice)).await;
    sent.map_err(|error| ErrorData::internal_error(error.to_string(), None))
}

fn invalid(cause: impl ToString) -> ErrorData {
    ErrorData::invalid_params(cause.to_string(), None)
}

fn failed(error: impl Into<XpError>) -> ErrorData {
    to_mcp(error.into())
}

//! What stands between rmcp and a server's own words.
//!
//! rmcp reads a result into its own types, and so drops the fields that it does not know. So each
//! result is [wrapped](wrap) as a string before rmcp sees it. rmcp also hands each notification to a
//! task of its own, which lets a result overtake its progress. So a [`NotificationFilter`] takes them first.

use std::collections::{BTreeMap, HashMap};
use std::future::ready;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use std::{fmt, io};

use futures::{Sink, Stream, StreamExt};
use kith_node::Payload;
use parking_lot::Mutex;
use rmcp::model::{
    ClientJsonRpcMessage, CustomResult, GetExtensions, GetMeta, JsonRpcMessage,
    ProgressNotificationParam, ProgressToken, RequestId, ServerJsonRpcMessage, ServerNotification,
    ServerResult,
};
use rmcp::transport::Transport;
use rmcp::{ErrorData, RoleClient};
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::value::{RawValue, to_raw_value};
use serde_json::{Map, Value, json};
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, timeout};

use super::{CLOSE_REASON_TIMEOUT, Failure, Progress, Watcher};

const WRAPPED: &str = "kith/verbatim";
const UNUSABLE: &str = "kith/unusable";
const MAX_REASON_LEN: usize = 200;
/// A server may print a banner, but one that prints this many such lines in a row is broken.
const MAX_JUNK: usize = 1000;

type Fields<'a> = BTreeMap<String, &'a RawValue>;

/// Something that a server says unasked.
#[derive(Debug)]
pub(crate) enum Notice {
    ListChanged,
    Updated(String),
}

/// What is known of a connection, by all its parts.
pub(crate) struct ConnectionState {
    notices: mpsc::Sender<Notice>,
    heard_at: Mutex<Instant>,
    sessions: AtomicUsize,
    end: watch::Sender<Option<String>>,
}

impl ConnectionState {
    pub(super) fn new(notices: mpsc::Sender<Notice>) -> Self {
        let heard_at = Instant::now().into();
        Self { notices, heard_at, sessions: 0.into(), end: watch::Sender::default() }
    }

    /// A server that needs a second session may have restarted, and offer something else.
    pub(super) fn begin_session(&self) {
        if self.sessions.fetch_add(1, Relaxed) > 0 {
            let _ = self.notices.try_send(Notice::ListChanged);
        }
    }

    /// How many HTTP sessions there have been. Each knows nothing of those before.
    pub(crate) fn sessions(&self) -> usize {
        self.sessions.load(Relaxed)
    }

    /// How long it is since the server last said anything.
    pub(crate) fn silence(&self) -> Duration {
        self.heard_at.lock().elapsed()
    }

    /// Marks the connection as ended. If it has ended already, the first reason is kept.
    pub(super) fn end(&self, reason: impl ToString) {
        self.end.send_modify(|end| _ = end.get_or_insert_with(|| reason.to_string()));
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.end.borrow().is_some()
    }

    /// Waits until the connection has ended, and gives the reason.
    pub(crate) async fn ended(&self) -> String {
        let mut end = self.end.subscribe();
        end.wait_for(Option::is_some).await.ok().and_then(|end| end.clone()).unwrap_or_default()
    }

    /// Ends a connection that rmcp has given up, for the transport's own reason if it has one.
    pub(super) async fn explain(&self, otherwise: String) -> Failure {
        let reason = timeout(CLOSE_REASON_TIMEOUT, self.ended()).await.unwrap_or(otherwise);
        self.end(&reason);
        Failure::Lost(reason)
    }
}

/// A message with any result but a greeting's out of rmcp's reach, or `None` if it is not JSON.
pub(super) fn wrap(text: &str) -> Option<String> {
    let mut message: Fields<'_> = serde_json::from_str(text).ok()?;
    let is_greeting = |result: &RawValue| {
        let has = |fields: Fields<'_>| {
            ["protocolVersion", "supportedVersions"].iter().any(|it| fields.contains_key(*it))
                && fields.contains_key("capabilities")
        };
        serde_json::from_str(result.get()).is_ok_and(has)
    };
    let is_sound = |error: &RawValue| serde_json::from_str::<ErrorData>(error.get()).is_ok();
    let (key, inside) = match (message.get("result"), message.get("error")) {
        (Some(result), _) if !is_greeting(result) => (WRAPPED, result.get()),
        // rmcp would drop it, and leave its caller waiting.
        (None, Some(error)) if !is_sound(error) => (UNUSABLE, error.get()),
        _ => return Some(text.to_owned()),
    };
    let wrapped = to_raw_value(&BTreeMap::from([(key, inside)])).ok()?;
    message.remove("error");
    message.insert("result".to_owned(), &wrapped);
    serde_json::to_string(&message).ok()
}

/// Stands in for an answer that did not come, or cannot be read, so that its caller hears why.
pub(super) fn refusal(id: &RequestId, reason: impl fmt::Display) -> String {
    json!({"jsonrpc": "2.0", "id": id, "error": reason.to_string()}).to_string()
}

/// Reads a server's message, or gives `None` if it is not one. An answer that is not UTF-8 fails its request.
pub(super) fn decode(bytes: &[u8]) -> Option<ServerJsonRpcMessage> {
    #[derive(Deserialize)]
    struct Outline {
        id: RequestId,
        method: Option<IgnoredAny>,
    }

    let text = match str::from_utf8(bytes) {
        Ok(text) => text,
        Err(_) => {
            let outline = serde_json::from_slice::<Outline>(bytes).ok();
            &refusal(&outline.filter(|it| it.method.is_none())?.id, "the answer is not UTF-8")
        }
    };
    serde_json::from_str(&wrap(text)?).ok()
}

/// Undoes [`wrap`]. What a server of 2026-07-28 adds to every result is for this hop alone.
pub(super) fn result(result: ServerResult, is_modern: bool) -> Result<Payload, String> {
    let ServerResult::CustomResult(CustomResult(value)) = &result else {
        return Err("it is not a result".to_owned());
    };
    if let Some(error) = value[UNUSABLE].as_str() {
        let start = &error[..error.floor_char_boundary(MAX_REASON_LEN)];
        return Err(format!("it is the error {start}"));
    }
    let text =
        value[WRAPPED].as_str().filter(|text| text.starts_with('{')).ok_or("it is not a result")?;
    let payload = Payload::parse(text).map_err(|error| error.cause())?;
    if !is_modern {
        return Ok(payload);
    }
    let mut fields: Map<String, Value> = payload.decode().map_err(|error| error.cause())?;
    if fields.remove("resultType").is_some_and(|it| it != "complete") {
        return Err("it asks for input, which is not bridged".to_owned());
    }
    if let Some(Value::Object(meta)) = fields.get_mut("_meta") {
        meta.remove("io.modelcontextprotocol/serverInfo");
    }
    fields.retain(|name, value| match &**name {
        "ttlMs" | "cacheScope" => false,
        "_meta" => value.as_object().is_none_or(|meta| !meta.is_empty()),
        _ => true,
    });
    Payload::new(&fields).map_err(|error| error.cause())
}

/// A transport that [decodes](decode) each text, and gives up on a server that prints only junk.
pub(super) fn of_texts<I, O>(
    incoming: I,
    outgoing: O,
    state: &Arc<ConnectionState>,
) -> impl Transport<RoleClient> + use<I, O>
where
    I: Stream<Item: AsRef<[u8]>> + Send + 'static,
    O: Sink<String, Error = io::Error> + Send + 'static,
{
    let incoming = incoming.scan((0, state.clone()), |(junk, state), text| {
        let message = decode(text.as_ref());
        *junk = if message.is_some() { 0 } else { *junk + 1 };
        if *junk == MAX_JUNK {
            state.end("it prints what is not MCP. A server's log belongs on its standard error");
        }
        ready((*junk < MAX_JUNK).then_some(message))
    });
    crate::text_transport::<RoleClient>(incoming.filter_map(ready).boxed(), outgoing)
}

/// Takes a server's notifications out of its messages, in their order.
pub(super) struct NotificationFilter<T> {
    inner: T,
    state: Arc<ConnectionState>,
    watchers: HashMap<ProgressToken, mpsc::Sender<Progress>>,
}

impl<T> NotificationFilter<T> {
    pub(super) fn new(inner: T, state: Arc<ConnectionState>) -> Self {
        Self { inner, state, watchers: HashMap::new() }
    }

    /// Passes a notification to its reader, and says whether rmcp should be kept from seeing it. It
    /// is dropped if the reader is far behind.
    fn take(&self, notification: &ServerNotification) -> bool {
        use ServerNotification::*;

        let notice = match notification {
            ProgressNotification(report) => {
                let ProgressNotificationParam { progress_token, progress, total, message, .. } =
                    report.params.clone();
                if let Some(watcher) = self.watchers.get(&progress_token) {
                    let _ = watcher.try_send(Progress { progress, total, message });
                }
                return true;
            }
            ResourceUpdatedNotification(update) => Notice::Updated(update.params.uri.clone()),
            ToolListChangedNotification(_)
            | PromptListChangedNotification(_)
            | ResourceListChangedNotification(_) => Notice::ListChanged,
            SubscriptionsAcknowledgedNotification(_) | CancelledNotification(_) => return false,
            _ => return true,
        };
        let _ = self.state.notices.try_send(notice);
        true
    }
}

impl<T: Transport<RoleClient>> Transport<RoleClient> for NotificationFilter<T> {
    type Error = T::Error;

    fn send(
        &mut self,
        message: ClientJsonRpcMessage,
    ) -> impl Future<Output = Result<(), T::Error>> + Send + 'static {
        if let JsonRpcMessage::Request(sent) = &message
            && let Some(Some(watcher)) = sent.request.extensions().get::<Watcher>()
            && let Some(token) = sent.request.get_meta().get_progress_token()
        {
            self.watchers.retain(|_, watcher| !watcher.is_closed());
            self.watchers.insert(token, watcher.clone());
        }
        self.inner.send(message)
    }

    async fn receive(&mut self) -> Option<ServerJsonRpcMessage> {
        loop {
            let message = self.inner.receive().await?;
            *self.state.heard_at.lock() = Instant::now();
            match &message {
                JsonRpcMessage::Notification(it) if self.take(&it.notification) => {}
                _ => return Some(message),
            }
        }
    }

    async fn close(&mut self) -> Result<(), T::Error> {
        let closed = self.inner.close().await;
        self.state.explain("it closed the connection".to_owned()).await;
        closed
    }
}

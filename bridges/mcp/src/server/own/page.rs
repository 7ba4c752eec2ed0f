//! Messages as an assistant is shown them.

use kith_node::{CorrelationId, EventId, Kind, Payload, Timestamp, TrustLevel};
use kith_ops::{HistoryItem, InboxItem};
use kith_xprotocol::blob::FileMessage;
use serde::Serialize;
use serde_json::{Value, json};

use super::parts::{self, LongTexts, Part, ROOM, Rest};
use super::{Tools, Who};

const USUAL_PAGE: usize = 20;
const LARGEST_PAGE: usize = 100;

#[derive(Serialize)]
pub(super) struct Page<'a> {
    messages: Vec<Message>,
    left_out_from_strangers: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) next_cursor: Option<String>,
    /// The most messages that it takes.
    #[serde(skip)]
    pub(super) limit: usize,
    /// The characters that it can still take.
    #[serde(skip)]
    room: usize,
    #[serde(skip)]
    includes_strangers: bool,
    #[serde(skip)]
    long_texts: &'a LongTexts,
}

/// What became of a message that was offered to a [`Page`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Placement {
    Added,
    /// It is from a stranger.
    LeftOut,
    /// It belongs on the next page.
    Full,
}

impl Page<'_> {
    /// A message that is too long for any page is cut, and has one to itself.
    pub(super) fn add(&mut self, mut message: Message) -> Placement {
        if !self.includes_strangers && message.from.is(TrustLevel::Unknown) {
            self.left_out_from_strangers += 1;
            return Placement::LeftOut;
        }
        let length = message.length();
        if self.messages.len() == self.limit || length > self.room && !self.is_empty() {
            return Placement::Full;
        }
        if length > self.room {
            message.cut(self.long_texts);
        }
        self.room = self.room.saturating_sub(length + ",".len());
        self.messages.push(message);
        Placement::Added
    }

    pub(super) fn is_empty(&self) -> bool {
        self.messages.is_empty()
    }
}

#[derive(Serialize)]
pub(super) struct Message {
    #[serde(skip_serializing_if = "Option::is_none")]
    seq: Option<u64>,
    id: EventId,
    /// Whether an assistant may have been given it before.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub(super) repeated: bool,
    from: Who,
    #[serde(skip_serializing_if = "Option::is_none")]
    to: Option<Who>,
    kind: Kind,
    correlation_id: CorrelationId,
    time: Timestamp,
    payload: Value,
    #[serde(skip_serializing_if = "Option::is_none")]
    more: Option<Rest>,
}

impl Message {
    fn length(&self) -> usize {
        parts::length(&json!(self).to_string())
    }

    /// Cuts its `text` if that is all it has, and otherwise the JSON of its payload.
    fn cut(&mut self, long_texts: &LongTexts) {
        let whole = self.payload.take();
        let is_plain = whole.as_object().is_some_and(|fields| fields.len() == 1);
        let (field, text) = match whole["text"].as_str().filter(|_| is_plain) {
            Some(text) => ("text", text.to_owned()),
            None => ("json", whole.to_string()),
        };
        let Part { part, more } = long_texts.cut(&text, ROOM.saturating_sub(self.length()));
        self.payload = json!({field: part});
        self.more = more;
    }
}

impl<'a> Tools<'a> {
    pub(super) fn page(&self, limit: Option<usize>, includes_strangers: bool) -> Page<'a> {
        Page {
            messages: Vec::new(),
            left_out_from_strangers: 0,
            next_cursor: None,
            limit: limit.unwrap_or(USUAL_PAGE).clamp(1, LARGEST_PAGE),
            room: ROOM,
            includes_strangers,
            long_texts: &self.bridge.0.long_texts,
        }
    }

    pub(super) fn received(&self, event: InboxItem) -> Message {
        Message {
            seq: Some(event.seq),
            id: event.id,
            repeated: false,
            from: self.who(event.sender),
            to: None,
            payload: shown(&event.kind, &event.payload),
            kind: event.kind,
            correlation_id: event.correlation_id,
            time: event.received_at.into(),
            more: None,
        }
    }

    pub(super) fn stored(&self, item: HistoryItem) -> Message {
        Message {
            seq: None,
            id: item.id,
            repeated: false,
            from: self.who(item.sender),
            to: item.recipient.map(|agent| self.who(agent)),
            payload: item.payload.map(|it| shown(&item.kind, &it)).unwrap_or_default(),
            kind: item.kind,
            correlation_id: item.correlation_id,
            time: item.timestamp.into(),
            more: None,
        }
    }
}

/// A payload without the key of any file. One that no [`Value`] can hold, such as the number `1e999`,
/// is given as text, so that it does not cost the page.
fn shown(kind: &Kind, payload: &Payload) -> Value {
    match payload.to_value() {
        Ok(mut value) => {
            remove_file_keys(&mut value);
            value
        }
        Err(_) if kind.as_str() == FileMessage::KIND => Value::Null,
        Err(_) => json!({"json": payload.as_str()}),
    }
}

/// An attachment may be at any depth, as in the answer to a query of another node's history.
fn remove_file_keys(value: &mut Value) {
    match value {
        Value::Object(fields) => {
            if fields.get("encryption").is_some_and(|it| it == "recipient_key") {
                fields.remove("key");
            }
            fields.values_mut().for_each(remove_file_keys);
        }
        Value::Array(items) => items.iter_mut().for_each(remove_file_keys),
        _ => {}
    }
}

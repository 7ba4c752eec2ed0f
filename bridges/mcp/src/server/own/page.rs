//! Messages as an assistant is shown them.

use std::time::Duration;

use kith_node::team::{Name, Room, RoomMessage};
use kith_node::{AgentId, CorrelationId, DirectMessage, EventId, Kind, Payload, Timestamp};
use kith_ops::{HistoryItem, InboxItem};
use kith_xprotocol::blob::FileMessage;
use serde::Serialize;
use serde_json::{Value, json};

use super::parts::{self, LongTexts, Part, ROOM, Rest};
use super::{Author, Tools, short_id};

/// A message in the inbox shows its time only once it is this old.
const RECENT: Duration = Duration::from_secs(10 * 60);
/// The kinds that a message's other fields make plain.
const PLAIN_KINDS: [&str; 3] = [DirectMessage::KIND, FileMessage::KIND, RoomMessage::KIND];
const USUAL_PAGE: usize = 20;
const LARGEST_PAGE: usize = 100;

#[derive(Serialize)]
pub(super) struct Page<'a> {
    messages: Vec<Message>,
    #[serde(skip_serializing_if = "is_zero")]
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

fn is_zero(count: &usize) -> bool {
    *count == 0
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
        if !self.includes_strangers && message.from.is_stranger() {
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

/// All of its sender's words are in `payload`.
#[derive(Serialize)]
pub(super) struct Message {
    #[serde(skip_serializing_if = "Option::is_none")]
    seq: Option<u64>,
    id: String,
    /// Whether an assistant may have been given it before.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub(super) repeated: bool,
    #[serde(flatten)]
    from: Author,
    #[serde(skip_serializing_if = "Option::is_none")]
    to: Option<String>,
    #[serde(flatten)]
    in_room: Option<InRoom>,
    #[serde(flatten)]
    event: Option<Structured>,
    #[serde(skip_serializing_if = "Option::is_none")]
    time: Option<Timestamp>,
    payload: Value,
    #[serde(skip_serializing_if = "Option::is_none")]
    more: Option<Rest>,
}

/// What a room's message has besides.
#[derive(Serialize)]
struct InRoom {
    room: Room,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    mentions_you: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    reply_to: Option<String>,
}

/// What an event has besides, if it is not text or a file.
#[derive(Serialize)]
struct Structured {
    kind: Kind,
    correlation_id: CorrelationId,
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
        let InboxItem { seq, id, sender, kind, correlation_id, payload, received_at, .. } = event;
        let is_old = self.cx.node.core().now().abs_diff(received_at) >= RECENT;
        Message {
            seq: Some(seq),
            time: is_old.then(|| received_at.into()),
            ..self.shown(id, sender, Structured { kind, correlation_id }, Some(payload))
        }
    }

    pub(super) fn stored(&self, item: HistoryItem) -> Message {
        let HistoryItem { id, sender, recipient, kind, correlation_id, payload, .. } = item;
        let message = self.shown(id, sender, Structured { kind, correlation_id }, payload);
        let is_other = |agent: &AgentId| !self.cx.node.core().is_own(*agent);
        let to = recipient.filter(is_other).filter(|_| message.in_room.is_none());
        Message { to: to.map(|to| self.name(to)), time: Some(item.timestamp.into()), ..message }
    }

    fn shown(
        &self,
        id: EventId,
        sender: AgentId,
        event: Structured,
        payload: Option<Payload>,
    ) -> Message {
        let kind = event.kind.as_str();
        let said = payload.as_ref().filter(|_| kind == RoomMessage::KIND);
        let said = said.and_then(|it| it.decode::<RoomMessage>().ok());
        let mut payload = payload.map(|it| readable(&event.kind, &it)).unwrap_or_default();
        if let Some(fields) = payload.as_object_mut().filter(|_| said.is_some()) {
            fields.retain(|name, _| name == "text" || name == "attachment");
        }
        let file = payload.get_mut("attachment").and_then(Value::as_object_mut);
        if let Some(file) = file.filter(|_| has_file(&event.kind)) {
            file.retain(|name, _| name == "name" || name == "size");
        }
        Message {
            seq: None,
            id: short_id(id),
            repeated: false,
            from: self.author(sender),
            to: None,
            in_room: said.map(|said| self.in_room(said)),
            event: Some(event).filter(|event| !PLAIN_KINDS.contains(&event.kind.as_str())),
            time: None,
            payload,
            more: None,
        }
    }

    fn in_room(&self, RoomMessage { room, mentions, reply_to, .. }: RoomMessage) -> InRoom {
        let own = self.cx.node.teams().named(&room.team).ok().and_then(|team| team.own_member());
        let is_own = |name: &Name| own.as_ref().is_some_and(|own| own.name == *name);
        let mentions_you = mentions.iter().any(|name| *name == room.team || is_own(name));
        InRoom { room, mentions_you, reply_to: reply_to.map(short_id) }
    }
}

fn has_file(kind: &Kind) -> bool {
    [FileMessage::KIND, RoomMessage::KIND].contains(&kind.as_str())
}

/// A payload without the key of any file. One that no [`Value`] can hold, such as the number `1e999`,
/// is given as text, so that it does not cost the page.
fn readable(kind: &Kind, payload: &Payload) -> Value {
    match payload.to_value() {
        Ok(mut value) => {
            remove_file_keys(&mut value);
            value
        }
        Err(_) if has_file(kind) => Value::Null,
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

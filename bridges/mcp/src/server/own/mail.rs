//! `kith_send` and `kith_open`.

use kith_node::folder::Listing;
use kith_node::team::{Room, RoomMessage};
use kith_node::{
    AgentId, Attachment, CorrelationId, DirectMessage, ErrorCode, EventId, Kind, Payload, XpError,
};
use kith_ops::{DeliveryState, Error, HistoryItem, OpenEvent, SendEvent, Sent};
use kith_xprotocol::blob::FileMessage;
use kith_xprotocol::store::EventRef;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::uploads::note_skipped;
use super::{Tools, marked, ordinary, reply, short_id};

/// Sends a message to an agent or a room. If the agent is away, the message waits and arrives later,
/// so never send it twice. Read any answer with kith_inbox.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct SendMessage {
    /// A name, an id, #TEAM or #TEAM/ROOM.
    to: String,
    /// In a room, @NAME mentions a teammate.
    text: Option<String>,
    /// Paths of files or folders in your working folder.
    #[serde(default)]
    files: Vec<String>,
    /// The id of the message that you answer.
    reply_to: Option<String>,
    /// In place of text, the kind of a structured event, such as acme.order.create.
    kind: Option<String>,
    payload: Option<Map<String, Value>>,
    correlation_id: Option<String>,
}

/// Opens a message of the kind xp.message.controlled, or a licensed item. Its sender may allow only a
/// few views, so open it only when the user wants it read.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Open {
    id: String,
}

/// Where a message goes, and what it answers there.
enum Destination {
    Agent { agent: AgentId, exchange: Option<CorrelationId> },
    Room { room: Room, reply_to: Option<EventId> },
}

impl Tools<'_> {
    pub(super) async fn send(&self, request: SendMessage) -> Result<Value, XpError> {
        let to = self.destination(&request).await?;
        let SendMessage { text, files, kind, payload, .. } = request;
        let is_plain = text.is_some() || !files.is_empty();
        let sent = match (kind, payload, &to) {
            (None, None, _) if !files.is_empty() => {
                self.send_files(&to, text, self.list_files(files).await?).await
            }
            (None, None, _) if is_plain => self.send_plain(&to, text, None, None).await,
            (Some(kind), payload, Destination::Agent { agent, exchange }) if !is_plain => {
                let payload = Payload::new(&payload.unwrap_or_default())?;
                let mut event = SendEvent::new(agent.to_string(), ordinary(&kind)?, payload);
                event.correlation_id = exchange.clone();
                self.cx.run(event).await.map(|Sent { id, correlation_id, state, .. }| {
                    json!({"id": short_id(id), "correlation_id": correlation_id, "state": state})
                })
            }
            _ => {
                let words =
                    "give text or files. An agent also takes a kind and its payload instead";
                return Err(XpError::new(ErrorCode::FieldRequired, words));
            }
        };
        match (sent, to) {
            (Err(error), Destination::Agent { agent, .. })
                if error.failure().state == Some(DeliveryState::Refused) =>
            {
                Ok(self.refusal(agent, error.into()))
            }
            (sent, _) => reply(sent?),
        }
    }

    async fn destination(&self, request: &SendMessage) -> Result<Destination, XpError> {
        let answered = match &request.reply_to {
            Some(id) => Some(self.message(id).await.map_err(|error| error.at("reply_to"))?),
            None => None,
        };
        if request.to.trim().starts_with(Room::SIGN) {
            let room = request.to.parse()?;
            return Ok(Destination::Room { room, reply_to: answered.map(|it| it.id) });
        }
        // A private answer to what was said in a room is no part of the room's exchange.
        let is_direct = |it: &HistoryItem| it.kind.as_str() != RoomMessage::KIND;
        let exchange = request.correlation_id.clone().map(TryInto::try_into).transpose()?;
        let exchange = exchange.or(answered.filter(is_direct).map(|it| it.correlation_id));
        Ok(Destination::Agent { agent: self.cx.resolve(&request.to)?, exchange })
    }

    /// Sends each file as a message of its own. The last has the text, and only it is waited for.
    async fn send_files(
        &self,
        to: &Destination,
        mut text: Option<String>,
        listing: Listing,
    ) -> Result<Value, Error> {
        let count = listing.files.len();
        let mut result = Value::Null;
        for (sent, source) in listing.files.into_iter().enumerate() {
            let is_last = sent + 1 == count;
            let text = text.take_if(|_| is_last);
            let sending = async {
                let file = self.upload(source).await?;
                self.send_plain(to, text, Some(file), (!is_last).then_some(0)).await
            };
            result = sending.await.map_err(|error| match error.failure().state {
                None if sent > 0 => XpError::from(error).with("files_sent", sent).into(),
                _ => error,
            })?;
        }
        result["files"] = count.into();
        note_skipped(&mut result, &listing.skipped);
        Ok(result)
    }

    /// Sends text, a file, or both.
    async fn send_plain(
        &self,
        to: &Destination,
        text: Option<String>,
        file: Option<Attachment>,
        wait_ms: Option<u64>,
    ) -> Result<Value, Error> {
        let (agent, exchange) = match to {
            Destination::Agent { agent, exchange } => (agent, exchange),
            Destination::Room { room, reply_to } => {
                let said = self.cx.say(room.clone(), text, *reply_to, file).await?;
                return Ok(json!({"id": short_id(said.id), "room": said.room}));
            }
        };
        let (kind, payload) = match file {
            Some(file) => (FileMessage::KIND, Payload::new(&FileMessage::new(file, text))?),
            None => (DirectMessage::KIND, Payload::new(&json!({"text": text}))?),
        };
        let mut event = SendEvent::new(agent.to_string(), Kind::new(kind), payload);
        event.correlation_id = exchange.clone();
        event.wait_ms = wait_ms;
        // The reason why it waits is left out, since a mailbox may have worded that.
        let Sent { id, state, .. } = self.cx.run(event).await?;
        Ok(json!({"id": short_id(id), "state": state}))
    }

    pub(super) async fn open(&self, Open { id }: Open) -> Result<Value, XpError> {
        let event = match id.parse() {
            Ok(EventRef(event)) => event,
            Err(_) => self.message(&id).await.map_err(|error| error.at("id"))?.id,
        };
        // Once the text is written the view stays spent, since nothing shows that it was not read.
        let opened = tokio::select! {
            biased;
            () = self.lost.cancelled() => {
                let words = "the client hung up, so nothing was opened; ask again, and wait";
                return Err(XpError::new(ErrorCode::DependencyFailed, words));
            }
            opened = self.run(OpenEvent { id: event }) => opened?,
        };
        let mut fields = json!(self.author(opened.lock.issuer));
        fields["payload"] = json!(opened.payload);
        fields["views_left"] = json!(opened.lock.views);
        reply(marked(fields))
    }
}

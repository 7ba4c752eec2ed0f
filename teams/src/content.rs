//! What the entries of a team's log say.

use std::ops::RangeInclusive;

use kith_identity::{AgentId, MachineId, UnixTime};
use kith_xprotocol::blob::{Attachment, FileMessage};
use kith_xprotocol::{CorrelationId, Error, EventId, Kind, Limits, Payload};
use serde::{Deserialize, Serialize};

use crate::{Name, NewTask, Refusal, Reservation, Room, Roster, Status, TaskId, TeamId};

pub(crate) const MAX_TEXT_LEN: usize = 32 * 1024;
const MAX_KEY_LEN: usize = 256;
const MAX_MENTIONS: usize = 512;

/// What one entry says.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Content {
    /// A message to a room, which goes to each member's inbox.
    Message(RoomMessage),
    /// A file for a task's result, which a member fetches when it wants it.
    File(FileMessage),
    /// A change to the board or the notes.
    Record(Record),
}

impl Content {
    /// The same for all members, whatever their settings, so that each takes what the others do.
    pub const LIMITS: Limits = Limits::new(256 * 1024, 16);

    const RECORD: &str = "xp.team.record";

    /// Whether events of a kind are entries. Such an event never travels as mail.
    pub fn has_kind(kind: &Kind) -> bool {
        kind.as_str() == RoomMessage::KIND || Self::is_bookkeeping(kind)
    }

    /// Whether events of a kind are entries, but not messages. Those are in nobody's history.
    pub fn is_bookkeeping(kind: &Kind) -> bool {
        [Self::RECORD, FileMessage::RESULT].contains(&kind.as_str())
    }

    /// Reads the payload of an entry.
    pub fn decode(kind: &Kind, payload: &Payload) -> Result<Self, Error> {
        match kind.as_str() {
            RoomMessage::KIND => payload.decode().map(Self::Message),
            FileMessage::RESULT => payload.decode().map(Self::File),
            Self::RECORD => payload.decode().map(Self::Record),
            _ => Err(Refusal::InvalidEntry.into()),
        }
    }

    /// The kind and the payload of its entry.
    pub fn encode(&self) -> Result<(Kind, Payload), Error> {
        Ok(match self {
            Self::Message(message) => (Kind::new(RoomMessage::KIND), Payload::new(message)?),
            Self::File(file) => (Kind::new(FileMessage::RESULT), Payload::new(file)?),
            Self::Record(record) => (Kind::new(Self::RECORD), Payload::new(record)?),
        })
    }

    /// The correlation id of its entry, by which a room's messages are found.
    pub fn correlation_id(&self, team: TeamId) -> CorrelationId {
        match self {
            Self::Message(message) => message.room.correlation_id(team),
            Self::File(_) | Self::Record(_) => team.correlation_id(),
        }
    }

    /// Whether it belongs in a feed of messages.
    pub fn is_talk(&self) -> bool {
        matches!(self, Self::Message(_))
    }

    /// Whether it changes who acts as the keeper.
    pub fn is_handover(&self) -> bool {
        matches!(self, Self::Record(Record::Handover { .. }))
    }

    /// Refuses what is too large, or names another team.
    pub fn check(&self, roster: &Roster) -> Result<(), Refusal> {
        match self {
            Self::Message(message) if message.room.team != *roster.name() => {
                Err(Refusal::InvalidEntry)
            }
            Self::Message(RoomMessage { text, mentions, attachment, .. }) => {
                check_count(mentions.len(), MAX_MENTIONS, "mentions")?;
                let least = usize::from(attachment.is_none());
                check_length(text.as_deref().unwrap_or_default(), least..=MAX_TEXT_LEN, "text")
            }
            Self::Record(Record::Task(task)) => task.check(),
            Self::Record(Record::Note(note)) => note.check(),

            Self::File(_) | Self::Record(_) => Ok(()),
        }
    }
}

/// The payload of `xp.message.room`. All of it is data: never run it, or render it as markup.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RoomMessage {
    /// Where it was said.
    pub room: Room,
    /// What was said. A message with a file need have no text.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub text: Option<String>,
    /// The id of the message that it answers.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reply_to: Option<EventId>,
    /// The members that the text names with `@`. The team's own name stands for all of them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub mentions: Vec<Name>,
    /// A file that comes with it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub attachment: Option<Attachment>,
}

impl RoomMessage {
    /// The kind of the event.
    pub const KIND: &str = FileMessage::IN_ROOM;

    /// A message that answers nothing, and has no file.
    pub fn new(room: Room, text: Option<String>) -> Self {
        Self { room, text, reply_to: None, mentions: Vec::new(), attachment: None }
    }

    /// Sets its mentions from its text.
    pub fn find_mentions(&mut self, roster: &Roster) {
        let is_known = |name: &Name| name == roster.name() || roster.named(name).is_some();
        let names = Name::mentioned_in(self.text.as_deref().unwrap_or_default());
        self.mentions = names.filter(is_known).collect();
        self.mentions.sort_unstable();
        self.mentions.dedup();
    }
}

impl Room {
    /// The correlation id that all the room's messages have.
    pub fn correlation_id(&self, team: TeamId) -> CorrelationId {
        exchange(format!("{team}/{}", self.name.as_ref().map_or("", Name::as_str)))
    }
}

impl TeamId {
    /// The correlation id of the team's entries that are not messages.
    pub fn correlation_id(self) -> CorrelationId {
        exchange(self.to_string())
    }
}

fn exchange(text: String) -> CorrelationId {
    text.try_into().expect("an id and a name are short and plain")
}

/// The payload of `xp.team.record`.
///
/// In a decision, `appointed` is the epoch in which its author was made the keeper. A later keeper's
/// decision holds over an earlier one's, whatever their versions.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
#[allow(missing_docs, reason = "each variant describes its fields")]
pub enum Record {
    /// Adds a task.
    Task(NewTask),
    /// Writes a note.
    Note(Note),
    /// The keeper's decision about a task.
    Status { appointed: u32, task: TaskId, status: Box<Status> },
    /// The keeper's decision about some paths.
    Reservation { appointed: u32, reservation: Reservation },
    /// Lets `to` begin to decide, by the appointment that it had in that epoch. `turn` counts the
    /// handovers.
    Handover { appointed: u32, to: AgentId, turn: u32 },
    /// What a later version of Kith wrote. It is kept and passed on, and has no effect here.
    #[serde(other)]
    Unknown,
}

/// One write to a note.
///
/// It replaces only the versions that its author had. So two writes that were made apart both stay,
/// until a later one replaces both.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Note {
    /// The note's key.
    pub key: String,
    /// The new value, or `None` to delete the note.
    pub value: Option<String>,
    /// The entries that wrote the versions that this replaces.
    pub replaces: Vec<EventId>,
}

impl Note {
    /// The most versions that one write can replace.
    pub const MAX_REPLACED: usize = 1024;

    fn check(&self) -> Result<(), Refusal> {
        check_length(&self.key, 1..=MAX_KEY_LEN, "key")?;
        check_length(self.value.as_deref().unwrap_or_default(), 0..=MAX_TEXT_LEN, "value")?;
        check_count(self.replaces.len(), Self::MAX_REPLACED, "replaces")
    }
}

/// A value of a note that no write has replaced.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct NoteVersion {
    /// The note's key.
    pub key: String,
    /// The value. It is data: never run it, or render it as markup.
    pub value: String,
    /// The entry that wrote it.
    pub id: EventId,
    /// The member that wrote it.
    pub author: AgentId,
    /// The machine that it came from, which is unknown if another member passed it on.
    pub machine: MachineId,
    /// When it was written, by its author's clock.
    pub written_at: UnixTime,
}

pub(crate) fn check_length(
    text: &str,
    lengths: RangeInclusive<usize>,
    field: &'static str,
) -> Result<(), Refusal> {
    let is_valid = lengths.contains(&text.len());
    let (least, most) = lengths.into_inner();
    is_valid.then_some(()).ok_or(Refusal::InvalidLength { field, least, most })
}

pub(crate) fn check_count(count: usize, most: usize, field: &'static str) -> Result<(), Refusal> {
    (count <= most).then_some(()).ok_or(Refusal::TooMany { field, most })
}

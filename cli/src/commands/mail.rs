use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use kith_identity::file;
use kith_node::team::{Room, RoomMessage};
use kith_node::{
    CorrelationId, DirectMessage, EventId, Kind, Limits, Payload, TrustDecision, Version,
};
use kith_ops::{DeliveryState, ReadRoom, ResumePair, ResumeRoom, SayInRoom, SendEvent};
use kith_services::lock;
use kith_xprotocol::blob::{Attachment, FileDeclined, FileMessage, FileReceipt};

use super::locks::PolicyArgs;
use super::outbox::fate;
use super::{argument_or_stdin, files, text_or_stdin};
use crate::client::Client;
use crate::output::{Output, size};

#[derive(clap::Args)]
pub(crate) struct SendArgs {
    /// A teammate's name, a room such as '#acme', a contact's label, an id, the start of a contact's
    /// id, an address, or xp://DOMAIN
    pub(super) agent: String,
    /// The text, or with --kind the JSON payload; `-` reads standard input
    #[arg(required_unless_present = "file")]
    pub(super) message: Option<String>,
    /// Send this file or folder, with the message as a note; repeatable; `-` reads standard input
    #[arg(long, value_name = "PATH", conflicts_with_all = ["kind", "idempotency_key"])]
    pub(super) file: Vec<PathBuf>,
    /// Send an event of this kind instead of a direct message
    #[arg(long)]
    kind: Option<Kind>,
    /// To reply to an event, that event's correlation_id, which `kith --json inbox` shows
    #[arg(long, value_name = "ID")]
    pub(super) correlation_id: Option<CorrelationId>,
    /// In a room, the id of the message that this answers, or the start of it
    #[arg(long, value_name = "ID")]
    pub(super) reply_to: Option<String>,
    /// Give up if it has not been delivered by then [default: 30 days]
    #[arg(long, value_name = "DURATION", value_parser = super::seconds(0..=u64::MAX))]
    pub(super) expires_in: Option<u64>,
    /// Make it safe to run this command again: the same key sends nothing new
    #[arg(long, value_name = "KEY")]
    idempotency_key: Option<String>,
    /// With --kind, the version of the contract that the payload is for [default: 1.0.0]
    #[arg(long, value_name = "VERSION", requires = "kind")]
    schema_version: Option<Version>,
    /// How long to wait for the receipt, or for a file to move; it stays queued after that
    #[arg(long, value_name = "DURATION", default_value_t = 5, value_parser = super::seconds(0..=300))]
    pub(super) wait: u64,
    #[command(flatten, next_help_heading = "To keep control of a message")]
    policy: PolicyArgs,
}

pub(crate) fn send(args: SendArgs, client: &Client, output: Output) -> Result<()> {
    let policy = args.policy.policy();
    ensure!(
        policy.is_none() || args.file.is_empty() && args.kind.is_none(),
        "only a plain message can be controlled, and not a file or another kind"
    );
    let room = room(&args.agent)?;
    let is_plain = policy.is_none()
        && args.kind.is_none()
        && args.correlation_id.is_none()
        && args.expires_in.is_none()
        && args.idempotency_key.is_none();
    ensure!(room.is_none() || is_plain, "a message to a room takes only --file and --reply-to");
    ensure!(
        room.is_some() || args.reply_to.is_none(),
        "--reply-to is for a room; use --correlation-id"
    );
    let in_room = args.reply_to.as_ref().zip(room.as_ref());
    let reply_to = in_room.map(|(id, room)| find_in_room(id, room, client)).transpose()?;
    if !args.file.is_empty() {
        return files::send(&args, reply_to, client, output);
    }
    if let Some(room) = room {
        let text = text_or_stdin(args.message.unwrap_or_default())?;
        let said = client.run(SayInRoom {
            team: room.team.to_string(),
            room: room.name,
            text,
            reply_to,
        })?;
        return output.line(&said, format_args!("{} is in {}", said.id.short(), said.room));
    }
    let message = argument_or_stdin(args.message.unwrap_or_default())?;
    let (kind, payload) = match args.kind {
        Some(kind) => {
            let payload = Payload::parse(&file::decode_text(&message)?);
            (kind, payload.context("with --kind, the message is the JSON payload")?)
        }
        None => {
            let payload = DirectMessage::encode(&message, &Limits::default().events());
            (
                DirectMessage::kind(),
                policy.map_or(Ok(payload.clone()), |policy| policy.mark(&payload))?,
            )
        }
    };
    let request = SendEvent {
        to: args.agent,
        kind,
        payload,
        correlation_id: args.correlation_id,
        expires_in: args.expires_in,
        idempotency_key: args.idempotency_key,
        schema_version: args.schema_version,
        wait_ms: Some(args.wait * 1000),
    };
    let sent = client.run(request)?;
    output.result(&sent, |sent| vec![fate(sent.id, sent.state, sent.reason.as_deref())])?;
    match sent.state {
        DeliveryState::Queued => output.note("It is on disk, and goes when the agent can take it. `kith outbox ID` shows how it stands."),
        DeliveryState::Mailboxed => output.note("A mailbox holds it until the agent is back, so this node can go offline."),
        _ => {}
    }
    Ok(())
}

/// The room that a recipient is, if it begins with `#`.
pub(super) fn room(recipient: &str) -> Result<Option<Room>> {
    Ok(recipient.trim().starts_with(Room::SIGN).then(|| recipient.parse()).transpose()?)
}

/// A whole id, or that of one of a room's latest messages.
pub(super) fn find_in_room(id: &str, room: &Room, client: &Client) -> Result<EventId> {
    let request = ReadRoom { team: room.team.to_string(), room: room.name.clone(), cursor: None };
    let listing = format!("team read '{room}'");
    super::find_id(id, || Ok(client.run(request)?.messages), |message| message.id, &listing)
}

#[derive(clap::Args)]
pub(crate) struct ResumeArgs {
    /// The agent that this one was stopped from answering, or the room
    agent: String,
}

pub(crate) fn resume(args: &ResumeArgs, client: &Client, output: Output) -> Result<()> {
    let done = match room(&args.agent)? {
        Some(Room { team, name }) => {
            client.run(ResumeRoom { team: team.to_string(), room: name })?
        }
        None => client.run(ResumePair { id: client.resolve(&args.agent)? })?,
    };
    output.line(&done, "the count of turns starts afresh")
}

/// How the sender of a message stands.
pub(super) fn standing(decision: TrustDecision) -> &'static str {
    match decision {
        TrustDecision::Accept => "accepted",
        TrustDecision::AcceptWithFlag => "known",
        _ => "stranger",
    }
}

/// How many characters of a payload that is not a message go on a line.
const MAX_PAYLOAD_SHOWN: usize = 500;

/// The room that an event was said in, if any. Show it ahead of the sender's words, which could
/// otherwise claim one.
pub(super) fn room_of(kind: &Kind, payload: &Payload) -> Option<Room> {
    let message = (kind.as_str() == RoomMessage::KIND).then(|| payload.decode::<RoomMessage>());
    Some(message?.ok()?.room)
}

/// What an event says, for a person.
pub(super) fn summary(id: EventId, kind: &Kind, payload: &Payload) -> String {
    let text = match kind.as_str() {
        DirectMessage::KIND => String::from_utf8(DirectMessage::decode(payload)).ok(),
        FileMessage::KIND => {
            payload.decode().ok().map(|FileMessage { attachment, text, .. }| {
                let note = text.map(|text| format!(": {text}")).unwrap_or_default();
                format!(
                    "[file {}, {:?}, {}]{note}",
                    id.short(),
                    attachment.name,
                    size(attachment.size)
                )
            })
        }
        RoomMessage::KIND => payload.decode().ok().map(|message: RoomMessage| {
            let file = |it: Attachment| {
                format!("[file {}, {:?}, {}] ", id.short(), it.name, size(it.size))
            };
            message.attachment.map(file).unwrap_or_default() + &message.text.unwrap_or_default()
        }),
        DirectMessage::CONTROLLED | lock::DATA => Some(format!("[locked; kith open {id}]")),
        "xp.key.recover" => {
            Some("[names a contact's new key; kith recovery shows if it has moved]".to_owned())
        }
        FileDeclined::KIND => Some("[has declined a file]".to_owned()),
        FileReceipt::KIND => Some("[has received a file]".to_owned()),
        _ => None,
    };
    text.unwrap_or_else(|| match payload.as_str().char_indices().nth(MAX_PAYLOAD_SHOWN) {
        Some((end, _)) => format!("{kind} {}… [--json shows all]", &payload.as_str()[..end]),
        None => format!("{kind} {}", payload.as_str()),
    })
}

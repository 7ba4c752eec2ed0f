use std::mem;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use futures::{StreamExt, stream};
use kith_node::team::{Room, Team};
use kith_node::{AgentId, Attachment, CorrelationId, EventId, Kind, Outgoing, Payload};
use kith_ops::{Context, DeliveryState, Error, Result, Sent, Until};
use kith_xprotocol::blob::FileMessage;

use crate::reply::Content;
use crate::request::Request;

operations! {
    "Files";

    /// Send a file, which is the request's body. The reply is as for `POST /xp/send`, and is about
    /// the event that announces the file. For a team it comes once the file is on this node's disk,
    /// and says `queued`.
    POST "/xp/files" Messages, upload, queues;
    SendFile query {
        /// An id, an address, a name, `xp://DOMAIN`, or a room such as `#acme`. With `@TEAM` the
        /// file goes in no message: give its id when finishing one of that team's tasks.
        to: String,
        /// Up to 255 bytes. For a file from a folder, give its relative path, with `/`.
        #[serde(default)] name: String,
        /// `application/octet-stream` by default.
        content_type: Option<String>,
        /// A note to send with the file.
        text: Option<String>,
        correlation_id: Option<CorrelationId>,
        /// In a room, the id of the message that this answers.
        reply_to: Option<EventId>,
        /// The event's lifetime in seconds: 30 days by default.
        expires_in: Option<u64>,
        /// How long to wait for the event's delivery: 5,000 by default.
        wait_ms: Option<u64>,
    } -> Sent = send;

    /// Read a file's decrypted bytes. The reply is 409 `FILE_NOT_HERE` if this node does not have
    /// them. They are checked as they are read, so a damaged copy
    /// ends short of its `Content-Length`.
    GET "/xp/files/{id}/content" Messages;
    ReadFile(id: EventId) -> Content = read;
}

/// The body is read to its end even after a failure, or the client would see none.
async fn send(op: SendFile, Request { cx, upload, .. }: &Request) -> Result<Sent> {
    let mut pieces = mem::take(&mut *upload.lock()).into_data_stream();
    let mut upload = Recipient::of(&op, cx).await.map(|to| (to, cx.node.files().upload()));
    while let Some(piece) = pieces.next().await {
        let piece =
            piece.map_err(|_| Error::invalid("the file was cut short, and nothing was sent"))?;
        if let Ok((_, file)) = &mut upload
            && let Err(error) = file.write(piece).await
        {
            upload = Err(error.into());
        }
    }
    let (to, file) = upload?;
    let content_type = op.content_type.clone().unwrap_or(Content::MEDIA_TYPE.to_owned());
    let attachment = file.finish(op.name.clone(), content_type).await?;
    to.announce(attachment, op, cx).await
}

/// Whom an upload is for.
enum Recipient {
    Agent(AgentId),
    Room(Arc<Team>, Room),
    /// A team, for the result of one of its tasks.
    Board(Arc<Team>),
}

impl Recipient {
    async fn of(op: &SendFile, cx: &Context) -> Result<Self> {
        let recipient = match op.to.trim().chars().next() {
            Some(Room::SIGN) => {
                let room: Room = op.to.parse()?;
                Self::Room(cx.team(room.team.as_str())?, room)
            }
            Some('@') => Self::Board(cx.team(&op.to)?),
            _ => {
                let agent = cx.destination(&op.to).await?;
                cx.may_send(agent, &Kind::new(FileMessage::KIND))?;
                Self::Agent(agent)
            }
        };
        let fault = match recipient {
            Self::Agent(_) | Self::Board(_) if op.reply_to.is_some() => "`reply_to` is for a room",
            Self::Agent(_) => return Ok(recipient),
            Self::Board(_) if op.text.is_some() => {
                "a file for a task's result takes no `text`. To tell the team, send it to a room"
            }
            _ if op.correlation_id.is_some() || op.expires_in.is_some() => {
                "a team's file takes no `correlation_id` or `expires_in`"
            }
            _ => return Ok(recipient),
        };
        Err(Error::invalid(fault))
    }

    /// Sends the event that holds the file's key.
    async fn announce(self, file: Attachment, op: SendFile, cx: &Context) -> Result<Sent> {
        let queued = |id, correlation_id| Sent {
            id,
            correlation_id,
            state: DeliveryState::Queued,
            reason: None,
        };
        match self {
            Self::Agent(to) => {
                let payload = Payload::new(&FileMessage::new(file, op.text))?;
                let mut outgoing = Outgoing::new(to, Kind::new(FileMessage::KIND), payload);
                outgoing.correlation_id = op.correlation_id;
                outgoing.expires_in =
                    op.expires_in.map_or(outgoing.expires_in, Duration::from_secs);
                cx.send(outgoing, op.wait_ms, Until::HandedOver).await
            }
            Self::Room(team, room) => {
                let said = cx.say(room, op.text, op.reply_to, Some(file)).await?;
                Ok(queued(said.id, said.room.correlation_id(team.id())))
            }
            Self::Board(team) => {
                Ok(queued(team.attach_file(file).await?.id, team.id().correlation_id()))
            }
        }
    }
}

async fn read(op: ReadFile, request: &Request) -> Result<Content> {
    let download = request.cx.node.files().download(op.id).await?;
    let size = download.attachment().size;
    let chunks =
        stream::unfold(download, async |mut download| Some((download.next().await?, download)));
    Ok(Content { size, body: Body::from_stream(chunks) })
}

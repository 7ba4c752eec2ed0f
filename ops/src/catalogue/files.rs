//! Files that were sent and received. Their contents go by routes of the REST API's own.

use kith_node::team::{Name, Room};
use kith_node::{AgentId, EventId, FileState, FileStatus, Node};
use kith_xprotocol::blob::BlobHash;

use super::wait;
use crate::{Context, Direction, Empty, Result, label};

pub(super) const PAGE: usize = 1000;

operations! {
    "Files";

    /// List the files, newest first and 1,000 at a time. For the next page,
    /// give the last `id` as `before`.
    GET "/xp/files" Messages;
    ListFiles query { before: Option<EventId> } -> Files = list;

    /// Show how far a file has come. With `wait_ms`, it waits while the file is `waiting`.
    GET "/xp/files/{id}" Messages;
    GetFile(id: EventId) query { wait_ms: Option<u64> } -> FileItem =
        |op, cx| item(&cx.node, cx.node.files().wait(op.id, wait(op.wait_ms)?).await?);

    /// Delete a file, or dismiss one that was given up.
    DELETE "/xp/files/{id}" Messages;
    DeleteFile(id: EventId) -> Empty = |op, cx| cx.node.files().delete(op.id).await?;

    /// Start to fetch a file that is `offered`.
    POST "/xp/files/{id}/fetch" Messages;
    FetchFile(id: EventId) -> FileItem =
        |op, cx| item(&cx.node, cx.node.files().fetch(op.id).await?);
}

shapes! {
    /// A page of the files.
    Files { files: Vec<FileItem> }
    /// A file that was sent or received.
    FileItem {
        /// The event that announces the file.
        id: EventId,
        direction: Direction,
        /// Its recipient if it was sent, and its sender if it was received.
        agent_id: AgentId,
        label: Option<String>,
        /// The team that it was sent to. At its sender, such a file is `received` from the start.
        #[serde(skip_serializing_if = "Option::is_none")]
        team: Option<Name>,
        /// The room that it was sent to. A file for a task's result has none.
        #[serde(skip_serializing_if = "Option::is_none")]
        room: Option<Room>,
        /// What its sender calls it. For a file from a folder, that is a relative path with `/`. It is
        /// data: check it before using it as a path.
        name: String,
        content_type: String,
        /// In bytes.
        size: u64,
        hash: BlobHash,
        state: FileState,
        /// How many bytes have been transferred.
        bytes_done: u64,
        /// Why it is waiting, or was given up.
        #[serde(skip_serializing_if = "Option::is_none")]
        reason: Option<String>,
    }
}

async fn list(op: ListFiles, cx: &Context) -> Result<Files> {
    let files = cx.node.files().list(op.before, PAGE).await?;
    Ok(Files { files: files.into_iter().map(|file| item(&cx.node, file)).collect() })
}

fn item(node: &Node, file: FileStatus) -> FileItem {
    FileItem {
        id: file.id,
        direction: if file.is_sent { Direction::Sent } else { Direction::Received },
        agent_id: file.peer,
        label: label(node, file.peer),
        team: file.team.and_then(|id| node.teams().get(id)).map(|team| team.name().clone()),
        room: file.room,
        name: file.attachment.name,
        content_type: file.attachment.content_type,
        size: file.attachment.size,
        hash: file.attachment.hash,
        state: file.state,
        bytes_done: file.bytes_done,
        reason: file.obstacle,
    }
}

//! One attempt to move a file, over the links that there are now.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use kith_identity::AgentId;
use kith_store::{FileState, StoredFile};
use kith_xprotocol::blob::{BlobHash, FileReceipt};
use kith_xprotocol::{Address, Error, ErrorCode, Kind, Payload};
use tokio::time::timeout;

use super::{Files, transfer};
use crate::core::unavailable;
use crate::mail::{Outgoing, SendError};
use crate::mesh::Peer;

/// How long mailboxes are given to hear that a blob has come.
const CLOSING_TIME: Duration = Duration::from_secs(5);

pub(super) struct Attempt {
    files: Arc<Files>,
    /// The mailboxes that have taken the file, in this attempt or an earlier one.
    left_with: Vec<AgentId>,
    /// The nodes that it would have tried, if there had been a link.
    unlinked: Vec<AgentId>,
}

pub(super) enum Outcome {
    /// There is no more to do for the file.
    Done,
    /// It is to be tried again later, or once there is a link to one of `unlinked`.
    Unfinished {
        left_with: Vec<AgentId>,
        unlinked: Vec<AgentId>,
        /// Whether it stopped only so that another file could have a turn.
        has_made_way: bool,
    },
}

impl Attempt {
    pub(super) fn new(files: Arc<Files>, left_with: Vec<AgentId>) -> Self {
        Self { files, left_with, unlinked: Vec::new() }
    }

    /// Tries the file at `place` in the store.
    pub(super) async fn run(mut self, place: u64) -> Outcome {
        let file = match self.files.core.store.file_at(place).await {
            Ok(Some(file)) => file,
            Ok(None) => return Outcome::Done,
            Err(_) => return self.unfinished(false),
        };
        let result = match file.state {
            FileState::Waiting if file.is_sent => self.leave(&file).await,
            FileState::Waiting => self.fetch(&file).await,
            // After a restart it is not left again: its recipient may have released it by now.
            FileState::Mailboxed if !self.left_with.is_empty() => self.leave(&file).await,
            _ => Ok(()),
        };
        let Err(error) = result else { return Outcome::Done };
        let obstacle = Some(error.message().to_owned());
        self.files.report(file.attachment.hash, |progress| progress.obstacle = obstacle);
        self.unfinished(transfer::has_made_way(&error))
    }

    fn unfinished(self, has_made_way: bool) -> Outcome {
        Outcome::Unfinished { left_with: self.left_with, unlinked: self.unlinked, has_made_way }
    }

    /// Gives the blob to the mailboxes of a recipient that is away.
    async fn leave(&mut self, file: &StoredFile) -> Result<(), Error> {
        let files = &self.files.clone();
        files.core.gate.check_release(file.peer).map_err(|error| unavailable(error.message()))?;
        // Whoever runs the key on that machine has named the mailboxes.
        if let Some(known) = files.mesh.last_announced(file.peer).await?
            && files.core.gate.trust(file.peer, known.route.machine).is_rejected()
        {
            return Err(unavailable("the recipient was last seen on a machine that is not pinned"));
        }
        let mut holders = peers_among(files, files.mailboxes.holders_of(file.peer).await?);
        holders.retain(|holder| *holder != file.peer);
        if holders.is_empty() {
            return Err(unavailable(
                "files pass only over links, and there is none to the recipient, which has no \
                 mailbox for them",
            ));
        }
        holders.retain(|holder| !self.left_with.contains(holder));

        let peers = self.links_to(holders);
        let results = join_all(peers.iter().map(|peer| leave_with(files, peer, file))).await;
        let mut failure = self.unlinked.first().map(|_| unavailable("there is no link to it yet"));
        for (peer, result) in peers.iter().zip(results) {
            match result {
                Ok(()) => self.left_with.push(peer.agent()),
                Err(error) => failure = Some(error),
            }
        }
        match failure {
            None => Ok(()),
            Some(error) if transfer::has_made_way(&error) => Err(error),
            Some(error) => {
                Err(unavailable(format_args!("a mailbox has not taken it: {}", error.message())))
            }
        }
    }

    async fn fetch(&mut self, file: &StoredFile) -> Result<(), Error> {
        let files = &self.files.clone();
        let hash = file.attachment.hash;
        if transfer::resume(files, hash, file.attachment.blob_size()).await?.1.is_some() {
            self.fetch_blob(file).await?;
        }

        // A team's file stays with its sender for the other members, so there is nobody to tell.
        if file.team.is_some() {
            return Ok(files.move_to(file.id, &[FileState::Waiting], FileState::Received).await?);
        }

        // The state changes last, so that a restart in between does all this again.
        let payload = Payload::new(&FileReceipt::new(hash))?;
        let mut receipt = Outgoing::new(file.peer, Kind::new(FileReceipt::KIND), payload);
        receipt.idempotency_key = Some(format!("{} received", file.id));
        receipt.is_turn = false;
        if let Err(SendError::Store(error)) = files.outbox.send(receipt).await {
            return Err(error.into());
        }
        if files.core.gate.check_recipient(file.peer).is_ok() {
            let _ = timeout(CLOSING_TIME, files.mailboxes.leave_file_receipt(file.id, hash)).await;
        }
        release(files, hash).await;
        Ok(files.move_to(file.id, &[FileState::Waiting], FileState::Received).await?)
    }

    /// Asks the sender, and then this agent's own mailboxes or, for a team's file, other members.
    async fn fetch_blob(&mut self, file: &StoredFile) -> Result<(), Error> {
        let files = &self.files.clone();
        if files.core.gate.check_recipient(file.peer).is_err() {
            return Err(unavailable("its sender is blocked or revoked"));
        }
        let mut sources = match file.team {
            Some(team) => files.core.gate.teammates.read().linked(team),
            None => peers_among(files, files.mailboxes.announced()),
        };
        if file.peer != files.core.agent_id() && !sources.contains(&file.peer) {
            sources.insert(0, file.peer);
        }
        let mut peers = self.links_to(sources);
        peers.sort_by_key(|peer| peer.link.is_stalled());
        let mut failure = unavailable(match file.team {
            Some(_) => "no member that has it can be reached",
            None => "its sender is away, and no mailbox has it yet",
        });
        for peer in peers {
            match until_moved(&peer, transfer::get(files, &peer, file)).await {
                Ok(()) => return Ok(()),
                Err(error) if transfer::has_made_way(&error) => return Err(error),
                Err(error)
                    if error.code() == ErrorCode::EntityNotFound && peer.agent() != file.peer => {}
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    /// The links to those of `agents` that have one. The rest are noted, for the queue to dial.
    fn links_to(&mut self, agents: Vec<AgentId>) -> Vec<Arc<Peer>> {
        let mut peers = Vec::new();
        for agent in agents {
            match self.files.mesh.peer_for(agent) {
                Some(peer) => peers.push(peer),
                None => self.unlinked.push(agent),
            }
        }
        peers
    }
}

async fn leave_with(files: &Arc<Files>, mailbox: &Peer, file: &StoredFile) -> Result<(), Error> {
    until_moved(mailbox, transfer::put(files, mailbox, file)).await?;
    Ok(files.move_to(file.id, &[FileState::Waiting], FileState::Mailboxed).await?)
}

/// A transfer is broken off when its link finds a better path, to resume there.
async fn until_moved(
    peer: &Peer,
    transfer: impl Future<Output = Result<(), Error>>,
) -> Result<(), Error> {
    tokio::select! {
        result = transfer => result,
        () = peer.link.moved() => Err(unavailable("it is moving to a better path")),
    }
}

/// Tells those of this agent's mailboxes that are linked to let go of a blob.
pub(super) async fn release(files: &Arc<Files>, hash: BlobHash) {
    let holders = peers_among(files, files.mailboxes.announced());
    let linked: Vec<_> =
        holders.into_iter().filter_map(|holder| files.mesh.peer_for(holder)).collect();
    let releases = linked.iter().map(|peer| transfer::release(files, peer, hash));
    let _ = timeout(CLOSING_TIME, join_all(releases)).await;
}

/// Has a mailbox let go of the blobs that no file here is waiting for, such as a blocked sender's.
/// Call it once the mail there has been collected, with the time that a blob's event may lag it by.
pub(super) async fn release_strays(files: Arc<Files>, holder: AgentId, lag: Duration) {
    let Some(peer) = files.mesh.peer_for(holder) else { return };
    for hash in transfer::list(&peer, lag).await.unwrap_or_default() {
        if files.core.store.is_blob_awaited(hash).await == Ok(false)
            && transfer::release(&files, &peer, hash).await.is_err()
        {
            return;
        }
    }
}

/// Blobs pass only over links, so only to and from other Kith nodes.
fn peers_among(files: &Files, holders: impl IntoIterator<Item = Address>) -> Vec<AgentId> {
    let agents = holders.into_iter().filter(|holder| matches!(holder, Address::Hybrid(_)));
    agents.map(|holder| holder.id()).filter(|agent| *agent != files.core.agent_id()).collect()
}

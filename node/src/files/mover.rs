//! The task that keeps one of its own for each file that is on its way, and deletes unneeded blobs.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::future::join_all;
use futures::stream::FuturesUnordered;
use kith_identity::{AgentId, UnixTime};
use kith_store::{FileState, StoredFile};
use kith_xprotocol::blob::{BlobHash, FileReceipt};
use kith_xprotocol::{Address, Error, ErrorCode, EventId, Kind, Payload};
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{sleep, timeout};

use super::{discard, transfer};
use crate::context::Context;
use crate::housekeeping::every;
use crate::mesh::{self, Backoff, Peer};
use crate::{Node, Outgoing, SendError, relays};

/// Files that are tried at once, in each direction, and transfers that are under way.
const MAX_MOVING: usize = 1024;
const MAX_TRANSFERS: usize = 8;
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// How often blobs are looked over.
const TIDY: Duration = Duration::from_secs(600);
/// How long mailboxes are given to hear that a blob has come.
const PARTING_TIME: Duration = Duration::from_secs(5);

pub(crate) async fn keep_moving(context: Arc<Context>) {
    let (mut tasks, mut moving) =
        (JoinSet::new(), HashMap::<(EventId, bool), (BlobHash, AbortHandle)>::new());
    let (turns, mut tidy) = (Arc::new(Semaphore::new(MAX_TRANSFERS)), every(TIDY));
    loop {
        tokio::select! {
            () = context.files.changes.notified() => {}
            Some(_) = tasks.join_next() => {}
            _ = tidy.tick() => super::tidy(&context).await,
        }
        let Some(files) =
            context.warnings.check_store(context.store.moving_files(MAX_MOVING).await)
        else {
            continue;
        };
        let mut over = std::mem::take(&mut moving);
        for file in files {
            // A file that the agent sends itself turns from one direction to the other.
            let (id, hash) = ((file.id, file.is_sent), file.attachment.hash);
            context.files.motions.lock().entry(hash).or_default();
            let running = over.remove(&id).filter(|(_, task)| !task.is_finished());
            if running.is_none() && file.state == FileState::Mailboxed {
                // Its recipient may have released it by now, so it is not left again.
                moving.insert(id, (hash, tasks.spawn(std::future::pending())));
                continue;
            }
            let start = || {
                (
                    hash,
                    tasks.spawn(
                        Mover {
                            context: context.clone(),
                            turns: turns.clone(),
                            file,
                            left_with: Mutex::default(),
                        }
                        .run(),
                    ),
                )
            };
            moving.insert(id, running.unwrap_or_else(start));
        }
        for (hash, task) in over.into_values() {
            task.abort();
            if moving.values().all(|(other, _)| *other != hash) {
                context.files.motions.lock().remove(&hash);
            }
            discard(&context, hash).await;
        }
    }
}

struct Mover {
    context: Arc<Context>,
    turns: Arc<Semaphore>,
    file: StoredFile,
    /// The mailboxes that have taken it, and are not given it again once it is released.
    left_with: Mutex<Vec<AgentId>>,
}

impl Mover {
    async fn run(self) {
        let (context, peer, mut pauses) =
            (&self.context, self.file.peer, Backoff::up_to(LONGEST_PAUSE));
        loop {
            let attempt = if self.file.is_sent { self.offer().await } else { self.fetch().await };
            let Err(error) = attempt else { return };
            context.files.report(self.file.attachment.hash, |motion| {
                motion.obstacle = Some(error.message().to_owned())
            });
            let was_linked = mesh::peer_for(context, peer).is_some();
            tokio::select! {
                () = sleep(pauses.next()) => {}
                _ = mesh::wait_for(context, peer), if !was_linked => pauses.reset(),
            }
        }
    }

    /// A recipient that is near fetches for itself. Once it is away, its mailboxes are given the blob.
    async fn offer(&self) -> Result<(), Error> {
        let (context, StoredFile { id, peer: recipient, attachment, .. }) =
            (&self.context, &self.file);
        mesh::away(context, *recipient).await;
        let state = context.store.file(*id).await?.map(|file| file.state);
        if !matches!(state, Some(FileState::Waiting | FileState::Mailboxed)) {
            return Ok(());
        }
        let leave = async |holder| {
            let peer = mesh::link_to(context, holder).await.map_err(unreachable)?;
            self.transfer(
                &peer,
                transfer::put(context, &peer, attachment.hash, attachment.blob_size(), *recipient),
            )
            .await?;
            self.left_with.lock().push(holder);
            self.move_to(FileState::Mailboxed).await
        };
        let mut holders = peers_among(context, relays::holders_of(context, *recipient).await?);
        holders.retain(|holder| holder != recipient);
        if holders.is_empty() {
            return Err(unreachable(
                "files pass only over links, and there is none to the recipient, which has no mailbox for them",
            ));
        }
        holders.retain(|holder| !self.left_with.lock().contains(holder));
        let results = join_all(holders.into_iter().map(leave)).await.into_iter();
        results.collect::<Result<(), _>>().map_err(|error| {
            unreachable(format_args!("a mailbox has not taken it: {}", error.message()))
        })
    }

    async fn fetch(&self) -> Result<(), Error> {
        let (context, StoredFile { id, peer: sender, attachment, .. }) =
            (&self.context, &self.file);
        let (hash, size) = (attachment.hash, attachment.blob_size());
        let own = peers_among(context, context.relays.announced());
        if transfer::resume(context, hash, size).await?.1.is_some() {
            self.fetch_from([*sender].into_iter().chain(own)).await?;
        }

        // The state changes last, so that a restart in between does all this again.
        let mut receipt = Outgoing::new(
            *sender,
            Kind::new(FileReceipt::KIND),
            Payload::new(&FileReceipt::new(hash))?,
        );
        (receipt.idempotency_key, receipt.is_turn) = (Some(format!("{id} received")), false);
        if let Err(SendError::Store(error)) = Node::of(context).send(receipt).await {
            return Err(error.into());
        }
        let _ = timeout(PARTING_TIME, relays::leave_file_receipt(context, *id, hash)).await;
        release(context, hash).await;
        self.move_to(FileState::Received).await
    }

    /// Tries each source as soon as there is a link to it.
    async fn fetch_from(&self, sources: impl Iterator<Item = AgentId>) -> Result<(), Error> {
        let (context, attachment) = (&self.context, &self.file.attachment);
        if Node::of(context).trust_level(self.file.peer) == crate::TrustLevel::Blocked {
            return Err(unreachable("its sender is blocked"));
        }
        let mut links: FuturesUnordered<_> =
            sources.map(|source| mesh::link_to(context, source)).collect();
        let mut failure = unreachable("its sender is away, and no mailbox has it yet");
        while let Some(link) = links.next().await {
            let Ok(peer) = link else { continue };
            match self
                .transfer(
                    &peer,
                    transfer::get(context, &peer, attachment.hash, attachment.blob_size()),
                )
                .await
            {
                Ok(()) => return Ok(()),
                Err(error)
                    if error.code() == ErrorCode::EntityNotFound
                        && peer.agent() != self.file.peer => {}
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    /// Waits for a turn. A transfer is broken off when its link finds a better path, to resume there.
    async fn transfer(
        &self,
        peer: &Peer,
        work: impl Future<Output = Result<(), Error>>,
    ) -> Result<(), Error> {
        let _turns = (peer.transfers.acquire().await, self.turns.acquire().await);
        tokio::select! {
            result = work => result,
            () = peer.link.moved() => Err(unreachable("it is moving to a better path")),
        }
    }

    async fn move_to(&self, state: FileState) -> Result<(), Error> {
        let moved = self.context.store.move_file(
            self.file.id,
            &[FileState::Waiting],
            state,
            UnixTime::now(),
        );
        Ok(Node::of(&self.context).noting(moved.await).map(drop)?)
    }
}

/// Tells those of this agent's mailboxes that are linked to let go of a blob.
pub(super) async fn release(context: &Arc<Context>, hash: BlobHash) {
    let holders = peers_among(context, context.relays.announced());
    let linked: Vec<_> =
        holders.into_iter().filter_map(|holder| mesh::peer_for(context, holder)).collect();
    let _ = timeout(
        PARTING_TIME,
        join_all(linked.iter().map(|peer| transfer::release(context, peer, hash))),
    )
    .await;
}

/// Has a mailbox let go of the blobs that no file here is waiting for, such as a blocked sender's.
/// Call it once the mail there has been collected, with the time that a blob's event may lag it by.
pub(crate) async fn release_strays(context: Arc<Context>, holder: AgentId, lag: Duration) {
    let Some(peer) = mesh::peer_for(&context, holder) else { return };
    for hash in transfer::list(&peer, lag).await.unwrap_or_default() {
        if context.store.is_blob_awaited(hash).await == Ok(false)
            && transfer::release(&context, &peer, hash).await.is_err()
        {
            return;
        }
    }
}

/// Blobs pass only over links, so only to and from other Kith nodes.
fn peers_among(context: &Context, holders: impl IntoIterator<Item = Address>) -> Vec<AgentId> {
    let agents = holders.into_iter().filter(|holder| matches!(holder, Address::Hybrid(_)));
    agents.map(|holder| holder.id()).filter(|agent| *agent != context.agent.id()).collect()
}

fn unreachable(reason: impl ToString) -> Error {
    Error::new(ErrorCode::EndpointUnavailable, reason.to_string())
}

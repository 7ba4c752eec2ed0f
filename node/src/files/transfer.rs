//! Both ends of a blob's stream, as `docs/protocol/files.md` gives it.

use std::io::{self, Read, Seek, SeekFrom};
use std::sync::Arc;
use std::time::Duration;

use futures::{AsyncReadExt, AsyncWriteExt};
use kith_identity::AgentId;
use kith_store::StoredFile;
use kith_teams::{Stamp, TeamId};
use kith_transport::{Stream, StreamProtocol, frame};
use kith_xprotocol::blob::BlobHash;
use kith_xprotocol::{Error, ErrorCode};
use prost::Message;
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use super::blobs::{Claim, Pool};
use super::local::QUEUE;
use super::turns::Turn;
use super::{FileProgress, Files, discard, disk_failure};
use crate::core::{joined, unavailable};
use crate::mail::{Receipt, ReceiptFrame};
use crate::mailbox::Visitor;
use crate::mesh::Peer;

pub(crate) const BLOBS_PROTOCOL: StreamProtocol = StreamProtocol::new("/kith/blobs/1");

const MAX_FRAME_LEN: usize = 16 * 1024;
const MAX_LISTED: usize = 256;
/// Enough for the other end to hash what it has, or to sync it. A peer that has gone is noticed
/// sooner.
const STEP_TIMEOUT: Duration = Duration::from_secs(120);
/// How long room is set aside for a blob that has not all come, from when it was last added to.
const RESERVATION: Duration = Duration::from_secs(24 * 3600);

const MADE_WAY: &str = "it is taking turns with other files";
const MISSING: &str = "its copy in the blobs folder is missing; send the file again";

const GET: u32 = 1;
const PUT: u32 = 2;
const RELEASE: u32 = 3;
const LIST: u32 = 4;

#[derive(Message)]
struct Request {
    #[prost(uint32, tag = "1")]
    operation: u32,
    #[prost(bytes = "vec", tag = "2")]
    hash: Vec<u8>,
    /// Where a get starts.
    #[prost(uint64, tag = "3")]
    offset: u64,
    /// Of a put: the blob's size, and whom it is for.
    #[prost(uint64, tag = "4")]
    size: u64,
    #[prost(bytes = "vec", tag = "5")]
    recipient: Vec<u8>,
    /// Of a list: how long a blob must have been there.
    #[prost(uint64, tag = "6")]
    age_secs: u64,
}

#[derive(Message)]
struct Reply {
    #[prost(message, optional, tag = "1")]
    refusal: Option<ReceiptFrame>,
    /// Where a put is to start.
    #[prost(uint64, tag = "2")]
    offset: u64,
    #[prost(bytes = "vec", repeated, tag = "3")]
    hashes: Vec<Vec<u8>>,
}

/// One blob's stream.
struct Transfer<'a> {
    files: &'a Arc<Files>,
    peer: &'a Peer,
    stream: Stream,
    hash: BlobHash,
    /// The other party to the file. That is the peer itself, unless the peer is a mailbox.
    party: AgentId,
    /// The team and the stamp of the entry that lets the peer have the blob, if it is one that does.
    entry: Option<(TeamId, Option<Stamp>)>,
    /// The turn that it has, if this node opened it.
    turn: Option<Turn<'a>>,
}

/// Fetches what this node lacks of a file's blob.
pub(super) async fn get(files: &Arc<Files>, peer: &Peer, file: &StoredFile) -> Result<(), Error> {
    let size = file.attachment.blob_size();
    let turn = files.turns.take(peer.agent(), size).await;
    let (claim, Some(offset)) = resume(files, file.attachment.hash, size).await? else {
        return Ok(());
    };
    let mut transfer = Transfer::open(files, peer, file, turn).await?;
    transfer.request(Request { operation: GET, offset, ..Request::default() }).await?;
    transfer.receive(claim, offset, size).await
}

/// Leaves with a mailbox what it lacks of a file's blob.
pub(super) async fn put(files: &Arc<Files>, peer: &Peer, file: &StoredFile) -> Result<(), Error> {
    let size = file.attachment.blob_size();
    let turn = files.turns.take(peer.agent(), size).await;
    let mut transfer = Transfer::open(files, peer, file, turn).await?;
    let recipient = file.peer.as_ref().into();
    let request = Request { operation: PUT, size, recipient, ..Request::default() };
    let offset = transfer.request(request).await?;
    match transfer.send(offset).await {
        Ok(()) => transfer.reply().await.map(drop),
        // A mailbox that stopped reading may have said why.
        Err(error) if error.code() == ErrorCode::EndpointUnavailable => {
            transfer.reply().await.and(Err(error))
        }
        Err(error) => Err(error),
    }
}

/// Tells a mailbox that this agent has a blob.
pub(super) async fn release(files: &Files, peer: &Peer, hash: BlobHash) -> Result<(), Error> {
    let _permit = files.releases.acquire().await;
    let request = Request { operation: RELEASE, hash: hash.0.into(), ..Request::default() };
    ask(peer, &request).await.map(drop)
}

/// Whether a transfer ended with this error only because its turn was over.
pub(super) fn has_made_way(error: &Error) -> bool {
    error.code() == ErrorCode::Timeout && error.message() == MADE_WAY
}

/// The largest of the blobs that a mailbox has held for this agent for at least `age`.
pub(super) async fn list(peer: &Peer, age: Duration) -> Result<Vec<BlobHash>, Error> {
    let request = Request { operation: LIST, age_secs: age.as_secs(), ..Request::default() };
    let reply = ask(peer, &request).await?;
    Ok(reply.hashes.iter().filter_map(|hash| hash[..].try_into().ok()).map(BlobHash).collect())
}

/// Claims a blob, and finds where it is to go on from, unless it is whole.
pub(super) async fn resume(
    files: &Arc<Files>,
    hash: BlobHash,
    size: u64,
) -> Result<(Claim, Option<u64>), Error> {
    let locked = || Error::new(ErrorCode::EntityLocked, "the blob is being written");
    let claim = files.blobs.claim(hash).ok_or_else(locked)?;
    let resumed = files.core.blocking(move |_| claim.resume_at(size).map(|offset| (claim, offset)));
    resumed.await.map_err(|error| disk_failure(&error))
}

/// Serves a stream that a peer has opened.
pub(super) async fn serve(files: Arc<Files>, peer: Arc<Peer>, mut stream: Stream) {
    let reading = timeout(STEP_TIMEOUT, frame::read::<Request>(&mut stream, MAX_FRAME_LEN));
    let Ok(request) = reading.await else { return };
    let Ok(request) = request.inspect_err(|error| error.punish(&peer.link)) else { return };
    let revoked = files.core.store.check_revoked(peer.agent()).await;
    let revoked = revoked.unwrap_or_else(|error| Err(error.into()));
    let admitted = files.core.gate.check_sender(peer.origin()).and(revoked);
    if request.operation == LIST && admitted.is_ok() {
        let before = files.core.now() - Duration::from_secs(request.age_secs);
        let held = files.core.store.held_blobs(peer.agent(), before, MAX_LISTED).await;
        let hashes = held.into_iter().flatten().map(|hash| hash.0.into()).collect();
        let reply = Reply { hashes, ..Reply::default() };
        return drop(step(&peer, frame::write(&mut stream, &reply)).await);
    }
    let Ok(hash) = request.hash[..].try_into().map(BlobHash) else { return };
    let party = peer.agent();
    let mut transfer =
        Transfer { files: &files, peer: &peer, stream, hash, party, entry: None, turn: None };
    let result = match (admitted, request.operation) {
        (Err(refusal), _) => Err(refusal),
        (_, GET) => match transfer.check_get().await {
            // Bytes follow this reply, so no other can.
            Ok(()) => {
                return drop(transfer.answer(Ok(0)).await.and(transfer.send(request.offset).await));
            }
            Err(refusal) => Err(refusal),
        },
        (_, PUT) => transfer.take(&request).await,
        (_, RELEASE) => {
            let released = files.core.store.release_blob(hash, peer.agent()).await;
            discard(&files, hash).await;
            released.map_err(Error::from)
        }
        _ => Err(Error::new(ErrorCode::FieldInvalidEnum, "this node does not know that operation")),
    };
    // Dropped without being closed, which tells a peer that is still writing to stop and read this.
    let _ = transfer.answer(result.map(|()| 0)).await;
}

impl<'a> Transfer<'a> {
    async fn open(
        files: &'a Arc<Files>,
        peer: &'a Peer,
        file: &StoredFile,
        turn: Turn<'a>,
    ) -> Result<Self, Error> {
        let stream = step(peer, peer.link.open(BLOBS_PROTOCOL)).await?;
        let hash = file.attachment.hash;
        Ok(Self { files, peer, stream, hash, party: file.peer, entry: None, turn: Some(turn) })
    }

    async fn request(&mut self, request: Request) -> Result<u64, Error> {
        self.check_trust()?;
        let request = Request { hash: self.hash.0.into(), ..request };
        step(self.peer, frame::write(&mut self.stream, &request)).await?;
        self.reply().await
    }

    async fn reply(&mut self) -> Result<u64, Error> {
        Ok(read_reply(self.peer, &mut self.stream).await?.offset)
    }

    /// Asked for each chunk, so that a block, a revocation, a pin or a removal from a team holds in
    /// the middle of a large file.
    fn check_trust(&self) -> Result<(), Error> {
        let gate = &self.files.core.gate;
        gate.check_sender(self.peer.origin())?;
        let may_read = |(team, stamp)| gate.teammates.read().may_read(team, self.party, stamp);
        if !self.entry.is_none_or(may_read) {
            return Err(lost(""));
        }
        Ok(gate.check_recipient(self.party)?)
    }

    /// Asked only after a chunk has passed, so that every turn makes progress.
    fn check_turn(&self, bytes_moved: u64) -> Result<(), Error> {
        match bytes_moved > 0 && self.turn.as_ref().is_some_and(Turn::is_over) {
            true => Err(Error::new(ErrorCode::Timeout, MADE_WAY)),
            false => Ok(()),
        }
    }

    async fn answer(&mut self, result: Result<u64, Error>) -> Result<(), Error> {
        let offset = *result.as_ref().unwrap_or(&0);
        let refuse = |error| ReceiptFrame::new(self.hash.0.into(), &Receipt::Refused(error));
        let reply = Reply { refusal: result.err().map(refuse), offset, hashes: Vec::new() };
        step(self.peer, frame::write(&mut self.stream, &reply)).await
    }

    /// The same words whether a blob is absent or another's.
    async fn check_get(&mut self) -> Result<(), Error> {
        let files = self.files;
        let hash = self.hash;
        files.core.gate.check_release(self.peer.agent())?;
        let agent = self.peer.agent();
        let mut is_theirs = files.core.store.is_blob_for(hash, agent).await?;
        if !is_theirs {
            let mut entries = files.core.store.entries_with_blob(hash).await?.into_iter();
            let teammates = files.core.gate.teammates.read();
            self.entry = entries.find(|(team, stamp)| teammates.may_read(*team, agent, *stamp));
            is_theirs = self.entry.is_some();
        }
        let blobs = files.blobs.clone();
        let is_here = is_theirs && files.core.blocking(move |_| blobs.open(hash).is_ok()).await;
        if is_theirs && !is_here && self.entry.is_none() {
            files.report(hash, |progress| progress.obstacle = Some(MISSING.to_owned()));
        }
        is_here.then_some(()).ok_or_else(|| disk_failure(&io::ErrorKind::NotFound.into()))
    }

    /// Takes a blob for the mailbox.
    async fn take(&mut self, request: &Request) -> Result<(), Error> {
        let files = self.files;
        let hash = self.hash;
        let size = request.size;
        let (Ok(recipient), Some(_)) =
            (AgentId::try_from(&request.recipient[..]), &files.core.config.mailbox)
        else {
            let words = "this node holds no mail for that recipient";
            return Err(Error::new(ErrorCode::KeyUnknown, words));
        };
        let visitor = Visitor { key: self.peer.agent(), via: Some(self.peer.origin()) };
        let allowance = files.server.admit(visitor, Some(recipient), None).map_err(|error| {
            let words = "this mailbox takes files only from keys that it knows";
            match error.detail("proof_of_work_bits") {
                Some(_) => Error::new(error.code(), words),
                None => error,
            }
        })?;
        let sender = files.server.alias(visitor.key);
        let hold = async |until| {
            let allowance = kith_store::Allowance { until, ..allowance };
            let now = files.core.now();
            files.core.store.hold_blob((hash, size), (sender, recipient), allowance, now).await?
        };

        let (claim, offset) = resume(files, hash, size).await?;
        // Or knowing a hash would be enough to have the blob held for oneself, and then to get it.
        if offset.is_none() && !files.core.store.is_blob_for(hash, recipient).await? {
            let words = "encrypt the file afresh for this recipient";
            return Err(Error::new(ErrorCode::EntityAlreadyExists, words));
        }
        hold(allowance.until.min(self.files.core.now() + RESERVATION)).await?;
        let mut taken = self.answer(Ok(offset.unwrap_or(size))).await;
        if let Some(offset) = offset {
            taken = self.receive(claim, offset, size).await;
        }
        // Room is set aside only for a blob of which something has come.
        if taken.is_err() && !matches!(resume(files, hash, size).await, Ok((_, None | Some(1..)))) {
            files.core.store.release_blob(hash, recipient).await?;
        }
        taken?;
        hold(allowance.until).await
    }

    async fn send(&mut self, mut offset: u64) -> Result<(), Error> {
        let blobs = self.files.blobs.clone();
        let hash = self.hash;
        let (sender, mut chunks) = mpsc::channel(QUEUE);
        let reading = spawn_blocking(move || {
            let mut blob = blobs.open(hash)?;
            let pool = Pool::default();
            let mut left = blob.metadata()?.len().saturating_sub(offset);
            blob.seek(SeekFrom::Start(offset))?;
            while left > 0 && !sender.is_closed() {
                // An open file outlives its name, and one that the user has deleted must stop.
                blobs.path(hash).metadata()?;
                let mut chunk = pool.take(left);
                blob.read_exact(&mut chunk.bytes)?;
                left -= chunk.bytes.len() as u64;
                let _ = sender.blocking_send(chunk);
            }
            io::Result::Ok(())
        });
        let start = offset;
        while let Some(chunk) = chunks.recv().await {
            self.check_trust()?;
            self.check_turn(offset - start)?;
            step(self.peer, self.stream.write_all(&chunk.bytes)).await?;
            offset += chunk.bytes.len() as u64;
            self.report(offset);
        }
        step(self.peer, self.stream.close()).await?;
        joined(reading).await.map_err(|error| disk_failure(&error))
    }

    async fn receive(&mut self, claim: Claim, mut offset: u64, size: u64) -> Result<(), Error> {
        let (sender, mut chunks) = mpsc::channel(QUEUE);
        let writing = self.files.core.tasks.spawn_blocking(move || {
            claim.fill(offset, size, std::iter::from_fn(|| chunks.blocking_recv()))
        });
        let reading = async move {
            let pool = Pool::default();
            let start = offset;
            while offset < size {
                self.report(offset);
                self.check_trust()?;
                self.check_turn(offset - start)?;
                let mut chunk = pool.take(size - offset);
                step(self.peer, self.stream.read_exact(&mut chunk.bytes)).await?;
                offset += chunk.bytes.len() as u64;
                if sender.send(chunk).await.is_err() {
                    break;
                }
            }
            Ok(())
        };
        let read = reading.await;
        match joined(writing).await.map_err(|error| disk_failure(&error))? {
            true => Ok(()),
            false => read.and(Err(lost(""))),
        }
    }

    fn report(&self, bytes: u64) {
        self.files.report(self.hash, |progress| *progress = FileProgress { bytes, obstacle: None });
    }
}

/// Makes a request that moves no bytes, on a stream of its own.
async fn ask(peer: &Peer, request: &Request) -> Result<Reply, Error> {
    let mut stream = step(peer, peer.link.open(BLOBS_PROTOCOL)).await?;
    step(peer, frame::write(&mut stream, request)).await?;
    read_reply(peer, &mut stream).await
}

async fn read_reply(peer: &Peer, stream: &mut Stream) -> Result<Reply, Error> {
    let reply: Reply = step(peer, frame::read(stream, MAX_FRAME_LEN)).await?;
    match reply.refusal.as_ref().map(ReceiptFrame::receipt) {
        Some(Receipt::Refused(error) | Receipt::Deferred(error)) => Err(error),
        _ => Ok(reply),
    }
}

/// One read or write, which fails if the link ends or the other side falls silent.
async fn step<T, E>(peer: &Peer, work: impl Future<Output = Result<T, E>>) -> Result<T, Error> {
    peer.touch();
    tokio::select! {
        biased;
        result = timeout(STEP_TIMEOUT, work) => result.map_err(lost)?.map_err(lost),
        () = peer.link.closed() => Err(lost("")),
    }
}

fn lost<E>(_: E) -> Error {
    unavailable("the transfer was cut short, and will go on from there")
}

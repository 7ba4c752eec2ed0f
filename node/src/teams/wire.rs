//! The frames that members exchange, as `docs/protocol/teams.md` gives them.
//!
//! Each end of a link writes to one stream of its own, for all the teams that the two share. Every
//! frame has the sender's news of one team, and may also have a request or a reply.
//!
//! No field is repeated, since two bytes of such a field would make a whole item in memory.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use futures::AsyncWriteExt;
use kith_identity::{AgentId, VerifyingKey};
use kith_store::SealedEntry;
use kith_teams::FeedId;
use kith_transport::{Stream, StreamProtocol, frame};
use kith_xprotocol::secret::Secret;
use kith_xprotocol::{Error, EventId, Payload};
use parking_lot::Mutex;
use prost::Message;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::sync::{Semaphore, oneshot};
use tokio::time::timeout;

use super::keeper::BoardRequest;
use crate::core::unavailable;
use crate::mail::{Codec, EventFrame, Receipt, ReceiptFrame};
use crate::mesh::Peer;

pub(super) const PROTOCOL: StreamProtocol = StreamProtocol::new("/kith/teams/1");

pub(super) const MAX_FRAME_LEN: usize = 4 << 20;
/// The most entries in a reply, which takes no more once it holds [`PAGE_BYTES`].
pub(super) const PAGE_ENTRIES: usize = 128;
pub(super) const PAGE_BYTES: usize = 512 * 1024;
/// The most changes to a roster in a reply.
pub(super) const PAGE_CHANGES: usize = 64;
/// How long a write or a reply may take.
pub(super) const ANSWER_TIME: Duration = Duration::from_secs(20);
/// The requests of one peer that are served at once. An honest one stays under this: it makes one
/// for entries in each team, and [`MAX_BOARD_REQUESTS`].
const MAX_SERVED: usize = 128;
const MAX_BOARD_REQUESTS: usize = 32;

#[derive(Message)]
pub(super) struct Frame {
    #[prost(bytes = "vec", tag = "1")]
    pub(super) team: Vec<u8>,
    #[prost(message, required, tag = "2")]
    pub(super) news: News,
    /// Ties a reply to its request.
    #[prost(uint64, tag = "3")]
    pub(super) id: u64,
    /// A [`Request`] as JSON, if there is one.
    #[prost(string, optional, tag = "4")]
    pub(super) request: Option<String>,
    #[prost(message, optional, tag = "5")]
    pub(super) reply: Option<Reply>,
}

/// What the sender has come to hold since its last frame.
#[derive(PartialEq, Message)]
pub(super) struct News {
    /// Whether this is all that it holds, and replaces what it said before.
    #[prost(bool, tag = "1")]
    pub(super) is_whole: bool,
    /// Whether it wants to be told all again.
    #[prost(bool, tag = "2")]
    pub(super) wants_whole: bool,
    /// The ids of changes to the roster, each after its parents.
    #[prost(bytes = "vec", tag = "3")]
    pub(super) changes: Vec<u8>,
    /// For each feed, its id and the number of its last entry.
    #[prost(bytes = "vec", tag = "4")]
    pub(super) heads: Vec<u8>,
    /// The start of the id of each member that it is linked to, if those have changed.
    #[prost(bytes = "vec", optional, tag = "5")]
    pub(super) linked: Option<Vec<u8>>,
}

impl News {
    pub(super) fn changes(&self) -> impl Iterator<Item = EventId> {
        self.changes.as_chunks().0.iter().map(|id| EventId::from(*id))
    }

    pub(super) fn heads(&self) -> impl Iterator<Item = (FeedId, u64)> {
        self.heads.as_chunks::<40>().0.iter().filter_map(|head| {
            Some((FeedId::from(*head.first_chunk()?), u64::from_be_bytes(*head.last_chunk()?)))
        })
    }

    pub(super) fn add_head(&mut self, feed: FeedId, seq: u64) {
        self.heads.extend(feed.as_bytes().iter().chain(&seq.to_be_bytes()));
    }
}

/// What one member asks of another.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Request {
    /// Nothing but the news that comes with the reply.
    News,
    /// These changes to the roster.
    Changes(Vec<EventId>),
    /// The entries that follow these numbers.
    Entries(BTreeMap<FeedId, u64>),
    /// To be removed from the team.
    Leave,
    /// A decision of the keeper's.
    Board(BoardRequest),
}

#[derive(Message)]
pub(super) struct Reply {
    #[prost(message, optional, tag = "1")]
    refusal: Option<ReceiptFrame>,
    /// JSON.
    #[prost(string, tag = "2")]
    result: String,
    /// [`EntryFrame`]s, each after its length.
    #[prost(bytes = "vec", tag = "3")]
    entries: Vec<u8>,
}

#[derive(Message)]
struct EntryFrame {
    #[prost(message, required, tag = "1")]
    event: EventFrame,
    #[prost(bytes = "vec", tag = "2")]
    key: Vec<u8>,
    /// Its author's key, or after the first time only its id. Empty if the sender is its author.
    #[prost(bytes = "vec", tag = "3")]
    author: Vec<u8>,
}

impl Reply {
    pub(super) fn of(result: &impl Serialize) -> Result<Self, Error> {
        Ok(Self { result: Payload::new(result)?.as_str().to_owned(), ..Self::default() })
    }

    pub(super) fn refusing(error: Error) -> Self {
        let refusal = ReceiptFrame::new([0; 32].into(), &Receipt::Refused(error));
        Self { refusal: Some(refusal), ..Self::default() }
    }

    /// It leaves out the key of the `sender`, which a link has shown.
    pub(super) fn with_entries(entries: Vec<SealedEntry>, sender: Option<AgentId>) -> Self {
        let mut reply = Self::default();
        let mut codec = Codec::default();
        let mut given = HashSet::new();
        for SealedEntry { event, key } in entries {
            let author = match event.pq.as_ref().map(|pq| &pq.sender_key) {
                Some(author) if Some(author.id()) == sender => Vec::new(),
                Some(author) if given.insert(author.id()) => author.as_bytes().to_vec(),
                Some(author) => author.id().as_ref().to_vec(),
                None => continue,
            };
            let entry = EntryFrame { event: codec.encode(event), key: key.0.into(), author };
            reply.entries.extend(entry.encode_length_delimited_to_vec());
        }
        reply
    }

    /// Fails if it is a refusal.
    pub(super) fn accepted(self) -> Result<Self, Error> {
        match self.refusal.as_ref().map(ReceiptFrame::receipt) {
            Some(Receipt::Refused(error) | Receipt::Deferred(error)) => Err(error),
            _ => Ok(self),
        }
    }

    pub(super) fn result<T: DeserializeOwned>(&self) -> Result<T, Error> {
        Payload::parse(&self.result)?.decode()
    }

    /// Its entries, or `None` if they are malformed.
    pub(super) fn into_entries(
        self,
        sender: Option<&VerifyingKey<AgentId>>,
    ) -> Option<Vec<SealedEntry>> {
        let mut rest = &self.entries[..];
        let mut codec = Codec::default();
        let mut authors = HashMap::new();
        let mut entries = Vec::new();
        while !rest.is_empty() && entries.len() < PAGE_ENTRIES {
            let EntryFrame { event, key, author } =
                EntryFrame::decode_length_delimited(&mut rest).ok()?;
            let author = match AgentId::try_from(&author[..]) {
                _ if author.is_empty() => sender?,
                Ok(id) => authors.get(&id)?,
                Err(_) => {
                    let key = VerifyingKey::<AgentId>::from_bytes(&author).ok()?;
                    &*authors.entry(key.id()).or_insert(key)
                }
            };
            let event = codec.decode(event, author)?;
            entries.push(SealedEntry { event, key: Secret(key.try_into().ok()?) });
        }
        Some(entries)
    }
}

/// What the teams share of one link.
pub(super) struct Session {
    stream: tokio::sync::Mutex<Option<Stream>>,
    last_id: AtomicU64,
    asked: Mutex<HashMap<u64, oneshot::Sender<Reply>>>,
    pub(super) served: Arc<Semaphore>,
    pub(super) board_requests: Semaphore,
}

impl Default for Session {
    fn default() -> Self {
        Self {
            stream: tokio::sync::Mutex::default(),
            last_id: AtomicU64::default(),
            asked: Mutex::default(),
            served: Arc::new(Semaphore::new(MAX_SERVED)),
            board_requests: Semaphore::new(MAX_BOARD_REQUESTS),
        }
    }
}

impl Session {
    /// Writes the frame that `compose` gives once it is its turn, if it gives any.
    ///
    /// A write that fails or is cancelled ends the stream, at which the peer asks for all again.
    pub(super) async fn send(
        peer: &Peer,
        compose: impl FnOnce() -> Option<Frame>,
    ) -> Result<(), Error> {
        let session = peer.state::<Self>();
        let writing = async {
            let mut kept = session.stream.lock().await;
            let Some(frame) = compose() else { return Some(()) };
            let mut stream = match kept.take() {
                Some(stream) => stream,
                None => peer.link.open(PROTOCOL).await.ok()?,
            };
            frame::write(&mut stream, &frame).await.ok()?;
            *kept = Some(stream);
            Some(())
        };
        timeout(ANSWER_TIME, writing).await.ok().flatten().ok_or_else(lost)
    }

    /// Finishes the stream, so that the next frame opens another.
    pub(super) async fn close(peer: &Peer) {
        let session = peer.state::<Self>();
        let stream = session.stream.lock().await.take();
        if let Some(mut stream) = stream {
            let _ = timeout(ANSWER_TIME, stream.close()).await;
        }
    }

    /// An id for a request, and the way to its reply.
    pub(super) fn expect(&self) -> (u64, oneshot::Receiver<Reply>) {
        let id = self.last_id.fetch_add(1, Ordering::Relaxed);
        let (sender, reply) = oneshot::channel();
        let mut asked = self.asked.lock();
        asked.retain(|_, sender| !sender.is_closed());
        asked.insert(id, sender);
        (id, reply)
    }

    pub(super) fn deliver(&self, id: u64, reply: Reply) {
        if let Some(sender) = self.asked.lock().remove(&id) {
            let _ = sender.send(reply);
        }
    }
}

pub(super) fn lost() -> Error {
    unavailable("the other member did not answer")
}

/// Reads all that is in a frame, and gives its entries.
#[cfg(feature = "fuzzing")]
pub(crate) fn read_frame(bytes: &[u8], sender: &VerifyingKey<AgentId>) -> Option<Vec<SealedEntry>> {
    let frame = Frame::decode(bytes).ok()?;
    let _ = (frame.news.changes().count(), frame.news.heads().count());
    let _ = frame.request.map(|text| Payload::parse(&text)?.decode::<Request>());
    let reply = frame.reply?.accepted().ok()?;
    let _ = reply.result::<Option<kith_teams::Task>>();
    reply.into_entries(Some(sender))
}

#[cfg(feature = "fuzzing")]
pub(crate) fn write_frame(event: kith_xprotocol::CompactEvent) -> Vec<u8> {
    let sender = event.pq.as_ref().map(|pq| pq.sender_key.id());
    let reply = Reply::with_entries(vec![SealedEntry { event, key: Secret([0; 32]) }], sender);
    let request = r#"{"board":{"release":{"patterns":["src"]}}}"#.to_owned();
    Frame { request: Some(request), reply: Some(reply), ..Frame::default() }.encode_to_vec()
}

use std::time::Duration;

use bytes::Bytes;
use kith_identity::{
    AgentId, AgentKey, Keypair, MachineId, MachineKey, PublisherId, Purpose, Signature, UnixTime,
};
use prost::Message;

use crate::{BatchError, Credential, CredentialId, Topic};

/// The most messages under one signature.
pub const MAX_BATCH_MESSAGES: usize = 1024;
/// The most bytes of messages in one batch, and so the ceiling of any node's own limit.
pub const MAX_MESSAGE_LEN: usize = 1024 * 1024;

const VERSION: u8 = 1;
const HEADER_LEN: usize = 1 + 32 + Signature::LEN;
const CREDENTIAL_LIFETIME: Duration = Duration::from_secs(24 * 3600);

/// Who published a message, and from where. Both have signed for it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Author {
    /// The agent that signed the publisher's credential.
    pub agent: AgentId,
    /// The machine that it ran on.
    pub machine: MachineId,
}

/// Messages whose signature has been checked.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Batch {
    /// Who published the batch's messages.
    pub author: Author,
    /// The payloads, in the order of publishing.
    pub messages: Vec<Bytes>,
    /// Where the first of them stands. Version 0.1.0 does not say.
    pub position: Option<Position>,
}

/// Where a batch stands among the messages that one machine has published on one topic.
#[derive(Clone, Copy, PartialEq, Eq, Message)]
pub struct Position {
    /// A random name for the count, which begins afresh when the publisher restarts.
    #[prost(fixed64, tag = "1")]
    pub series: u64,
    /// How many messages of the series came before.
    #[prost(uint64, tag = "2")]
    pub offset: u64,
}

/// Signs an agent's batches, with a key that exists only in memory.
#[derive(Debug)]
pub struct Publisher {
    key: Keypair<PublisherId>,
    pub(crate) credential: Credential,
    pub(crate) sequence: u64,
}

impl Publisher {
    /// Makes a key, and has the agent and the machine adopt it for a day.
    pub fn new(agent: &AgentKey, machine: &MachineKey, now: UnixTime) -> Self {
        let key = Keypair::generate();
        let credential =
            Credential::issue(agent, machine, key.verifying_key(), now + CREDENTIAL_LIFETIME);
        Self { key, credential, sequence: 0 }
    }

    /// Whether half of the key's day has passed, so that a new publisher should take over.
    pub fn is_due(&self, now: UnixTime) -> bool {
        self.credential.expires_at.since(now) < CREDENTIAL_LIFETIME / 2
    }

    /// Signs `messages` as one batch. Equal messages make different batches.
    pub fn sign(
        &mut self,
        topic: &Topic,
        position: Position,
        messages: &[Bytes],
        now: UnixTime,
    ) -> Vec<u8> {
        self.sequence += 1;
        let body = Body {
            topic: topic.to_string(),
            sequence: self.sequence,
            time: now.as_millis(),
            messages: messages.to_vec(),
            position: Some(position),
        };
        self.wrap(body.encoded_len(), |batch| body.encode(batch).expect("a vector grows"))
    }

    /// Puts the header before a body of `len` bytes, which is written in place.
    pub(crate) fn wrap(&self, len: usize, write: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
        let mut batch = Vec::with_capacity(HEADER_LEN + len);
        batch.resize(HEADER_LEN, 0);
        write(&mut batch);

        let id = self.credential.id;
        let signature =
            self.key.sign(Purpose::TopicBatch, &signed_content(id, &batch[HEADER_LEN..]));
        batch[..HEADER_LEN]
            .copy_from_slice(&[&[VERSION], id.as_ref(), signature.as_ref()].concat());
        batch
    }
}

#[derive(Message)]
pub(crate) struct Body {
    #[prost(string, tag = "1")]
    pub(crate) topic: String,
    #[prost(uint64, tag = "2")]
    pub(crate) sequence: u64,
    #[prost(uint64, tag = "3")]
    pub(crate) time: u64,
    #[prost(bytes = "bytes", repeated, tag = "4")]
    pub(crate) messages: Vec<Bytes>,
    #[prost(message, optional, tag = "5")]
    pub(crate) position: Option<Position>,
}

/// A batch taken apart. The layout is rigid, not protobuf, so that nobody but the author can spell
/// the same batch another way and get it past gossipsub's filter for duplicates.
pub(crate) struct Unverified<'a> {
    pub(crate) credential: CredentialId,
    signature: &'a [u8; Signature::LEN],
    body: Bytes,
}

impl<'a> Unverified<'a> {
    pub(crate) fn parse(data: &'a Bytes) -> Result<Self, BatchError> {
        // No version is shorter, and a lower bound on size caps how fast a peer can fill a cache.
        if data.len() < HEADER_LEN {
            return Err(BatchError::Malformed);
        }
        let rest = data.strip_prefix(&[VERSION]).ok_or(BatchError::UnknownVersion)?;
        let (credential, rest) = rest.split_first_chunk().ok_or(BatchError::Malformed)?;
        let (signature, body) = rest.split_first_chunk().ok_or(BatchError::Malformed)?;
        Ok(Self { credential: (*credential).into(), signature, body: data.slice_ref(body) })
    }

    pub(crate) fn verify(self, credential: &Credential) -> Result<Body, BatchError> {
        let content = signed_content(self.credential, &self.body);
        let checked = credential.key.verify(Purpose::TopicBatch, &content, self.signature);
        checked.or(Err(BatchError::Forged))?;
        let body = Body::decode(self.body).ok();
        body.filter(|body| body.messages.len() <= MAX_BATCH_MESSAGES).ok_or(BatchError::Malformed)
    }
}

/// The body is hashed first because BLAKE3 is many times faster than the signatures' own hashes.
fn signed_content(credential: CredentialId, body: &[u8]) -> Vec<u8> {
    [credential.as_ref(), blake3::hash(body).as_bytes()].concat()
}

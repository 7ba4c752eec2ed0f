//! Files: encrypted in chunks, named by the hash of the result, and announced by an event.

use std::fmt;
use std::str::FromStr;

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use aws_lc_rs::digest;
use kith_identity::random;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Binary, Error, Kind, Payload, encoding};

/// Bytes of a file in each chunk but the last, which has fewer, and may have none.
pub const CHUNK: usize = 256 * 1024;
/// What encryption adds to each chunk.
pub const TAG: usize = 16;
/// The largest file: 1 PiB, so that every size is exact in JSON.
const MAX_SIZE: u64 = 1 << 50;
const MAX_NAME_LEN: usize = 255;

/// The payload of `xp.message.file`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FileMessage {
    /// How to fetch and decrypt the file.
    pub attachment: Attachment,
    /// What the sender says about it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub text: Option<String>,
}

impl FileMessage {
    /// The kind of the event.
    pub const KIND: &str = "xp.message.file";
    /// The kind of a message to a team's room, which has these fields too if it has a file.
    pub const IN_ROOM: &str = "xp.message.room";
    /// The kind of a file in the result of a team's task.
    pub const RESULT: &str = "xp.team.file";

    /// A message with this file.
    pub fn new(attachment: Attachment, text: Option<String>) -> Self {
        Self { attachment, text }
    }

    /// The file that an event announces, if it is a sound message of one of these kinds.
    pub fn attachment_of(kind: &Kind, payload: &Payload) -> Option<Attachment> {
        let has_file = [Self::KIND, Self::IN_ROOM, Self::RESULT].contains(&kind.as_str());
        let message = has_file.then(|| payload.decode::<Self>().ok())??;
        message.attachment.check().ok().map(|()| message.attachment)
    }
}

/// The payload of `xp.message.file.received`, after which the sender can let go of the blob.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FileReceipt {
    /// The blob that is on the recipient's disk.
    pub hash: BlobHash,
}

impl FileReceipt {
    /// The kind of the event.
    pub const KIND: &str = "xp.message.file.received";

    /// A receipt for this blob.
    pub fn new(hash: BlobHash) -> Self {
        Self { hash }
    }
}

/// The payload of `xp.message.file.declined`, after which the sender can give the file up.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FileDeclined {
    /// The blob that the recipient will not fetch.
    pub hash: BlobHash,
}

impl FileDeclined {
    /// The kind of the event.
    pub const KIND: &str = "xp.message.file.declined";

    /// A notice that this blob is not wanted.
    pub fn new(hash: BlobHash) -> Self {
        Self { hash }
    }
}

/// All that is needed to fetch, check and decrypt a file.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Attachment {
    /// The hash of the blob, which is the file encrypted.
    pub hash: BlobHash,
    /// Bytes in the file.
    pub size: u64,
    /// What the sender calls it. It is data: never use it as a path.
    #[serde(default)]
    pub name: String,
    /// Its media type, by the sender's account.
    #[serde(default)]
    pub content_type: String,
    encryption: Encryption,
    key: Binary,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Encryption {
    RecipientKey,
}

impl Attachment {
    /// Bytes in the blob.
    pub fn blob_size(&self) -> u64 {
        self.size + (self.size / CHUNK as u64 + 1) * TAG as u64
    }

    /// Refuses a name or a type that is too long.
    pub fn check_label(label: &str) -> Result<(), Error> {
        let too_long = || Error::out_of_range(format!("it is at most {MAX_NAME_LEN} bytes"));
        (label.len() <= MAX_NAME_LEN).then_some(()).ok_or_else(too_long)
    }

    fn check(&self) -> Result<(), Error> {
        Self::check_label(&self.name).and(Self::check_label(&self.content_type))?;
        let is_sound = self.size <= MAX_SIZE && self.key.0.len() == 32;
        is_sound.then_some(()).ok_or_else(|| Error::invalid("the attachment is malformed"))
    }
}

/// The SHA-256 hash of a blob, written `sha256:<hex>`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(into = "String", try_from = "String")]
pub struct BlobHash(pub [u8; 32]);

impl fmt::Display for BlobHash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "sha256:{}", hex::encode(self.0))
    }
}

impl FromStr for BlobHash {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let hash = text.strip_prefix("sha256:").and_then(encoding::from_hex);
        hash.map(Self).ok_or_else(|| Error::invalid("a hash is `sha256:` and 64 hex digits"))
    }
}

impl From<BlobHash> for String {
    fn from(hash: BlobHash) -> Self {
        hash.to_string()
    }
}

impl TryFrom<String> for BlobHash {
    type Error = Error;

    fn try_from(text: String) -> Result<Self, Error> {
        text.parse()
    }
}

/// Works out a [`BlobHash`].
pub struct Hasher(digest::Context);

impl Hasher {
    /// Takes the next bytes of the blob.
    pub fn update(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    /// The hash of all that it was given.
    pub fn finish(self) -> BlobHash {
        BlobHash(self.0.finish().as_ref().try_into().expect("SHA-256 has 32 bytes"))
    }
}

impl Default for Hasher {
    fn default() -> Self {
        Self(digest::Context::new(&digest::SHA256))
    }
}

/// Turns a file into a blob, under a key of its own.
pub struct Encryptor {
    key: Binary,
    chunks: Chunks,
    hasher: Hasher,
    size: u64,
}

impl Encryptor {
    /// Starts encrypting under `key`, which must encrypt nothing else. The [default](Self::default)
    /// has a random key.
    pub fn with_key(key: &[u8; 32]) -> Self {
        let key = Binary((*key).into());
        let chunks = Chunks::new(&key).expect("the key has 32 bytes");
        Self { key, chunks, hasher: Hasher::default(), size: 0 }
    }

    /// Encrypts the next chunk in place. One that is shorter than [`CHUNK`] is the last.
    pub fn seal(&mut self, chunk: &mut Vec<u8>) {
        self.size += chunk.len() as u64;
        let nonce = self.chunks.next_nonce(chunk.len() < CHUNK);
        let sealed = self.chunks.key.seal_in_place_append_tag(nonce, Aad::empty(), chunk);
        sealed.expect("a chunk is far below the cipher's limit");
        self.hasher.update(chunk);
    }

    /// Describes the file, once its last chunk has been sealed.
    pub fn finish(self, name: String, content_type: String) -> Attachment {
        let Self { key, hasher, size, .. } = self;
        let encryption = Encryption::RecipientKey;
        Attachment { hash: hasher.finish(), size, name, content_type, encryption, key }
    }
}

impl Default for Encryptor {
    fn default() -> Self {
        Self::with_key(&random())
    }
}

/// Turns a blob back into a file.
pub struct Decryptor(Chunks);

impl Decryptor {
    /// Starts decrypting an attachment's blob, from its first chunk.
    pub fn new(attachment: &Attachment) -> Result<Self, Error> {
        Chunks::new(&attachment.key).map(Self)
    }

    /// Starts decrypting a blob that [`Encryptor::with_key`] made under `key`.
    pub fn with_key(key: &[u8; 32]) -> Self {
        Self(Chunks::new(&Binary((*key).into())).expect("the key has 32 bytes"))
    }

    /// Decrypts the next chunk in place, and says whether it was the last.
    pub fn open(&mut self, chunk: &mut Vec<u8>) -> Result<bool, Error> {
        let is_last = chunk.len() < CHUNK + TAG;
        let nonce = self.0.next_nonce(is_last);
        let opened = self.0.key.open_in_place(nonce, Aad::empty(), chunk);
        let len = opened.map_err(|_| Error::invalid("the file does not decrypt"))?.len();
        chunk.truncate(len);
        Ok(is_last)
    }
}

/// The STREAM construction: a nonce is the chunk's number, and whether it is the last.
struct Chunks {
    key: LessSafeKey,
    next: u64,
}

impl Chunks {
    fn new(key: &Binary) -> Result<Self, Error> {
        let key = UnboundKey::new(&AES_256_GCM, &key.0);
        let key = key.map_err(|_| Error::invalid("a file's key has 32 bytes"))?;
        Ok(Self { key: LessSafeKey::new(key), next: 0 })
    }

    fn next_nonce(&mut self, is_last: bool) -> Nonce {
        let mut nonce = [0; 12];
        nonce[3..11].copy_from_slice(&self.next.to_be_bytes());
        nonce[11] = is_last.into();
        self.next += 1;
        Nonce::assume_unique_for_key(nonce)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn chunks_open_only_whole_and_in_order() {
        let mut chunks = [vec![1; CHUNK], vec![2; CHUNK], vec![]];
        let mut encryptor = Encryptor::default();
        chunks.iter_mut().for_each(|chunk| encryptor.seal(chunk));
        let file = encryptor.finish(String::new(), String::new());
        assert_eq!(file.blob_size(), chunks.concat().len() as u64);

        let open = |order: &[usize]| {
            let mut decryptor = Decryptor::new(&file).unwrap();
            order.iter().map(|n| decryptor.open(&mut chunks[*n].clone()).ok()).collect::<Vec<_>>()
        };
        assert_eq!(open(&[0, 1, 2]), [Some(false), Some(false), Some(true)]);
        assert_eq!(open(&[1]), [None]);
        assert_eq!(open(&[0, 2]), [Some(false), None]);
    }
}

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use bincode::Options;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::{KeyId, Keypair, file};

/// More than any key or certificate file holds.
const MAX_FILE_LEN: usize = 16 * 1024;

#[derive(Serialize, Deserialize)]
struct KeyFile<'a> {
    public_key: &'a [u8],
    secret_key: &'a [u8],
}

impl<I: KeyId> Keypair<I> {
    /// Reads a key file, and checks that its public half belongs to its secret half.
    pub fn load(path: &Path) -> Result<Self, KeyFileError> {
        let damaged = |cause| KeyFileError::Damaged { path: path.to_owned(), cause };
        let bytes = read(path)?;
        let file: KeyFile = codec().deserialize(&bytes).or(Err(damaged("it is not a key file")))?;
        let seeds = match file.secret_key.as_chunks() {
            (seeds, []) => seeds.try_into().ok(),
            _ => None,
        };
        let key = Self::from_seeds(seeds.ok_or(damaged("its secret key has the wrong length"))?);
        // ML-KEM's seed z is the one part that no public key covers; it only masks forgeries.
        if key.public_key().to_bytes() != file.public_key {
            return Err(damaged("its public and secret keys do not match"));
        }
        Ok(key)
    }

    /// Makes a key and writes it to `path`, which must not exist.
    pub fn create(path: &Path) -> Result<Self, KeyFileError> {
        let key = Self::generate();
        let file = KeyFile { public_key: &key.public_key().to_bytes(), secret_key: key.seeds() };
        // bincode sizes the vector first, so no secret is left behind in a smaller one.
        let bytes = Zeroizing::new(codec().serialize(&file).expect("a key is within the limit"));
        file::create(path, &bytes).map_err(|source| KeyFileError::new(path, source))?;
        Ok(key)
    }

    /// Reads a key file, or creates it if there is none. A damaged one is left as it is.
    pub fn load_or_create(path: &Path) -> Result<Self, KeyFileError> {
        match Self::load(path) {
            Err(KeyFileError::Missing { .. }) => match Self::create(path) {
                Err(KeyFileError::Exists { .. }) => Self::load(path),
                created => created,
            },
            loaded => loaded,
        }
    }
}

/// bincode 1.x's classic layout, with a size limit and no trailing bytes.
pub(crate) fn codec() -> impl Options {
    bincode::options().with_fixint_encoding().with_limit(MAX_FILE_LEN as u64)
}

pub(crate) fn read(path: &Path) -> Result<Zeroizing<Vec<u8>>, KeyFileError> {
    // Never reallocated, so that wiping it wipes the only copy.
    let mut bytes = Zeroizing::new(Vec::with_capacity(MAX_FILE_LEN + 1));
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_LEN as u64).read_to_end(&mut bytes))
        .map_err(|source| KeyFileError::new(path, source))?;
    Ok(bytes)
}

/// Why a key or certificate file could not be read or written.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say what the fields are")]
pub enum KeyFileError {
    #[error("{path} does not exist")]
    Missing { path: PathBuf },
    #[error("{path} already exists, and a key is never overwritten")]
    Exists { path: PathBuf },
    #[error(
        "{path} is damaged: {cause}. It was left as it is. Restore it from a backup, or move it \
         away to give up that identity"
    )]
    Damaged { path: PathBuf, cause: &'static str },
    #[error("cannot use {path}: {}", file::explain(cause))]
    Io { path: PathBuf, cause: io::Error },
}

impl KeyFileError {
    pub(crate) fn new(path: &Path, cause: io::Error) -> Self {
        let path = path.to_owned();
        match cause.kind() {
            io::ErrorKind::NotFound => Self::Missing { path },
            io::ErrorKind::AlreadyExists => Self::Exists { path },
            _ => Self::Io { path, cause },
        }
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;
    use crate::AgentKey;

    #[test]
    fn a_key_is_made_once() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("agent.key");
        let id = AgentKey::load_or_create(&path).unwrap().id();
        assert_eq!(AgentKey::load_or_create(&path).unwrap().id(), id);
        assert_eq!(fs::read(&path).unwrap().len(), 8 + 3200 + 8 + 160);
        assert!(!file::is_exposed(&path));
        assert!(matches!(AgentKey::create(&path), Err(KeyFileError::Exists { .. })));
    }

    #[test]
    fn a_damaged_key_is_named_and_kept() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("agent.key");
        AgentKey::create(&path).unwrap();
        let whole = fs::read(&path).unwrap();
        let flipped = |at: usize| {
            let mut bytes = whole.clone();
            bytes[at] ^= 0x10;
            bytes
        };
        let cases = [vec![], whole[..3000].to_vec(), [&whole[..], b"\n"].concat(), vec![0xff; 99]];
        let flips = [0, 100, 3100, 3208, 3220, 3250, 3290, 3320].map(flipped);
        for damaged in cases.into_iter().chain(flips) {
            fs::write(&path, &damaged).unwrap();
            let error = AgentKey::load_or_create(&path).unwrap_err();
            assert!(error.to_string().contains("agent.key is damaged"), "{error}");
            assert_eq!(fs::read(&path).unwrap(), damaged);
        }
    }
}

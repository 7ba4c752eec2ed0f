//! A merchant's own keys, in `axp/keys.json`: the one that signs, and those that once did.

use std::fs::File;
use std::io::ErrorKind;
use std::path::PathBuf;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use kith_identity::file;
use kith_node::{Home, UnixTime};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::set::{self, Jwk};
use crate::{Algorithm, Code, Error, KeySet, KeySource, SigningKey, catalogue};

const FORMAT: u32 = 1;
const QUARTER: Duration = Duration::from_secs(92 * 24 * 3600);

/// The keys of one home.
#[derive(Serialize, Deserialize)]
pub struct Keyring {
    version: u32,
    /// The merchant's, if its keys are named under a `did:web`.
    domain: Option<String>,
    /// The last key's private half, in PKCS #8 and base64. No other's is kept.
    secret: Zeroizing<String>,
    keys: Vec<Entry>,
}

#[derive(Serialize, Deserialize)]
struct Entry {
    #[serde(flatten)]
    info: KeyInfo,
    jwk: Jwk,
}

/// One of a [`Keyring`]'s keys.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct KeyInfo {
    /// The id by which signatures name the key.
    pub kid: String,
    /// The algorithm with which the key signs.
    pub alg: Algorithm,
    /// When it was made.
    pub created_at: UnixTime,
    /// Whether it is published no more, so that what it signed no longer verifies.
    pub withdrawn: bool,
}

impl Keyring {
    /// Reads the home's keys, or gives `None` if the home has never signed anything.
    pub fn load(home: &Home) -> Result<Option<Self>, Error> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u32,
        }

        let damaged = |cause: &dyn std::fmt::Display| {
            let words = format_args!(
                "{cause}. Restore it from a backup, or move it away to start with a new key"
            );
            Error::new(Code::Internal, words).about(path(home).display())
        };
        let text = match file::read_text(&path(home)) {
            Err(cause) if cause.kind() == ErrorKind::NotFound => return Ok(None),
            text => Zeroizing::new(text.map_err(|cause| damaged(&cause))?),
        };
        if serde_json::from_str(&text).is_ok_and(|it: Versioned| it.version > FORMAT) {
            return Err(catalogue::too_new(&path(home)));
        }
        let ring: Self = serde_json::from_str(&text).map_err(|cause| damaged(&cause))?;
        ring.signer().map_err(|_| damaged(&"its secret is not that of its last key"))?;
        Ok(Some(ring))
    }

    /// Reads the home's keys, and makes an Ed25519 key if there are none.
    pub fn open(home: &Home) -> Result<Self, Error> {
        match Self::load(home)? {
            Some(ring) => Ok(ring),
            None => {
                Self::change(home, |ring| ring.map_or_else(|| Self::next(None, None, None), Ok))
            }
        }
    }

    /// Makes a new key to sign with. The old one's private half is deleted, and its public one stays.
    /// The algorithm and the domain are as before, unless they are given.
    pub fn rotate(
        home: &Home,
        algorithm: Option<Algorithm>,
        domain: Option<String>,
    ) -> Result<Self, Error> {
        Self::change(home, |ring| Self::next(ring, algorithm, domain))
    }

    /// Stops publishing an old key, as one that may have been stolen.
    pub fn withdraw(home: &Home, kid: &str) -> Result<Self, Error> {
        Self::change(home, |ring| {
            let words = "no old key has that id; rotate first if it is the one in use";
            let missing = || Error::new(Code::NotFound, words);
            let mut ring = ring.ok_or_else(missing)?;
            let old = ring.keys.iter_mut().rev().skip(1).find(|it| it.info.kid == kid);
            old.ok_or_else(missing)?.info.withdrawn = true;
            Ok(ring)
        })
    }

    /// The key that signs.
    pub fn signer(&self) -> Result<SigningKey, Error> {
        let last = self.keys.last().ok_or_else(|| Error::invalid("there is no key"))?;
        let der = Zeroizing::new(BASE64_STANDARD.decode(&*self.secret).unwrap_or_default());
        let key = SigningKey::from_der(&der, last.info.kid.clone())?;
        let is_its_own = key.jwk().thumbprint() == last.jwk.thumbprint();
        is_its_own.then_some(key).ok_or_else(|| Error::invalid("the key's halves differ"))
    }

    /// Every key, oldest first. The last is the one that signs.
    pub fn list(&self) -> Vec<KeyInfo> {
        self.keys.iter().map(|it| it.info.clone()).collect()
    }

    /// The keys that others are to verify with.
    pub fn published(&self) -> KeySet {
        let kept = self.keys.iter().filter(|it| !it.info.withdrawn);
        KeySet { keys: kept.map(|it| it.jwk.clone()).collect() }
    }

    /// The domain of the `did:web` that its keys are named under.
    pub fn domain(&self) -> Option<&str> {
        self.domain.as_deref()
    }

    /// Whether the key has signed for longer than the quarter that AXP advises.
    pub fn is_due(&self) -> bool {
        self.keys.last().is_some_and(|it| it.info.created_at + QUARTER < UnixTime::now())
    }

    /// Every public key, withdrawn ones included.
    pub(crate) fn all(&self) -> KeySet {
        KeySet { keys: self.keys.iter().map(|it| it.jwk.clone()).collect() }
    }

    fn next(
        old: Option<Self>,
        algorithm: Option<Algorithm>,
        domain: Option<String>,
    ) -> Result<Self, Error> {
        let (mut keys, old_domain) = old.map(|it| (it.keys, it.domain)).unwrap_or_default();
        let domain = domain.map(|it| it.to_ascii_lowercase()).or(old_domain);
        let did = domain.as_deref().map(set::did);
        if did.as_ref().is_some_and(|did| did.contains('#') || did.parse::<KeySource>().is_err()) {
            return Err(Error::invalid("a domain is like shop.example, with no scheme or path"));
        }
        let alg = algorithm.or(keys.last().map(|it| it.info.alg)).unwrap_or_default();
        let der = SigningKey::generate(alg)?;
        let mut jwk = SigningKey::from_der(&der, String::new())?.jwk();
        let name = format!("axp-{:.16}", jwk.thumbprint());
        let kid = did.map_or(name.clone(), |did| format!("{did}#{name}"));
        jwk.kid = Some(kid.clone());
        let info = KeyInfo { kid, alg, created_at: UnixTime::now(), withdrawn: false };
        keys.push(Entry { info, jwk });
        Ok(Self { version: FORMAT, domain, secret: BASE64_STANDARD.encode(der).into(), keys })
    }

    /// The lock keeps two processes from each making a key, and one from being lost.
    fn change(
        home: &Home,
        change: impl FnOnce(Option<Self>) -> Result<Self, Error>,
    ) -> Result<Self, Error> {
        let folder = catalogue::folder(home);
        let failed = |cause| Error::from(cause).about(folder.display());
        let turn = file::create_folder(&folder)
            .and_then(|()| File::create(folder.join("keys.lock")))
            .map_err(failed)?;
        turn.lock().map_err(failed)?;
        let ring = change(Self::load(home)?)?;
        let text = Zeroizing::new(serde_json::to_vec_pretty(&ring).expect("plain data is JSON"));
        file::replace(&path(home), &text).map_err(failed)?;
        Ok(ring)
    }
}

impl std::fmt::Debug for Keyring {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Keyring").field(&self.list()).finish()
    }
}

fn path(home: &Home) -> PathBuf {
    catalogue::folder(home).join("keys.json")
}

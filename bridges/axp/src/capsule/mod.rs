//! Experience capsules: small web pages in signed ZIPs, which are another agent's code.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Cursor;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use url::{Host, Url};

use crate::archive::{Archive, Bounds, MANIFEST, Packer};
use crate::document::{self, Source};
use crate::{Error, Fault, KeySet, Profile, SigningKey, signature};

mod host;

pub use host::OpenCapsule;

pub(crate) type Files = BTreeMap<String, Vec<u8>>;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Manifest {
    pub(crate) id: String,
    name: String,
    entry: Entry,
    sandbox_policy: Policy,
    api: Api,
}

#[derive(Debug, Serialize, Deserialize)]
struct Entry {
    html: String,
}

/// What it says of storage and permissions is not read: none is ever given.
#[derive(Debug, Serialize, Deserialize)]
struct Policy {
    network: Network,
    lifetime_seconds: u64,
}

#[derive(Debug, Serialize, Deserialize)]
struct Network {
    #[serde(default)]
    allow: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
struct Api {
    inbound_events: Vec<String>,
    outbound_events: Vec<String>,
}

impl Manifest {
    /// Checks a capsule's manifest against its schema and its files, and gives it also as a whole.
    pub(crate) fn read(shown: &str, files: &Files) -> Result<(Self, Value), Vec<Fault>> {
        let name = format!("{shown}/{MANIFEST}");
        let text = document::decode(&name, files.get(MANIFEST).map_or(b"", Vec::as_slice))
            .map_err(|fault| vec![fault])?;
        let source = Source::whole(&name, &text);
        let data = source.read(Profile::Core, |it| *it = signature::split(it.take()).0)?.data;
        let manifest = document::check("capsule", &data)
            .and_then(|()| Self::deserialize(&data).map_err(Error::invalid));
        let manifest = manifest.map_err(|error| vec![source.fault(&[], error)])?;

        let allowed = &manifest.sandbox_policy.network.allow;
        let unfit = allowed.iter().enumerate().filter(|(_, url)| !may_allow(url));
        let mut faults = Vec::from_iter(unfit.map(|(index, _)| {
            let words = "it must be like https://cdn.shop.example/assets/, with a domain's name and no port or query";
            source.fault(&["sandbox_policy", "network", "allow", &format!("[{index}]")], words)
        }));
        if !files.contains_key(&manifest.entry.html) {
            faults.push(source.fault(&["entry", "html"], "the capsule has no such file"));
        }
        if faults.is_empty() { Ok((manifest, data)) } else { Err(faults) }
    }
}

/// Each goes into a header as it is, and none may be the node's API, which has no TLS and no name.
fn may_allow(text: &str) -> bool {
    let is_plain =
        text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b":/.-_~%".contains(&byte));
    let is_named = |url: &Url| matches!(url.host(), Some(Host::Domain(name)) if name.trim_end_matches('.').rsplit_once('.').is_some_and(|(_, last)| last != "localhost"));
    is_plain
        && text.starts_with("https://")
        && Url::parse(text).is_ok_and(|url| url.port().is_none() && is_named(&url))
}

/// Where a capsule is in a bundle.
pub(crate) fn path(id: &str) -> String {
    format!("assets/capsules/{id}.zip")
}

/// Gives the ZIP, and its manifest as it was signed.
pub(crate) fn pack(
    manifest: Value,
    files: &Files,
    key: &SigningKey,
) -> Result<(Vec<u8>, Value), Error> {
    let mut packer = Packer::new(Cursor::new(Vec::new()), Bounds::CAPSULE);
    for (name, bytes) in files.iter().filter(|(name, _)| *name != MANIFEST) {
        packer.add(name, |file| Ok(file.write_all(bytes)?))?;
    }
    packer.finish(manifest, key).map(|(zip, manifest)| (zip.into_inner(), manifest))
}

/// A capsule whose signature holds. No other can be served.
pub(crate) struct Capsule {
    manifest: Manifest,
    files: Files,
    kid: String,
}

impl Capsule {
    pub(crate) fn verify(zip: File, id: &str, keys: &KeySet) -> Result<Self, Error> {
        let (mut archive, signed) = Archive::open(zip, Bounds::CAPSULE)?.verify(keys)?;
        let files = archive.read_all()?;
        let (manifest, _) =
            Manifest::read("the capsule", &files).map_err(|mut faults| faults.swap_remove(0))?;
        (manifest.id == id)
            .then_some(Self { manifest, files, kid: signed.kid })
            .ok_or_else(|| Error::unverified("the seller sent another capsule"))
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn an_allowed_address_is_only_a_named_https_site() {
        assert!(super::may_allow("https://cdn.shop.example/assets/"));
        for refused in [
            "http://cdn.shop.example/",
            "https://127.0.0.1/",
            "https://2130706433/",
            "https://localhost/",
            "https://a.localhost./",
            "https://shop.example:7421/",
            "https://*.example/",
            "https://shop.example/; script-src *",
            "https:",
        ] {
            assert!(!super::may_allow(refused), "{refused}");
        }
    }
}

//! Test vectors. Those under `golden` and `edge` must pass, and those under `invalid` must fail.

use std::fs;
use std::path::Path;

use kith_xprotocol::json;
use serde::Serialize;
use serde_json::Value;

use crate::{Error, KeySet, Profile, document, validate};

const GROUPS: [&str; 3] = ["golden", "edge", "invalid"];
const KEYS: &str = "keys.json";

macro_rules! vectors {
    ($($name:literal)*) => {
        [$((concat!($name, ".json"), include_bytes!(concat!("../vectors/", $name, ".json")).as_slice())),*]
    };
}

const OWN: [(&str, &[u8]); 14] = vectors! {
    "keys"
    "golden/product_minimal" "golden/product_full" "golden/product_variants" "golden/product_capsule"
    "golden/brand_minimal" "golden/brand_full" "golden/review" "golden/manifest" "golden/capsule"
    "golden/evidence" "edge/unicode_and_offsets" "edge/boundaries" "invalid/changed_price"
};

/// How one vector fared.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Trial {
    /// The vector's path, such as `golden/review.json`.
    pub vector: String,
    /// Whether the result was the one that its folder states.
    pub passed: bool,
    /// Whether it has a signature, which holds.
    pub verified: bool,
    /// Why it was refused, if it was.
    pub refusal: Option<String>,
}

/// Runs the vectors that are built in, or those of a folder, whose `keys.json` verifies any that are signed.
pub fn conformance(folder: Option<&Path>) -> Result<Vec<Trial>, Error> {
    let own = || Ok(OWN.iter().map(|(name, bytes)| ((*name).to_owned(), bytes.to_vec())).collect());
    let (keys, vectors): (Vec<_>, Vec<_>) =
        folder.map_or_else(own, read)?.into_iter().partition(|(name, _)| name == KEYS);
    let keys = match keys.first() {
        Some((name, bytes)) => {
            KeySet::parse(&document::decode(name, bytes)?).map_err(|error| error.about(name))?
        }
        None => KeySet::default(),
    };
    if vectors.is_empty() {
        return Err(Error::invalid("there is no .json file under golden, edge or invalid there"));
    }
    let trial = |(vector, bytes): (String, Vec<u8>)| {
        let outcome = judge(&vector, &bytes, &keys);
        let passed = outcome.is_err() == vector.starts_with("invalid");
        let verified = outcome == Ok(true);
        Trial { vector, passed, verified, refusal: outcome.err().map(|error| error.message) }
    };
    Ok(vectors.into_iter().map(trial).collect())
}

/// Validates one vector, verifies its signature if it has one, and says whether it had.
fn judge(name: &str, bytes: &[u8], keys: &KeySet) -> Result<bool, Error> {
    validate(name, bytes, Profile::Core).into_iter().try_for_each(Err)?;
    let document: Value = json::read(&document::decode(name, bytes)?)?;
    if document.get("signature").is_some() {
        keys.verify(document).map(|_| true)
    } else {
        Ok(false)
    }
}

fn read(folder: &Path) -> Result<Vec<(String, Vec<u8>)>, Error> {
    let listed = GROUPS.iter().flat_map(|group| {
        let entries = fs::read_dir(folder.join(group)).into_iter().flatten().flatten();
        let mut names =
            Vec::from_iter(entries.map(|it| format!("{group}/{}", it.file_name().display())));
        names.sort();
        names
    });
    let keys = folder.join(KEYS).exists().then(|| KEYS.to_owned());
    let read = |name: String| match fs::read(folder.join(&name)) {
        Ok(bytes) => Ok((name, bytes)),
        Err(cause) => Err(Error::from(cause).about(name)),
    };
    listed.filter(|name| name.ends_with(".json")).chain(keys).map(read).collect()
}

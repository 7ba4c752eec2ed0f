use std::io::Cursor;

use crate::archive::{Archive, Bounds};
use crate::capsule::Manifest;
use crate::model::Product;
use crate::{KeySet, Profile, canonical, document, score, verify_bundle};

/// Reads `bytes` as an unsigned capsule, as a bundle, as a key set and as a file of documents.
pub fn bundle(bytes: &[u8], keys: &KeySet) {
    let small = Bounds { files: 100, bytes: 1 << 20 };
    if let Ok(files) = Archive::open(Cursor::new(bytes), small).and_then(|mut it| it.read_all()) {
        assert!(
            files
                .keys()
                .all(|name| !name.starts_with('/') && name.split('/').all(|part| part != ".."))
        );
        let _ = (Manifest::read("a", &files), verify_bundle(Cursor::new(bytes), keys));
    }
    let Ok(text) = document::decode("a", bytes) else { return };
    let _ = KeySet::parse(&text);
    let sources =
        ["a.json", "a.jsonl"].into_iter().flat_map(|name| document::Source::all(name, &text));
    for document in sources.filter_map(|source| source.read(Profile::Core, |_| {}).ok()) {
        let once = canonical::bytes(&document.data);
        let again = serde_json::from_slice(&once).ok().and_then(|it| crate::canonicalize(&it).ok());
        assert_eq!(again, Some(once), "what was signed would not verify");
        let rank = Product::read(&document.data["product"]).map_or(0.0, |it| score::rank(&it));
        assert!((0.0..=1.0).contains(&rank));
    }
}

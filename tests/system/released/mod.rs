//! What users have stored must open whole, and the API must only grow.
//!
//! Each folder in `tests/homes` was made by one version, and is never changed. After a change to a
//! stored format, give `making.rs` an example of it, and add a folder with
//! `KITH_NEW_HOME=NAME cargo test --workspace --test system -- --ignored make_a_home`.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::Value;

mod api;
mod homes;
mod making;
mod questions;
mod reference;

fn here(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

fn read(path: &Path) -> Value {
    serde_json::from_slice(&fs::read(path).unwrap()).unwrap()
}

fn copy(from: &Path, to: &Path) {
    if from.is_file() {
        fs::create_dir_all(to.parent().unwrap()).unwrap();
        fs::copy(from, to).unwrap();
        return;
    }
    fs::read_dir(from)
        .unwrap()
        .map(Result::unwrap)
        .for_each(|it| copy(&it.path(), &to.join(it.file_name())));
}

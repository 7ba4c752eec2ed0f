//! Fuzzes the target that `KITH_FUZZ` names, after writing its seeds into the folder `KITH_CORPUS`.

#![no_main]

use std::path::PathBuf;
use std::sync::LazyLock;
use std::{env, fs};

use kith_fuzz::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let name = env::var("KITH_FUZZ").unwrap_or_default();
    TARGETS.iter().find(|target| target.name == name).expect("KITH_FUZZ names a target")
});

fn sow() {
    let Some(corpus) = env::var_os("KITH_CORPUS").map(PathBuf::from) else { return };
    for (number, seed) in (TARGET.seeds)().iter().enumerate() {
        fs::write(corpus.join(format!("seed-{number}")), seed).expect("the corpus can be written");
    }
}

libfuzzer_sys::fuzz_target!(init: sow(), |bytes: &[u8]| (TARGET.run)(bytes));

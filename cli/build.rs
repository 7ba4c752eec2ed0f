//! Has the linker make the program smaller, in the ways that this machine supports.

use std::path::PathBuf;
use std::process::{Command, ExitStatus};
use std::{env, fs};

/// Saves 3 MB on disk and in memory.
const PACK_RELOCATIONS: &str = "-Wl,-z,pack-relative-relocs";
/// The first glibc that can load packed relocations.
const FIRST_GLIBC: (u32, u32) = (2, 36);
/// Keeps one copy of functions whose code is the same. lld, mold and gold can, but GNU ld cannot.
const FOLD_FUNCTIONS: &str = "-Wl,--icf=all";

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    let is_native = env::var_os("TARGET") == env::var_os("HOST");
    let is_gnu = env::var("CARGO_CFG_TARGET_ENV").is_ok_and(|name| name == "gnu");
    if !is_native || !is_gnu {
        return;
    }
    if glibc_version().is_some_and(|version| version >= FIRST_GLIBC) {
        println!("cargo::rustc-link-arg-bins={PACK_RELOCATIONS}");
    }
    let is_release = env::var("PROFILE").is_ok_and(|name| name == "release");
    if is_release && link_with(FOLD_FUNCTIONS).is_some_and(|status| status.success()) {
        println!("cargo::rustc-link-arg-bins={FOLD_FUNCTIONS}");
    }
}

/// Links an empty program with `argument`, and with the linker and flags of this build.
fn link_with(argument: &str) -> Option<ExitStatus> {
    let folder = env::var_os("OUT_DIR").map(PathBuf::from)?;
    fs::write(folder.join("probe.rs"), "fn main() {}").ok()?;
    let flags = env::var("CARGO_ENCODED_RUSTFLAGS").ok()?;
    Command::new(env::var_os("RUSTC")?)
        .arg(folder.join("probe.rs"))
        .arg("--out-dir")
        .arg(folder)
        .args(flags.split_terminator('\x1f'))
        .args(env::var("RUSTC_LINKER").map(|linker| format!("-Clinker={linker}")))
        .arg(format!("-Clink-arg={argument}"))
        .status()
        .ok()
}

/// The major and minor version of this machine's glibc, if it has one.
fn glibc_version() -> Option<(u32, u32)> {
    let output = Command::new("getconf").arg("GNU_LIBC_VERSION").output().ok()?;
    let text = String::from_utf8(output.stdout).ok()?;
    let mut numbers = text.trim().strip_prefix("glibc ")?.split('.').map(str::parse);
    Some((numbers.next()?.ok()?, numbers.next()?.ok()?))
}

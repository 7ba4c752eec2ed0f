//! What a folder gives away, and where a name may lead.

use std::fs;
use std::io::Write;

use kith_node::folder::{MAX_FILES, PathError, create, list};
use tempfile::TempDir;

/// A folder with these files in it, each of which holds its own name.
fn tree(names: &[&str]) -> TempDir {
    let root = tempfile::tempdir().unwrap();
    for name in names {
        let path = root.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, name).unwrap();
    }
    root
}

#[test]
fn a_folder_is_listed_without_hidden_files_or_homes() {
    let root =
        tree(&["p/b/c", "p/a", "p/.env", "p/.git/config", "p/h/agent.key", "p/h/kith.db", ".rc"]);
    let at = |name| root.path().join(name);
    let listing = list([at("p"), at(".rc")]).unwrap();
    assert_eq!(Vec::from_iter(listing.files.iter().map(|it| &it.name)), ["p/a", "p/b/c", ".rc"]);
    assert_eq!(listing.skipped, ["p/.env", "p/.git", "p/h"]);
    assert_eq!(fs::read_to_string(&listing.files[1].path).unwrap(), "p/b/c");

    assert!(matches!(list([at("p/h")]), Err(PathError::InHome(_))));
    assert!(matches!(list([at("p/b/../h/agent.key")]), Err(PathError::InHome(_))));
    assert!(matches!(list([at("p/a"), at("p/a")]), Err(PathError::Duplicate(_))));
    assert!(matches!(list([at("absent")]), Err(PathError::Io { .. })));
}

#[test]
fn a_listing_is_bounded() {
    let root = tree(&[&format!("long/{}", "n".repeat(251)), "bare/.only"]);
    assert!(matches!(list([root.path().join("long")]), Err(PathError::TooLong(_))));
    assert!(matches!(list([root.path().join("bare")]), Err(PathError::Empty(_))));

    let root = tree(&[]);
    (0..MAX_FILES).for_each(|n| fs::write(root.path().join(n.to_string()), "").unwrap());
    assert_eq!(list([root.path()]).unwrap().files.len(), MAX_FILES);
    fs::write(root.path().join("more"), "").unwrap();
    assert!(matches!(list([root.path()]), Err(PathError::TooMany)));
}

#[test]
fn unsafe_names_make_nothing() {
    let root = tree(&[]);
    let leaving =
        ["", "/x", "a//b", "a/", "..", "../x", "a/../../x", "./x", "C:x", "a/c:/x", r"a\b"];
    let unseen = ["a\0", "a\nb", "a\u{202e}fdp.exe", ".bashrc", "a/.git/hooks/x", "\u{200c}.git/x"];
    let windows = ["NUL", "a/con.txt", "aux .c", "COM1", "lpt².x", "GIT~1/config", "a.", "a /b"];
    for name in [&leaving[..], &unseen, &windows].concat() {
        let refusal = create(&root.path().join("target"), name);
        assert!(matches!(refusal, Err(PathError::UnsafeName { .. })), "{name:?}");
    }
    assert_eq!(fs::read_dir(root.path()).unwrap().count(), 0);
}

#[test]
fn a_file_is_made_once_and_never_in_a_home() {
    let root = tree(&["h/agent.key", "h/machine.key"]);
    for name in ["a/b/c.txt", "a/console.rs", "größe 2", "a..b", "notes.txt~", "common"] {
        let staged = create(root.path(), name).unwrap();
        staged.file().write_all(b"new").unwrap();
        staged.create().unwrap();
        assert_eq!(fs::read(root.path().join(name)).unwrap(), b"new");
        assert!(matches!(create(root.path(), name), Err(PathError::Exists(_))));
    }
    assert!(matches!(create(root.path(), "common/x"), Err(PathError::NotFolder(_))));
    assert!(matches!(create(root.path(), "h/mcp.d/x.yml"), Err(PathError::InHome(_))));
    assert!(matches!(create(&root.path().join("h/new"), "x"), Err(PathError::InHome(_))));
    assert!(create(&root.path().join("new/../h"), "x").is_err());
}

#[cfg(unix)]
#[test]
fn links_are_not_followed() {
    let root = tree(&["outside/secret", "p/a"]);
    let at = |name| root.path().join(name);
    for (link, to) in [("p/dir", "outside"), ("p/file", "outside/secret"), ("p/gap", "outside/no")]
    {
        std::os::unix::fs::symlink(at(to), at(link)).unwrap();
    }
    assert_eq!(list([at("p")]).unwrap().skipped, ["p/dir", "p/file", "p/gap"]);
    assert!(matches!(create(&at("p"), "dir/x"), Err(PathError::NotFolder(_))));
    assert!(matches!(create(&at("p"), "gap/x"), Err(PathError::NotFolder(_))));
    assert!(matches!(create(&at("p"), "file"), Err(PathError::Exists(_))));
    assert!(matches!(create(&at("p"), "gap"), Err(PathError::Exists(_))));
}

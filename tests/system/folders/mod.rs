//! Several files at once, and folders.

use std::fs;
use std::path::Path;

use serde_json::json;
use tempfile::TempDir;

use crate::daemon::{Daemon, failure, list, succeeded, text};

mod paths;

/// A working folder, in which commands run.
pub(crate) struct Work(TempDir);

impl Work {
    /// Each file holds its own name.
    pub(crate) fn with(names: &[&str]) -> Self {
        let work = Self(tempfile::tempdir().unwrap());
        names.iter().for_each(|name| work.write(name, name));
        work
    }

    fn write(&self, name: &str, contents: &str) {
        let path = self.0.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, contents).unwrap();
    }

    pub(crate) fn read(&self, name: &str) -> String {
        fs::read_to_string(self.0.path().join(name)).unwrap()
    }

    #[track_caller]
    pub(crate) fn run(&self, daemon: &Daemon, words: &str) -> String {
        let mut command = daemon.command(&Vec::from_iter(words.split(' ')));
        succeeded(command.current_dir(&self.0).output().unwrap())
    }

    #[track_caller]
    pub(crate) fn refused(&self, daemon: &Daemon, words: &str, reason: &str) {
        let error = failure(daemon.command(&Vec::from_iter(words.split(' '))).current_dir(&self.0));
        assert!(error.contains(reason), "{error}");
    }

    /// The files in it, at any depth.
    pub(crate) fn names(&self) -> Vec<String> {
        fn walk(path: &Path, name: &str) -> Vec<String> {
            let Ok(entries) = fs::read_dir(path) else { return vec![name[1..].to_owned()] };
            let below = |it: fs::DirEntry| {
                walk(&it.path(), &format!("{name}/{}", it.file_name().display()))
            };
            entries.flatten().flat_map(below).collect()
        }
        let mut names = walk(self.0.path(), "");
        names.sort();
        names
    }
}

fn upload(from: &Daemon, to: &Daemon, name: &str) -> String {
    let route = format!("POST /xp/files?to={}&name={name}&wait_ms=60000", to.id);
    text(&from.ok(&route, "uploaded")["id"])
}

#[test]
fn files_and_a_folder_go_with_one_command_and_are_saved_with_one() {
    let (alice, bob) = Daemon::pair();
    let here = Work::with(&["a.txt", "docs/z.md", "docs/api/größe.md", "docs/.env", "docs2/x"]);
    let send = format!("send {} --wait 60", bob.id);
    let printed = here.run(&alice, &format!("{send} --file a.txt --file docs/ --file docs2 look"));
    assert_eq!(
        printed.lines().filter(|line| line.starts_with("received ")).count(),
        4,
        "{printed}"
    );
    let announced =
        bob.payloads().into_iter().map(|it| json!([it["attachment"]["name"], it["text"]]));
    assert_eq!(
        json!(Vec::from_iter(announced)),
        json!([
            ["a.txt", null],
            ["docs/api/größe.md", null],
            ["docs/z.md", null],
            ["docs2/x", "look"]
        ])
    );

    here.write("docs/z.md", "newer");
    here.run(&alice, &format!("{send} --file docs"));
    let ids = Vec::from_iter(bob.inbox().iter().map(|it| text(&it["id"])[..8].to_owned()));
    let there = Work::with(&[]);
    there.refused(&bob, &format!("files save {} {}", ids[0], ids[1]), "--into");
    there.refused(&bob, &format!("files save {} {} --into in", ids[2], ids[5]), "two files");
    there.refused(&bob, "files save doc --into in", "no file or folder");
    there.run(&bob, &format!("files save {} docs --into in", ids[0]));
    assert_eq!(there.names(), ["in/a.txt", "in/docs/api/größe.md", "in/docs/z.md"]);
    assert_eq!([there.read("in/a.txt"), there.read("in/docs/z.md")], ["a.txt", "newer"]);

    there.refused(&bob, "files save docs2 docs --into in", "never overwritten");
    assert_eq!(there.names().len(), 3);
}

#[test]
fn a_bad_path_among_several_sends_nothing() {
    let alice = Daemon::new(&[]);
    let here = Work::with(&["a/x", "b/x"]);
    let key = alice.file("agent.key").display().to_string();
    for (other, reason) in
        [("absent", "absent"), ("b/x", "two files"), ("-", "alone"), (&key, "Kith home")]
    {
        here.refused(&alice, &format!("send {} --file a/x --file {other}", alice.id), reason);
    }
    assert_eq!(alice.get("/xp/files")["files"], json!([]));
}

#[test]
fn no_name_leaves_the_target_or_lets_another_sender_into_a_folder() {
    let (alice, bob) = Daemon::pair();
    for name in ["p/../../out", "p/.git/hooks/pre-commit", "p/..%5C..%5Cout", "p/sound"] {
        upload(&alice, &bob, name);
    }
    let stranger = Daemon::new(&[&bob]);
    upload(&stranger, &bob, "p/planted");
    let there = Work::with(&[]);
    there.refused(&bob, "files save p --into a/b", "is hidden");
    assert_eq!(there.names(), ["a/b/p/sound"]);

    let home = bob.file("").display().to_string();
    there.refused(&bob, &format!("files save p/sound --into {home}"), "Kith home");
    there.run(&bob, &format!("files save p --from {} --into c", stranger.id));
    there.refused(&bob, "files save p --into d", "choose with --from");
    assert_eq!(there.names(), ["a/b/p/sound", "c/p/planted"]);
    assert_eq!(list(&bob.get("/xp/files")["files"]).len(), 5);
}

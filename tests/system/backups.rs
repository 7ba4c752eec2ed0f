use std::os::unix::fs::PermissionsExt;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::{fs, thread};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::daemon::{Daemon, failure, list, text, until};

mod groups;
mod locks;
mod mail;
mod suspension;
mod transactions;

/// A place for a backup and its passphrase.
struct Shelf(TempDir);

impl Shelf {
    fn new() -> Self {
        let shelf = Self(tempfile::tempdir().unwrap());
        fs::write(shelf.path("passphrase"), "correct horse\r\n").unwrap();
        shelf
    }

    fn path(&self, name: &str) -> String {
        self.0.path().join(name).to_str().unwrap().to_owned()
    }

    fn command(&self, daemon: &Daemon, verb: &str) -> Command {
        daemon.command(&[verb, &self.path("backup"), "--passphrase-file", &self.path("passphrase")])
    }

    fn run(&self, daemon: &Daemon, verb: &str, flags: &[&str]) {
        let ran = self.command(daemon, verb).args(flags).output().unwrap();
        assert!(ran.status.success(), "{}", String::from_utf8_lossy(&ran.stderr));
    }
}

/// Ends a daemon, and starts in its place what is restored from the shelf's backup.
fn restore(mut original: Daemon, shelf: &Shelf, peers: &[&Daemon]) -> Daemon {
    original.kill();
    let mut restored = Daemon::prepare(peers);
    restored.address = original.address.clone();
    shelf.run(&restored, "restore", &["--same-machine"]);
    restored.start();
    restored
}

#[test]
fn an_agent_moves_with_its_mail_contacts_and_files_from_a_daemon_that_is_busy() {
    let (mut bob, alice) = Daemon::pair();
    let shelf = Shelf::new();
    let is_done = AtomicBool::new(false);
    fs::write(shelf.path("report"), "a report ".repeat(70_000)).unwrap();
    alice.run(&["send", &bob.id, "--file", &shelf.path("report"), "--wait", "60"]);
    alice.deliver(&bob, json!("a secret"));
    let sender = alice.command(&["send", &bob.id, "more", "--wait", "60"]);
    thread::scope(|scope| {
        scope.spawn(|| {
            let mut sender = sender;
            for _ in (0..1000).take_while(|_| !is_done.load(Ordering::Relaxed)) {
                sender.output().unwrap();
            }
        });
        shelf.run(&bob, "backup", &[]);
        is_done.store(true, Ordering::Relaxed);
    });
    assert!(
        !String::from_utf8_lossy(&fs::read(shelf.path("backup")).unwrap()).contains("a secret")
    );
    let mail = bob.payloads();
    bob.kill();

    let mut moved = Daemon::prepare(&[&alice]);
    shelf.run(&moved, "restore", &[]);
    moved.start();
    assert!(moved.id == bob.id && moved.machine != bob.machine);
    assert!(moved.payloads().contains(&json!("a secret")) && mail.starts_with(&moved.payloads()));
    assert_eq!(moved.get("/contacts")["contacts"][0]["agent_id"], alice.id);
    let file = text(&list(&moved.get("/xp/files")["files"])[0]["id"]);
    moved.run(&["files", "save", &file, &shelf.path("saved")]);
    assert_eq!(fs::read(shelf.path("saved")).unwrap(), fs::read(shelf.path("report")).unwrap());
    until("the link", || alice.is_linked_to(&moved.machine));
    moved.deliver(&alice, json!("from my new machine"));
}

#[test]
fn a_restore_is_whole_or_does_nothing() {
    let daemon = Daemon::new(&[]);
    let shelf = Shelf::new();
    let empty = Daemon::prepare(&[]);
    let script = "tools/deep/daemon.log";
    fs::create_dir_all(daemon.file("tools/deep")).unwrap();
    fs::write(daemon.file(script), [7; 600_000]).unwrap();
    fs::set_permissions(daemon.file(script), fs::Permissions::from_mode(0o755)).unwrap();
    shelf.run(&daemon, "backup", &[]);
    assert!(failure(&mut shelf.command(&daemon, "backup")).contains("exists"));
    assert!(failure(&mut shelf.command(&daemon, "restore")).contains("is not empty"));

    let whole = fs::read(shelf.path("backup")).unwrap();
    let changed = |at: usize| [&whole[..at], &[!whole[at]], &whole[at + 1..]].concat();
    for (bytes, words) in [
        (b"text".to_vec(), "not a file from `kith backup`"),
        (changed(11), "from a later Kith"),
        (changed(12), "the passphrase is wrong"),
        (changed(400_000), "damaged"),
        (whole[..whole.len() - 1].to_vec(), "cut short"),
        (whole[..28 + 256 * 1024 + 16].to_vec(), "cut short"),
    ] {
        fs::write(shelf.path("backup"), bytes).unwrap();
        let error = failure(&mut shelf.command(&empty, "restore"));
        assert!(error.contains(words), "{error}");
        assert_eq!(fs::read_dir(empty.file("")).unwrap().count(), 0);
    }

    fs::write(shelf.path("backup"), whole).unwrap();
    shelf.run(&empty, "restore", &["--same-machine"]);
    let restored = empty.file(script).metadata().unwrap();
    assert_eq!((restored.len(), restored.permissions().mode() & 0o777), (600_000, 0o700));
    let ids = |flags: &[&str]| {
        serde_json::from_str::<Value>(&empty.run(&[&["--json", "id"], flags].concat())).unwrap()
    };
    assert_eq!(ids(&[])["machine_id"], daemon.machine);
    let renewed = ids(&["--renew-machine"]);
    assert!(renewed["agent_id"] == daemon.id && renewed["machine_id"] != daemon.machine);
    let hint = format!("`kith --home {:?} down`", daemon.file("agent.key").parent().unwrap());
    assert!(failure(&mut daemon.command(&["id", "--renew-machine"])).contains(&hint));
}

#[test]
fn a_damaged_home_is_not_backed_up() {
    let (mut bob, alice) = Daemon::pair();
    let shelf = Shelf::new();
    alice.deliver(&bob, json!(1));
    alice.deliver(&bob, json!(2));
    bob.kill();
    let refused = |words| {
        let error = failure(&mut shelf.command(&bob, "backup"));
        assert!(error.contains(words), "{error}");
        assert_eq!(fs::read_dir(shelf.0.path()).unwrap().count(), 1);
    };
    fs::rename(bob.file("kith.db"), bob.file("aside")).unwrap();
    refused("kith.db is missing");
    fs::rename(bob.file("aside"), bob.file("kith.db")).unwrap();
    fs::write(bob.file("kith.db-wal"), "").unwrap();
    refused("has lost the last");
    fs::write(bob.file("contacts.json"), "{").unwrap();
    refused("contacts.json");
}

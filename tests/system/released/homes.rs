//! Opens what each version stored.
//!
//! | In a version's folder | |
//! |---|---|
//! | `home/` | Alice's home, with an example of each stored format |
//! | `peer/` | Carol's, which has the other end of a channel, and whose mail Alice holds |
//! | `backup.kith` | Erin's, whom Alice has written to and never met |
//! | `replies.json` | What to ask them and what they then replied, and secrets that a user would keep |

use std::fs;
use std::path::Path;

use kith_node::{Invitation, UnixTime};
use rusqlite::{Connection, OptionalExtension};
use serde_json::{Value, json};

use super::questions::{ask, lack};
use super::{copy, here, read};
use crate::daemon::{Daemon, list, text, until};

pub(super) const REPLIES: &str = "replies.json";
pub(super) const BACKUP: &str = "backup.kith";
/// In `mcp.d`, these stand for the paths of the machine that runs the test.
pub(super) const HOME: &str = "@HOME@";
pub(super) const PROGRAMS: &str = "@PROGRAMS@";

pub(super) fn programs() -> &'static str {
    Path::new(env!("CARGO_BIN_EXE_mock-mcp")).parent().unwrap().to_str().unwrap()
}

pub(super) fn replace_in_mcp_files(daemon: &Daemon, pairs: [(&str, &str); 2]) {
    for entry in fs::read_dir(daemon.file("mcp.d")).unwrap() {
        let path = entry.unwrap().path();
        let old = fs::read_to_string(&path).unwrap();
        fs::write(path, pairs.iter().fold(old, |all, (from, to)| all.replace(from, to))).unwrap();
    }
}

/// Whatever listens at a saved address now is not the test's. So a copy forgets them all, but for that
/// of `peer`, which is set right, and its cached domain becomes its own address.
fn prepare(home: &Path, peer: Option<&Daemon>) -> Daemon {
    let daemon = Daemon::prepare(&[]);
    copy(home, &daemon.file(""));
    let database = Connection::open(daemon.file("kith.db")).unwrap();
    let known = peer.map_or(("", ""), |peer| (&peer.id, &peer.address));
    let routes = "UPDATE agents SET relays = '', addresses = iif(lower(hex(id)) = ?, ?, '')";
    database.execute(routes, known).unwrap();
    let domain = "UPDATE records SET key = ? WHERE space = 'kith.endpoints'";
    database.execute(domain, [&daemon.address]).unwrap();
    daemon
}

/// Goes through a copy of a version's folder, and gives `judge` each question and its present reply.
pub(super) fn open(folder: &Path, then: &Value, mut judge: impl FnMut(&Value, Value)) {
    let mut ask_all = |daemon: &Daemon, part: &str, token: Option<&str>| {
        list(&then["questions"][part]).iter().for_each(|it| judge(it, ask(daemon, it, token)));
    };
    // An event's expiry is signed, and at most a year off. After that it is still read, but refused.
    let [from, to] = [0, 1].map(|n| then["fresh"][n].as_u64().unwrap());
    let is_fresh = (from..to).contains(&UnixTime::now().as_secs());

    let mut alice = prepare(&folder.join("home"), None);
    replace_in_mcp_files(&alice, [(HOME, &alice.path(".")), (PROGRAMS, programs())]);
    alice.start();
    alice.await_value("/mcp/status", "/mcp_sources/0/state", "up");
    ask_all(&alice, "alone", then["token"].as_str());
    if is_fresh {
        ask_all(&alice, "while_fresh", None);
    }
    assert!(alice.run(&["history", "--grep", "ONCE"]).ends_with("  once\n"));
    alice.run(&["event", "verify", &alice.put("export", alice.run(&["history", "export"]))]);
    assert_eq!(alice.ok("POST /xp/lookup", json!({"domain": alice.address}))["cached"], true);
    // To join by it would be to dial the address in it.
    let invitation: Invitation = text(&then["invitation"]["link"]).parse().unwrap();
    assert_eq!(invitation.expires().as_secs(), then["invitation"]["expires_at"]);

    let mut carol = prepare(&folder.join("peer"), Some(&alice));
    carol.start();
    until("Carol to dial the saved address", || alice.is_linked_to(&carol.machine));
    pass_on_mail(&alice, &carol, then, is_fresh);
    use_the_channel(&alice, &carol);
    ask_all(&alice, "with_peer", None);
    until("news for the subscriber", || {
        carol.inbox().iter().any(|it| it["kind"] == "acme.item.changed")
    });
    ask_all(&carol, "peer", None);

    let mut erin = Daemon::prepare(&[&alice]);
    let phrase = alice.put("phrase", text(&then["passphrase"]));
    erin.run(&["restore", folder.join(BACKUP).to_str().unwrap(), "--passphrase-file", &phrase]);
    erin.start();
    let request = format!("/xp/contact-requests/{}", alice.id);
    erin.await_value(&request, "/greeting/display_name", "Alice");
    ask_all(&erin, "restored", None);
    let lost = text(&then["lost_key"]);
    erin.run(&["recovery", "begin", &lost, "--from", &alice.id, "--passphrase-file", &phrase]);
    erin.await_value(&format!("/xp/recovery/attempts/{lost}"), "/recovered", true);
    alice.await_value("/xp/recovery", "/successions/0/new_key", erin.id.as_str());
    assert!(alice.run(&["recovery", "accept", &lost, &erin.id, "--yes"]).contains("moved"));
}

/// What was in Alice's queue, and what she held as a mailbox.
fn pass_on_mail(alice: &Daemon, carol: &Daemon, then: &Value, is_fresh: bool) {
    let fate = || text(&alice.fate(&then["queued"])["state"]);
    until("the queued event's fate", || !["queued", "mailboxed"].contains(&&*fate()));
    if is_fresh {
        assert_eq!(fate(), "delivered");
        // It is the very event that was queued, opened with the keys that were stored.
        let arrived =
            carol.inbox().into_iter().find(|it| it["id"] == then["queued"]["id"]).unwrap();
        assert_eq!(arrived["payload"], "queued");
        assert!(text(&arrived["event"]["encryption"]).starts_with("kith-"));
        let file = text(&then["held_file"]["id"]);
        carol.await_value(&format!("/xp/files/{file}"), "/state", "received");
        assert_eq!(carol.run(&["files", "save", &file, "-"]), "a held file");
    }
}

fn use_the_channel(alice: &Daemon, carol: &Daemon) {
    for (from, to) in [(alice, carol), (carol, alice), (alice, carol)] {
        let sent = from.send(&to.id, json!("today")).1;
        let arrived = to.inbox().into_iter().find(|it| it["id"] == sent["id"]);
        let arrived = arrived.unwrap_or_else(|| panic!("it has not come: {sent}"));
        assert_eq!(arrived["payload"], "today");
        assert_eq!(arrived["event"]["encryption"], "kith-channel-v2");
    }
}

/// The reply that was given then. An assistant is now shown the same messages in fewer words.
fn expected(question: &Value) -> Value {
    let reply = &question["reply"];
    match reply["messages"].as_array().filter(|_| question["tool"].is_object()) {
        Some(messages) => json!({"messages": Vec::from_iter(messages.iter().map(shortened))}),
        None => reply.clone(),
    }
}

/// A message as `kith_inbox` shows it, which in an older version's reply has whole ids.
fn shortened(message: &Value) -> Value {
    let mut message = message.clone();
    let from = message["from"].clone();
    if !from.is_object() {
        return message;
    }
    message["id"] = text(&message["id"])[..8].into();
    message["from"] = from["label"].as_str().unwrap_or(&text(&from["agent_id"])[..8]).into();
    let fields = message.as_object_mut().unwrap();
    if from["trust"] != "known" {
        fields.insert("trust".to_owned(), from["trust"].clone());
    }
    if fields["kind"] == "xp.message.direct" || fields["kind"] == "xp.message.file" {
        fields.retain(|name, _| name != "kind" && name != "correlation_id");
    }
    if let Some(Value::Object(file)) = message.pointer_mut("/payload/attachment") {
        file.retain(|name, _| name == "name" || name == "size");
    }
    message
}

/// The agent for which a version had kept an event in a record, outside its outbox.
fn unqueued_recipient(folder: &Path) -> Option<String> {
    let file = format!("file:{}?immutable=1", folder.join("home/kith.db").display());
    let query = "SELECT value ->> '$.letter.to' FROM records WHERE space = 'xp.letters'";
    Connection::open(file).unwrap().query_row(query, [], |row| row.get(0)).optional().unwrap()
}

/// The upgrade has queued that event, so the outbox and the history must each list it, once.
fn take_out_upgraded(question: &Value, reply: &mut Value, to: &str) {
    let listing = match question["route"].as_str() {
        Some("GET /xp/outbox") => reply.get_mut("queues"),
        Some("POST /xp/history") => reply.get_mut("events"),
        _ => None,
    };
    if let Some(Value::Array(items)) = listing {
        let is_upgraded = |it: &mut Value| it["to"] == to || it["recipient"] == to;
        assert_eq!(items.extract_if(.., is_upgraded).count(), 1, "{items:?}");
        if let Some(total) = reply.get_mut("total_matching") {
            *total = json!(total.as_u64().unwrap() - 1);
        }
    }
}

#[test]
fn every_versions_home_opens_whole() {
    let folders = Vec::from_iter(fs::read_dir(here("homes")).unwrap().map(|it| it.unwrap().path()));
    assert!(!folders.is_empty());
    for folder in folders {
        let then = read(&folder.join(REPLIES));
        let unqueued = unqueued_recipient(&folder);
        open(&folder, &then, |question, mut new| {
            if let Some(to) = &unqueued {
                take_out_upgraded(question, &mut new, to);
            }
            // A page that was full then has room for more, now that its messages are shorter.
            if let Some(Value::Array(page)) =
                new.get_mut("messages").filter(|_| question["tool"].is_object())
            {
                page.truncate(list(&question["reply"]["messages"]).len());
            }
            if let Some(lack) = lack(&new, &expected(question), "") {
                let mut asked = question.clone();
                asked["reply"].take();
                panic!("in {folder:?}, at {asked}: {lack}");
            }
        });
    }
}

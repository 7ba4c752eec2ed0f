//! What users have stored must open whole, and the API must only grow.
//!
//! Each folder in `tests/homes` was made by one version, and is never changed. After a change to a
//! stored format, `KITH_NEW_HOME=NAME cargo test --workspace --test system -- --ignored make_a_home`
//! adds one.

use std::path::{Path, PathBuf};
use std::{env, fs};

use serde_json::{Map, Value, json};

use crate::daemon::{Daemon, list, text};
use crate::openapi;

/// What a daemon then replied, by route. It also has the one scoped token that the home knows.
const REPLIES: &str = "replies.json";

fn here(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

fn read(path: &Path) -> Value {
    serde_json::from_slice(&fs::read(path).unwrap()).unwrap()
}

fn copy(from: &Path, to: &Path) {
    if from.is_file() {
        fs::copy(from, to).unwrap();
        return;
    }
    fs::create_dir_all(to).unwrap();
    fs::read_dir(from)
        .unwrap()
        .map(Result::unwrap)
        .for_each(|it| copy(&it.path(), &to.join(it.file_name())));
}

/// Whether `new` has all that `old` has.
fn contains(new: &Value, old: &Value) -> bool {
    match (new, old) {
        (Value::Object(new), Value::Object(old)) => {
            old.iter().all(|(name, old)| new.get(name).is_some_and(|new| contains(new, old)))
        }
        (Value::Array(new), Value::Array(old)) => {
            new.len() == old.len() && new.iter().zip(old).all(|(new, old)| contains(new, old))
        }
        _ => new == old,
    }
}

/// What is not behind a plain GET.
fn by_other_ways(daemon: &Daemon) -> Value {
    let file = text(&daemon.get("/xp/files")["files"][0]["id"]);
    let audit: Value = serde_json::from_str(&daemon.run(&["--json", "axp", "audit"])).unwrap();
    json!({
        "file": daemon.run(&["files", "save", &file, "-"]),
        "collection": daemon.ask(daemon, "acme.item.query", json!({})),
        "search": daemon.ask(daemon, "axp.searchCatalog", json!({"query": "desk", "limit": 2})),
        "product": daemon.get(&format!("/axp/sellers/{}/products/lamp-1", daemon.id)),
        "audit": audit,
    })
}

#[test]
fn every_versions_home_opens_whole() {
    let homes = Vec::from_iter(fs::read_dir(here("homes")).unwrap().map(|it| it.unwrap().path()));
    assert!(!homes.is_empty());
    for home in homes {
        let (mut daemon, then) = (Daemon::prepare(&[]), read(&home.join(REPLIES)));
        copy(&home, &daemon.file(""));
        daemon.start();
        let token = text(&then["token"]);
        for (path, old) in then["routes"].as_object().unwrap() {
            let (_, new) =
                daemon.call_with(&format!("GET {path}"), &[("Authorization", &token)], "");
            assert!(contains(&new, old), "{path} in {home:?} is now {new}");
        }
        let others = by_other_ways(&daemon);
        assert!(contains(&others, &then["others"]), "{others}");
    }
}

#[test]
#[ignore = "it writes into the project"]
fn make_a_home() {
    let name = env::var_os("KITH_NEW_HOME").expect("KITH_NEW_HOME names the new folder");
    let (mut alice, mut bob) = Daemon::pair();
    alice.run(&["user", "create"]);
    alice.run(&["contacts", "add", &bob.id, "--label", "bob"]);
    alice.run(&["contacts", "pin", "bob"]);
    alice.ok(&format!("POST /contacts/{}/revoke", "ab".repeat(32)), json!({"reason": "stolen"}));
    bob.deliver(&alice, json!({"n": 1}));
    bob.run(&["send", &alice.id, "--file", &bob.put("note.txt", "a file"), "--wait", "60"]);
    alice.grant(&bob, json!({"capabilities": ["acme.*"]}));
    alice.collect("acme.item", "grant");
    bob.ask(&alice, "acme.item.create", json!({"id": "bolt"}));
    alice.run(&["shares", "add", "bob", "acme.item"]);
    let group = text(
        &alice.ok("POST /xp/groups", json!({"name": "dinner", "members": [bob.id]}))["group_id"],
    );
    alice.ok(&format!("POST /xp/groups/{group}/messages"), json!({"text": "seven?"}));
    let proposal = text(
        &alice.ok("POST /xp/proposals", json!({"to": [bob.id], "terms": {"at": 7}}))["proposal_id"],
    );
    bob.get(&format!("/xp/proposals/{proposal}?wait_ms=60000"));
    bob.ok(&format!("POST /xp/proposals/{proposal}/respond"), json!({"status": "accepted"}));
    alice.await_value(&format!("/xp/proposals/{proposal}"), "/state", "committed");
    alice.ok("POST /xp/channels", json!({"to": bob.id}));
    alice.await_value(&format!("/xp/channels/{}", bob.id), "/state", "open");
    bob.deliver(&alice, json!("through the channel"));
    alice.open_shop();
    alice.run(&["axp", "remove", "assets/images/a.bin"]);
    let token = alice.token("reader", "admin");
    bob.kill();
    alice.run(&["down"]);
    for file in ["kith.db", "axp/catalogue.db"] {
        rusqlite::Connection::open(alice.file(file)).unwrap().execute_batch("VACUUM").unwrap();
    }

    let folder = here("homes").join(name);
    fs::create_dir_all(folder.join("axp")).unwrap();
    let keys = ["machine.key", "agent.key", "user.key", "agent.cert", "api-token", "axp/keys.json"];
    for name in keys.iter().chain(&["contacts.json", "kith.db", "blobs", "axp/catalogue.db"]) {
        copy(&alice.file(name), &folder.join(name));
    }
    alice.start();
    let paths = [
        "/agent",
        "/contacts",
        "/tokens",
        "/xp/inbox",
        "/xp/files",
        "/xp/grants",
        "/xp/shares",
        "/xp/groups",
        "/xp/channels",
        "/xp/proposals",
        "/axp",
    ];
    let more = [
        format!("/xp/groups/{group}/messages"),
        format!("/xp/proposals/{proposal}/commitment"),
        format!("/contacts/{}/revocations", "ab".repeat(32)),
    ];
    let routes = Map::from_iter(
        paths
            .map(str::to_owned)
            .into_iter()
            .chain(more)
            .map(|path| (path.clone(), alice.get(&path))),
    );
    let replies = json!({"token": token, "routes": routes, "others": by_other_ways(&alice)});
    fs::write(folder.join(REPLIES), format!("{replies:#}\n")).unwrap();
}

/// Lists where a client that was written against `old` could break on `new`.
fn breaks(old: &Value, new: &Value, at: &str, found: &mut Vec<String>) {
    let is_request = at.contains("/requestBody") || at.contains("/parameters");
    let is_keyword = at.rsplit('/').nth(1) != Some("properties");
    match (old, new, at.rsplit('/').next().filter(|_| is_keyword)) {
        (_, _, Some("description" | "summary" | "tags" | "info")) => {}
        (Value::Array(old), Value::Array(new), Some("required")) if is_request => {
            found.extend(
                new.iter().filter(|it| !old.contains(it)).map(|it| format!("{at} gains {it}")),
            );
        }
        (Value::Array(_), Value::Null, Some("required")) if is_request => {}
        (Value::Array(old), Value::Array(new), word) => {
            let fits = |old: &Value, new: &Value| {
                let mut found = Vec::new();
                breaks(old, new, &format!("{at}/item"), &mut found);
                found.is_empty()
            };
            found.extend(
                old.iter()
                    .filter(|old| !new.iter().any(|new| fits(old, new)))
                    .map(|it| format!("{at} loses {it}")),
            );
            let is_added = |new: &&Value| !old.iter().any(|old| fits(old, new));
            let harms =
                |it: &&Value| it["required"] == true || (word == Some("type") && !is_request);
            found.extend(
                new.iter().filter(is_added).filter(harms).map(|it| format!("{at} gains {it}")),
            );
        }
        (Value::Object(old), Value::Object(new), word) => {
            old.iter().for_each(|(name, old)| {
                breaks(old, new.get(name).unwrap_or_default(), &format!("{at}/{name}"), found)
            });
            let narrows = |name: &&String| {
                ["required", "additionalProperties", "enum", "pattern"].contains(&name.as_str())
                    || name.starts_with("min")
                    || name.starts_with("max")
            };
            let added = new.keys().filter(|name| {
                is_request && word != Some("properties") && !old.contains_key(*name)
            });
            found.extend(added.filter(narrows).map(|name| format!("{at} gains {name}")));
        }
        _ => found.extend((old != new).then(|| format!("{at} changes"))),
    }
}

#[test]
fn the_api_only_grows() {
    let (path, daemon, mut found) = (here("../api/openapi.json"), Daemon::new(&[]), Vec::new());
    let (old, new) = (read(&path), openapi::document(&daemon));
    breaks(&old, new, "", &mut found);
    assert_eq!(found, [""; 0]);
    if env::var_os("KITH_NEW_OPENAPI").is_some() {
        return fs::write(path, format!("{new:#}\n")).unwrap();
    }
    assert!(
        old == *new,
        "the API has grown; run this test with KITH_NEW_OPENAPI=1, and commit api/openapi.json"
    );
}

#[test]
fn a_change_that_would_break_a_client_is_noticed() {
    let old = read(&here("../api/openapi.json"));
    let body = "/paths/~1contacts/post/requestBody/content/application~1json/schema";
    let required = format!("{body}/required");
    let more = Value::from([list(old.pointer(&required).unwrap()), vec![json!("label")]].concat());
    for (place, value) in [
        ("/paths/~1health", json!({})),
        ("/paths/~1contacts/get/security/0/token/0", json!("admin")),
        ("/components/schemas/Contact/required", json!([])),
        ("/components/schemas/Contact/properties/label/type", json!(["string", "null", "number"])),
        (&format!("{body}/properties/label/type"), json!("integer")),
        (&required, more),
    ] {
        let (mut new, mut found) = (old.clone(), Vec::new());
        *new.pointer_mut(place).unwrap() = value;
        breaks(&old, &new, "", &mut found);
        assert!(!found.is_empty(), "{place}");
    }
}

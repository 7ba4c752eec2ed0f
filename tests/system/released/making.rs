//! Makes a folder for `tests/homes`. Each step leaves something in Alice's home, and adds the
//! questions that read it back.

use std::path::Path;
use std::{env, fs};

use kith_node::{Timestamp, UnixTime};
use rusqlite::Connection;
use serde_json::{Value, json};

use super::homes::{self, BACKUP, HOME, PROGRAMS, REPLIES, programs, replace_in_mcp_files};
use super::questions::{ask, but, command, get, hub, post, tool};
use super::{copy, here};
use crate::daemon::{Daemon, PATIENCE, free_address, list, succeeded, text, until};
use crate::worker::Worker;

const PHRASE: &str = "correct horse battery staple";
/// The longest that an event may wait.
const YEAR_SECS: u64 = 365 * 24 * 3600;
/// The start of 2100.
const FAR_SECS: u64 = 4_102_444_800;
/// Only a relay's client that is no Kith node tells it of a revocation.
const EMPTY_TABLES: [&str; 1] = ["revoked"];

struct Scene {
    alice: Daemon,
    /// Her counterpart in most things, and her mailbox.
    bob: Daemon,
    /// Her home is kept too, so she does little.
    carol: Daemon,
    /// He goes away, and loses his key.
    dave: Daemon,
    /// Alice has blocked her.
    mallory: Daemon,
    /// What becomes `replies.json`.
    then: Value,
}

#[test]
#[ignore = "it writes into the project"]
fn make_a_home() {
    let name = env::var_os("KITH_NEW_HOME").expect("KITH_NEW_HOME names the new folder");
    let folder = here("homes").join(name);
    assert!(!folder.exists(), "{folder:?} exists, and is never changed");
    let staged = tempfile::tempdir().unwrap();
    let domain = free_address();

    let mut scene = Scene::new(&domain);
    scene.contacts(&domain);
    scene.messages();
    scene.team();
    scene.annotations();
    scene.services();
    scene.authority();
    scene.coordination();
    scene.locks();
    scene.posts();
    scene.bridges();
    scene.shop();
    scene.channel();
    scene.plans();
    scene.failed_mail();
    scene.mail_while_away();
    scene.succession();
    scene.mail_for_others();
    scene.backup(&staged.path().join(BACKUP));
    let mut then = scene.keep(staged.path());

    let mut replies = Vec::new();
    homes::open(staged.path(), &then, |question, reply| replies.push((question.clone(), reply)));
    let parts = then["questions"].as_object_mut().unwrap().values_mut();
    for question in parts.flat_map(|part| part.as_array_mut().unwrap()) {
        let at = replies.iter().position(|(asked, _)| asked == question).unwrap();
        question["reply"] = replies.remove(at).1;
    }
    fs::write(staged.path().join(REPLIES), format!("{then:#}\n")).unwrap();
    copy(staged.path(), &folder);
}

impl Scene {
    fn new(domain: &str) -> Self {
        let bob = Daemon::configured(&[], &format!("endpoint.listen = '{domain}'"));
        let mut alice = Daemon::prepare(&[&bob]);
        alice.put("config.toml", include_str!("config.toml"));
        alice.put("mcp.yml", "identity: {display_name: Alice}\n");
        alice.start();
        let [carol, dave, mallory] = [(); 3].map(|()| Daemon::new(&[&alice, &bob]));
        [&bob, &carol, &dave, &mallory].iter().for_each(|it| alice.befriend(it));
        [&carol, &dave].iter().for_each(|it| bob.befriend(it));
        let now = UnixTime::now().as_secs();
        let fresh = [now, now + YEAR_SECS - 24 * 3600];
        let then = json!({"fresh": fresh, "passphrase": PHRASE, "lost_key": dave.id});
        Self { alice, bob, carol, dave, mallory, then }
    }

    /// `part` says who is asked and when; see [`homes::open`].
    fn add(&mut self, part: &str, questions: impl IntoIterator<Item = Value>) {
        let all = &mut self.then["questions"][part];
        *all = all.as_array().into_iter().flatten().cloned().chain(questions).collect();
    }

    fn contacts(&mut self, domain: &str) {
        let Self { alice, bob, carol, dave, mallory, then } = self;
        alice.run(&["user", "create"]);
        alice.run(&["contacts", "label", &bob.id, "bob"]);
        alice.run(&["contacts", "pin", &dave.id]);
        let stolen = format!("/contacts/{}", "ab".repeat(32));
        alice.ok(&format!("POST {stolen}/revoke"), json!({"reason": "stolen"}));
        alice.use_mailbox(bob, &[dave, mallory]);
        alice.trust(&mallory.id, "blocked");
        dave.use_mailbox(bob, &[alice]);
        let invited = alice.ok("POST /invitations", json!({"label": "guest"}));
        then["invitation"] = json!({"link": invited["link"], "expires_at": invited["expires_at"]});
        then["token"] = alice.token("reader", "admin").into();
        alice.ok("POST /xp/lookup", json!({"domain": domain}));
        let foreigner = text(&carol.get("/xp/mailboxes")["classical_address"]);
        let key = "3p7bfXt9wbTTW2HC7OQ1Nz-DQ8hbeGdNrfx-FG-IK08";
        let party = json!({"address": foreigner, "encryption_key": key, "via": []});
        alice.ok("POST /xp/correspondents", party);

        self.add("alone", ["/agent", "/contacts", "/tokens"].map(get));
        let cancel = json!({"route": "DELETE /invitations", "body": null});
        let mailboxes = but(get("/xp/mailboxes"), &["reason", "endpoint"]);
        self.add("alone", [get(format!("{stolen}/revocations")), cancel, mailboxes]);
        // With no key to seal to, it would be refused.
        let note = json!({"to": foreigner, "kind": "test.note", "payload": 1, "wait_ms": 0});
        let unsteady = ["id", "correlation_id", "state", "reason", "expires_at"];
        self.add("with_peer", [but(post("/xp/send", note), &unsteady)]);
    }

    fn messages(&mut self) {
        let Self { alice, bob, .. } = self;
        bob.deliver(alice, json!("to be deleted"));
        alice.run(&["inbox", "delete", "--from", &bob.id]);
        let file = send_file(bob, alice, "a file");
        let once = json!({"to": bob.id, "kind": "test.note", "payload": 1, "idempotency_key": "once", "wait_ms": PATIENCE.as_millis()});
        let sent = alice.ok("POST /xp/send", &once);
        let group = alice.ok("POST /xp/groups", json!({"name": "dinner", "members": [bob.id]}));
        let messages = format!("/xp/groups/{}/messages", text(&group["group_id"]));
        alice.ok(&format!("POST {messages}"), json!({"text": "seven?"}));

        let no_error = json!({"field": "kind", "op": "neq", "value": "xp.error"});
        let questions = [
            // Once the request that waits for a worker has expired, Alice has an error to send.
            but(get("/waiting"), &["queued", "recovery_plans"]),
            but(get("/xp/outbox"), &["reason", "events"]),
            but(get("/xp/conversations"), &["last_at"]),
            but(post("/xp/history", json!({"filter": no_error, "page_size": 100})), &["event"]),
            get(format!("/xp/conversations/{}", bob.id)),
            get("/xp/inbox"),
            get(format!("/xp/outbox/{}", text(&sent["id"]))),
            post("/xp/send", once),
            but(get("/xp/files"), &["reason"]),
            command(&["files", "save", &text(&file["id"]), "-"]),
            get("/xp/groups"),
            get(messages),
        ];
        self.add("alone", questions);
    }

    fn team(&mut self) {
        let Self { alice, bob, .. } = self;
        alice.run(&["team", "create", "acme", "--as", "alice"]);
        let link = alice.run(&["team", "invite", "acme", "--expires-in", "30d"]);
        bob.run(&["join", link.trim(), "--as", "bob"]);
        bob.run(&["send", "#acme/design", "@alice, a sketch"]);
        bob.run(&["notes", "set", "acme", "style", "tabs"]);
        let first = alice.run(&["tasks", "add", "acme", "fix"]).trim().to_owned();
        alice.run(&["tasks", "add", "acme", "review", "--needs", &first]);
        bob.run(&["tasks", "claim", "acme"]);
        bob.run(&["tasks", "finish", &first, "done"]);
        bob.run(&["tasks", "reserve", "acme", "src/**"]);
        alice.run(&["team", "keeper", "acme", "bob"]);
        until("the handover", || {
            let paths = json!({"paths": ["docs"]});
            alice.call("POST /teams/acme/reservations", paths).0 == 200
        });

        let lists = ["messages?room=design", "notes", "tasks", "tasks?over=true"];
        self.add("alone", lists.map(|it| get(format!("/teams/acme/{it}"))));
        self.add("alone", [but(get("/teams"), &["online"])]);
    }

    fn annotations(&mut self) {
        let Self { alice, bob, .. } = self;
        let id = alice.send(&bob.id, json!("annotated")).1["id"].take();
        let fields = json!({"acme.mark": {"authorization": "SENDER_ONLY"}});
        let schema = json!({"kind": "test.note", "fields": fields});
        alice.ok("POST /xp/graph/annotation-schema.define", schema);
        let on = |annotations: Value| json!({"target_event_id": id, "annotations": annotations});
        let marks = json!({"acme": {"mark": true}, "ai": {"topics": ["tax", 7]}});
        alice.ok("POST /xp/graph/annotate", on(marks));
        let rule = json!({"kind": "acme.brief", "policy": "delete_after_days", "value": 7});
        alice.ok("POST /xp/store/retention.set", rule);

        let filter = json!({"field": "annotations.ai.topics", "op": "eq", "value": "tax"});
        let questions = [
            post("/xp/store/get", json!({"id": id})),
            but(post("/xp/store/query", json!({"filter": filter})), &["event"]),
            post("/xp/graph/annotation.history", json!({"target_event_id": id})),
            // Only the schema allows the first, and the second counts the rules that it ends.
            but(post("/xp/graph/annotate", on(json!({"acme": {"mark": 2}}))), &["annotated_at_ms"]),
            post("/xp/store/retention.set", json!({"kind": "acme.brief", "policy": "keep"})),
        ];
        self.add("alone", questions);
    }

    fn services(&mut self) {
        let Self { alice, bob, dave, .. } = self;
        alice.collect("acme.item", "grant");
        alice.grant(bob, json!({"capabilities": ["acme.*"]}));
        bob.ask(alice, "acme.item.create", json!({"id": "bolt"}));
        alice.run(&["shares", "add", "bob", "acme.item", "--scope", "id=bolt"]);
        Worker::register(alice, json!([{"kind": "acme.job.run"}]));
        send_lasting(dave, alice, "acme.job.run", json!({"job": 1}));

        let query = json!({"to": alice.id, "kind": "acme.item.query", "payload": {}});
        self.add("alone", ["/xp/grants", "/xp/shares"].map(get));
        self.add("alone", [call(query)]);
        let take = post("/xp/services/test/take", json!({"wait_ms": PATIENCE.as_millis()}));
        self.add("while_fresh", [but(take, &["id", "deadline"])]);
    }

    fn authority(&mut self) {
        let Self { alice, bob, carol, dave, .. } = self;
        let narrow = ["--may-delegate", "--permission", "read", "--entity", "bank.*"];
        for (member, flags) in [(&*alice, &narrow[..]), (&*carol, &["--all"])] {
            let chain = bob.run(&[&["keys", "certify", &member.id], flags].concat());
            member.run(&["keys", "install", &member.put("chain", chain)]);
        }
        alice.run(&["keys", "certify", &dave.id, "--all", "--device"]);
        alice.run(&["keys", "revoke", &"cd".repeat(32), "--reason", "left"]);
        // Carol has no grant but Bob's, so Alice keeps her chain.
        let once = json!({"to": alice.id, "kind": "acme.item.create", "payload": {}, "idempotency_key": "once"});
        ask(carol, &call(once.clone()), None);
        carol.ask(alice, "acme.item.subscribe", json!({"filter": "id=nut"}));

        let nut = json!({"to": alice.id, "kind": "acme.item.create", "payload": {"id": "nut"}});
        self.add("alone", ["/xp/keys", "/xp/subscribers"].map(get));
        // Alice tells Carol of it only if she still has that chain.
        self.add("with_peer", [but(call(nut), &["correlation_id", "entity"])]);
        self.add("peer", [call(once)]);
    }

    fn coordination(&mut self) {
        let Self { alice, bob, .. } = self;
        let path = |list: &str, made: Value, id: &str| format!("/xp/{list}/{}", text(&made[id]));

        let made = alice.ok("POST /xp/proposals", json!({"to": [bob.id], "terms": {"at": 7}}));
        let proposal = path("proposals", made, "proposal_id");
        bob.await_value(&proposal, "/awaiting/0", bob.id.as_str());
        bob.ok(&format!("POST {proposal}/respond"), json!({"status": "accepted"}));
        alice.await_value(&proposal, "/state", "committed");

        let task = json!({"to": bob.id, "task": "book", "parameters": {"seats": 4}});
        let id = text(&alice.ok("POST /xp/delegations", task)["delegation_id"]);
        bob.await_value(&format!("/xp/delegations/{id}"), "/state", "pending");
        bob.run(&["delegations", "finish", &id, r#"{"table": 12}"#]);
        alice.await_value(&format!("/xp/delegations/{id}"), "/state", "completed");

        // The second step fails, so the record has a result, an error and a compensation.
        bob.collect("bank.entry", "contacts");
        let undo = json!({"kind": "bank.entry.delete", "payload": {"id": "a"}});
        let step = json!({"to": bob.id, "kind": "bank.entry.create", "payload": {"id": "a"}, "compensation": undo});
        let made = alice.ok("POST /xp/transactions", json!({"steps": [step, step]}));
        alice.await_value(&path("transactions", made, "transaction_id"), "/state", "rolled_back");

        let made = alice.ok("POST /xp/data-requests", json!({"to": bob.id, "action": "erasure"}));
        bob.await_value("/waiting", "/data_requests", 1);
        bob.run(&["data-requests", "decline", &text(&made["request_id"]), "not yet"]);
        alice.await_value(
            &path("data-requests", made, "request_id"),
            "/outcome/status",
            "declined",
        );

        let lists = ["/xp/proposals", "/xp/delegations", "/xp/transactions", "/xp/data-requests"];
        self.add("alone", lists.map(get));
        self.add("alone", [get(format!("{proposal}/commitment"))]);
    }

    fn locks(&mut self) {
        let Self { alice, bob, .. } = self;
        let send = |from: &Daemon, to: &Daemon, flag: &str| {
            let sent = from.run(&["--json", "send", &to.id, "the terms", flag, "--wait", "60"]);
            let id = text(&serde_json::from_str::<Value>(&sent).unwrap()["id"]);
            to.await_value(&format!("/xp/open/{id}"), "/state", "live");
            post(format!("/xp/open/{id}"), Value::Null)
        };
        let questions =
            [get("/xp/locks"), send(bob, alice, "--views=2"), send(alice, bob, "--revocable")];
        let terms = json!({"to": alice.id, "name": "cases", "lease": "36500d", "grace": "1h"});
        let licence = text(&bob.ok("POST /xp/licenses", terms)["lock_id"]);
        alice.await_value(&format!("/xp/locks/{licence}"), "/state", "live");
        self.add("alone", questions);
    }

    fn posts(&mut self) {
        let Self { alice, carol, .. } = self;
        let sunset = carol.ok("POST /xp/social/posts", json!({"text": "a sunset"}));
        alice.run(&["feed", "follow", &carol.id]);
        alice.await_value("/xp/social/feed", "/posts/0/text", "a sunset");
        alice.run(&["feed", "react", &text(&sunset["id"])]);

        let signed = json!({"to": alice.id, "kind": "xp.social.feed", "payload": {"after": 0}});
        self.add("alone", [get("/xp/social/following"), call(signed)]);
        // The feed would wait for Carol if she were away.
        self.add("with_peer", [get("/xp/social/feed")]);
    }

    fn bridges(&mut self) {
        let Self { alice, bob, .. } = self;
        alice.list_tools(&json!([crate::mcp::tool("read_note", "Reads one note by its name")]));
        let mut share = alice.command(&["mcp", "share", "bob", "--server", "notes"]);
        share.args(["--env", "SHELF=top", "--", "mock-mcp", "."]);
        succeeded(share.current_dir(alice.file("")).env("PATH", programs()).output().unwrap());
        alice.run(&["mcp", "use", "bob"]);
        let inbox = tool("kith_inbox", json!({"wait_seconds": 0}));
        let line = format!("send {} once --wait 60", bob.id);
        let once = hub("clerk", json!({"command": line, "transactionId": "t1"}));
        for question in [&inbox, &once] {
            ask(alice, question, None);
        }

        self.add("alone", [but(get("/mcp/status"), &["state", "reason"]), inbox, once]);
    }

    fn shop(&mut self) {
        let alice = &self.alice;
        alice.open_shop();
        alice.run(&["axp", "remove", "assets/images/a.bin"]);
        let manifest = include_str!("../../../bridges/axp/vectors/golden/capsule.json");
        alice.put("picker/manifest.json", manifest);
        alice.put("picker/index.html", "<p>");
        alice.axp(&["import", &alice.path("picker")]);
        let mut lamp = crate::axp::product(21);
        let size = json!({"width": 640, "height": 480});
        let link = json!({"id": "shade-picker", "title": "Choose a shade", "modality": "html",
            "capsule_uri": "axp://capsules/shade-picker.zip", "preferred_size": size});
        lamp["product"]["experiences"] = json!({"capsules": [link]});
        alice.axp(&["import", &alice.put("lamp.jsonl", lamp.to_string())]);
        alice.axp(&["keys", "rotate"]);
        let now = Timestamp::from(UnixTime::now());
        let change = json!({"product_id": "lamp-2", "availability": {"state": "preorder"}, "timestamp": now});
        assert_eq!(alice.tool(alice, "updateProduct", change).0, 200);

        let seller = format!("/axp/sellers/{}", alice.id);
        let search = json!({"query": "desk", "limit": 2});
        let questions = [
            get("/axp"),
            get(format!("{seller}/brand")),
            get(format!("{seller}/products/lamp-1")),
            get(format!("{seller}/updates")),
            but(
                post(format!("{seller}/capsules/shade-picker"), Value::Null),
                &["url", "expires_at"],
            ),
            call(json!({"to": alice.id, "kind": "axp.searchCatalog", "payload": search})),
            command(&["--json", "axp", "keys"]),
            command(&["--json", "axp", "audit"]),
        ];
        self.add("alone", questions);
    }

    fn channel(&mut self) {
        let Self { alice, carol, .. } = self;
        alice.run(&["channels", "open", &carol.id]);
        for (from, to) in [(&*alice, &*carol), (&*carol, &*alice)] {
            from.await_value(&format!("/xp/channels/{}", to.id), "/state", "open");
            from.deliver(to, json!("through the channel"));
        }
        self.add("alone", [get("/xp/channels")]);
    }

    /// Alice's contacts do not change after this, or she would have her plan to send again.
    fn plans(&mut self) {
        let Self { alice, bob, dave, .. } = self;
        dave.use_mailbox(alice, &[]);
        let heir = json!({"agent": bob.id, "silence": YEAR_SECS});
        for (owner, mut plan) in [
            (&*dave, json!({"guardians": [alice.id, bob.id], "organization": bob.id})),
            (&*alice, json!({"guardians": [dave.id, bob.id], "heir": heir})),
        ] {
            plan["passphrase"] = PHRASE.into();
            plan["threshold"] = 2.into();
            owner.ok("PUT /xp/recovery", plan);
            owner.await_value("/xp/recovery", "/own/unconfirmed", json!([]));
        }
        // Each envelope that she held for him would add 40 KB.
        dave.run(&["mailboxes", "remove", &alice.id]);
        until("the news", || list(&alice.discovered(&dave.id)["mailboxes"]).len() == 1);
        self.add("alone", [get("/xp/recovery")]);
    }

    fn failed_mail(&mut self) {
        let Self { alice, dave, .. } = self;
        dave.kill();
        let brief = json!({"to": dave.id, "kind": "test.note", "payload": "late", "expires_in": 1});
        assert_eq!(alice.call("POST /xp/send", brief).0, 410);
        dave.start();
        // The sweep at a start moves it from the queue to the failures.
        alice.restart();
        self.add("alone", [but(get("/xp/outbox"), &["queues"])]);
    }

    fn mail_while_away(&mut self) {
        let Self { alice, dave, mallory, .. } = self;
        stop(alice);
        mallory.leave(alice, json!("refused"));
        mallory.kill();
        let file = text(&send_file(dave, alice, "by mail")["id"]);
        dave.kill();
        alice.start();
        alice.await_value(&format!("/xp/files/{file}"), "/state", "received");
    }

    fn succession(&mut self) {
        let Self { alice, bob, dave, .. } = self;
        alice.run(&["recovery", "begin", &dave.id, "--from", &bob.id]);
        bob.run(&["recovery", "release", &dave.id, &alice.id, "--yes"]);
        alice.await_value("/xp/recovery", "/attempts/0/guardians/0", bob.id.as_str());
        bob.run(&["recovery", "issue", &dave.id, &bob.id, "--yes"]);
        alice.await_value("/xp/recovery", "/successions/0/state", "pending");
    }

    fn mail_for_others(&mut self) {
        let Self { alice, bob, carol, dave, then, .. } = self;
        until("a link", || carol.is_linked_to(&alice.machine));
        carol.use_mailbox(alice, &[alice, bob]);
        stop(carol);
        let held = send_file(bob, carol, "a held file");
        let queued = send_lasting(alice, carol, "test.note", json!("queued"));
        let left = send_lasting(alice, dave, "test.note", json!("left with Bob"));
        assert!([&held, &queued, &left].iter().all(|it| it["state"] == "mailboxed"));
        // This comes after the last message to him, which it would have put under a lock.
        alice.run(&["controlled", "policy", &dave.id, "--lock-after", "90d"]);
        then["held_file"] = json!({"id": held["id"]});
        then["queued"] = json!({"id": queued["id"]});
        self.add("alone", [but(get(format!("/xp/outbox/{}", text(&left["id"]))), &["reason"])]);
    }

    /// Alice has no key of Erin's, so her request waits in the outbox as a provisional event.
    fn backup(&mut self, path: &Path) {
        let mut erin = Daemon::new(&[]);
        erin.ok("POST /contacts", json!({"agent_id": self.bob.id, "label": "bob"}));
        erin.deliver(&erin, json!("a note to myself"));
        stop(&mut erin);
        compact(&erin.file("kith.db"), true);
        fs::remove_file(erin.file("log")).unwrap();
        let phrase = self.bob.put("phrase", PHRASE);
        erin.run(&["backup", path.to_str().unwrap(), "--passphrase-file", &phrase]);
        self.alice.run(&["contact-requests", "send", &erin.id, "--label", "erin", "--as", "Alice"]);

        self.add("alone", [get("/xp/contact-requests")]);
        self.add("restored", ["/contacts", "/xp/inbox?limit=1"].map(get));
    }

    fn keep(mut self, folder: &Path) -> Value {
        self.bob.kill();
        stop(&mut self.alice);
        let Self { alice, carol, then, .. } = self;
        let home = fs::canonicalize(alice.file("")).unwrap();
        replace_in_mcp_files(&alice, [(home.to_str().unwrap(), HOME), (programs(), PROGRAMS)]);
        assert_eq!(empty_tables(&alice.file("kith.db")), EMPTY_TABLES);
        assert_eq!(empty_tables(&alice.file("axp/catalogue.db")), [""; 0]);
        compact(&alice.file("axp/catalogue.db"), false);

        let least = ["machine.key", "agent.key", "contacts.json", "kith.db"];
        let more = ["user.key", "agent.cert", "api-token", "blobs", "config.toml"];
        let bridges = ["mcp.yml", "mcp.d", "tools.json", "axp/keys.json", "axp/catalogue.db"];
        let all = [&least[..], &more, &bridges].concat();
        for (daemon, name, files) in [(&alice, "home", &all[..]), (&carol, "peer", &least)] {
            postpone_deadlines(&daemon.file("kith.db"));
            compact(&daemon.file("kith.db"), name == "peer");
            files.iter().for_each(|it| copy(&daemon.file(it), &folder.join(name).join(it)));
        }
        then
    }
}

fn call(request: Value) -> Value {
    but(post("/xp/call", request), &["correlation_id"])
}

fn send_lasting(from: &Daemon, to: &Daemon, kind: &str, payload: Value) -> Value {
    let wait_ms = PATIENCE.as_millis();
    let event = json!({"to": to.id, "kind": kind, "payload": payload, "expires_in": YEAR_SECS, "wait_ms": wait_ms});
    from.ok("POST /xp/send", event)
}

fn send_file(from: &Daemon, to: &Daemon, contents: &str) -> Value {
    let terms = format!("name=a.txt&expires_in={YEAR_SECS}&wait_ms={}", PATIENCE.as_millis());
    from.ok(&format!("POST /xp/files?to={}&{terms}", to.id), contents)
}

fn stop(daemon: &mut Daemon) {
    daemon.run(&["down"]);
    daemon.kill();
}

/// Small pages leave less unused room, in the databases that are not the main example.
fn compact(path: &Path, has_small_pages: bool) {
    let pages = if has_small_pages { "PRAGMA page_size = 1024;" } else { "" };
    let steps = format!("PRAGMA journal_mode = DELETE; {pages} VACUUM; PRAGMA journal_mode = WAL");
    Connection::open(path).unwrap().execute_batch(&steps).unwrap();
}

fn empty_tables(path: &Path) -> Vec<String> {
    let database = Connection::open(path).unwrap();
    let mut names =
        database.prepare("SELECT name FROM sqlite_schema WHERE type = 'table'").unwrap();
    let names = names.query_map([], |row| row.get(0)).unwrap().map(Result::unwrap);
    let has_rows = |name: &String| {
        database.prepare(&format!("SELECT 1 FROM {name}")).unwrap().exists([]).unwrap()
    };
    names.filter(|name| !has_rows(name)).collect()
}

/// A daemon drops what is past its time before a test could read it. So each time that decides this,
/// and that no signature covers, is put far off. Nothing else in a home is other than a daemon wrote it.
fn postpone_deadlines(path: &Path) {
    let database = Connection::open(path).unwrap();
    for (table, column) in [
        ("invitations", "expires"),
        ("outbox", "expires"),
        ("queue", "expires"),
        ("deposits", "until"),
        ("deleted", "expires"),
        ("calls", "kept_until"),
        ("outcomes", "kept_until"),
        ("held", "expires"),
        ("held", "until"),
        ("held", "latest"),
        ("held_blobs", "until"),
        ("files", "until"),
    ] {
        let change = format!("UPDATE {table} SET {column} = max({column}, ?)");
        database.execute(&change, [FAR_SECS * 1000]).unwrap();
    }
    for (space, field) in [
        ("kith.endpoints", "$.fresh_until"),
        ("xp.contact_requests", "$.updated_at"),
        ("xp.delegations", "$.deadline"),
        ("xp.transactions", "$.started_at"),
    ] {
        let change = "UPDATE records SET value = json_replace(value, ?, ?) WHERE space = ?";
        database.execute(change, (field, FAR_SECS, space)).unwrap();
    }
}

//! Controlled messages and licences.

use std::fs;

use serde_json::{Value, json};

use crate::daemon::{Daemon, failure, list, text, until};

const SECRET: &str = "the terms are these";

fn send(from: &Daemon, to: &Daemon, flags: &[&str]) -> String {
    let sent = from.run(&[&["--json", "send", &to.id, SECRET, "--wait", "60"], flags].concat());
    text(&serde_json::from_str::<Value>(&sent).unwrap()["id"])
}

fn opens(daemon: &Daemon, event: &str) -> bool {
    daemon.call(&format!("POST /xp/open/{event}"), "").1["payload"]["text"] == SECRET
}

/// Neither the text nor the token that would open it is to be had, from any route or from the disk.
fn assert_shut(holder: &Daemon, issuer: &Daemon, event: &str, words: &str) {
    assert!(failure(&mut holder.command(&["open", event])).contains(words));
    let lock = text(&holder.get(&format!("/xp/open/{event}"))["lock_id"]);
    let disk =
        ["kith.db", "kith.db-wal"].map(|name| fs::read(issuer.file(name)).unwrap_or_default());
    let disk = String::from_utf8_lossy(&disk.concat()).into_owned();
    let token = disk.split_once(r#""token":""#).unwrap().1[..64].to_owned();
    let query = r#"{"filter": "kind=xp.license.grant"}"#;
    let asked = holder.run(&["--json", "store", "query", query, "--at", &issuer.id]);
    assert!(asked.contains("total_matching") && !asked.contains("xp.license.grant"), "{asked}");
    until("the issuer to drop its grants", || {
        issuer.ok("POST /xp/history", json!({"filter": "kind=xp.license.grant"}))["events"]
            == json!([])
    });
    until("the token to be erased", || {
        !holder.has_on_disk(&token) && !holder.has_on_disk(format!("xp.locks.secrets{lock}"))
    });
    let all = [
        holder.get("/xp/inbox"),
        holder.get("/xp/locks"),
        holder.get(&format!("/xp/conversations/{}", issuer.id)),
        holder.ok("POST /xp/history", ""),
        holder.ok("POST /xp/store/get", json!({"id": event})),
        json!([
            holder.run(&["history", "export"]),
            holder.run(&["history", "audit"]),
            holder.run(&["inbox"]),
            holder.log()
        ]),
    ];
    assert!(
        all.iter().all(|it| !it.to_string().contains(SECRET) && !it.to_string().contains(&token))
    );
    assert!(!holder.has_on_disk(SECRET));
    fs::write(holder.file("event.json"), all[4]["result"]["event"].to_string()).unwrap();
    assert!(
        !holder
            .run(&["event", "open", holder.file("event.json").to_str().unwrap()])
            .contains(SECRET)
    );
}

#[test]
fn a_retracted_message_is_unreadable_until_it_is_reinstated() {
    let (mut bob, alice) = Daemon::pair();
    let id = send(&alice, &bob, &["--revocable"]);
    assert_eq!(bob.run(&["open", &id]), format!("{SECRET}\n"));
    assert!(bob.run(&["inbox"]).ends_with(&format!("[locked; kith open {id}]\n")));
    let lock = text(&bob.get(&format!("/xp/open/{id}"))["lock_id"]);
    assert!(bob.has_on_disk(format!("xp.locks.secrets{lock}")) && !bob.has_on_disk(SECRET));

    bob.kill();
    alice.run(&["controlled", "retract", &id]);
    bob.start();
    bob.await_value(&format!("/xp/locks/{lock}"), "/state", "revoked");
    assert_shut(&bob, &alice, &id, "taken it back");
    bob.ok(&format!("POST /xp/locks/{lock}/refresh"), "");
    assert!(opens(&alice, &id) && !opens(&bob, &id));

    alice.run(&["controlled", "reinstate", &lock[..8]]);
    until("it to open again", || opens(&bob, &id));
}

#[test]
fn a_retraction_that_is_refused_is_shown_until_it_is_sent_again() {
    let (bob, alice) = Daemon::pair();
    let id = send(&alice, &bob, &["--revocable"]);
    until("the token", || opens(&bob, &id));
    bob.trust(&alice.id, "blocked");
    alice.run(&["controlled", "retract", &id, "--reason", "a mistake"]);
    until("the refusal", || alice.run(&["controlled"]).contains("not told, so it may still open"));

    bob.trust(&alice.id, "known");
    until("the retraction", || {
        alice.run(&["controlled", "retract", &id]);
        !opens(&bob, &id)
    });
    assert!(!alice.run(&["controlled"]).contains("not told"));
}

#[test]
fn views_and_time_run_out() {
    let (mut bob, alice) = Daemon::pair();
    let counted = send(&alice, &bob, &["--views", "2"]);
    assert!(opens(&bob, &counted));
    bob.restart();
    let seen = std::thread::scope(|scope| {
        [(); 8].map(|()| scope.spawn(|| opens(&bob, &counted))).map(|it| it.join().unwrap())
    });
    assert_eq!(seen.iter().filter(|it| **it).count(), 1);
    assert_shut(&bob, &alice, &counted, "as often as");

    let timed = send(&alice, &bob, &["--lock-after", "1s"]);
    bob.await_value(&format!("/xp/open/{timed}"), "/state", "expired");
    assert!(!opens(&bob, &timed));
    let lock = text(&bob.get(&format!("/xp/open/{timed}"))["lock_id"]);
    alice.ok(&format!("POST /xp/locks/{lock}/renew"), json!({"duration": "1h"}));
    until("it to open again", || opens(&bob, &timed));
}

#[test]
fn an_item_for_an_agent_never_seen_fails_as_a_message_does() {
    let alice = Daemon::new(&[]);
    let nobody = "ab".repeat(32);
    alice.trust(&nobody, "known");
    alice.run(&["licenses", "grant", &nobody, "cases"]);
    let put = ["--json", "licenses", "put", "cases", &alice.put("cases.txt", "text")];
    let said = alice.command(&put).output().unwrap();
    let said = String::from_utf8([said.stdout, said.stderr].concat()).unwrap();
    assert!(said.contains("AGENT_NOT_FOUND"), "{said}");
    assert_eq!(alice.send(&nobody, json!("hello")).1["code"], "AGENT_NOT_FOUND");
}

#[test]
fn a_contacts_policy_covers_every_way_of_writing() {
    let (bob, mut alice) = Daemon::pair();
    alice.run(&["controlled", "policy", &bob.id, "--lock-after", "90d"]);
    alice.restart();
    let direct = || {
        alice.ok("POST /direct/send", json!({"agent_id": bob.id, "payload": crate::daemon::b64(SECRET), "logical_id": "1", "wait_ms": 60_000}))
    };
    let ids = [send(&alice, &bob, &[]), text(&direct()["id"])];
    assert_eq!(direct()["id"], ids[1]);
    assert!(ids.iter().all(|id| opens(&bob, id)) && !bob.has_on_disk(SECRET));

    for _ in 0..2 {
        assert_eq!(alice.run(&["controlled", "retract", "--to", &bob.id]), "2 changed\n");
    }
    until("both to be locked", || ids.iter().all(|id| !opens(&bob, id)));
    alice.run(&["controlled", "reinstate", "--to", &bob.id]);
    until("both to open", || ids.iter().all(|id| opens(&bob, id)));

    for policy in [
        json!({"mode": "time_limited", "expires_afer": "1d"}),
        json!({"mode": "revocable", "expires_after": "1d"}),
        json!({"mode": "view_limited", "max_views": 3}),
    ] {
        let payload = json!({"text": SECRET, "access_policy": policy});
        let request = json!({"to": bob.id, "kind": "xp.message.direct", "payload": payload});
        assert_eq!(alice.call("POST /xp/send", request).0, 400, "{policy}");
    }
    send(&alice, &bob, &["--permanent"]);
    assert_eq!(bob.payloads()[2]["text"], SECRET);
}

#[test]
fn a_licence_is_refreshed_lapses_and_returns() {
    let (bob, mut vendor) = Daemon::pair();
    let terms = json!({"to": bob.id, "name": "cases", "lease": 2, "grace": "1h"});
    let path = format!("/xp/locks/{}", text(&vendor.ok("POST /xp/licenses", terms)["lock_id"]));
    fs::write(vendor.file("cases.txt"), SECRET).unwrap();
    let id = vendor.run(&["licenses", "put", "cases", vendor.file("cases.txt").to_str().unwrap()])
        [..64]
        .to_owned();
    until("the item", || opens(&bob, &id));
    assert_eq!(bob.run(&["licenses", "items", "cases"]), format!("{id}  cases.txt\n"));
    let first = bob.get(&path)["expires_at"].as_u64();
    until("a new token", || bob.get(&path)["expires_at"].as_u64() > first);

    vendor.kill();
    bob.await_value(&path, "/state", "grace");
    assert_eq!(bob.run(&["open", &id, "--raw"]), SECRET);
    vendor.start();
    bob.await_value(&path, "/state", "live");

    vendor.run(&["licenses", "cancel", "cases", "--reason", "unpaid"]);
    bob.await_value(&path, "/state", "expired");
    assert_eq!(bob.get(&path)["reason"], "unpaid");
    assert_shut(&bob, &vendor, &id, "its time is up");

    vendor.run(&["licenses", "renew", "cases"]);
    until("it to open again", || opens(&bob, &id));
    assert_eq!(
        list(&vendor.ok("POST /xp/history", json!({"filter": "kind=xp.license.data"}))["events"])
            .len(),
        1
    );
}

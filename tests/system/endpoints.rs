//! Kith as a client of relays on the web. Each name here has a port, so DNS is never asked.

use std::fs;
use std::net::TcpStream;

use serde_json::{Value, json};
use tokio_tungstenite::tungstenite::{self, Message};

use crate::daemon::{Daemon, failure, free_address, list, until};

/// A relay with a certificate of its own, and its name.
pub(crate) fn relay(mailbox: &str) -> (Daemon, String) {
    let mut relay = Daemon::prepare(&[]);
    let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    fs::write(relay.file("cert.pem"), made.cert.pem()).unwrap();
    fs::write(relay.file("key.pem"), made.signing_key.serialize_pem()).unwrap();
    let address = free_address();
    let endpoint =
        format!("listen = '{address}'\ncertificate = 'cert.pem'\nprivate_key = 'key.pem'");
    fs::write(relay.file("config.toml"), format!("[mailbox]\n{mailbox}\n[endpoint]\n{endpoint}"))
        .unwrap();
    relay.start();
    (relay, format!("xp://{address}"))
}

pub(crate) fn trusting(relay: &Daemon, more: &str) -> String {
    format!("[lookup]\nca_file = {:?}\n{more}", relay.file("cert.pem"))
}

fn look_up(daemon: &Daemon, name: &str) -> Value {
    daemon.ok("POST /xp/lookup", json!({"domain": name}))
}

#[test]
fn an_agent_writes_to_a_domain_and_is_answered_there() {
    let (shop, name) = relay("");
    shop.collect("acme.item", "public");
    let alice = Daemon::configured(&[], &trusting(&shop, ""));
    let sent = alice.ok("POST /xp/send", json!({"to": name, "kind": "acme.item.create", "payload": {"name": "bolt"}, "wait_ms": 60_000}));
    alice.await_fate(&sent, "delivered");
    let answer = &alice.exchange(&sent["correlation_id"], 1)[0];
    assert_eq!(
        (&answer["kind"], &answer["machine_id"]),
        (&json!("acme.item.create.result"), &json!(shop.machine))
    );
    assert_eq!(alice.get("/peers")["peers"], json!([]));
    shop.trust(&alice.id, "known");
    let stats = alice.run(&["store", "stats", r#"{"group_by": "kind"}"#, "--at", &name]);
    assert!(stats.contains(r#""kind":"acme.item.create.result","count":1"#), "{stats}");

    let doubter = Daemon::new(&[]);
    assert!(
        failure(&mut doubter.command(&["send", &name, "hello"]))
            .contains("invalid peer certificate")
    );
}

#[test]
fn a_relay_refuses_a_message_that_is_not_utf_8() {
    let address = free_address();
    let _relay = Daemon::configured(&[], &format!("[endpoint]\nlisten = '{address}'"));
    let latin = &b"{\"name\": \"Zo\xeb\"}"[..];

    let config = ureq::config::Config::builder().proxy(None).http_status_as_error(false);
    let http = ureq::Agent::from(config.build());
    let response = http.post(format!("http://{address}/v1/events")).send(latin).unwrap();
    assert_eq!(response.status(), 400);
    assert!(response.into_body().read_to_string().unwrap().contains("not UTF-8"));

    let stream = TcpStream::connect(address.to_string()).unwrap();
    let (mut socket, _) = tungstenite::client(format!("ws://{address}/v1"), stream).unwrap();
    assert!(socket.read().unwrap().to_text().unwrap().contains("xp.relay.announce"));
    socket.send(Message::binary("{}")).unwrap();
    assert!(socket.read().unwrap().to_text().unwrap().contains("xp.error"));
    socket.send(Message::binary(latin)).unwrap();
    assert!(!socket.read().is_ok_and(|message| message.is_text()));
}

#[test]
fn a_relay_on_the_web_is_a_mailbox_and_outlives_a_restart() {
    let (mut relay, name) = relay("recipients = 'anyone'");
    let mut bob = Daemon::configured(&[], &trusting(&relay, ""));
    let mut alice = Daemon::configured(&[&bob], &trusting(&relay, ""));
    alice.befriend(&bob);
    bob.run(&["mailboxes", "add", &name]);
    bob.await_news_of_mailbox(&relay.id, &[&alice]);
    bob.kill();

    // Bob has named a key. Alice's node goes to no web address until she names it herself.
    let sent = alice.send_within(&bob.id, json!(1), 0).1;
    until("the search to fail", || {
        alice.fate(&sent)["reason"].to_string().contains("has not taken it")
    });
    alice.ok("POST /xp/mailboxes", json!({"mailbox": name, "announced": false}));
    alice.await_fate(&sent, "mailboxed");
    relay.restart();
    alice.leave(&bob, json!(2));
    alice.kill();
    bob.start();
    until("the mail", || bob.payloads() == [1, 2]);
}

#[test]
fn a_domain_is_found_by_directory_and_by_cache_and_keeps_its_key() {
    let (mut relay, name) = relay("");
    let publisher = Daemon::new(&[]);
    let url = name.replace("xp:", "https:");
    let record = |domain: &str, url: &str| json!({"domain": domain, "endpoints": ["wss://127.0.0.1:1/v1", url], "public_key": relay.get("/xp/mailboxes")["classical_address"]});
    // The first URL is dead, and the second is for POST alone.
    let list = json!({"valid_until": "2999-01-01T00:00:00Z", "endpoints": [record("127.0.0.1:2", &format!("{url}/v1/events"))]});
    let path = publisher.file("directory.json");
    let signed = publisher.ok("POST /xp/directories", list)["directory"].to_string();
    let directories = format!(
        "directories = [{{location = {path:?}, key = 'mldsa65-ed25519:{}'}}]",
        publisher.id
    );
    let mut alice = Daemon::configured(&[], &trusting(&relay, &directories));

    fs::write(&path, signed.replace("127.0.0.1:1", "127.0.0.1:3")).unwrap();
    assert!(failure(&mut alice.command(&["lookup", "127.0.0.1:2"])).contains("it was changed"));
    fs::write(&path, signed).unwrap();
    assert_eq!(look_up(&alice, "127.0.0.1:2")["source"], "directory");
    let sent = alice.send("xp://127.0.0.1:2", json!("by POST")).1;
    alice.await_fate(&sent, "delivered");
    assert_eq!(relay.payloads(), ["by POST"]);
    alice.run(&["mailboxes", "remove", "xp://127.0.0.1:2"]);

    alice.run(&["send", &name, "hello", "--wait", "60"]);
    relay.kill();
    alice.restart();
    let found = look_up(&alice, &name);
    assert_eq!((&found["source"], &found["cached"]), (&json!("well_known"), &json!(true)));

    fs::remove_file(relay.file("agent.key")).unwrap();
    relay.run(&["recreate", "agent.key"]);
    relay.start();
    alice.run(&["lookup", &name, "--fresh"]);
    assert!(
        failure(&mut alice.command(&["send", &name, "hello"])).contains("that domain had the key")
    );
}

#[test]
fn an_endpoint_is_off_by_default_and_never_plain_beyond_loopback() {
    assert_eq!(Daemon::new(&[]).get("/xp/mailboxes")["holding"], Value::Null);
    for (config, words) in [
        ("[endpoint]\nlisten = '192.0.2.1:443'", "endpoint.certificate"),
        (
            "[endpoint]\nlisten = '127.0.0.1:0'\ncertificate = 'a.pem'\nprivate_key = 'b.pem'",
            "a.pem",
        ),
        ("[mailbox]\nsenders = 'friends'", "\"anyone\""),
        ("[mailbox]\nproof_of_work_bits = 64", "from 0 to 24"),
    ] {
        let daemon = Daemon::prepare(&[]);
        fs::write(daemon.file("config.toml"), config).unwrap();
        assert!(failure(&mut daemon.up()).contains(words), "{config}");
    }
}

#[test]
fn naming_a_mailboxs_domain_leaves_it_a_peer_too() {
    let (relay, name) = relay("");
    let bob = Daemon::configured(&[&relay], &trusting(&relay, ""));
    bob.use_mailbox(&relay, &[]);
    let ways = || {
        Vec::from_iter(
            list(&bob.get("/xp/mailboxes")["mailboxes"]).iter().map(|way| way["announced"].clone()),
        )
    };
    bob.run(&["send", &name, "hello", "--wait", "60"]);
    assert_eq!(ways(), [true, false]);
    bob.run(&["mailboxes", "remove", &name]);
    assert_eq!(ways(), [true]);
}

//! Files as people and their editors save them.

use std::fs;

use serde_json::{Value, json};

use crate::daemon::{Daemon, failure, until};

/// With a byte-order mark, with CRLF, and as UTF-16 in both orders.
fn savings(text: &str) -> [Vec<u8>; 4] {
    let windows = format!("\u{feff}{}", text.replace('\n', " \r\n"));
    let wide = |unit: fn(u16) -> [u8; 2]| windows.encode_utf16().flat_map(unit).collect();
    [text.into(), windows.clone().into(), wide(u16::to_le_bytes), wide(u16::to_be_bytes)]
}

#[test]
fn each_file_means_the_same_however_it_is_saved() {
    let id = "ab".repeat(32);
    let shouted = "AB".repeat(32);
    let contacts = format!(
        "{{\"contacts\": [\n{{\"agent_id\": \" {shouted} \", \"trust_level\": \"Trusted \", \"label\": \" Zoë \"}}]}}\n"
    );
    let config = format!(
        "public_range = [' 10.1.0.0/16 ']\nmcp_config = ' mcp.yml '\n[limits]\ncontacts = 1\n\
         [[lookup.directories]]\nlocation = 'list.json'\nkey = ' MLDSA65-ED25519:{shouted} '\n"
    );
    let schema = "{\"type\": \"object\",\n\"required\": [\"größe\"]}\n";
    for way in 0..4 {
        let mut daemon = Daemon::prepare(&[]);
        let own = daemon.run(&["id", "--quiet"]).trim().to_uppercase();
        let mcp =
            format!("xprotocol_sources:\n  - name: own\n    key: ' MLDSA65-ED25519:{own} '\n");
        for (name, text) in [
            ("contacts.json", &*contacts),
            ("config.toml", &config),
            ("mcp.yml", &mcp),
            ("item.json", schema),
        ] {
            fs::write(daemon.file(name), &savings(text)[way]).unwrap();
        }
        daemon.start();
        let contact = &daemon.get(&format!("/contacts/{id}"))["contact"];
        assert_eq!(
            (&contact["label"], &contact["trust_level"]),
            (&json!("Zoë"), &json!("trusted"))
        );
        assert_eq!(daemon.call("POST /contacts", json!({"agent_id": "cd".repeat(32)})).0, 429);
        until("the source's agent", || {
            daemon.get("/mcp/status")["xprotocol_sources"][0]["agent_id"] == daemon.id
        });
        daemon.run(&[
            "offers",
            "collection",
            "a.b",
            "--schema",
            daemon.file("item.json").to_str().unwrap(),
        ]);
        daemon.refused(&daemon, "a.b.create", json!({}), "FIELD_REQUIRED");
        daemon.ask(&daemon, "a.b.create", json!({"größe": 1}));
    }
}

#[test]
fn what_is_ambiguous_is_refused_with_file_line_and_cause() {
    let daemon = Daemon::new(&[]);
    let lower = "ab".repeat(32);
    let upper = "AB".repeat(32);
    let twice = format!(
        "{{\"contacts\": [\n{{\"agent_id\": \"{lower}\", \"trust_level\": \"known\"}},\n\
         {{\"agent_id\": \"{upper}\", \"trust_level\": \"blocked\"}}]}}"
    );
    let plan = ["transactions", "run"];
    for (name, text, command, cause) in [
        ("contacts.json", &*twice, &[][..], "listed twice"),
        ("config.toml", "relay = true\n\nrelay = false\n", &[], "duplicate"),
        ("config.toml", "relay = true\n[limits]\njson_depth = 500\n", &[], "must be from"),
        ("config.toml", "no-mdns = true\n\napi = 'here'\n", &[], "address"),
        (
            "mcp.yml",
            "mcp_server:\n  sse_port: 1\n  sse_port: 2\n",
            &["mcp", "validate", "--config"],
            "duplicate",
        ),
        ("config.toml", "relay = true\n\napi =\u{a0}'127.0.0.1:0'\n", &[], "no-break space"),
        (
            "mcp.yml",
            "\nrelay:\n  event_ttl_seconds: '30'\n",
            &["mcp", "validate", "--config"],
            "whole number",
        ),
        ("item.json", "{\n\"type\": \"string\",\n\"type\": \"number\"}", &["grammar"], "type"),
        ("plan.json", "{\n\"steps\": [],\n\"mode\": \"both\"}", &plan, "two_phase"),
    ] {
        let fresh = Daemon::prepare(&[]);
        fs::write(fresh.file(name), text).unwrap();
        let error = match command {
            [] => failure(&mut fresh.up()),
            _ => failure(daemon.command(command).arg(fresh.file(name))),
        };
        assert!([name, "line 3", cause].iter().all(|part| error.contains(part)), "{error}");
        assert_eq!(fs::read_to_string(fresh.file(name)).unwrap(), text);
    }
}

#[test]
fn an_edit_to_the_contacts_takes_effect_and_outlasts_the_daemons_own() {
    let (bob, alice) = Daemon::pair();
    let edited = fs::read_to_string(bob.file("contacts.json"))
        .unwrap()
        .replace("\"trusted\"", "\"BLOCKED \"");
    fs::write(bob.file("contacts.json"), &savings(&edited)[2]).unwrap();
    until("the block", || {
        bob.get(&format!("/contacts/{}", alice.id))["contact"]["trust_level"] == "blocked"
    });
    assert_eq!(alice.send(&bob.id, json!(1)).0, 403);
    bob.trust(&"00".repeat(32), "known");
    let saved: Value =
        serde_json::from_slice(&fs::read(bob.file("contacts.json")).unwrap()).unwrap();
    assert_eq!(
        (&saved["contacts"][0]["trust_level"], &saved["contacts"][1]["trust_level"]),
        (&json!("known"), &json!("blocked"))
    );
}

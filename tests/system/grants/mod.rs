//! A grant, a certificate or a token allows what was asked for, and no more.

use std::fs;

use serde_json::{Value, json};

use crate::authority::certified;
use crate::daemon::{Daemon, failure, list, text};
use crate::worker::Worker;
use crate::xslap::Client;

mod property;

/// A shop with a private item and a private note, and a contact of its.
fn shop() -> (Daemon, Daemon) {
    let (shop, eve) = Daemon::pair();
    for entity in ["acme.item", "acme.note"] {
        shop.collect(entity, "grant");
        shop.ask(&shop, &format!("{entity}.create"), json!({"id": "private"}));
    }
    (shop, eve)
}

#[test]
fn a_name_that_nothing_needs_is_refused_with_the_nearest() {
    let (shop, eve) = shop();
    shop.collect("open.page", "contacts");
    let add = |flags: &str, constraint: Option<&str>| {
        let mut command = shop.command(&["grants", "add", &eve.id]);
        command.args(flags.split(' ')).args(constraint.map(|it| format!("--constraint={it} a=1")));
        command
    };
    for (flags, constraint, words) in [
        ("--permission raed --entity acme.item", None, "the nearest is read"),
        ("--permission read --entity acme.itme", None, "the nearest is acme.item"),
        ("--capability acme.item.craete", None, "the nearest is acme.item.create"),
        ("--capability acme.* --kind acme.note.raed", None, "the nearest is acme.note.read"),
        ("--permission read --entity acme.*", Some("acme.items"), "the nearest is acme.item"),
        ("--permission read --entity acme.item", Some("acme.item.query"), "leaves out"),
        ("--permission read --entity open.page", Some("open.page"), "open without a grant"),
        ("--permission read --capability acme.item.* --force", None, "are for entities"),
    ] {
        let said = failure(&mut add(flags, constraint));
        assert!(said.contains(words), "{flags}: {said}");
    }
    let said = failure(&mut shop.command(&["shares", "add", &eve.id, "acme.itme"]));
    assert!(said.contains("the nearest is acme.item"), "{said}");
    assert_eq!(shop.get("/xp/grants")["grants"], json!([]));

    shop.run(&["grants", "add", &eve.id, "--capability", "acme.order.*", "--force"]);
    shop.collect("acme.order", "grant");
    eve.ask(&shop, "acme.order.query", json!({}));
}

#[test]
fn a_constraint_that_fits_nothing_closes_what_it_may_have_meant() {
    let (shop, eve) = shop();
    shop.collect("bank.entry", "grant");
    let constraints = json!({"acme.order": {"filter": "owner=$self"}});
    let entities = ["acme.*", "bank.*"];
    shop.grant(
        &eve,
        json!({"permissions": ["read"], "entities": entities, "constraints": constraints}),
    );
    eve.refused(&shop, "acme.item.query", json!({}), "AUTHORIZATION_INSUFFICIENT");
    eve.ask(&shop, "bank.entry.query", json!({}));
    assert!(text(&shop.get("/xp/grants")["grants"][0]["warning"]).contains("acme.order"));

    shop.collect("acme.order", "grant");
    assert_eq!(eve.ask(&shop, "acme.item.query", json!({}))["total_count"], 1);
    assert_eq!(shop.get("/xp/grants")["grants"][0]["warning"], Value::Null);
}

#[test]
fn a_caller_cannot_vouch_for_the_entity_that_it_names() {
    let (shop, eve) = Daemon::pair();
    let contract = json!({"kind": "acme.order.read", "auth": {"access": "grant"}});
    let worker = Worker::register(&shop, json!([contract]));
    let grant = |filter: &str| {
        let constraints = json!({"acme.order": {"filter": filter}});
        shop.grant(&eve, json!({"capabilities": ["acme.*"], "constraints": constraints}))
    };
    let by_id = grant("id=own");
    eve.refused(&shop, "acme.order.read", json!({"id": "private"}), "CONSTRAINT_VIOLATED");
    worker.serve(json!({}), || eve.ask(&shop, "acme.order.read", json!({"id": "own"})));
    shop.run(&["grants", "revoke", &by_id]);

    grant("owner=$self");
    for name in ["id", "number"] {
        let claim = json!({name: "private", "owner": eve.id});
        eve.refused(&shop, "acme.order.read", claim, "CONSTRAINT_VIOLATED");
    }
}

#[test]
fn a_certificates_constraint_fails_closed_too() {
    let (shop, root) = shop();
    shop.grant(&root, json!({"capabilities": ["acme.*"]}));
    let under = |constraint| {
        certified(&shop, &root, &["--capability", "acme.*", "--constraint", constraint])
    };
    let misspelt = under("acme.items owner=$self");
    misspelt.refused(&shop, "acme.item.query", json!({}), "AUTHORIZATION_INSUFFICIENT");
    let partial = under("acme.item.read owner=$self");
    assert_eq!(partial.ask(&shop, "acme.item.query", json!({}))["total_count"], 0);
    let private = json!({"id": "private"});
    partial.refused(&shop, "acme.item.delete", private, "AUTHORIZATION_INSUFFICIENT");
}

#[test]
fn a_certificate_needs_a_scope_or_the_word_for_all() {
    let issuer = Daemon::new(&[]);
    let key = "ab".repeat(32);
    assert!(failure(&mut issuer.command(&["keys", "certify", &key])).contains("--all"));
    let (status, reply) =
        issuer.call("POST /xp/keys/certificates", json!({"certificate": {"key": key}}));
    assert_eq!((status, &reply["field"]), (400, &json!("certificate.scope")));
    let register = issuer.command(&["mcp", "register", "--parent-key", "parent.key"]).output();
    assert!(String::from_utf8_lossy(&register.unwrap().stderr).contains("--capabilities"));
    assert_eq!(issuer.get("/xp/keys")["certificates"], json!([]));

    issuer.run(&["keys", "certify", &key, "--all"]);
    assert!(issuer.run(&["keys"]).contains("everything"));
}

#[test]
fn an_issuer_sees_a_holders_events_only_if_the_holder_asks() {
    let (third, issuer) = Daemon::pair();
    let holder = certified(&third, &issuer, &["--all"]);
    holder.befriend(&issuer);
    let path = holder.file("chain");
    let mut chain: Value = serde_json::from_slice(&fs::read(&path).unwrap()).unwrap();
    chain["chain"]["shares_history"] = true.into();
    fs::write(&path, chain.to_string()).unwrap();

    for (flags, is_seen) in [(&[][..], false), (&["--share-history"], true), (&[], false)] {
        holder.run(&[&["keys", "install", path.to_str().unwrap()], flags].concat());
        assert_eq!(holder.get("/xp/keys")["chains"][0]["shares_history"], is_seen);
        holder.ask(&third, "xp.agent.capabilities.request", json!({}));
        holder.deliver(&third, json!("between us"));
        for store in [&holder, &third] {
            let found = issuer.ask(store, "xp.store.query", json!({"filter": "kind=test.note"}));
            assert_eq!(!list(&found["events"]).is_empty(), is_seen, "{flags:?}: {found}");
        }
    }
}

#[test]
fn an_assistant_on_http_gets_a_token_for_messages_alone() {
    let daemon = Daemon::new(&[]);
    let snippet: Value = serde_json::from_str(&daemon.run(&["mcp", "config", "--http"])).unwrap();
    let token = text(&snippet["mcpServers"]["kith"]["headers"]["Authorization"]);
    let status = |route| daemon.call_with(route, &[("Authorization", &token)], "{}").0;
    assert_eq!(["GET /xp/inbox", "POST /invitations", "GET /tokens"].map(status), [200, 403, 403]);
    assert_eq!(daemon.get("/tokens")["tokens"][0]["scopes"], json!(["read", "messages"]));
}

#[test]
fn only_trust_can_loosen_a_contacts_policy() {
    let (bob, alice) = Daemon::pair();
    alice.run(&["controlled", "policy", &bob.id, "--lock-after", "30d"]);
    let message = |policy: &Value| json!({"text": "the terms", "access_policy": policy});
    let send = |token: &str, policy: &Value| {
        let event = json!({"to": bob.id, "kind": "xp.message.direct", "payload": message(policy), "wait_ms": 0});
        alice.call_with("POST /xp/send", &[("Authorization", token)], event).0
    };
    let agent = alice.token("agent", "messages");
    let operator = alice.token("operator", "messages,trust");
    let (mut member, _) = Client::ready(&alice, "m", "member");
    for looser in [
        json!({"mode": "permanent"}),
        json!({"mode": "revocable"}),
        json!({"mode": "time_limited", "expires_after": "31d"}),
        json!({"mode": "view_limited", "views": 1}),
    ] {
        assert_eq!([send(&agent, &looser), send(&operator, &looser)], [403, 202], "{looser}");
        let line = format!("send {} '{}' --kind xp.message.direct", bob.id, message(&looser));
        assert_eq!(member.execute(line)["errorCode"], "AUTHORIZATION_INSUFFICIENT");
    }
    assert_eq!(send(&agent, &json!({"mode": "time_limited", "expires_after": "1d"})), 202);
}

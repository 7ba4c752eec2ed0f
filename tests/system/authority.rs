//! Grants, key chains and revocations.

use std::fs;

use serde_json::{Value, json};

use crate::daemon::{Daemon, error, failure, list, text, until};
use crate::worker::Worker;

const READ: &str = "crm.deal.query";
const WRITE: &str = "crm.deal.create";

fn everything() -> Value {
    json!({"permissions": ["read", "write", "admin"], "entities": ["crm.*"]})
}

/// A service, and an organisation that it has granted everything.
fn seated() -> (Daemon, Daemon) {
    let (service, root) = Daemon::pair();
    service.collect("crm.deal", "grant");
    service.grant(&root, everything());
    (service, root)
}

/// A new daemon that holds a chain from `issuer`, made with these flags.
pub(crate) fn certified(service: &Daemon, issuer: &Daemon, flags: &[&str]) -> Daemon {
    let member = Daemon::new(&[service, issuer]);
    fs::write(
        member.file("chain"),
        issuer.run(&[&["keys", "certify", &member.id], flags].concat()),
    )
    .unwrap();
    member.run(&["keys", "install", member.file("chain").to_str().unwrap()]);
    member
}

fn await_revocation(daemon: &Daemon, of: &Daemon) {
    until("the revocation", || {
        list(&daemon.get("/xp/keys")["revocations"]).iter().any(|r| r["key"] == of.id)
    });
}

#[test]
fn nothing_is_allowed_without_a_grant_that_is_in_force() {
    let (mut service, client) = Daemon::pair();
    let stranger = Daemon::new(&[&service]);
    service.collect("crm.deal", "grant");
    service.grant(&stranger, everything());
    stranger.refused(&service, READ, json!({}), "KEY_UNKNOWN");
    let refusal = client.refused(&service, READ, json!({}), "AUTHORIZATION_INSUFFICIENT");
    assert_eq!(
        [&refusal["details"]["required_permission"], &refusal["details"]["entity"]],
        ["read", "crm.deal"]
    );
    client.refused(&service, "crm.other.query", json!({}), "AUTHORIZATION_INSUFFICIENT");

    service.grant(&client, json!({"capabilities": [WRITE], "valid_until": "2020-01-01T00:00:00Z"}));
    client.refused(&service, WRITE, json!({}), "AUTHORIZATION_EXPIRED");
    let granted =
        service.run(&["grants", "add", &client.id, "--permission", "read", "--entity", "crm.*"]);
    service.restart();
    client.ask(&service, READ, json!({}));
    client.refused(&service, "crm.other.query", json!({}), "ENTITY_NOT_FOUND");
    client.refused(&service, "crm.deal.delete", json!({"id": "a"}), "AUTHORIZATION_INSUFFICIENT");
    let smuggled = json!({"operations": [{"operation": "delete", "payload": {"id": "a"}}]});
    error(
        &client.ask(&service, "crm.deal.batch", smuggled)["results"][0],
        "AUTHORIZATION_INSUFFICIENT",
    );

    let subscription = client.respond(&service.id, "crm.deal.subscribe", json!({}), json!({}));
    service.run(&["grants", "revoke", granted.trim().trim_start_matches("granted ")]);
    client.refused(&service, READ, json!({}), "AUTHORIZATION_INSUFFICIENT");
    error(&client.exchange(&subscription["correlation_id"], 1)[0], "AUTHORIZATION_INSUFFICIENT");
    until("the notice", || {
        client.inbox().iter().any(|event| event["kind"] == "xp.authorization.revoke")
    });

    service.grant(&client, everything());
    service.trust(&client.id, "blocked");
    client.refused(&service, READ, json!({}), "AUTHORIZATION_INSUFFICIENT");
}

#[test]
fn a_grant_that_cannot_be_meant_is_refused() {
    let daemon = Daemon::new(&[]);
    for (mut grant, field) in [
        (json!({"permissions": ["read"]}), "entities"),
        (
            json!({"permissions": ["read"], "entities": ["a.item"], "constraints": {"a.itme": {"filter": "x=1"}}}),
            "constraints",
        ),
        (json!({"capabilities": ["a.*.b"]}), "capabilities[0]"),
        (json!({"capabilities": ["*"], "constraint": {}}), "constraint"),
        (json!({"capabilities": ["*"], "valid_until": "tomorrow"}), "valid_until"),
    ] {
        grant["grantee"] = daemon.id.as_str().into();
        let (status, reply) = daemon.call("POST /xp/grants", grant);
        assert_eq!((status, &reply["field"]), (400, &json!(field)), "{reply}");
    }
}

#[test]
fn a_constraint_confines_every_operation_to_the_callers_own() {
    let (service, client) = Daemon::pair();
    service.collect("crm.deal", "grant");
    let flags =
        ["--permission", "read,write", "--entity", "crm.*", "--constraint", "crm.* owner=$self"];
    service.run(&[&["grants", "add", &client.id], &flags[..]].concat());
    let subscription = client.respond(&service.id, "crm.deal.subscribe", json!({}), json!({}));
    service.ask(&service, WRITE, json!({"id": "theirs"}));
    client.ask(&service, WRITE, json!({"id": "own"}));

    let anything = json!({"or": [{"field": "id", "op": "exists", "value": true}]});
    assert_eq!(
        client.ask(&service, READ, json!({"filter": anything, "fields": ["id"]}))["items"],
        json!([{"id": "own"}])
    );
    client.refused(&service, "crm.deal.read", json!({"id": "theirs"}), "CONSTRAINT_VIOLATED");
    client.refused(
        &service,
        "crm.deal.update",
        json!({"id": "theirs", "changes": {}}),
        "CONSTRAINT_VIOLATED",
    );
    assert_eq!(
        client.exchange(&subscription["correlation_id"], 1)[0]["payload"]["entity"]["id"],
        "own"
    );

    // A handler that knows nothing of constraints is given only payloads that match.
    let auth = json!({"access": "grant"});
    let search = json!({"kind": "crm.note.query", "auth": auth, "query_modes": {"sql": {}}});
    let worker =
        Worker::register(&service, json!([{"kind": "crm.note.add", "auth": auth}, search]));
    client.refused(&service, "crm.note.add", json!({"owner": service.id}), "CONSTRAINT_VIOLATED");
    let raw = json!({"mode": "advanced", "query_language": "sql", "raw_query": "SELECT 1"});
    client.refused(&service, "crm.note.query", raw, "CONSTRAINT_VIOLATED");
    worker.serve(json!({}), || client.ask(&service, "crm.note.add", json!({"owner": client.id})));
}

#[test]
fn leave_to_write_shows_nothing_that_is_there() {
    let (service, client) = Daemon::pair();
    service.collect("crm.deal", "grant");
    service.ask(&service, WRITE, json!({"id": "a", "secret": 7}));
    service.grant(&client, json!({"permissions": ["write"], "entities": ["crm.deal"]}));
    let updated = client.ask(&service, "crm.deal.update", json!({"id": "a", "changes": {}}));
    assert_eq!(updated["entity"], json!({"id": "a", "revision": 2}));
}

#[test]
fn a_chain_can_only_narrow() {
    let (service, root) = seated();
    let department = certified(
        &service,
        &root,
        &["--may-delegate", "--permission", "read", "--entity", "crm.deal"],
    );
    let employee = certified(&service, &department, &["--under", &root.id, "--capability", "*"]);
    let queued =
        employee.ok("POST /xp/send", json!({"to": service.id, "kind": READ, "payload": {}}));
    assert_eq!(employee.exchange(&queued["correlation_id"], 1)[0]["kind"], "crm.deal.query.result");
    employee.ask(&service, READ, json!({}));
    employee.refused(
        &service,
        "xp.contact.introduction",
        json!({"agent_id": root.id}),
        "KEY_UNKNOWN",
    );
    employee.refused(&service, WRITE, json!({}), "AUTHORIZATION_INSUFFICIENT");
    assert!(
        failure(&mut employee.command(&[
            "keys",
            "certify",
            &service.id,
            "--all",
            "--under",
            &root.id
        ]))
        .contains("may not certify")
    );

    let device = certified(&service, &root, &["--all", "--device"]);
    assert_eq!(device.ask(&service, WRITE, json!({}))["entity"]["owner"], root.id);
    let ended = failure(&mut root.command(&[
        "keys",
        "certify",
        &device.id,
        "--all",
        "--until",
        "2020-01-01T00:00:00Z",
    ]));
    assert!(ended.contains("ended"));

    let chain = fs::read_to_string(employee.file("chain")).unwrap();
    assert_eq!(device.call("POST /xp/keys/chains", &chain).1["code"], "CHAIN_OF_AUTHORITY_BROKEN");
    let widened = chain.replace(r#"["read"]"#, r#"["write"]"#);
    assert_eq!(employee.call("POST /xp/keys/chains", widened).1["code"], "SIGNATURE_INVALID");
}

#[test]
fn a_revocation_reaches_a_node_that_was_away_and_outlives_its_restart() {
    let (mut service, mut root) = seated();
    let employee = certified(&service, &root, &["--all"]);
    let colleague = certified(&service, &root, &["--all"]);
    employee.ask(&service, READ, json!({}));
    // Only the root's own word counts under the root.
    colleague.run(&["keys", "revoke", &employee.id]);
    await_revocation(&service, &employee);
    employee.ask(&service, READ, json!({}));

    service.kill();
    root.run(&["keys", "revoke", &employee.id, "--reason", "left"]);
    let is_known_to = |daemon: &Daemon| list(&daemon.get("/xp/keys")["revocations"]).len() == 2;
    until("a bystander to hear", || is_known_to(&colleague));
    root.kill();
    service.start();
    until("the service to hear from the bystander", || is_known_to(&service));
    service.restart();
    employee.refused(&service, READ, json!({}), "KEY_REVOKED");
    colleague.ask(&service, READ, json!({}));
}

#[test]
fn a_key_that_revokes_itself_is_refused_on_every_path() {
    let (service, root) = seated();
    let device = certified(&service, &root, &["--all", "--device"]);
    root.deliver(&service, json!("before"));
    assert!(failure(&mut root.command(&["keys", "revoke", &root.id])).contains("--own-key"));
    root.run(&["keys", "revoke", &root.id, "--own-key"]);
    await_revocation(&service, &root);

    root.refused(&service, READ, json!({}), "KEY_REVOKED");
    device.refused(&service, READ, json!({}), "KEY_REVOKED");
    assert_eq!(root.send(&service.id, json!("after")).1["code"], "KEY_REVOKED");
    assert_eq!(service.send(&root.id, json!(1)).1["code"], "KEY_REVOKED");
    assert_eq!(service.payloads(), [json!("before")]);
    assert!(root.warnings().contains("revoked"));
}

#[test]
fn a_certificate_that_needs_proofs_lapses_while_its_issuer_is_away() {
    let (service, mut root) = seated();
    let employee = certified(&service, &root, &["--all", "--proof-interval", "3"]);
    let call = || employee.respond(&service.id, READ, json!({}), json!({}));
    until("a call to be allowed", || call()["kind"] != "xp.error");
    root.kill();
    until("the proof to lapse", || call()["kind"] == "xp.error");
    assert!(
        text(&error(&call(), "CHAIN_OF_AUTHORITY_BROKEN")["message"]).contains("validity proof")
    );
    root.start();
    until("a new proof", || call()["kind"] != "xp.error");
}

//! The eleven points of the adapter's conformance suite, in its order.

use kith_identity::UnixTime;
use kith_xprotocol::{Draft, Payload};

use super::*;
use crate::daemon::{kith, succeeded};
use crate::mock::{HOUR, Mock};

fn translated(tools: &Value) -> String {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("tools.json");
    fs::write(&path, json!({"tools": tools}).to_string()).unwrap();
    succeeded(
        kith()
            .args(["mcp", "schemas", "--namespace", "notes", "--tools"])
            .arg(path)
            .output()
            .unwrap(),
    )
}

fn schemas() -> Vec<Value> {
    list(&serde_json::from_str::<Value>(&translated(&usual_tools())).unwrap()["schemas"])
}

#[test]
fn p01_translation_is_deterministic() {
    let backwards = list(&usual_tools()).into_iter().rev().collect();
    assert_eq!(translated(&usual_tools()), translated(&backwards));
    let (alice, bob) = sharing("", &["notes.*"]);
    let published = alice.ask(&bob, "xp.schema.request", json!({"kind": "notes.read_note"}));
    let contract = &published["schemas"][0];
    assert_eq!(contract, &schemas()[1]);
    assert_eq!(contract["payload"], usual_tools()[0]["inputSchema"]);
    assert_eq!(
        (&contract["source"]["mcp_tool"], &contract["response"]["kind"]),
        (&json!("read_note"), &json!("notes.read_note.result"))
    );
}

#[test]
fn p02_every_tool_has_semantic_annotations() {
    let of =
        |field: &str| Value::from_iter(schemas().iter().map(|it| it["semantic"][field].clone()));
    assert_eq!(of("auto_generated"), json!([true, true, true]));
    assert_eq!(of("data_subjects"), json!([["thing"], ["note"], ["note"]]));
    assert_eq!(of("intent_verbs")[2], json!(["create", "write", "add", "insert"]));
}

#[test]
fn p03_every_schema_has_a_quality_score() {
    let scores = schemas()
        .into_iter()
        .map(|it| it["semantic"]["description_quality_score"].as_f64().unwrap());
    assert_eq!(Vec::from_iter(scores), [0.2, 1.0, 0.6]);
}

#[test]
fn p04_describe_ranks_by_intent() {
    let (alice, bob) = sharing(
        "prompts: false, resources: false, schema_overrides: {handle_thing: {semantic: {intent_verbs: [sanitize]}}}",
        &["notes.*"],
    );
    for (intent, kind) in [
        ("retrieve a note", "read_note"),
        ("insert a note", "write_note"),
        ("sanitize", "handle_thing"),
    ] {
        let found = alice.ask(&bob, "xp.schema.describe", json!({"query": {"intent": intent}}));
        assert_eq!(found["matches"][0]["kind"], format!("notes.{kind}"), "{found}");
        assert!(
            found["matches"][0]["relevance_score"].as_f64()
                > found["matches"][1]["relevance_score"].as_f64()
        );
    }
}

#[test]
fn p05_low_quality_schemas_are_flagged() {
    let (alice, bob) = sharing("", &["notes.*"]);
    let flagged = list(&alice.ask(&bob, "xp.endpoint.request", json!({}))["low_quality_schemas"]);
    let flagged = Vec::from_iter(
        flagged.iter().map(|it| (text(&it["kind"]), it["description_quality_score"].clone())),
    );
    assert_eq!(flagged, [("notes.handle_thing".to_owned(), json!(0.2))]);
    assert!(bob.log().contains("notes.handle_thing has a vague description"));
}

#[test]
fn p06_the_server_never_sees_a_call_without_its_capability() {
    let (alice, bob) = sharing("", &["notes.read"]);
    bob.grant(&alice, json!({"permissions": ["read", "write", "admin"], "entities": ["notes"]}));
    let refusal = alice.refused(&bob, "notes.write_note", json!({}), "AUTHORIZATION_INSUFFICIENT");
    assert_eq!(refusal["details"]["required_capability"], "notes.write");
    let batch = alice.ask(
        &bob,
        "notes.batch",
        json!({"operations": [{"operation": "write_note", "payload": {}}]}),
    );
    assert_eq!(batch["results"][0]["payload"]["code"], "AUTHORIZATION_INSUFFICIENT");
    assert_eq!(Assistant::of(&alice).tools(), ["bob_notes_read_note"]);
    assert!(bob.heard("tools/call").is_empty());
    alice.ask(&bob, "notes.read_note", json!({}));
    assert_eq!(bob.heard("tools/call").len(), 1);
}

#[test]
fn p07_errors_become_mcp_errors() {
    let (alice, mut bob) = sharing("rate_limit: {requests_per_minute: 1}", &["notes.*"]);
    alice.run(&["mcp", "unuse", "bob"]);
    let mut alice = alice;
    alice.configure_mcp(&format!(
        "xprotocol_sources: [{{name: bob, key: {}, timeout_seconds: 5}}]",
        bob.id
    ));
    let mut assistant = Assistant::of(&alice);
    let mut expect = |name: &str, arguments: Value, code: i64, words: &str| {
        let error = assistant.call(name, arguments)["error"].clone();
        assert!(error["code"] == code && text(&error["message"]).starts_with(words), "{error}");
        error
    };
    expect(
        "notes_write_note",
        json!({"do": 7}),
        -32602,
        "Request payload does not conform to schema",
    );
    expect("notes_nothing", json!({}), -32600, "Resource or schema not found");
    let forwarded = expect("notes_write_note", json!({"do": "fail"}), -32603, "it is out of ink");
    assert_eq!(forwarded["data"]["details"]["mcp_error"], json!({"code": -32000, "data": 7}));
    expect("notes_write_note", json!({}), -32600, "Rate limit exceeded");
    bob.trust(&alice.id, "unknown");
    expect("notes_write_note", json!({}), -32600, "Insufficient capability for this operation");
    bob.kill();
    until("the link to end", || !alice.is_linked_to(&bob.machine));
    expect("notes_write_note", json!({}), -32603, "XProtocol endpoint unavailable");
}

#[tokio::test(flavor = "multi_thread")]
async fn p08_a_call_with_a_bad_signature_is_rejected() {
    let (_alice, bob) = sharing("", &["notes.*"]);
    let mock = Mock::connect(&bob).await;
    let now = UnixTime::now();
    bob.trust(&mock.agent.id().to_string(), "trusted");
    bob.ok("POST /xp/grants", json!({"grantee": mock.agent.id(), "capabilities": ["notes.*"]}));
    let event = || {
        mock.sealed(
            &mock.agent,
            Draft::new("notes.write_note".parse().unwrap(), Payload::empty(), now, now + HOUR),
        )
    };
    let _sound = mock.call(&event(), 0).await;
    until("the sound call", || bob.heard("tools/call").len() == 1);
    let mut forged = event();
    forged.signature[0] ^= 1;
    let _stream = mock.call(&forged, 0).await;
    mock.assert_expelled().await;
    assert_eq!(bob.heard("tools/call").len(), 1);
}

#[test]
fn p09_the_announcement_discloses_the_sources_that_its_reader_may_use() {
    let (mut bob, alice) = Daemon::pair();
    let sources = source("notes", "") + &source("diary", "");
    let id = &alice.id;
    bob.configure_mcp(&format!("identity: {{display_name: Bob}}\nmcp_sources:\n{sources}xprotocol_sources: [{{name: a, key: {id}}}]"));
    bob.grant(&alice, json!({"capabilities": ["notes.read", "notes.write"]}));
    let announced = alice.ask(&bob, "xp.endpoint.request", json!({}));
    assert_eq!(
        announced["mcp_sources"],
        json!([{"name": "notes", "transport": "stdio", "namespace": "notes", "tool_count": 2}])
    );
    assert_eq!(
        announced["xprotocol_sources"],
        json!([{"name": "a", "endpoint": id, "tool_count": 0}])
    );
    assert_eq!(
        (&announced["display_name"], &announced["adapter_version"]),
        (&json!("Bob"), &json!(env!("CARGO_PKG_VERSION")))
    );
}

#[test]
fn p10_both_directions_work_at_once() {
    let (alice, bob) = sharing("", &["notes.*"]);
    alice.collect("acme.item", "contacts");
    bob.run(&["mcp", "use", &alice.id, "--prefix", "", "--only", "acme.item.create"]);
    let mut hers = Assistant::of(&alice);
    let mut his = Assistant::of(&bob);
    hers.begin("tools/call", json!({"name": "bob_notes_write_note", "arguments": {"do": "hang"}}));
    until("her call", || bob.heard("tools/call").len() == 1);
    assert_eq!(his.tools(), ["acme_item_create"]);
    assert_eq!(his.ok("acme_item_create", json!({"name": "bolt"}))["entity"]["name"], "bolt");
    hers.ok("bob_notes_read_note", json!({}));
}

/// `xprotocol` tests its grammars in an engine, and CI tries those of 351 real tools in llguidance.
#[test]
fn p11_every_schema_has_its_grammar() {
    for contract in schemas() {
        let grammar = text(&contract["gbnf_grammar"]);
        assert!(grammar.starts_with("root ::=") && grammar.contains(r#"\"do\""#), "{grammar}");
        assert_eq!(grammar, kith_xprotocol::gbnf::compile(&contract["payload"]).unwrap());
    }
}

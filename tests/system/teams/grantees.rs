//! `@acme` wherever a grantee is meant.

use serde_json::json;

use super::{acme, await_names, join, refused};
use crate::daemon::{Daemon, until};
use crate::mcp::{Assistant, MOCK, tool};

fn may(caller: &Daemon, owner: &Daemon, kind: &str) -> bool {
    caller.respond(&owner.id, kind, json!({}), json!({}))["kind"] != "xp.error"
}

#[test]
fn a_grant_and_a_share_are_for_whoever_is_a_member() {
    let (lead, [owner]) = acme(["owner"]);
    let terms =
        |grantee| json!({"grantee": grantee, "permissions": ["read"], "entities": ["acme.item"]});
    ["acme.item", "acme.slot"].iter().for_each(|entity| owner.collect(entity, "grant"));
    assert_eq!(owner.call("POST /xp/grants", terms("@other")).0, 404);
    assert_eq!(owner.call("POST /xp/grants", json!({"grantee": "@acme", "entity": []})).0, 400);
    assert_eq!(owner.ok("POST /xp/grants", terms("@acme"))["team"], "acme");
    owner.run(&["shares", "add", "@acme", "acme.slot"]);
    assert_eq!(owner.run(&["grants"]).matches("@acme").count(), 2);
    assert!(owner.run(&["shares"]).contains("@acme"));
    assert_eq!(owner.get("/xp/outbox")["queues"], json!([]));

    let kinds = ["acme.item.query", "acme.slot.query"];
    let coder = join(&lead, "coder", "member");
    until("the newcomer's access", || kinds.iter().all(|kind| may(&coder, &owner, kind)));
    lead.run(&["team", "remove", "acme", "coder"]);
    await_names(&owner, &["lead", "owner"]);
    for kind in kinds {
        assert!(!may(&coder, &owner, kind) && may(&lead, &owner, kind), "{kind}");
    }
    owner.run(&["shares", "revoke", "@acme", "acme.slot"]);
    assert_eq!(kinds.map(|kind| may(&lead, &owner, kind)), [true, false]);

    coder.await_value("/teams/acme", "/state", "removed");
    refused(&coder, &["shares", "add", "@acme", "acme.slot", "--force"], "takes no part");
}

#[test]
fn a_server_that_is_shared_with_a_team_ends_with_membership() {
    let (lead, [owner, coder]) = acme(["owner", "coder"]);
    owner.list_tools(&json!([tool("read_note", "Reads a note")]));
    coder.run(&["mcp", "use", "owner"]);
    let mut assistant = Assistant::of(&coder);
    assert_eq!(assistant.tools(), [""; 0]);

    let home = owner.file("").display().to_string();
    let printed = owner.run(&["mcp", "share", "@acme", "--", MOCK, &home]);
    assert!(printed.starts_with("@acme may use, of mock: read_note"), "{printed}");
    assistant.await_news_of_tools();
    until("the tool", || assistant.tools() == ["owner_mock_read_note"]);
    assert!(may(&coder, &owner, "mock.read_note"));

    lead.run(&["team", "remove", "acme", "coder"]);
    await_names(&owner, &["lead", "owner"]);
    assert!(!may(&coder, &owner, "mock.read_note") && may(&lead, &owner, "mock.read_note"));
    until("the tool to go", || assistant.tools().is_empty());
    owner.run(&["mcp", "unshare", "mock"]);
    assert_eq!(owner.get("/xp/grants")["grants"], json!([]));
}

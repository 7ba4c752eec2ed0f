//! The operations that REST, MCP and XSLAP share do the same, and refuse in the same words.

use serde_json::{Value, json};

use crate::daemon::{Daemon, list, text, until};
use crate::mcp::Assistant;
use crate::teams::acme;
use crate::xslap::Client;

/// One request, as each protocol words it.
struct Request {
    route: (String, Value),
    tool: (&'static str, Value),
    command: String,
}

enum Protocol {
    Rest,
    Mcp(Assistant),
    Xslap(Box<Client>),
}

impl Protocol {
    /// The reply, or the words of the refusal.
    fn ask(&mut self, daemon: &Daemon, request: Request) -> Result<Value, String> {
        let (is_done, reply, words) = match self {
            Self::Rest => {
                let (_, reply) = daemon.call(&request.route.0, request.route.1);
                (reply["ok"] == true, reply.clone(), reply["error"].clone())
            }
            Self::Mcp(assistant) => {
                let result = assistant.call(request.tool.0, request.tool.1)["result"].take();
                let reply = &result["structuredContent"];
                (result["isError"] != true, reply.clone(), reply["error"]["message"].clone())
            }
            Self::Xslap(client) => {
                let mut response = client.execute(request.command);
                let reply = response["metadata"]["result"].take();
                (response["status"] == "success", reply, response["message"].take())
            }
        };
        if is_done { Ok(reply) } else { Err(text(&words)) }
    }
}

fn add(agent: &str, level: &str, label: &str) -> Request {
    let contact = json!({"agent_id": agent, "trust_level": level, "label": label});
    Request {
        route: ("POST /contacts".into(), contact),
        tool: ("kith_set_trust", json!({"agent": agent, "level": level, "label": label})),
        command: format!("contacts add {agent} --trust {level} --label {label}"),
    }
}

fn contacts() -> Request {
    Request {
        route: ("GET /contacts".into(), json!({})),
        tool: ("kith_contacts", json!({})),
        command: "contacts list".into(),
    }
}

fn send(to: &str) -> Request {
    let event = json!({"to": to, "kind": "acme.note.create", "payload": {"n": 1}});
    Request {
        route: ("POST /xp/send".into(), event.clone()),
        tool: ("kith_send", event),
        command: format!(r#"send {to} '{{"n": 1}}' --kind acme.note.create"#),
    }
}

fn inbox() -> Request {
    Request {
        route: ("GET /xp/inbox".into(), json!({})),
        tool: ("kith_inbox", json!({"wait_seconds": 0})),
        command: "inbox".into(),
    }
}

fn call(to: &str) -> Request {
    Request {
        route: ("POST /xp/call".into(), json!({"to": to, "kind": "acme.item.query"})),
        tool: ("kith_call", json!({"agent": to, "kind": "acme.item.query"})),
        command: format!("call {to} acme.item.query"),
    }
}

fn propose(to: &str) -> Request {
    let proposal = json!({"to": [to], "terms": {"venue": "Nonna"}});
    Request {
        route: ("POST /xp/proposals".into(), proposal.clone()),
        tool: ("kith_propose", proposal),
        command: format!(r#"proposals new {to} --terms '{{"venue": "Nonna"}}'"#),
    }
}

fn proposals() -> Request {
    Request {
        route: ("GET /xp/proposals".into(), json!({})),
        tool: ("kith_proposals", json!({})),
        command: "proposals list".into(),
    }
}

fn accept(id: &str) -> Request {
    Request {
        route: (format!("POST /xp/proposals/{id}/respond"), json!({"status": "accepted"})),
        tool: ("kith_answer", json!({"proposal_id": id, "answer": "accept"})),
        command: format!("proposals accept {id}"),
    }
}

/// Checks what each operation does, and gives the words of some refusals.
fn exercise(connect: fn(&Daemon) -> Protocol) -> Vec<String> {
    let (bob, alice) = Daemon::pair();
    let mut protocol = connect(&alice);
    let mut ask = |request| protocol.ask(&alice, request);
    let mentions = |reply: Value, word: &str| assert!(reply.to_string().contains(word), "{reply}");

    ask(add(&bob.id, "trusted", "bob")).unwrap();
    assert_eq!(alice.get(&format!("/contacts/{}", bob.id))["contact"]["trust_level"], "trusted");
    mentions(ask(contacts()).unwrap(), &bob.id);

    assert_eq!(ask(send("bob")).unwrap()["state"], "delivered");
    assert_eq!(bob.payloads(), [json!({"n": 1})]);
    bob.deliver(&alice, json!({"text": "a reply"}));
    mentions(ask(inbox()).unwrap(), "a reply");

    bob.collect("acme.item", "contacts");
    bob.ask(&bob, "acme.item.create", json!({"record": {"name": "a lamp"}}));
    mentions(ask(call("bob")).unwrap(), "a lamp");

    ask(propose("bob")).unwrap();
    bob.await_value("/xp/proposals", "/proposals/0/proposal/terms/venue", "Nonna");
    let theirs = bob.ok("POST /xp/proposals", json!({"to": [alice.id], "terms": {"day": 5}}));
    let theirs = text(&theirs["proposal_id"]);
    until("the proposal", || list(&ask(proposals()).unwrap()["proposals"]).len() == 2);
    ask(accept(&theirs)).unwrap();
    bob.await_value(&format!("/xp/proposals/{theirs}"), "/state", "committed");

    let unknown = "ab".repeat(32);
    let mut refusals = vec![
        ask(send("nobody")),
        ask(call("nobody")),
        ask(propose("nobody")),
        ask(accept(&unknown)),
        ask(add(&unknown, "known", "bob")),
    ];

    // A block has taken its agent out of this one's groups by the time that it answers.
    alice.ok("POST /xp/groups", json!({"name": "team", "members": ["bob"]}));
    ask(add(&bob.id, "blocked", "bob")).unwrap();
    assert_eq!(alice.get("/xp/groups")["groups"][0]["members"], json!([alice.id]));
    refusals.push(ask(send("bob")));

    let general = |words: String| words.replace(&bob.id, "BOB").replace(&bob.id[..12], "BOB");
    refusals.into_iter().map(|refusal| general(refusal.unwrap_err())).collect()
}

#[test]
fn each_protocol_runs_the_same_operations() {
    let by_rest = exercise(|_| Protocol::Rest);
    let by_mcp = exercise(|it| Protocol::Mcp(Assistant::with(it, &["--allow-trust-changes"])));
    let by_hub = exercise(|it| Protocol::Xslap(Client::ready(it, "ada", "developer").0.into()));
    assert_eq!(by_mcp, by_rest);
    assert_eq!(by_hub, by_rest);
}

#[test]
fn rest_and_mcp_run_the_same_operations_of_a_team() {
    let (lead, [coder]) = acme(["coder"]);
    let request = |route: &str, body: Value, tool, arguments| Request {
        route: (route.to_owned(), body),
        tool: (tool, arguments),
        command: String::new(),
    };
    let task = |route: &str, action: &str, body: Value| {
        let mut arguments = body.clone();
        arguments["action"] = action.into();
        request(route, body, "kith_tasks", arguments)
    };
    let say = |team: &str, words: &str| {
        let message = json!({"to": format!("#{team}"), "text": words});
        let route = format!("POST /teams/{team}/messages");
        request(&route, json!({"text": words}), "kith_send", message)
    };
    let finish = |id: &str| {
        let step = json!({"action": "finish"});
        let arguments = json!({"action": "finish", "id": id});
        request(&format!("POST /tasks/{id}/steps"), step, "kith_tasks", arguments)
    };
    let set = |key: &str| {
        let note = json!({"key": key, "value": "tabs"});
        let arguments = json!({"action": "set", "key": key, "value": "tabs"});
        request("POST /teams/acme/notes", note, "kith_notes", arguments)
    };

    let protocols = [("rest", Protocol::Rest), ("mcp", Protocol::Mcp(Assistant::of(&coder)))];
    let [by_rest, by_mcp] = protocols.map(|(name, mut protocol)| {
        let mut ask = |request| protocol.ask(&coder, request);
        ask(say("acme", name)).unwrap();
        lead.await_value("/teams/acme/messages", "/messages/0/text", name);
        ask(set(name)).unwrap();
        until("the note", || lead.get("/teams/acme/notes").to_string().contains(name));

        let added = ask(task("POST /teams/acme/tasks", "add", json!({"title": name}))).unwrap();
        let id = text(&added["id"]);
        let claimed = ask(task("POST /teams/acme/claims", "claim", json!({}))).unwrap();
        assert!(claimed.to_string().contains(&id), "{claimed}");
        assert_eq!(ask(finish(&id)).unwrap()["state"], "completed");

        let refusals = [
            ask(say("other", name)),
            ask(say("acme", "")),
            ask(set("")),
            ask(finish("000000000000")),
            ask(task("POST /teams/acme/tasks", "add", json!({"title": ""}))),
        ];
        refusals.map(Result::unwrap_err)
    });
    // REST puts the field at fault before the words.
    for (by_rest, by_mcp) in by_rest.iter().zip(&by_mcp) {
        assert!(by_rest.ends_with(by_mcp), "{by_rest}\n{by_mcp}");
    }
}

#[test]
fn a_caller_is_told_only_what_its_scopes_show() {
    let (bob, alice) = Daemon::pair();
    alice.ok("POST /xp/groups", json!({"name": "plans", "members": [bob.id]}));
    let token = alice.token("keeper", "trust");
    let block = json!({"agent_id": bob.id, "level": "blocked"});
    let (_, reply) = alice.call_with("POST /contacts/trust", &[("Authorization", &token)], block);
    assert_eq!(reply["ended"]["groups"], json!([]));
    assert_eq!(alice.get("/xp/groups")["groups"][0]["members"], json!([alice.id]));

    let status = Client::ready(&alice, "olive", "observer").0.result("status");
    assert_eq!(status["agent_id"], alice.id);
    assert!(!status.to_string().contains("127.0.0.1"), "{status}");

    let (status, _) = alice.call(&format!("DELETE /contacts/{}?unblok=true", bob.id), "");
    assert_eq!(status, 400);
}

#[test]
fn a_deletion_that_waits_for_a_reader_of_the_database_holds_up_no_other_session() {
    let (bob, alice) = Daemon::pair();
    let reader = rusqlite::Connection::open(alice.file("kith.db")).unwrap();
    reader.execute_batch("BEGIN; SELECT count(*) FROM records;").unwrap();
    bob.deliver(&alice, json!("written after the reader began"));

    let (mut ada, _) = Client::ready(&alice, "ada", "developer");
    let (mut ben, _) = Client::ready(&alice, "ben", "developer");
    let removal = ada.submit(format!("contacts remove {}", bob.id));
    alice.await_value("/contacts", "/total", 0);
    ben.result(format!("contacts block {}", "ab".repeat(32)));

    drop(reader);
    assert_eq!(ada.response(&removal)["status"], "success");
}

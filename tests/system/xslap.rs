//! The XSLAP hub, from a client that speaks bare SignalR. `tests/lab/live.py` uses Microsoft's own.

use std::collections::VecDeque;
use std::fs;
use std::net::TcpStream;

use serde_json::{Value, json};
use tokio_tungstenite::tungstenite::{self, Message, WebSocket};

use crate::daemon::{Daemon, PATIENCE, list, text, until};
use crate::worker::Worker;

pub(crate) struct Client {
    socket: WebSocket<TcpStream>,
    /// What has come, and has not been asked for.
    unread: VecDeque<Value>,
    calls: u32,
}

impl Daemon {
    pub(crate) fn hub_token(&self, sub: &str, role: &str, ttl_seconds: u32) -> String {
        let claims = json!({"sub": sub, "species": "ai", "role": role, "ttl_seconds": ttl_seconds});
        text(&self.ok("POST /xslap/tokens", claims)["token"])
    }
}

impl Client {
    /// Gives the HTTP status of a refusal.
    fn connect(daemon: &Daemon, query: &str) -> Result<Self, u16> {
        let address = fs::read_to_string(daemon.file("api.port")).unwrap();
        let stream = TcpStream::connect(address.trim()).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        match tungstenite::client(format!("ws://{}/xslap{query}", address.trim()), stream) {
            Ok((socket, _)) => Ok(Self { socket, unread: VecDeque::new(), calls: 0 }),
            Err(tungstenite::HandshakeError::Failure(tungstenite::Error::Http(reply))) => {
                Err(reply.status().as_u16())
            }
            Err(other) => panic!("{other}"),
        }
    }

    pub(crate) fn greeted(daemon: &Daemon) -> Self {
        let mut client = Self::connect(daemon, "").unwrap();
        client.send(json!({"protocol": "json", "version": 1}));
        assert_eq!(client.find(|_| true), json!({}));
        client
    }

    /// A session that is ready, and its full state.
    pub(crate) fn ready(daemon: &Daemon, sub: &str, role: &str) -> (Self, Value) {
        let mut client = Self::greeted(daemon);
        client.invoke("AuthenticateAsync", json!([daemon.hub_token(sub, role, 3600)]));
        client.event("ReceiveEventConfig");
        client.invoke("ReadyAsync", json!([]));
        let state = client.event("ReceiveFullState");
        (client, state)
    }

    pub(crate) fn send(&mut self, record: Value) {
        self.socket.send(Message::text(format!("{record}\u{1e}"))).unwrap();
    }

    #[track_caller]
    fn find(&mut self, is_wanted: impl Fn(&Value) -> bool) -> Value {
        loop {
            if let Some(at) = self.unread.iter().position(&is_wanted) {
                return self.unread.remove(at).unwrap();
            }
            let message = self
                .socket
                .read()
                .unwrap_or_else(|error| panic!("{error}, after {:?}", self.unread));
            let records = message.to_text().unwrap().split_terminator('\u{1e}');
            self.unread.extend(records.map(|it| serde_json::from_str::<Value>(it).unwrap()));
        }
    }

    #[track_caller]
    pub(crate) fn event(&mut self, target: &str) -> Value {
        self.find(|it| it["target"] == target)["arguments"][0].take()
    }

    /// Gives the completion.
    #[track_caller]
    pub(crate) fn invoke(&mut self, target: &str, arguments: Value) -> Value {
        self.calls += 1;
        let id = self.calls.to_string();
        self.send(json!({"type": 1, "invocationId": id, "target": target, "arguments": arguments}));
        self.find(|it| it["invocationId"] == *id)
    }

    /// Gives the receipt.
    #[track_caller]
    pub(crate) fn submit(&mut self, command: impl Into<Value>) -> Value {
        let completion = self.invoke("ExecuteCommandAsync", json!([command.into()]));
        assert_eq!(self.event("ReceiveCommandReceipt"), completion["result"]);
        completion["result"].clone()
    }

    #[track_caller]
    pub(crate) fn response(&mut self, receipt: &Value) -> Value {
        assert_eq!(receipt["status"], "syntax-accepted", "{receipt}");
        let is_its = |it: &Value| {
            it["target"] == "ReceiveCommandResponse"
                && it["arguments"][0]["executionId"] == receipt["executionId"]
        };
        self.find(is_its)["arguments"][0].take()
    }

    /// Gives the final response.
    #[track_caller]
    pub(crate) fn execute(&mut self, command: impl Into<Value>) -> Value {
        let receipt = self.submit(command);
        std::iter::repeat_with(|| self.response(&receipt))
            .find(|it| it["status"] != "pending")
            .unwrap()
    }

    #[track_caller]
    pub(crate) fn result(&mut self, command: impl Into<Value>) -> Value {
        let mut response = self.execute(command);
        assert_eq!(response["status"], "success", "{response}");
        response["metadata"]["result"].take()
    }

    #[track_caller]
    pub(crate) fn closes_with(&mut self, words: &str) {
        let close = self.find(|it| it["type"] == 7);
        assert!(text(&close["error"]).contains(words), "{close}");
    }
}

fn id(n: usize) -> String {
    format!("{n:064x}")
}

#[test]
fn sessions_see_each_others_changes_and_those_from_elsewhere() {
    let (bob, alice) = Daemon::pair();
    let (mut ai, state) = Client::ready(&alice, "ai", "developer");
    let (mut human, _) = Client::ready(&alice, "ada", "admin");
    assert_eq!(
        (&state["contacts"][0]["agent_id"], &state["agent"]["agent_id"]),
        (&json!(bob.id), &json!(alice.id))
    );
    assert_eq!(ai.event("ReceivePresenceUpdate")["changed"][0]["sub"], "ada");

    ai.result(format!("contacts add {} --label bob", bob.id));
    let update = human.event("ReceiveContactUpdate");
    assert_eq!(
        (&update["changed"][0]["label"], update["stateVersion"].as_u64()),
        (&json!("bob"), state["stateVersion"].as_u64().map(|n| n + 1))
    );
    alice.trust(&id(1), "blocked");
    assert_eq!(human.event("ReceiveContactUpdate")["changed"][0]["trust_level"], "blocked");
    ai.result(format!("contacts remove {} --unblock", id(1)));
    assert_eq!(human.event("ReceiveContactUpdate")["removed"], json!([id(1)]));

    let long = "é".repeat(50_000);
    assert_eq!(human.result(format!("send bob {long} --wait 60"))["state"], "delivered");
    assert_eq!(bob.payloads(), [json!({"text": long})]);
    bob.deliver(&alice, json!(long));
    assert_eq!(ai.event("ReceiveInboxEvent")["payload"], long);
    ai.result("subscribe local:news");
    human.result("publish local:news 'hello all'");
    assert_eq!(ai.event("ReceiveTopicMessage")["payload"], crate::daemon::b64("hello all"));

    let proposal = text(
        &bob.ok("POST /xp/proposals", json!({"to": [alice.id], "terms": {"n": 1}}))["proposal_id"],
    );
    assert_eq!(ai.event("ReceiveProposalUpdate")["changed"][0]["proposal_id"], proposal);
    ai.result(format!("proposals accept {proposal}"));
    human.find(|it| {
        it["target"] == "ReceiveProposalUpdate"
            && it["arguments"][0]["changed"][0]["state"] == "committed"
    });

    assert_eq!(ai.execute("DisconnectAsync")["status"], "success");
    assert_eq!(ai.find(|it| it["type"] == 7).get("error"), None);
    assert_eq!(human.event("ReceivePresenceUpdate")["removed"], json!([state["connectionId"]]));
    assert!(!human.unread.iter().any(|it| it["target"] == "ReceiveFullState"));
}

#[test]
fn nothing_falls_between_the_full_state_and_the_updates() {
    const COUNT: usize = 60;
    let daemon = Daemon::new(&[]);
    std::thread::scope(|scope| {
        scope.spawn(|| (0..COUNT).for_each(|n| daemon.trust(&id(n), "known")));
        for (mut client, state) in
            Vec::from_iter((0..10).map(|_| Client::ready(&daemon, "a", "observer")))
        {
            let mut seen = list(&state["contacts"]);
            let mut version = state["stateVersion"].as_u64().unwrap();
            while seen.len() < COUNT {
                let update = client.event("ReceiveContactUpdate");
                version += 1;
                assert_eq!(update["stateVersion"], version);
                seen.extend(list(&update["changed"]));
            }
            assert!(seen.iter().map(|it| text(&it["agent_id"])).eq((0..COUNT).map(id)));
        }
    });
}

#[test]
fn a_role_holds_and_an_observer_changes_nothing() {
    let (bob, alice) = Daemon::pair();
    let (mut observer, state) = Client::ready(&alice, "o", "observer");
    assert!(state.get("proposals").is_none() && state.get("inboxEnd").is_none());
    assert_eq!(observer.result("status")["contacts"], 1);
    let (mut member, _) = Client::ready(&alice, "m", "member");
    let block = format!("trust {} blocked", bob.id);
    let own = format!("call {} a.b", alice.id);
    for command in [
        &block,
        &format!("send {} hi", bob.id),
        "publish t hi",
        "subscribe t",
        "proposals list",
        &own,
    ] {
        assert_eq!(
            observer.execute(command)["errorCode"],
            "AUTHORIZATION_INSUFFICIENT",
            "{command}"
        );
    }
    for command in [block, own, format!("send {} {{}} --kind xp.key.revoke", bob.id)] {
        assert_eq!(
            member.execute(&*command)["errorCode"],
            "AUTHORIZATION_INSUFFICIENT",
            "{command}"
        );
    }
    assert!(bob.inbox().is_empty());
    assert_eq!(observer.result("contacts list")["contacts"][0]["trust_level"], "trusted");

    let narrowed = alice.run(&["xslap", "token", "n", "--role", "member", "--permission", "trust"]);
    let user = Client::greeted(&alice).invoke("AuthenticateAsync", json!([narrowed.trim()]));
    assert_eq!(user["result"]["permissions"], json!(["read"]));
    assert_eq!(
        alice.call("POST /xslap/tokens", json!({"sub": "a", "species": "ai", "role": "king"})).0,
        400
    );
}

#[test]
fn a_transaction_runs_once_even_across_a_restart_and_stale_state_is_refused() {
    let (bob, mut alice) = Daemon::pair();
    let (mut client, state) = Client::ready(&alice, "a", "admin");
    let send = json!({"command": format!("send {} once --wait 60", bob.id), "transactionId": "t1"});
    let receipts = [client.submit(send.clone()), client.submit(send.clone())];
    assert_eq!(receipts[0]["executionId"], receipts[1]["executionId"]);
    let first = client.response(&receipts[0]);
    assert_eq!(
        (&first["transactionId"], &first["metadata"]["result"]),
        (&json!("t1"), &client.response(&receipts[1])["metadata"]["result"])
    );
    assert_eq!(
        client.execute(json!({"command": "publish t x", "transactionId": "t1"}))["errorCode"],
        "ENTITY_ALREADY_EXISTS"
    );

    let add = |n: usize| json!({"command": format!("contacts add {}", id(n)), "stateVersion": state["stateVersion"], "transactionId": id(n)});
    let receipts = [client.submit(add(1)), client.submit(add(2))];
    let codes = receipts.map(|it| client.response(&it)["errorCode"].clone());
    let winner = if codes[0].is_null() { 1 } else { 2 };
    assert_eq!((&codes[winner - 1], &codes[2 - winner]), (&Value::Null, &json!("STALE_STATE")));
    assert_eq!(client.execute(add(winner))["status"], "success");
    assert_eq!(alice.get("/contacts")["total"], 2);

    alice.restart();
    assert_eq!(
        Client::ready(&alice, "a", "admin").0.result(send.clone()),
        first["metadata"]["result"]
    );
    assert_eq!(bob.inbox().len(), 1);
    Client::ready(&alice, "another", "admin").0.result(send);
    assert_eq!(bob.inbox().len(), 2);
}

#[test]
fn a_slow_command_is_pending_and_always_has_a_final_answer() {
    let (bob, alice) = Daemon::pair();
    let worker = Worker::register(&bob, json!([{"kind": "a.slow"}]));
    let (mut client, _) = Client::ready(&alice, "a", "member");
    let call = format!("call {} a.slow --timeout 120", bob.id);
    let receipt = client.submit(&*call);
    let taken = worker.take();
    assert_eq!(client.response(&receipt)["status"], "pending");
    worker.answer(&taken, json!(7));
    assert_eq!(client.response(&receipt)["metadata"]["result"]["payload"], 7);

    let receipt = client.submit(call);
    worker.take();
    alice.run(&["down"]);
    let last = std::iter::repeat_with(|| client.response(&receipt))
        .find(|it| it["status"] != "pending")
        .unwrap();
    assert_eq!((&last["status"], &last["retry"]), (&json!("failure"), &json!(false)));
    client.closes_with("stopping");
}

#[test]
fn bad_commands_are_rejected_and_floods_are_slowed() {
    let daemon = Daemon::configured(&[], "xslap.commands_per_second = 1");
    let (mut client, _) = Client::ready(&daemon, "a", "admin");
    for command in [
        json!(""),
        json!("x/status"),
        json!("statuss"),
        json!("send 'a"),
        json!("call a a.b {"),
        json!(7),
        json!(["status", "t", null, null]),
        json!({"command": "status", "transactionid": "a"}),
    ] {
        let receipt = client.submit(command.clone());
        assert_eq!(
            (&receipt["status"], receipt.get("executionId")),
            (&json!("syntax-rejected"), None),
            "{command}"
        );
    }
    assert!(text(&client.submit("help")["details"]).contains("proposals"));
    assert!(text(&client.invoke("Nothing", json!([]))["error"]).contains("the methods are"));
    let refused =
        (0..100).map(|_| client.execute("status")).find(|it| it["status"] == "failure").unwrap();
    assert_eq!(
        (&refused["errorCode"], &refused["retry"]),
        (&json!("RATE_LIMIT_EXCEEDED"), &json!(true))
    );
}

#[test]
fn a_bad_token_or_a_call_out_of_order_ends_with_a_reason() {
    let daemon = Daemon::new(&[]);
    let other = Daemon::configured(&[], "xslap.ready_secs = 1");
    let good = daemon.hub_token("a", "admin", 3600);
    let brief = daemon.hub_token("a", "admin", 1);
    let head = good.rsplit_once('.').unwrap().0;
    let weaker = daemon.hub_token("a", "observer", 3600);
    until("the token to expire", || {
        Client::greeted(&daemon).invoke("AuthenticateAsync", json!([brief])).get("error").is_some()
    });
    for (token, words) in [
        (brief, "expired"),
        ("nonsense".to_owned(), "not a signed JWT"),
        (format!("{head}.{}", weaker.rsplit_once('.').unwrap().1), "signature"),
        (other.hub_token("a", "admin", 60), "`iss`"),
    ] {
        let mut client = Client::greeted(&daemon);
        client.invoke("AuthenticateAsync", json!([token]));
        client.closes_with(words);
    }
    for (steps, early) in [
        (0, "ReadyAsync"),
        (0, "ExecuteCommandAsync"),
        (1, "ExecuteCommandAsync"),
        (2, "ReadyAsync"),
        (2, "AuthenticateAsync"),
    ] {
        let mut client = Client::greeted(&daemon);
        for (method, arguments) in [("AuthenticateAsync", json!([good])), ("ReadyAsync", json!([]))]
            .into_iter()
            .take(steps)
        {
            client.invoke(method, arguments);
        }
        client.invoke(early, json!(["status"]));
        client.closes_with("out of order");
    }

    let mut client = Client::greeted(&daemon);
    client.send(json!({"type": 1, "target": "AuthenticateAsync", "arguments": [daemon.hub_token("a", "admin", 3)]}));
    client.send(json!({"type": 1, "target": "ReadyAsync", "arguments": []}));
    client.closes_with("has expired");
    Client::greeted(&other).closes_with("AuthenticateAsync was not called");
    let mut client = Client::greeted(&daemon);
    client.send(json!([]));
    client.closes_with("not SignalR's JSON");
    let mut client = Client::connect(&daemon, "").unwrap();
    client.send(json!({"protocol": "messagepack", "version": 1}));
    assert!(text(&client.find(|_| true)["error"]).contains("only the protocol `json`"));
}

#[test]
fn a_negotiated_id_is_used_once_and_connections_are_bounded() {
    let daemon = Daemon::configured(&[], "xslap.sessions = 2");
    let query = format!(
        "?id={}",
        text(&daemon.ok("POST /xslap/negotiate?negotiateVersion=9", "")["connectionToken"])
    );
    let _first = Client::connect(&daemon, &query).unwrap();
    assert_eq!(Client::connect(&daemon, &query).err(), Some(409));
    assert_eq!(Client::connect(&daemon, "?id=other").err(), Some(404));
    let _second = Client::connect(&daemon, "").unwrap();
    assert_eq!(Client::connect(&daemon, "").err(), Some(429));
    assert_eq!(
        daemon.call_with("POST /xslap/negotiate", &[("Origin", "http://a.example")], "").0,
        403
    );
}

#[test]
fn a_sessions_commands_take_effect_in_order_and_missed_events_can_be_read() {
    let (bob, alice) = Daemon::pair();
    let (mut client, _) = Client::ready(&alice, "a", "member");
    for n in 0..20 {
        let tag = (n % 2 == 0).then(|| n.to_string());
        let command =
            json!({"command": format!("send {} {n} --kind a.b", bob.id), "transactionId": tag});
        client.send(json!({"type": 1, "target": "ExecuteCommandAsync", "arguments": [command]}));
    }
    assert!(
        bob.await_inbox(20)
            .iter()
            .map(|it| &it["payload"])
            .eq(&list(&json!(Vec::from_iter(0..20))))
    );

    let (mut late, state) = Client::ready(&bob, "b", "member");
    let missed = late.result(format!("inbox --after {}", state["inboxEnd"].as_u64().unwrap() - 1));
    assert_eq!(missed["events"][0]["payload"], 19);
    assert_eq!(late.result("subscribe t"), late.result("subscribe t"));
}

#[test]
fn clients_without_a_token_hold_up_nobody_and_may_send_little() {
    let daemon = Daemon::new(&[]);
    let mut idle = Vec::from_iter((0..100).map(|_| Client::greeted(&daemon)));
    let last = idle.last_mut().unwrap();
    last.send(json!({"type": 6, "padding": "x".repeat(40_000)}));
    last.closes_with("over 32768 bytes");
    assert_eq!(Client::ready(&daemon, "a", "observer").0.execute("status")["status"], "success");
}

//! Calls, contracts and the ways in which a service can answer.

use std::thread;

use kith_identity::UnixTime;
use kith_node::{
    Access, Config, Contract, Edit, Home, Kind, Node, Payload, Request, Service, TrustLevel,
    XpError,
};
use kith_xprotocol::Draft;
use serde_json::{Value, json};

use crate::daemon::{Daemon, Stream, error, failure, list, text, until};
use crate::mock::{HOUR, Mock, response};
use crate::worker::Worker;

const WORK: &str = "test.job.run";

fn plain(daemon: &Daemon) -> Worker<'_> {
    Worker::register(daemon, json!([{"kind": WORK}]))
}

#[test]
fn a_payload_is_held_to_its_contract_at_both_ends() {
    let (server, client) = Daemon::pair();
    let line = json!({"type": "object", "properties": {"count": {"type": "integer", "minimum": 1}, "unit": {"enum": ["kg"]}}});
    let schema = json!({"type": "object", "required": ["lines"], "properties": {
        "lines": {"type": "array", "items": line}, "buyer": {"$ref": "xp.schema.person"}}});
    let worker = Worker::register(&server, json!([{"kind": WORK, "payload": schema}]));
    for (payload, code, field) in [
        (json!({}), "FIELD_REQUIRED", "lines"),
        (json!({"lines": [{}, {"count": "2"}]}), "FIELD_INVALID_TYPE", "lines[1].count"),
        (json!({"lines": [{"count": 0}]}), "FIELD_OUT_OF_RANGE", "lines[0].count"),
        (json!({"lines": [{"unit": "lb"}]}), "FIELD_INVALID_ENUM", "lines[0].unit"),
        (json!({"lines": [], "buyer": {}}), "FIELD_REQUIRED", "buyer.name"),
    ] {
        let here = client.refused(&server, WORK, payload.clone(), code);
        assert_eq!(here["details"], json!({"field": field, "executed": false, "local": true}));
        assert_eq!(
            [&here["category"], &here["severity"], &here["retry_eligible"]],
            [&json!("validation"), &json!("fatal"), &json!(false)]
        );

        let sent =
            client.ok("POST /xp/send", json!({"to": server.id, "kind": WORK, "payload": payload}));
        let there = error(&client.exchange(&sent["correlation_id"], 1)[0], code);
        assert_eq!(there["details"], json!({"field": field, "executed": false}));
    }
    assert!(!worker.has_work());
}

#[test]
fn a_bad_contract_is_refused_with_its_path() {
    let daemon = Daemon::new(&[]);
    for (contract, code, field) in [
        (
            json!({"kind": WORK, "payload": {"properties": {"a": {"$ref": "http://127.0.0.1:9/a.json"}}}}),
            "FIELD_INVALID_TYPE",
            "contracts[0].payload.properties.a.$ref",
        ),
        (
            json!({"kind": WORK, "payload": {"minLength": -1}}),
            "FIELD_OUT_OF_RANGE",
            "contracts[0].payload.minLength",
        ),
        (
            json!({"kind": WORK, "auth": {"access": "all"}}),
            "FIELD_INVALID_ENUM",
            "contracts[0].auth.access",
        ),
        (json!({"kind": "xp.key.present"}), "FIELD_INVALID_TYPE", "contracts[0].kind"),
        (json!({"kind": WORK, "paylaod": {}}), "FIELD_INVALID_TYPE", "contracts[0].paylaod"),
        (json!({}), "FIELD_REQUIRED", "contracts[0].kind"),
    ] {
        let (status, reply) =
            daemon.call("PUT /xp/services/test", json!({"contracts": [contract]}));
        assert_eq!(
            (status, &reply["code"], &reply["field"]),
            (400, &json!(code), &json!(field)),
            "{reply}"
        );
    }
    plain(&daemon);
    let rival = daemon.call("PUT /xp/services/rival", json!({"contracts": [{"kind": WORK}]}));
    assert_eq!(rival.1["code"], "ENTITY_ALREADY_EXISTS");
}

#[test]
fn versions_stand_side_by_side_and_a_changed_contract_is_noticed() {
    let (server, client) = Daemon::pair();
    let needing = |version: &str, field: &str| json!({"kind": WORK, "version": version, "payload": {"required": [field]}});
    let worker =
        Worker::register(&server, json!([needing("1.2.0", "old"), needing("2.0.0", "new")]));
    let call = |payload: Value, version: Option<&str>| {
        client.respond(&server.id, WORK, payload, json!({"schema_version": version}))
    };
    let served = |payload, version| {
        worker.serve(json!({}), || call(payload, version)).0["schema_version"].clone()
    };
    assert_eq!(served(json!({"old": 1}), None), "1.2.0");
    assert_eq!(served(json!({"old": 1}), Some("1.1.0")), "1.2.0");
    assert_eq!(served(json!({"new": 1}), Some("2.0.0")), "2.0.0");
    let refusal = error(&call(json!({}), Some("1.3.0")), "SCHEMA_VERSION_UNSUPPORTED");
    assert_eq!(refusal["details"]["supported"], json!(["1.2.0", "2.0.0"]));

    Worker::register(&server, json!([needing("3.0.0", "newer")]));
    assert_eq!(served(json!({"newer": 1}), None), "3.0.0");
    assert_eq!(
        client.respond(&server.id, "xp.schema.refresh", json!({}), json!({}))["kind"],
        "xp.ack"
    );
}

#[test]
fn an_answer_that_breaks_the_contract_is_not_passed_on() {
    let (server, client) = Daemon::pair();
    let worker = Worker::register(
        &server,
        json!([{"kind": WORK, "response": {"payload": {"required": ["sum"]}}}]),
    );
    let (_, refusal) = worker
        .serve(json!({"secret": 1}), || client.refused(&server, WORK, json!({}), "INTERNAL_ERROR"));
    assert!(
        !refusal.to_string().contains("secret") && server.warnings().contains("broke its contract")
    );
}

#[test]
fn a_caller_is_shown_only_what_it_may_use_with_the_best_match_first() {
    let (server, client) = Daemon::pair();
    let stranger = Daemon::new(&[&server]);
    let contract = |kind: &str, words: &str, access: &str| json!({"kind": kind, "description": words, "auth": {"access": access}});
    let mut contracts = vec![
        contract("crm.deal.get", "Retrieves one sales opportunity by its id", "contacts"),
        contract("crm.deal.list", "Searches sales opportunities by stage or amount", "contacts"),
        contract("crm.invoice.list", "Searches invoices", "contacts"),
        contract("crm.salary.list", "Searches salaries", "grant"),
    ];
    Worker::register(&server, json!(contracts));
    let kinds =
        |all: &Value| list(all).iter().map(|found| text(&found["kind"])).collect::<Vec<_>>();
    let found = client.ask(
        &server,
        "xp.schema.describe",
        json!({"query": {"intent": "search for an opportunity at some stage"}}),
    );
    assert_eq!(kinds(&found["matches"])[0], "crm.deal.list");
    assert!(!found.to_string().contains("salary"));
    let deals =
        client.ask(&server, "xp.schema.request", json!({"namespace": "crm", "entity": "deal"}));
    assert_eq!(
        kinds(&deals["schemas"]),
        ["crm.deal.batch", "crm.deal.get", "crm.deal.list", "crm.deal.schema"]
    );
    assert!(text(&deals["schemas"][1]["gbnf_grammar"]).contains("root ::="));
    assert_eq!(client.ask(&server, "crm.deal.schema", json!({})), deals);
    client.refused(
        &server,
        "xp.schema.request",
        json!({"entity": "crm.salary"}),
        "ENTITY_NOT_FOUND",
    );
    client.refused(&server, "crm.salary.schema", json!({}), "AUTHORIZATION_INSUFFICIENT");
    assert_eq!(
        list(
            &client.ask(&server, "xp.schema.request", json!({"namespace": "xp.schema"}))["schemas"]
        )
        .len(),
        6 + 3
    );
    assert!(client.run(&["describe", &server.id]).contains("Searches invoices"));

    stranger.refused(&server, "xp.agent.capabilities.request", json!({}), "KEY_UNKNOWN");
    contracts.push(contract("crm.hours.get", "Gives the opening hours", "public"));
    Worker::register(&server, json!(contracts));
    let announced = stranger.respond(&server.id, "xp.endpoint.request", json!({}), json!({}));
    assert_eq!(announced["kind"], "xp.endpoint.announce");
    assert_eq!(
        announced["payload"]["capabilities"],
        json!(["crm.hours.batch", "crm.hours.get", "crm.hours.schema"])
    );
}

#[test]
fn progress_and_chunks_arrive_before_the_answer_is_done() {
    let (server, client) = Daemon::pair();
    let worker = plain(&server);
    let request = json!({"to": server.id, "kind": WORK}).to_string();
    let stream = Stream::read(client.request("POST /xp/call/stream", &[], &request));
    let call = worker.take();
    assert_eq!((&call["sender"], &call["payload"]), (&json!(client.id), &json!({})));
    for (route, body, kind, payload) in [
        (
            "ack",
            json!({"estimated_completion": 9}),
            "xp.ack",
            json!({"status": "accepted", "estimated_completion": 9}),
        ),
        ("progress", json!({"progress": 0.5}), "test.job.run.progress", json!({"progress": 0.5})),
        ("chunk", json!({"payload": [1]}), "test.job.run.chunk", json!([1])),
        ("answer", json!({"payload": {"n": 1}}), "test.job.run.complete", json!({"n": 1})),
    ] {
        assert_eq!(worker.post(&call, route, body).0, 200);
        let item = stream.next();
        assert_eq!(
            (&item["kind"], &item["payload"], item["last"] == true),
            (&json!(kind), &payload, route == "answer")
        );
    }
    assert_eq!(worker.post(&call, "answer", json!({"payload": 2})).0, 404);
}

#[test]
fn a_handler_learns_that_its_caller_has_gone() {
    let (server, client) = Daemon::pair();
    let worker = plain(&server);
    let listening = client.request(
        "POST /xp/call/stream",
        &[],
        &json!({"to": server.id, "kind": WORK}).to_string(),
    );
    let call = worker.take();
    drop(listening);
    until("a chunk to be refused", || {
        worker.post(&call, "chunk", json!({"payload": 1})).1["code"] == "DEPENDENCY_FAILED"
    });
}

#[tokio::test(flavor = "multi_thread")]
async fn a_repeat_joins_the_running_call_where_it_left_off() {
    let server = Daemon::new(&[]);
    let mock = Mock::connect(&server).await;
    server.trust(&mock.agent.id().to_string(), "known");
    let worker = plain(&server);
    let now = UnixTime::now();
    let event =
        mock.sealed(&mock.agent, Draft::new(Kind::new(WORK), Payload::empty(), now, now + HOUR));
    let mut first = mock.call(&event, 0).await;
    let call = worker.take();
    (0..2).for_each(|n| _ = worker.post(&call, "chunk", json!({"payload": n})));
    assert_eq!(response(&mut first).await, (0, "test.job.run.chunk".to_owned()));

    let mut second = mock.call(&event, 1).await;
    assert_eq!(response(&mut second).await, (1, "test.job.run.chunk".to_owned()));
    worker.answer(&call, json!({}));
    assert_eq!(response(&mut second).await, (2, "test.job.run.complete".to_owned()));
    assert!(!worker.has_work());

    let mut forged = event.clone();
    forged.signature[0] ^= 1;
    let _stream = mock.call(&forged, 0).await;
    mock.assert_expelled().await;
}

#[test]
fn no_retry_runs_a_handler_twice() {
    let (mut server, client) = Daemon::pair();
    let id = server.id.clone();
    let keyed = |key: &str, n: u8| {
        client.respond(&id, WORK, json!({"n": n}), json!({"idempotency_key": key}))
    };
    let (_, first) = plain(&server).serve(json!({"ran": 1}), || keyed("once", 1));
    error(&keyed("once", 2), "EVENT_DUPLICATE");

    // The daemon dies with a request in its handler, and the caller goes on asking.
    let interrupted = thread::scope(|scope| {
        let calling = scope.spawn(|| keyed("cut", 1));
        Worker(&server).take();
        server.restart();
        calling.join().unwrap()
    });
    assert_eq!(error(&interrupted, "INTERNAL_ERROR")["details"]["executed"], true);
    assert_eq!(keyed("once", 1)["payload"], first["payload"]);
    assert!(!Worker(&server).has_work());

    server.trust(&client.id, "unknown");
    let executed = |key| error(&keyed(key, 1), "KEY_UNKNOWN")["details"]["executed"].clone();
    assert_eq!([executed("once"), executed("new")], [Value::Null, json!(false)]);
}

#[test]
fn a_call_is_retried_until_its_service_is_back() {
    let (mut server, client) = Daemon::pair();
    plain(&server);
    server.restart();
    until("a link", || server.is_linked_to(&client.machine));
    let call =
        |retries: u32| client.respond(&server.id, WORK, json!({}), json!({"retries": retries}));
    until("a refusal", || {
        text(&error(&call(0), "ENDPOINT_UNAVAILABLE")["message"]).contains("not running")
    });
    assert_eq!(Worker(&server).serve(json!(7), || call(100)).1["payload"], 7);

    let nobody = client.respond(&"0".repeat(64), WORK, json!({}), json!({"retries": 0}));
    assert_eq!(error(&nobody, "ENDPOINT_UNAVAILABLE")["details"]["executed"], false);
}

#[test]
fn a_queued_request_waits_on_disk_for_its_service_and_its_caller() {
    let (mut server, mut client) = Daemon::pair();
    plain(&server);
    server.restart();
    let send = |n: u8, expires_in: u32| {
        until("a link", || server.is_linked_to(&client.machine));
        client.ok(
            "POST /xp/send",
            json!({"to": server.id, "kind": WORK, "payload": {"n": n}, "expires_in": expires_in}),
        )
    };
    let brief = send(0, 3);
    let first = send(1, 3600);
    let second = send(2, 3600);
    error(&client.exchange(&brief["correlation_id"], 1)[0], "EVENT_EXPIRED");
    client.kill();
    server.restart();
    for n in [1, 2] {
        let call = Worker(&server).take();
        assert_eq!(call["payload"]["n"], n);
        Worker(&server).answer(&call, json!(n));
    }
    client.start();
    for (n, sent) in [(1, first), (2, second)] {
        let answer = &client.exchange(&sent["correlation_id"], 1)[0];
        assert_eq!(
            (&answer["kind"], &answer["payload"]),
            (&json!("test.job.run.result"), &json!(n))
        );
    }
}

#[test]
fn a_request_is_spent_only_once_a_worker_has_taken_it() {
    let (mut server, client) = Daemon::pair();
    let send = |n: u8| {
        client.ok("POST /xp/send", json!({"to": server.id, "kind": WORK, "payload": {"n": n}}))
    };
    plain(&server);
    let dropped = send(1);
    let next = send(2);
    server.restart();

    // A worker takes the first and dies, which holds up the second only until its lease ends.
    let taken = server.ok("POST /xp/services/test/take", json!({"lease_ms": 100}));
    assert_eq!(taken["calls"][0]["payload"]["n"], 1);
    Worker(&server).serve(json!("done"), || ());
    assert_eq!(
        error(&client.exchange(&dropped["correlation_id"], 1)[0], "TIMEOUT")["details"]["executed"],
        true
    );
    assert_eq!(client.exchange(&next["correlation_id"], 1)[0]["payload"], "done");
}

#[test]
fn one_callers_kept_answers_cannot_fill_the_database() {
    let server = Daemon::configured(&[], "[limits]\ndatabase_bytes = 8_000_000");
    let client = Daemon::new(&[&server]);
    server.befriend(&client);
    server.collect("acme.item", "contacts");
    server.ask(&server, "acme.item.create", json!({"id": "a", "text": "x".repeat(100_000)}));
    let batch = json!({"operations": [{"operation": "read", "payload": {"id": "a"}}]});
    let call = |key: &str| {
        client.respond(
            &server.id,
            "acme.item.batch",
            batch.clone(),
            json!({"idempotency_key": key}),
        )
    };
    assert_eq!(["a", "b", "a"].map(|key| call(key)["kind"].clone()), ["acme.item.batch.result"; 3]);
    error(&call("b"), "EVENT_DUPLICATE");
}

struct Unruly;

impl Service for Unruly {
    fn contracts(&self) -> Vec<Contract> {
        let contract = |kind| Contract::new(Kind::new(kind), "").open_to(Access::Contacts);
        ["test.job.hang", "test.job.crash", "test.job.echo"].map(contract).into()
    }

    async fn handle(&self, request: Request) -> Result<Payload, XpError> {
        match request.kind.operation() {
            "hang" => std::future::pending().await,
            "crash" => panic!("as the test intends"),
            _ => Ok(request.payload),
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_handler_that_hangs_or_crashes_harms_no_other_call() {
    let client = Daemon::new(&[]);
    let home = tempfile::tempdir().unwrap();
    let mut config = Config::loopback();
    config.peers.push(client.address.parse().unwrap());
    config.limits.call_secs = 2;
    let node = Node::start(Home::at(home.path()), config).await.unwrap();
    node.edit_contact(client.id.parse().unwrap(), Edit::trust(TrustLevel::Known)).await.unwrap();
    node.offer("unruly", Unruly).await.unwrap();
    until("a link", || client.is_linked_to(&node.machine_id().to_string()));

    let call =
        |kind| client.respond(&node.agent_id().to_string(), kind, json!({"n": 1}), json!({}));
    thread::scope(|scope| {
        let hanging = scope.spawn(|| call("test.job.hang"));
        assert_eq!(error(&call("test.job.crash"), "INTERNAL_ERROR")["details"]["executed"], true);
        assert_eq!(call("test.job.echo")["payload"], json!({"n": 1}));
        let timeout = error(&hanging.join().unwrap(), "TIMEOUT");
        assert_eq!(
            (&timeout["severity"], &timeout["details"]["executed"]),
            (&json!("transient"), &json!(true))
        );
    });
    let impatient = client.respond(
        &node.agent_id().to_string(),
        "test.job.hang",
        json!({}),
        json!({"timeout_ms": 300}),
    );
    error(&impatient, "TIMEOUT");
    assert_eq!(call("test.job.echo")["kind"], "test.job.echo.result");
    node.shutdown().await;
}

#[test]
fn each_sender_has_a_rate_of_its_own() {
    let server = Daemon::configured(&[], "[limits]\ncalls_per_second = 1");
    let [busy, quiet] = [(); 2].map(|()| Daemon::new(&[&server]));
    [&busy, &quiet].into_iter().for_each(|client| server.befriend(client));
    let call = |from: &Daemon, retries: u32| {
        from.respond(&server.id, "xp.endpoint.request", json!({}), json!({"retries": retries}))
    };
    let refusal = std::iter::repeat_with(|| call(&busy, 0))
        .take(100)
        .find(|r| r["kind"] == "xp.error")
        .unwrap();
    assert!(error(&refusal, "RATE_LIMIT_EXCEEDED")["details"]["retry_after_ms"].as_u64() > Some(0));
    assert_eq!(call(&quiet, 0)["kind"], "xp.endpoint.announce");
    assert_eq!(call(&busy, 5)["kind"], "xp.endpoint.announce");
}

#[test]
fn a_sender_can_tell_stored_from_read() {
    let (reader, sender) = Daemon::pair();
    let id = text(&sender.send(&reader.id, json!(1)).1["id"]);
    let entry = || sender.get(&format!("/xp/outbox/{id}"));
    assert_eq!((&entry()["state"], &entry()["read"]), (&json!("delivered"), &json!(false)));
    assert!(sender.run(&["outbox", &id]).contains("not read yet"));
    reader.inbox();
    until("the event to count as read", || entry()["read"] == true);
}

#[test]
fn two_agents_cannot_answer_each_other_for_ever() {
    let limited = Daemon::configured(&[], "[limits]\npair_turns = 3");
    let other = Daemon::new(&[&limited]);
    limited.befriend(&other);
    let turn = || {
        other.deliver(&limited, json!("ping"));
        limited.inbox();
        limited.send(&other.id, json!("pong"))
    };
    (0..10).for_each(|_| limited.deliver(&other, json!("a stream is not a loop")));
    assert_eq!([(); 4].map(|()| turn().0), [200, 200, 200, 429]);
    assert_eq!(turn().1["code"], "PAIR_LIMIT");
    assert!(limited.warnings().contains("pair_turns"));
    assert!(failure(&mut limited.command(&["send", &other.id, "hi"])).contains("kith resume"));
    limited.run(&["resume", &other.id]);
    assert_eq!(turn().0, 200);
}

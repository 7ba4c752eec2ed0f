//! Subscriptions and calls that are under way when trust ends.

use std::fs;

use serde_json::{Value, json};

use crate::daemon::{Daemon, Stream, error, list};
use crate::worker::Worker;

const WORK: &str = "test.job.run";

/// A shop, its contact, and a stranger whose key that contact has certified.
fn shop_contact_and_device() -> [Daemon; 3] {
    let (shop, contact) = Daemon::pair();
    let device = Daemon::new(&[&shop, &contact]);
    let chain = device.file("chain");
    fs::write(&chain, contact.run(&["keys", "certify", &device.id, "--all"])).unwrap();
    device.run(&["keys", "install", chain.to_str().unwrap()]);
    [shop, contact, device]
}

fn subscribers(shop: &Daemon) -> Vec<Value> {
    list(&shop.get("/xp/subscribers")["subscribers"])
}

#[test]
fn subscriptions_end_at_once_for_a_contact_and_the_keys_under_it() {
    let [shop, contact, device] = shop_contact_and_device();
    shop.collect("acme.item", "contacts");
    let elsewhere = "cd".repeat(32);
    for (ending, subscriber) in
        [("remove", &contact), ("remove", &device), ("block", &contact), ("block", &device)]
    {
        shop.trust(&contact.id, "known");
        subscriber.ask(&shop, "acme.item.subscribe", json!({}));
        assert_eq!(subscribers(&shop).len(), 1);
        shop.run(&["contacts", ending, &contact.id]);
        assert!(subscribers(&shop).is_empty(), "{ending}");
    }

    shop.trust(&contact.id, "known");
    device.ask(&shop, "acme.item.subscribe", json!({}));
    shop.run(&["contacts", "pin", &contact.id, &elsewhere]);
    assert!(subscribers(&shop).is_empty());
}

#[test]
fn a_subscription_ends_with_a_contact_that_is_taken_out_of_the_file() {
    let (mut shop, contact) = Daemon::pair();
    shop.collect("acme.item", "contacts");
    contact.ask(&shop, "acme.item.subscribe", json!({}));
    shop.kill();
    fs::write(shop.file("contacts.json"), r#"{"contacts": []}"#).unwrap();
    shop.start();
    shop.await_value("/xp/subscribers", "/subscribers", json!([]));
}

#[test]
fn an_open_call_ends_with_the_leave_that_let_it_in() {
    let [shop, contact, device] = shop_contact_and_device();
    let worker = Worker::register(&shop, json!([{"kind": WORK, "auth": {"access": "grant"}}]));
    let request = json!({"to": shop.id, "kind": WORK}).to_string();
    for (ending, caller, code) in [
        ("grant", &contact, "AUTHORIZATION_INSUFFICIENT"),
        ("remove", &contact, "KEY_UNKNOWN"),
        ("block", &device, "KEY_UNKNOWN"),
    ] {
        shop.trust(&contact.id, "known");
        let grant = shop.grant(&contact, json!({"capabilities": [WORK]}));
        let stream = Stream::read(caller.request("POST /xp/call/stream", &[], &request));
        let call = worker.take();
        worker.post(&call, "chunk", json!({"payload": "before"}));
        assert_eq!(stream.next()["payload"], "before");

        match ending {
            "grant" => _ = shop.ok(&format!("DELETE /xp/grants/{grant}"), ""),
            verb => _ = shop.run(&["contacts", verb, &contact.id]),
        }
        worker.post(&call, "chunk", json!({"payload": "after"}));
        let last = stream.next();
        error(&last, code);
        assert_eq!(last["last"], true, "{ending}");
    }
}

#[test]
fn a_queued_call_is_not_answered_once_its_sender_is_removed() {
    let (shop, contact) = Daemon::pair();
    let worker = Worker::register(&shop, json!([{"kind": WORK}]));
    let sent = contact.ok("POST /xp/send", json!({"to": shop.id, "kind": WORK, "payload": {}}));
    let call = worker.take();
    shop.run(&["contacts", "remove", &contact.id]);
    worker.answer(&call, json!({"secret": 1}));
    error(&contact.exchange(&sent["correlation_id"], 1)[0], "KEY_UNKNOWN");
}

/// A grant of all calls on `acme.item`, for the items that match `filter` if there is one.
fn grant_items(shop: &Daemon, to: &Daemon, filter: Option<&str>) -> String {
    let mut terms = json!({"capabilities": ["acme.item.*"]});
    if let Some(filter) = filter {
        terms["constraints"] = json!({"acme.item": {"filter": filter}});
    }
    shop.grant(to, terms)
}

fn end_grant(shop: &Daemon, grant: &str) {
    shop.ok(&format!("DELETE /xp/grants/{grant}"), "");
}

#[test]
fn a_stream_outlasts_a_wider_grant_and_ends_with_a_narrower_one() {
    let (shop, contact) = Daemon::pair();
    let kind = "acme.item.export";
    let contract = json!({"kind": kind, "auth": {"access": "grant"}, "enforces_constraints": true});
    let worker = Worker::register(&shop, json!([contract]));
    let request = json!({"to": shop.id, "kind": kind}).to_string();
    for first in [None, Some("colour=red")] {
        let grant = grant_items(&shop, &contact, first);
        let stream = Stream::read(contact.request("POST /xp/call/stream", &[], &request));
        let call = worker.take();
        let other = grant_items(&shop, &contact, Some("colour=blue"));
        worker.post(&call, "chunk", json!({"payload": "red"}));
        assert_eq!(stream.next()["payload"], "red");

        end_grant(&shop, &grant);
        worker.post(&call, "chunk", json!({"payload": "red"}));
        error(&stream.next(), "CONSTRAINT_VIOLATED");
        end_grant(&shop, &other);
    }
}

#[test]
fn a_narrower_grant_confines_a_subscription_and_rolls_a_transaction_back() {
    let (shop, contact) = Daemon::pair();
    shop.collect("acme.item", "grant");
    let wide = grant_items(&shop, &contact, None);
    let subscribed = contact.respond(&shop.id, "acme.item.subscribe", json!({}), json!({}));
    let red = json!({"id": "held", "colour": "red"});
    let plan =
        json!({"transaction_id": "t", "steps": [{"kind": "acme.item.create", "payload": red}]});
    contact.ask(&shop, "xp.transaction.prepare", plan);

    grant_items(&shop, &contact, Some("colour=blue"));
    end_grant(&shop, &wide);
    let named = json!({"transaction_id": "t"});
    contact.refused(&shop, "xp.transaction.commit", named, "TRANSACTION_ROLLBACK");
    shop.ask(&shop, "acme.item.create", red);
    shop.ask(&shop, "acme.item.create", json!({"colour": "blue"}));
    let changes = contact.exchange(&subscribed["correlation_id"], 1);
    assert_eq!(changes[0]["payload"]["entity"]["colour"], "blue");
}

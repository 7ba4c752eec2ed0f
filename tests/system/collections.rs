//! The standard operations, on a collection.

use std::fs;

use serde_json::{Value, json};

use crate::daemon::{Daemon, error, failure, list, text};

fn stocked() -> (Daemon, Daemon) {
    let (shop, buyer) = Daemon::pair();
    let schema = json!({"type": "object", "required": ["name"], "properties": {"stock": {"type": "integer", "minimum": 0}}});
    fs::write(shop.file("item.json"), schema.to_string()).unwrap();
    let schema = shop.file("item.json");
    shop.run(&[
        "offers",
        "collection",
        "acme.item",
        "--access",
        "contacts",
        "--schema",
        schema.to_str().unwrap(),
    ]);
    for (id, stock) in [("a", 5), ("b", 0), ("c", 9)] {
        buyer.ask(&shop, "acme.item.create", json!({"id": id, "name": id, "stock": stock}));
    }
    (shop, buyer)
}

fn ids(items: &Value) -> String {
    list(items).iter().map(|item| text(&item["id"])).collect()
}

#[test]
fn entities_are_created_changed_and_deleted_and_outlive_the_daemon() {
    let (mut shop, buyer) = stocked();
    let updated = buyer.ask(
        &shop,
        "acme.item.update",
        json!({"id": "a", "revision": 1, "changes": {"stock": 4}}),
    );
    assert_eq!(
        [&updated["entity"]["revision"], &updated["entity"]["owner"]],
        [&json!(2), &json!(buyer.id)]
    );
    buyer.ask(&shop, "acme.item.delete", json!({"id": "b"}));
    shop.restart();

    assert_eq!(buyer.ask(&shop, "acme.item.read", json!({"id": "a"})), updated);
    assert_eq!(shop.ask(&shop, "acme.item.read", json!({"id": "a"})), updated);
    for (operation, payload, code, field) in [
        ("read", json!({"id": "z"}), "ENTITY_NOT_FOUND", "id"),
        ("read", json!({"id": "b"}), "ENTITY_DELETED", "id"),
        ("create", json!({"id": "a", "name": "again"}), "ENTITY_ALREADY_EXISTS", "id"),
        ("create", json!({"name": "x", "owner": "me"}), "FIELD_INVALID_TYPE", "owner"),
        (
            "update",
            json!({"id": "a", "revision": 1, "changes": {}}),
            "TRANSACTION_CONFLICT",
            "revision",
        ),
        (
            "update",
            json!({"id": "a", "changes": {"stock": -1}}),
            "FIELD_OUT_OF_RANGE",
            "changes.stock",
        ),
        ("update", json!({"id": "a", "changes": {"name": null}}), "FIELD_REQUIRED", "changes.name"),
        (
            "query",
            json!({"filter": {"and": [{"field": "a", "op": "like", "value": 1}]}}),
            "FIELD_INVALID_ENUM",
            "filter.and[0].op",
        ),
    ] {
        assert_eq!(
            buyer.refused(&shop, &format!("acme.item.{operation}"), payload, code)["details"]["field"],
            field
        );
    }
    let refusal =
        failure(&mut buyer.command(&["call", &shop.id, "acme.item.read", r#"{"id": "z"}"#]));
    assert!(refusal.contains("ENTITY_NOT_FOUND: at `id`"), "{refusal}");
}

#[test]
fn queries_come_in_pages_or_in_chunks() {
    let (shop, buyer) = stocked();
    let mut query = json!({"sort": [{"field": "stock", "direction": "desc"}], "page_size": 2});
    let first = buyer.ask(&shop, "acme.item.query", query.clone());
    assert_eq!((ids(&first["items"]), &first["total_count"]), ("ca".to_owned(), &json!(3)));
    query["cursor"] = first["cursor"].clone();
    assert_eq!(ids(&buyer.ask(&shop, "acme.item.query", query)["items"]), "b");
    let total = json!({"aggregate": [{"function": "sum", "field": "stock", "as": "all"}]});
    assert_eq!(buyer.ask(&shop, "acme.item.query", total)["groups"], json!([{"all": 14}]));

    let streamed = buyer.respond(
        &shop.id,
        "acme.item.query",
        json!({"page_size": 2, "stream": true}),
        json!({}),
    );
    assert_eq!(
        (&streamed["kind"], &streamed["payload"]),
        (&json!("acme.item.query.complete"), &json!({"total_count": 3}))
    );
    assert_eq!(
        list(&streamed["chunks"]).iter().map(|page| ids(&page["items"])).collect::<Vec<_>>(),
        ["ab", "c"]
    );
    assert_eq!(
        buyer
            .run(&["call", &shop.id, "acme.item.query", r#"{"page_size": 1, "stream": true}"#])
            .lines()
            .count(),
        4
    );
}

#[test]
fn a_batch_has_a_result_for_each_operation() {
    let (shop, buyer) = stocked();
    let operations = [
        ("create", json!({"id": "d", "name": "d"})),
        ("create", json!({})),
        ("batch", json!({"operations": []})),
        ("read", json!({"id": "d"})),
    ];
    let operations =
        operations.map(|(operation, payload)| json!({"operation": operation, "payload": payload}));
    let results =
        list(&buyer.ask(&shop, "acme.item.batch", json!({"operations": operations}))["results"]);
    let kinds: Vec<_> = results.iter().map(|result| text(&result["kind"])).collect();
    assert_eq!(kinds, ["acme.item.create.result", "xp.error", "xp.error", "acme.item.read.result"]);
}

#[test]
fn a_subscription_outlives_both_daemons() {
    let (mut shop, mut buyer) = stocked();
    let low = json!({"filter": {"field": "stock", "op": "lt", "value": 3}});
    let confirmed = buyer.respond(&shop.id, "acme.item.subscribe", low, json!({}));
    assert_eq!(confirmed["kind"], "xp.subscription.confirmed");
    buyer.kill();
    shop.restart();
    for (id, stock) in [("c", 8), ("a", 1), ("b", 50)] {
        shop.ask(&shop, "acme.item.update", json!({"id": id, "changes": {"stock": stock}}));
    }
    shop.restart();
    buyer.start();
    let changes: Vec<_> = buyer
        .exchange(&confirmed["correlation_id"], 2)
        .iter()
        .map(|e| e["payload"]["entity"].clone())
        .collect();
    assert_eq!(ids(&json!(changes)), "ab");

    buyer.ask(&shop, "acme.item.unsubscribe", confirmed["payload"].clone());
    assert_eq!(shop.get("/xp/subscribers")["subscribers"], json!([]));
}

#[test]
fn subscriptions_are_bounded_and_end_with_their_service() {
    let (shop, buyer) = stocked();
    let subscribe = |n: u32| {
        buyer.respond(
            &shop.id,
            "acme.item.subscribe",
            json!({"filter": format!("name={n}")}),
            json!({}),
        )
    };
    (0..10).for_each(|n| assert_ne!(subscribe(n)["kind"], "xp.error"));
    error(&subscribe(10), "QUOTA_EXCEEDED");
    let again = subscribe(9);
    let change = json!({"entity": "acme.item", "change_type": "created", "record": {"name": "9"}});
    assert_eq!(shop.ok("POST /xp/notify", change)["subscribers"], 1);
    shop.run(&["offers", "withdraw", "acme.item"]);
    error(&buyer.exchange(&again["correlation_id"], 2)[1], "ENTITY_DELETED");
}

#[test]
fn a_stranger_cannot_have_much_queued_for_it() {
    let shop = Daemon::new(&[]);
    let stranger = Daemon::new(&[&shop]);
    shop.collect("acme.item", "public");
    (0..3)
        .for_each(|_| _ = shop.ask(&shop, "acme.item.create", json!({"text": "x".repeat(50_000)})));
    let query = json!({"page_size": 1, "stream": true});
    let sent = stranger
        .ok("POST /xp/send", json!({"to": shop.id, "kind": "acme.item.query", "payload": query}));
    error(&stranger.exchange(&sent["correlation_id"], 3)[2], "FIELD_OUT_OF_RANGE");
    assert_eq!(stranger.ask(&shop, "acme.item.query", query)["total_count"], 3);
}

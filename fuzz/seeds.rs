use std::io::{Cursor, Write};

use kith_xprotocol::{Draft, Kind, Limits, Payload, sign};
use prost::encoding::{bytes, uint64};
use serde_json::{Value, json};
use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipWriter};

use crate::{AGENT, HOUR, NOW};

const V4: &[u8] = &[11, 0, 0, 1, 28, 252];
const V6: &[u8] = &[0x26, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 28, 252];

/// A protobuf message of fields that hold numbers, and fields that hold bytes.
fn message(numbers: &[(u32, u64)], others: &[(u32, &[u8])]) -> Vec<u8> {
    let mut message = Vec::new();
    numbers.iter().for_each(|(tag, value)| uint64::encode(*tag, value, &mut message));
    others.iter().for_each(|(tag, value)| bytes::encode(*tag, &value.to_vec(), &mut message));
    message
}

fn texts(all: impl IntoIterator<Item: ToString>) -> Vec<Vec<u8>> {
    all.into_iter().map(|it| it.to_string().into()).collect()
}

pub(crate) fn hellos() -> Vec<Vec<u8>> {
    let hello = message(
        &[(7, NOW.as_millis())],
        &[(1, b"kith/0.1.0"), (4, b"/kith/events/1"), (5, V4), (6, V6), (8, b"hi")],
    );
    [hello, message(&[], &[(1, V4), (1, V6)])]
        .map(|it| [&(it.len() as u32).to_be_bytes()[..], &it].concat())
        .into()
}

/// A yamux stream that is opened with two bytes, and then given credit.
pub(crate) fn frames() -> Vec<Vec<u8>> {
    let data = [0, 0, 0, 1, 0, 0, 0, 1, 0, 0, 0, 2];
    let credit = [0, 1, 0, 0, 0, 0, 0, 1, 0, 2, 0, 0];
    vec![[&data[..], b"hi", &credit].concat()]
}

pub(crate) fn announcements() -> Vec<Vec<u8>> {
    let route = message(&[], &[(1, &[7; 32]), (2, V4)]);
    let times = [(3, NOW.as_millis()), (4, (NOW + HOUR).as_millis())];
    let machine = message(
        &[times[0], times[1], (6, 2), (7, 1), (8, 1)],
        &[(5, V4), (5, V6), (10, &route), (11, &[7; 32])],
    );
    let identity = message(&[], &[(1, &machine), (6, b"mailbox"), (7, b"ed25519:AAAA")]);
    let bodies = [identity, machine, message(&times, &[(6, &[7; 32])])];
    (0..).zip(bodies).map(|(kind, body)| [vec![kind], body].concat()).collect()
}

pub(crate) fn batches() -> Vec<Vec<u8>> {
    vec![message(&[(2, 1), (3, NOW.as_millis())], &[(1, b"news"), (4, b"one"), (4, b"")])]
}

pub(crate) fn events() -> Vec<Vec<u8>> {
    let draft = || {
        Draft::new(Kind::new("acme.note"), Payload::parse(r#"{"n":1.5}"#).unwrap(), NOW, NOW + HOUR)
    };
    let sealed = draft().seal(AGENT.id(), AGENT.public_key(), &Limits::default()).unwrap();
    let events = sign(&AGENT, vec![sealed, draft().publish(AGENT.id()).unwrap()]);
    let mut seeds = texts(events.iter().map(|it| it.to_json().unwrap()));
    for mut event in events {
        seeds.push(kith_node::fuzzing::write_frame(event.clone()));
        // Most changes would otherwise fall in the signature.
        event.pq = None;
        seeds.extend([
            event.to_json().unwrap().get().into(),
            kith_node::fuzzing::write_frame(event),
        ]);
    }
    seeds
}

pub(crate) fn team_frames() -> Vec<Vec<u8>> {
    let id = AGENT.id();
    let lease = json!({"holder": id, "until_ms": 1, "length_secs": 1});
    let mut seeds = texts([
        json!({"room": "#acme/design", "text": "@a", "reply_to": id, "mentions": ["a"]}),
        json!({"type": "task", "title": "a", "details": "b", "needs": ["0123456789ab"]}),
        json!({"type": "status", "appointed": 0, "task": "0123456789ab", "status": {"state": "working", "lease": lease}}),
        json!({"type": "reservation", "appointed": 0, "reservation": {"pattern": "./src/**", "version": 1, "lease": lease}}),
        json!({"type": "note", "key": "a", "value": null, "replaces": [id]}),
        json!({"team": id, "parents": [id], "action": "remove", "agent": id, "cut": {}, "has_left": false}),
    ]);
    let draft = Draft::new(Kind::new("xp.team.record"), Payload::empty(), NOW, NOW + HOUR);
    let mut event = sign(&AGENT, vec![draft.publish(id).unwrap()]).remove(0);
    // Most changes would otherwise fall in the signature.
    event.pq.iter_mut().for_each(|pq| pq.signature.truncate(8));
    seeds.push(kith_node::fuzzing::write_team_frame(event));
    seeds
}

pub(crate) fn payloads() -> Vec<Vec<u8>> {
    texts([
        "{ \"b\": [1, -0.0, 1e21, 2.5E-7, 9007199254740992],\r\n \"a\": {\"\\ud83d\\ude00\": null, \"é\": \"\\n\\\"\"} }",
        r#"{"event": {"id": "00"}, "proof_of_work": 7}"#,
    ])
}

pub(crate) fn invitations() -> Vec<Vec<u8>> {
    vec![
        [&[1][..], &[7; 48], &[120, 0, 0, 0], &[6], V4, &[0x80 | 18], V6].concat(),
        b"kith://join/AQ ID".into(),
    ]
}

pub(crate) fn entities() -> Vec<Value> {
    let owners = [
        json!("ada"),
        json!(null),
        json!(1e308),
        json!(u64::MAX),
        json!(i64::MIN),
        json!({"name": "é"}),
        json!([1, "a"]),
    ];
    let entity = |(n, owner)| json!({"id": n, "name": format!("bolt {n}"), "stock": n % 3, "owner": owner, "tags": ["a"]});
    (0..).zip(owners).map(entity).collect()
}

pub(crate) fn queries() -> Vec<Vec<u8>> {
    let condition = |op, value| json!({"field": "owner.name", "op": op, "value": value});
    let ops = [
        "eq",
        "neq",
        "gt",
        "gte",
        "lt",
        "lte",
        "contains",
        "starts_with",
        "is_null",
        "exists",
        "in",
        "nin",
        "between",
    ];
    let mut seeds =
        texts(ops.iter().flat_map(|op| {
            [json!("a"), json!([1, 2])].map(|it| json!({"filter": condition(op, it)}))
        }));
    seeds.extend(texts([
        json!({"filter": "name=bolt", "fields": ["id", "owner.name"], "page_size": 2}),
        json!({"filter": {"and": [{"not": condition(&"eq", json!(1))}, {"or": [condition(&"gt", json!(2))]}]}}),
        json!({"sort": [{"field": "owner", "direction": "desc"}], "page_size": 1, "cursor": null, "stream": true}),
    ]));
    let aggregate = |op| json!({"group_by": ["stock"], "aggregate": [{"function": op, "field": "owner", "as": "x"}]});
    seeds.extend(texts(["count", "sum", "avg", "min", "max"].map(aggregate)));
    seeds
}

pub(crate) fn schemas() -> Vec<Vec<u8>> {
    let cases: Vec<Value> =
        serde_json::from_str(include_str!("../xprotocol/src/gbnf/tests/cases.json")).unwrap();
    texts(cases.iter().map(|case| &case["schema"]))
}

pub(crate) fn records() -> Vec<Vec<u8>> {
    let commands = [
        "contacts add ab --trust known",
        "send a '{}' --kind a.b --wait 1",
        "proposals new a --terms '{\"n\":1}'",
        "help call",
    ];
    let calls = commands.map(|it| json!({"type": 1, "invocationId": "1", "target": "ExecuteCommandAsync", "arguments": [it], "streamIds": []}));
    texts(calls.map(|call| {
        format!("{{\"protocol\":\"json\",\"version\":1}}\u{1e}{call}\u{1e}{{\"type\":6}}\u{1e}")
    }))
}

pub(crate) fn bundles() -> Vec<Vec<u8>> {
    macro_rules! vectors {
        ($($name:literal)*) => { [$(include_str!(concat!("../bridges/axp/vectors/", $name, ".json"))),*] };
    }

    let documents = vectors!("golden/capsule" "golden/manifest" "golden/brand_minimal" "golden/product_full" "golden/review" "edge/unicode_and_offsets" "edge/boundaries" "keys");
    let zip = |method, files: &[(&str, &str)]| {
        let mut zip = ZipWriter::new(Cursor::new(Vec::new()));
        for (name, text) in files {
            zip.start_file(
                name,
                SimpleFileOptions::default().compression_method(method).large_file(text.is_empty()),
            )
            .unwrap();
            zip.write_all(text.as_bytes()).unwrap();
        }
        zip.finish().unwrap().into_inner()
    };
    let mut seeds = texts(documents);
    seeds.push(zip(
        CompressionMethod::Stored,
        &[("manifest.json", documents[0]), ("index.html", "<p>"), ("a/b.js", "")],
    ));
    let files = [
        ("manifest.json", documents[1]),
        ("brand_profile.json", documents[2]),
        ("catalog_products.jsonl", ""),
    ];
    seeds.push(zip(CompressionMethod::Deflated, &files));
    seeds
}

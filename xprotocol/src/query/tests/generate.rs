//! Records and queries. Values come from small pools, so that they often meet.

use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use proptest::sample::select;
use serde_json::{Value, json};

use super::condition;

pub(super) const MAX_RECORDS: usize = 24;
const KEYS: [&str; 5] = ["a", "b", "n.x", "n.é", "amount"];
const BIG: i64 = 1 << 53;

pub(super) fn records() -> impl Strategy<Value = Vec<Value>> {
    let nested = btree_map(select(vec!["x", "é"]), value(), 0..4).prop_map(|map| json!(map));
    // Quarters add without rounding, so sums do not depend on how SQLite adds them.
    let amount = prop_oneof![
        (-4..5).prop_map(Value::from),
        (-8..9).prop_map(|quarters| json!(f64::from(quarters) / 4.0)),
        select(vec![json!(null), json!("7"), json!(true)]),
    ];
    let fields = (value(), value(), prop_oneof![3 => nested, 1 => value()], amount, BIG..BIG + 9);
    let record = (fields, vec(prop::bool::weighted(0.8), 5));
    vec(record, 0..MAX_RECORDS).prop_map(|records| {
        let record = |(at, ((a, b, n, amount, big), kept)): (usize, (_, Vec<bool>))| {
            let fields = [("a", a), ("b", b), ("n", n), ("amount", amount), ("big", json!(big))];
            let fields = fields.into_iter().zip(kept).filter_map(|(f, kept)| kept.then_some(f));
            fields.chain([("id", json!(at))]).collect::<Value>()
        };
        records.into_iter().enumerate().map(record).collect()
    })
}

pub(super) fn value() -> impl Strategy<Value = Value> {
    // These few have the same order as text, which is how SQLite compares them.
    let containers = select(vec![json!([1, 2]), json!([2]), json!({"k": 1}), json!({"k": 2})]);
    prop_oneof![8 => scalar(), 1 => containers]
}

fn scalar() -> impl Strategy<Value = Value> {
    prop_oneof![1 => select(vec![json!(null), json!(true), json!(false)]), 2 => number(), 2 => text()]
}

fn number() -> impl Strategy<Value = Value> {
    let numbers = json!([-1, -0.0, 0, 0.5, 1, 1.0, 2, BIG, BIG as f64, BIG + 1, i64::MIN, 1e300]);
    select(numbers.as_array().unwrap().clone())
}

fn text() -> impl Strategy<Value = Value> {
    // UTF-16 would put the last two in the other order.
    let texts = ["", "1", "a", "A", "ab", "ba", "a%", "'\"", "é", "e\u{301}", "\u{ff5e}", "🦀"];
    select(texts.to_vec()).prop_map(Value::from)
}

pub(super) fn filter() -> impl Strategy<Value = Value> {
    let pair = prop_oneof![vec(number(), 2), vec(text(), 2)];
    let operation = prop_oneof![
        (select(vec!["eq", "neq"]), scalar()),
        (select(vec!["gt", "gte", "lt", "lte"]), prop_oneof![number(), text()]),
        (select(vec!["in", "nin"]), vec(scalar(), 0..4).prop_map(Value::from)),
        (Just("between"), pair.prop_map(Value::from)),
        (select(vec!["contains", "starts_with"]), text()),
        (select(vec!["is_null", "exists"]), any::<bool>().prop_map(Value::from)),
    ];
    let field = select([&KEYS[..], &["n", "n.x.k", "a.0"]].concat());
    let leaf = (field, operation).prop_map(|(field, (op, value))| condition(field, op, value));
    leaf.prop_recursive(3, 8, 3, |inner| {
        prop_oneof![
            vec(inner.clone(), 0..4).prop_map(|all| json!({"and": all})),
            vec(inner.clone(), 0..4).prop_map(|any| json!({"or": any})),
            inner.prop_map(|not| json!({"not": not})),
        ]
    })
}

pub(super) fn sort(fields: Vec<&'static str>) -> impl Strategy<Value = Vec<Value>> {
    let key = (select(fields), select(vec!["asc", "desc"]));
    vec(key.prop_map(|(field, direction)| json!({"field": field, "direction": direction})), 0..3)
}

pub(super) fn item_query() -> impl Strategy<Value = Value> {
    (prop::option::of(filter()), sort(KEYS.to_vec()), 1..6)
        .prop_map(|(filter, sort, size)| json!({"filter": filter, "sort": sort, "page_size": size}))
}

pub(super) fn group_query() -> impl Strategy<Value = Value> {
    let group_by = prop::sample::subsequence(KEYS.to_vec(), 0..3).prop_shuffle();
    let shape = group_by.prop_flat_map(|fields| {
        let aliases = ["rows", "count", "sum", "exact", "avg", "min", "max"];
        (sort([&fields[..], &aliases].concat()), Just(fields))
    });
    let parts = (prop::option::of(filter()), shape, select(KEYS.to_vec()), 1..6);
    parts.prop_map(|(filter, (sort, group_by), field, size)| {
        json!({
            "filter": filter, "sort": sort, "group_by": group_by, "page_size": size,
            "aggregate": [
                {"function": "count", "as": "rows"},
                {"function": "count", "field": field, "as": "count"},
                {"function": "sum", "field": "amount", "as": "sum"},
                {"function": "sum", "field": "big", "as": "exact"},
                {"function": "avg", "field": "amount", "as": "avg"},
                {"function": "min", "field": field, "as": "min"},
                {"function": "max", "field": field, "as": "max"},
            ],
        })
    })
}

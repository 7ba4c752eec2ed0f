mod generate;
mod sqlite;

use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;
use serde_json::{Value, json};

use self::generate::{MAX_RECORDS, filter, group_query, item_query, records, sort, value};
use self::sqlite::Sqlite;
use super::{Filter, Mode, Query, QueryModes, filter_schema, schema};
use crate::ErrorCode::{FieldInvalidEnum, FieldInvalidType, FieldOutOfRange, FieldRequired};

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn filters_agree_with_sqlite(records in records(), filters in vec(filter(), 8)) {
        let sqlite = Sqlite::holding(&records);
        for written in filters {
            let filter = Filter::parse(&written).unwrap();
            let matching: Vec<_> = records.iter().filter(|r| filter.matches(r)).cloned().collect();
            prop_assert_eq!(matching, sqlite.items(&json!({"filter": written})), "{}", written);
            prop_assert_eq!(json!(filter), written);
        }
    }

    #[test]
    fn sorted_pages_agree_with_sqlite(records in records(), query in item_query()) {
        prop_assert_eq!(walk(&query, &records), Sqlite::holding(&records).items(&query));
    }

    #[test]
    fn groups_agree_with_sqlite(records in records(), query in group_query()) {
        let expected = Sqlite::holding(&records).groups(&query);
        prop_assert_eq!(plain(walk(&query, &records).into()), plain(expected.into()));
    }

    #[test]
    fn a_cursor_holds_its_place_while_records_come_and_go(
        records in records(),
        query in item_query(),
        present in vec(any::<(bool, bool)>(), MAX_RECORDS),
    ) {
        let at = |time: fn(&(bool, bool)) -> bool| {
            records.iter().zip(&present).filter(move |(_, when)| time(when)).map(|(r, _)| r)
        };
        let parsed = Query::parse(&query).unwrap();
        let first = parsed.run(at(|when| when.0)).unwrap();
        let Some(cursor) = first.cursor() else { return Ok(()) };
        let next = parsed.after(cursor).unwrap();
        let rest: Vec<_> =
            next.pages(at(|when| when.1)).unwrap().flat_map(|page| page.items().to_vec()).collect();

        let sorted = Sqlite::holding(&records).items(&query).into_iter();
        let later = sorted.skip_while(|record| Some(record) != first.items().last()).skip(1);
        let expected: Vec<_> = later.filter(|r| at(|when| when.1).any(|kept| kept == r)).collect();
        prop_assert_eq!(rest, expected);
    }

    #[test]
    fn records_without_distinct_ids_are_each_returned_once(
        records in vec(btree_map(select(vec!["id", "a", "z"]), 0..2, 0..3), 0..MAX_RECORDS),
        sort in sort(vec!["a"]),
        page_size in 1..4,
    ) {
        let mut records: Vec<_> = records.iter().map(|record| json!(record)).collect();
        let mut returned = walk(&json!({"sort": sort, "page_size": page_size}), &records);
        records.sort_by_key(Value::to_string);
        returned.sort_by_key(Value::to_string);
        prop_assert_eq!(returned, records);
    }

    #[test]
    fn a_damaged_query_is_refused_or_runs(
        records in records(),
        query in prop_oneof![item_query(), group_query()],
        steps in vec(any::<usize>(), 1..6),
        damage in value(),
    ) {
        let mut query = query;
        let mut target = &mut query;
        for step in steps {
            let len = target.as_array().map(Vec::len).or(target.as_object().map(|o| o.len()));
            let Some(at) = len.and_then(|len| step.checked_rem(len)) else { break };
            target = match target {
                Value::Array(items) => &mut items[at],
                object => object.as_object_mut().unwrap().values_mut().nth(at).unwrap(),
            };
        }
        *target = damage;
        match Query::parse(&query) {
            Ok(_) => drop(walk(&query, &records)),
            Err(error) => prop_assert!(error.field().is_some(), "{}", error),
        }
    }
}

#[test]
fn the_specifications_query_picks_sorts_and_trims() {
    let query = json!({
        "filter": {"and": [
            {"field": "amount", "op": "gte", "value": 100000},
            {"field": "stage", "op": "in", "value": ["Negotiation", "Closed Won"]},
            {"field": "close_date", "op": "between", "value": ["2026-01-01", "2026-06-30"]},
        ]},
        "sort": [{"field": "amount", "direction": "desc"}],
        "fields": ["id", "name", "amount", "stage", "close_date", "account.name"],
        "page_size": 50,
        "cursor": null,
    });
    let items = json!([
        {"id": 2, "amount": 250000, "stage": "Closed Won", "close_date": "2026-06-30"},
        {"id": 1, "amount": 100000, "stage": "Negotiation", "close_date": "2026-01-01",
         "account": {"name": "Acme"}},
    ]);
    assert_eq!(run(query, &deals()), json!({"items": items, "cursor": null, "total_count": 2}));
}

#[test]
fn the_specifications_aggregation_gives_groups() {
    let query = json!({
        "aggregate": [
            {"function": "sum", "field": "amount", "as": "total_pipeline"},
            {"function": "count", "as": "deal_count"},
            {"function": "avg", "field": "amount", "as": "average_deal"},
        ],
        "group_by": ["stage"],
        "filter": {"field": "close_date", "op": "gte", "value": "2026-01-01"},
    });
    let groups = json!([
        {"stage": "Closed Won", "total_pipeline": 250000, "deal_count": 1, "average_deal": 250000.0},
        {"stage": "Negotiation", "total_pipeline": 100001, "deal_count": 2, "average_deal": 50000.5},
    ]);
    assert_eq!(run(query, &deals()), json!({"groups": groups, "cursor": null, "total_count": 2}));
}

fn deals() -> [Value; 4] {
    [
        json!({"id": 1, "amount": 100000, "stage": "Negotiation", "close_date": "2026-01-01",
               "account": {"name": "Acme", "industry": "Anvils"}}),
        json!({"id": 2, "amount": 250000, "stage": "Closed Won", "close_date": "2026-06-30"}),
        json!({"id": 3, "amount": 1, "stage": "Negotiation", "close_date": "2026-03-01"}),
        json!({"id": 4, "amount": 900000, "stage": "Closed Won", "close_date": "2025-12-31"}),
    ]
}

#[test]
fn the_shorthand_tests_for_a_string() {
    let filter: Filter = serde_json::from_value(json!("status=open")).unwrap();
    assert_eq!(json!(filter), condition("status", "eq", "open"));
}

#[test]
fn self_is_bound_wherever_it_is_a_whole_value() {
    let filter = |me: &str| {
        let filter = json!({"or": [
            condition("owner", "eq", me),
            {"not": condition("owner", "in", json!([1, me, "$selfish"]))},
            condition("$self", "starts_with", me),
            condition("owner", "between", json!([me, me])),
            condition("owner", "lt", me),
        ]});
        Filter::parse(&filter).unwrap()
    };
    assert_eq!(filter("$self").bind("alice"), filter("alice"));
}

#[test]
fn all_of_none_is_true_and_any_of_none_is_false() {
    for (filter, expected) in [(Filter::all([]), true), (Filter::any([]), false)] {
        assert_eq!(filter.matches(&json!({})), expected);
        assert_eq!(Filter::parse(&json!(filter)), Ok(filter));
    }
}

/// SQLite has no integers above 2^63, and orders arrays and objects as text.
#[test]
fn values_beyond_sqlite_are_in_order() {
    let ascending = json!([
        -1e300, i64::MIN, i64::MIN + 1, -0.5, 0, i64::MAX, 2f64.powi(63), (1u64 << 63) + 1,
        u64::MAX - 1, u64::MAX, 2f64.powi(64), 1e299, 1e300,
        [], [2], [2, null], [10], {}, {"a": 2}, {"a": 2, "b": 0}, {"a": 10}, {"b": 0},
    ]);
    let values = ascending.as_array().unwrap().iter().zip(0..);
    let records: Vec<_> = values.map(|(value, at)| json!({"id": -at, "a": value})).collect();
    assert_eq!(walk(&json!({"sort": [{"field": "a"}], "page_size": 1}), &records), records);
}

#[test]
fn sums_are_exact_where_they_can_be() {
    let sum = |values: Value| {
        let records: Vec<_> = values.as_array().unwrap().iter().map(|a| json!({"a": a})).collect();
        let query = json!({"aggregate": [{"function": "sum", "field": "a", "as": "sum"}]});
        run(query, &records)["groups"][0]["sum"].clone()
    };
    assert_eq!(sum(json!([u64::MAX, 5, -6])), json!(u64::MAX - 1));
    assert_eq!(sum(json!([u64::MAX, 1])), json!(2f64.powi(64)));
    assert_eq!(sum(json!([0.1, 0.2, 0.3])), sum(json!([0.3, 0.2, 0.1])));
    assert_eq!(sum(json!([1e308, 1e308])), Value::Null);
}

#[test]
fn a_page_holds_fifty_by_default() {
    let records: Vec<_> = (0..142).map(|id| json!({"id": id})).collect();
    let query = Query::default();
    let sizes: Vec<_> = query.pages(&records).unwrap().map(|page| page.items().len()).collect();
    assert_eq!(sizes, [50, 50, 42]);
}

#[test]
fn overlapping_fields_give_the_wider_one() {
    let records = [json!({"a": {"b": 1, "c": 2}, "d": 3})];
    for fields in [["a", "a.b"], ["a.b", "a"]] {
        assert_eq!(walk(&json!({"fields": fields}), &records), [json!({"a": {"b": 1, "c": 2}})]);
    }
}

#[test]
fn keys_that_no_cursor_can_hold_still_page() {
    let long = |id| json!({"id": id, "a": "x".repeat(10_000)});
    let deep = |id| json!({"id": id, "a": (0..130).fold(json!(0), |inner, _| json!([inner]))});
    let records = [long(0), long(1), deep(2), deep(3)];
    let query = json!({"sort": [{"field": "a"}], "page_size": 1});
    assert_eq!(walk(&query, &records), records);

    let query = Query::parse(&query).unwrap();
    let next = query.after(query.run(&records).unwrap().cursor().unwrap()).unwrap();
    let error = next.run(&records[1..]).unwrap_err();
    assert_eq!((error.code(), error.field()), (FieldOutOfRange, Some("cursor")));
}

#[test]
fn a_cursor_serves_only_its_own_query() {
    let page = run(json!({"page_size": 1}), &deals());
    let resume = |query| Query::parse(&query).unwrap().after(page["cursor"].as_str().unwrap());
    assert!(resume(json!({"page_size": 2, "fields": ["id"]})).is_ok());
    for other in
        [json!({"filter": "a=b"}), json!({"sort": [{"field": "a"}]}), json!({"group_by": ["id"]})]
    {
        let error = resume(other).unwrap_err();
        assert_eq!((error.code(), error.field()), (FieldInvalidType, Some("cursor")));
    }
}

#[test]
fn bad_input_gets_a_code_and_a_path() {
    let filter = |filter: Value| json!({"filter": filter});
    let good = condition("a", "eq", 1);
    let count = json!({"function": "count", "as": "n"});
    let advanced = |language: Value, raw: Value| json!({"mode": "advanced", "query_language": language, "raw_query": raw});
    #[rustfmt::skip]
    let cases = [
        (json!([]), FieldInvalidType, ""),
        (json!({"filtre": good}), FieldInvalidEnum, "filtre"),
        (json!({"mode": "fast"}), FieldInvalidEnum, "mode"),
        (json!({"raw_query": "SELECT"}), FieldInvalidEnum, "raw_query"),
        (filter(json!(7)), FieldInvalidType, "filter"),
        (filter(json!("open")), FieldInvalidType, "filter"),
        (filter(json!("=open")), FieldInvalidType, "filter"),
        (filter(json!("a!=b")), FieldInvalidType, "filter"),
        (filter(json!("a=b&c=d")), FieldInvalidType, "filter"),
        (filter(json!({})), FieldRequired, "filter.field"),
        (filter(json!({"field": "a", "value": 1})), FieldRequired, "filter.op"),
        (filter(json!({"field": "a", "op": "eq"})), FieldRequired, "filter.value"),
        (filter(json!({"AND": []})), FieldInvalidEnum, "filter.AND"),
        (filter(json!({"and": [], "or": []})), FieldInvalidEnum, "filter.or"),
        (filter(json!({"and": null})), FieldInvalidType, "filter.and"),
        (filter(json!({"not": [good]})), FieldInvalidType, "filter.not"),
        (filter(json!({"or": ["a=b"]})), FieldInvalidType, "filter.or[0]"),
        (filter(json!({"and": [good, condition("a", "like", 1)]})), FieldInvalidEnum, "filter.and[1].op"),
        (filter(condition("a..b", "eq", 1)), FieldInvalidType, "filter.field"),
        (filter(condition("a", "eq", json!([1]))), FieldInvalidType, "filter.value"),
        (filter(condition("a", "gt", Value::Null)), FieldInvalidType, "filter.value"),
        (filter(condition("a", "in", 1)), FieldInvalidType, "filter.value"),
        (filter(condition("a", "nin", json!([1, {}]))), FieldInvalidType, "filter.value[1]"),
        (filter(condition("a", "between", json!([1]))), FieldOutOfRange, "filter.value"),
        (filter(condition("a", "between", json!([1, "2"]))), FieldInvalidType, "filter.value[1]"),
        (filter(condition("a", "contains", 1)), FieldInvalidType, "filter.value"),
        (filter(condition("a", "exists", "yes")), FieldInvalidType, "filter.value"),
        (json!({"sort": ["a"]}), FieldInvalidType, "sort[0]"),
        (json!({"sort": [{"field": "a", "direction": "up"}]}), FieldInvalidEnum, "sort[0].direction"),
        (json!({"fields": ["a", ""]}), FieldInvalidType, "fields[1]"),
        (json!({"page_size": 0}), FieldOutOfRange, "page_size"),
        (json!({"page_size": -1}), FieldOutOfRange, "page_size"),
        (json!({"page_size": 1.5}), FieldInvalidType, "page_size"),
        (json!({"cursor": "page-2"}), FieldInvalidType, "cursor"),
        (json!({"aggregate": [{"function": "median"}]}), FieldInvalidEnum, "aggregate[0].function"),
        (json!({"aggregate": [{"function": "sum", "as": "n"}]}), FieldRequired, "aggregate[0].field"),
        (json!({"aggregate": [{"function": "count"}]}), FieldRequired, "aggregate[0].as"),
        (json!({"aggregate": [count], "group_by": ["n.a"]}), FieldInvalidType, "aggregate[0].as"),
        (json!({"aggregate": [count], "fields": ["a"]}), FieldInvalidType, "fields"),
        (json!({"aggregate": [count], "sort": [{"field": "a"}]}), FieldInvalidEnum, "sort[0].field"),
        (json!({"group_by": ["a", "a"]}), FieldInvalidType, "group_by[1]"),
        (json!({"mode": "advanced"}), FieldRequired, "query_language"),
        (json!({"mode": "advanced", "filter": good}), FieldInvalidEnum, "filter"),
        (advanced(json!("structured"), json!("")), FieldInvalidEnum, "query_language"),
        (advanced(json!("soql"), json!(1)), FieldInvalidType, "raw_query"),
    ];
    for (payload, code, path) in cases {
        let error = modes().check(&payload).unwrap_err();
        assert_eq!((error.code(), error.field().unwrap_or("")), (code, path), "{payload}");
    }
}

#[test]
fn each_limit_is_exact_and_named() {
    fn nested(levels: usize, inner: Value) -> Value {
        json!({"filter": (0..levels).fold(inner, |inner, _| json!({"not": inner}))})
    }
    fn names(count: usize) -> impl Iterator<Item = String> {
        (0..count).map(|at| format!("f{at}"))
    }
    type Build = fn(usize) -> Value;
    let cases: [(usize, Build); 13] = [
        (64, |n| nested(n - 1, condition("a", "eq", 1))),
        (64, |n| nested(n - 2, condition("a", "in", json!([])))),
        (64, |n| nested(n - 2, json!({"and": []}))),
        (256, |n| json!({"filter": {"or": vec![condition("a", "eq", 1); n - 1]}})),
        (
            1000,
            |n| json!({"filter": {"or": ([1, n - 1].map(|n| condition("a", "in", vec![0; n])))}}),
        ),
        (255, |n| json!({"fields": ["a".repeat(n)]})),
        (16, |n| json!({"fields": [vec!["a"; n].join(".")]})),
        (8, |n| json!({"sort": vec![json!({"field": "a"}); n]})),
        (128, |n| json!({"fields": vec!["a"; n]})),
        (8, |n| json!({"group_by": Value::from_iter(names(n))})),
        (32, |n| {
            let counts = names(n).map(|name| json!({"function": "count", "as": name}));
            json!({"aggregate": Value::from_iter(counts)})
        }),
        (1000, |n| json!({"page_size": n})),
        (
            65_536,
            |n| json!({"mode": "advanced", "query_language": "soql", "raw_query": "x".repeat(n)}),
        ),
    ];
    for (limit, build) in cases {
        modes().check(&build(limit)).unwrap();
        let error = modes().check(&build(limit + 1)).unwrap_err();
        assert_eq!((error.code(), error.detail("limit")), (FieldOutOfRange, Some(&json!(limit))));
    }
    let error = Query::default().after(&"A".repeat(8193)).unwrap_err();
    assert_eq!(error.message(), "the limit is 8192 bytes in a cursor");
}

#[test]
fn only_declared_languages_are_taken() {
    let ask = |name| json!({"mode": "advanced", "query_language": name, "raw_query": "SELECT 1"});
    let Ok(Mode::Advanced { language, raw_query }) = modes().check(&ask("soql")) else { panic!() };
    assert_eq!((&*language, &*raw_query), ("soql", "SELECT 1"));

    let error = modes().check(&ask("cypher")).unwrap_err();
    assert_eq!((error.code(), error.field()), (FieldInvalidEnum, Some("query_language")));
    assert_eq!(error.detail("allowed"), Some(&json!(["soql", "sql_subset"])));

    assert!(matches!(QueryModes::default().check(&json!({})), Ok(Mode::Structured(_))));
    assert!(Query::parse(&json!({"mode": "advanced"})).is_err());
}

fn modes() -> QueryModes {
    let modes = json!({
        "structured": {"description": "Standard XProtocol queries", "always_available": true},
        "soql": {"description": "Salesforce Object Query Language", "documentation_url": "..."},
        "sql_subset": {"description": "ANSI SQL subset", "documentation_url": "..."},
    });
    serde_json::from_value(modes).unwrap()
}

#[test]
fn the_schemas_offer_what_the_parser_takes() {
    let allowed = |payload: Value| {
        let error = Query::parse(&payload).unwrap_err();
        serde_json::from_value::<Vec<String>>(error.detail("allowed").unwrap().clone()).unwrap()
    };
    let offered = |choices: &Value, key: &str| -> Vec<String> {
        let names = choices["anyOf"].as_array().unwrap().iter();
        let names = names.filter_map(|choice| choice["properties"][key]["enum"].as_array());
        names.flatten().map(|name| name.as_str().unwrap().to_owned()).collect()
    };
    let schema = schema();
    assert_eq!(schema["$defs"], filter_schema()["$defs"]);
    let operators = allowed(json!({"filter": condition("a", "?", 1)}));
    assert_eq!(offered(&schema["$defs"]["filter"], "op"), operators);
    let functions = allowed(json!({"aggregate": [{"function": "?"}]}));
    let aggregate = &schema["properties"]["aggregate"]["anyOf"][0]["items"];
    assert_eq!(offered(aggregate, "function"), functions);
    let mut keys = allowed(json!({"?": 1}));
    keys.sort();
    assert!(schema["properties"].as_object().unwrap().keys().eq(&keys));
}

fn condition(field: &str, op: &str, value: impl Into<Value>) -> Value {
    json!({"field": field, "op": op, "value": value.into()})
}

fn run(query: Value, records: &[Value]) -> Value {
    json!(Query::parse(&query).unwrap().run(records).unwrap())
}

/// Follows cursors as a peer would, over records that come in another order each time.
fn walk(query: &Value, records: &[Value]) -> Vec<Value> {
    let pages: Vec<_> = Query::parse(query).unwrap().pages(records).unwrap().collect();
    let rows: Vec<_> = pages.iter().flat_map(|page| page.items().to_vec()).collect();
    let mut query = query.clone();
    let mut records = records.to_vec();
    for expected in &pages {
        records.reverse();
        let page = Query::parse(&query).unwrap().run(&records).unwrap();
        assert_eq!(plain(page.items().into()), plain(expected.items().into()));
        assert_eq!(page.cursor().is_some(), expected.cursor().is_some());
        assert_eq!(page.total_count(), rows.len());
        query["cursor"] = page.cursor().into();
    }
    rows
}

/// Writes `1.0` as `1`, since either may stand for a group that holds both.
fn plain(value: Value) -> Value {
    match value {
        Value::Array(items) => items.into_iter().map(plain).collect(),
        Value::Object(object) => object.into_iter().map(|(key, v)| (key, plain(v))).collect(),
        _ => match value.as_f64() {
            Some(double) if value.is_f64() && double == (double as i64) as f64 => {
                json!(double as i64)
            }
            _ => value,
        },
    }
}

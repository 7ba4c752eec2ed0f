use serde_json::{Value, json};

use super::{Contract, Intent, Schema, base_contracts};
use crate::{ErrorCode, Kind, gbnf};

#[test]
fn each_base_schema_can_be_named_and_compiled() {
    for contract in base_contracts() {
        let schema = Schema::from(json!({"type": "array", "items": {"$ref": contract.kind}}));
        assert_eq!(schema.validate(&json!([{}])).unwrap_err().code(), ErrorCode::FieldRequired);
        gbnf::compile(schema.as_value()).unwrap();
    }
    let place = Schema::from(json!({"$ref": "xp.schema.location"}));
    place.validate(&json!({"latitude": 32.8, "longitude": -96.8})).unwrap();
    assert_eq!(
        place.validate(&json!({"latitude": 91, "longitude": 0})).unwrap_err().field(),
        Some("latitude")
    );
}

#[test]
fn references_that_multiply_are_refused() {
    let twice = |n: usize| json!({"allOf": [{"$ref": format!("#/$defs/{n}")}, {"$ref": format!("#/$defs/{n}")}]});
    let mut definitions = Value::from_iter((0..40).map(|n| (n.to_string(), twice(n + 1))));
    definitions["40"] = json!({});
    let schema = Schema::from(json!({"$ref": "#/$defs/0", "$defs": definitions}));
    assert_eq!(schema.check().unwrap_err().code(), ErrorCode::FieldOutOfRange);
}

#[test]
fn a_recursive_schema_does_not_take_for_ever() {
    let deep = |leaf: Value| (0..60).fold(leaf, |inner, _| json!([inner]));
    let branch = json!({"type": "array", "items": {"$ref": "#"}});
    for schema in [
        json!({"$ref": "#"}),
        json!({"allOf": [branch, branch]}),
        json!({"anyOf": [branch, branch]}),
    ] {
        let accepts_anything = schema.get("$ref").is_some();
        let schema = Schema::from(schema);
        assert_eq!(schema.validate(&deep(json!([]))), Ok(()));
        assert_eq!(schema.validate(&deep(json!(1))).is_ok(), accepts_anything);
    }
    let tree = Schema::from(
        json!({"properties": {"left": {"$ref": "#"}, "right": {"$ref": "#"}, "n": {"anyOf": [{"type": "integer"}]}}}),
    );
    assert_eq!(
        tree.validate(&json!({"left": {"right": {"n": "1"}}})).unwrap_err().field(),
        Some("left.right.n")
    );
}

#[test]
fn a_better_match_scores_higher() {
    let contracts = [
        Contract::new(Kind::new("crm.opportunity.get"), "Retrieve a single opportunity by id")
            .about(&["fetch"], &["deal"]),
        Contract::new(Kind::new("crm.opportunity.query"), "Search opportunities by criteria")
            .about(&["find", "list"], &["deal"]),
        Contract::new(Kind::new("crm.invoice.query"), "Search invoices")
            .about(&["find", "list"], &["bill"]),
        Contract::new(Kind::new("hr.leave.request"), "Ask for time off"),
    ];
    let rank = |query: Value| {
        let matches = serde_json::from_value::<Intent>(query).unwrap().rank(&contracts);
        assert!(matches.is_sorted_by(|a, b| a.relevance_score >= b.relevance_score));
        matches.into_iter().map(|found| found.kind.to_string()).collect::<Vec<_>>()
    };
    assert_eq!(rank(json!({"intent": "I need to find all our deals"}))[0], "crm.opportunity.query");
    assert_eq!(
        rank(json!({"intent": "fetching that deal"})),
        ["crm.opportunity.get", "crm.opportunity.query"]
    );
    assert_eq!(rank(json!({"intent": "list", "data_subjects": ["bills"]})), ["crm.invoice.query"]);
    assert_eq!(rank(json!({"intent": "the weather"})), [""; 0]);
    assert_eq!(rank(json!({"min_quality_score": 0.5, "limit": 9})).len(), 3);
}

#[test]
fn a_schemas_depth_does_not_depend_on_the_order_of_its_definitions() {
    // Each definition refers to the next, and the deepest lies `count + 2` levels down.
    let chain = |count: usize, name: fn(usize) -> String| {
        let link = |n| (name(n), json!({"$ref": format!("#/$defs/{}", name(n + 1))}));
        let all = (1..count).map(link).chain([(name(count), json!({"type": "null"}))]);
        Schema::from(json!({"$defs": serde_json::Map::from_iter(all)})).check().is_ok()
    };
    let orders: [fn(usize) -> String; 2] = [|n| format!("{n:03}"), |n| format!("{:03}", 999 - n)];
    for name in orders {
        assert_eq!([198, 199].map(|count| chain(count, name)), [true, false]);
    }
}

//! JSON Schemas for contracts, kept to the keywords that grammar compilers understand.

use serde_json::{Value, json};

use super::modes::STRUCTURED;
use super::read::{self, Limit};
use super::sort::DIRECTIONS;

/// A self-contained JSON Schema of the payload of a structured query.
pub fn schema() -> Value {
    let direction = json!({"enum": read::names(&DIRECTIONS)});
    let sort_key = object(json!({"field": field(), "direction": direction}), &["field"]);
    let aggregate = |functions: &[&str], required: &[&str]| {
        object(json!({"function": {"enum": functions}, "field": field(), "as": field()}), required)
    };
    let aggregate = json!({"anyOf": [
        aggregate(&["count"], &["function", "as"]),
        aggregate(&["sum", "avg", "min", "max"], &["function", "field", "as"]),
    ]});
    let page_size = json!({"type": "integer", "minimum": 1, "maximum": Limit::PAGE_SIZE.max});
    payload(json!({
        "mode": or_null(json!({"enum": [STRUCTURED]})),
        "filter": outer_filter(),
        "sort": or_null(array(sort_key)),
        "fields": or_null(array(field())),
        "page_size": or_null(page_size),
        "cursor": or_null(json!({"type": "string"})),
        "aggregate": or_null(array(aggregate)),
        "group_by": or_null(array(field())),
        "stream": or_null(json!({"type": "boolean"})),
    }))
}

/// A self-contained JSON Schema of a payload that holds at most a `filter`.
pub fn filter_schema() -> Value {
    payload(json!({"filter": outer_filter()}))
}

fn payload(properties: Value) -> Value {
    let mut schema = object(properties, &[]);
    schema["$defs"] = json!({"filter": filter()});
    schema
}

fn outer_filter() -> Value {
    // Some grammar compilers copy a pattern between quotes unescaped, so it admits no escapes.
    let shorthand = json!({"type": "string", "pattern": r#"^[A-Za-z0-9_.-]+=[^="\\]*$"#});
    json!({"anyOf": [inner_filter(), shorthand, {"type": "null"}]})
}

fn inner_filter() -> Value {
    json!({"$ref": "#/$defs/filter"})
}

fn filter() -> Value {
    let [string, number, boolean] =
        ["string", "number", "boolean"].map(|name| json!({"type": name}));
    let scalar = json!({"anyOf": [string, number, boolean, {"type": "null"}]});
    let pair = |item: &Value| json!({"type": "array", "items": item, "minItems": 2, "maxItems": 2});
    let condition = |operators: &[&str], value: Value| {
        let properties = json!({"field": field(), "op": {"enum": operators}, "value": value});
        object(properties, &["field", "op", "value"])
    };
    json!({"anyOf": [
        condition(&["eq", "neq"], scalar.clone()),
        condition(&["gt", "gte", "lt", "lte"], json!({"anyOf": [string, number]})),
        condition(&["in", "nin"], array(scalar)),
        condition(&["between"], json!({"anyOf": [pair(&string), pair(&number)]})),
        condition(&["contains", "starts_with"], string),
        condition(&["is_null", "exists"], boolean),
        object(json!({"and": array(inner_filter())}), &["and"]),
        object(json!({"or": array(inner_filter())}), &["or"]),
        object(json!({"not": inner_filter()}), &["not"]),
    ]})
}

fn field() -> Value {
    json!({"type": "string", "minLength": 1})
}

fn object(properties: Value, required: &[&str]) -> Value {
    json!({
        "type": "object",
        "properties": properties,
        "required": required,
        "additionalProperties": false,
    })
}

fn array(items: Value) -> Value {
    json!({"type": "array", "items": items})
}

fn or_null(schema: Value) -> Value {
    json!({"anyOf": [schema, {"type": "null"}]})
}

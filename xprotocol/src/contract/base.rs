//! The community's base schemas, which any contract may refer to by name.

use serde_json::{Value, json};

use super::{Access, Contract};
use crate::Kind;

type Base = fn() -> Value;

const SCHEMAS: [(&str, Base); 6] = [
    ("xp.schema.person", person),
    ("xp.schema.organization", organization),
    ("xp.schema.calendar_event", calendar_event),
    ("xp.schema.payment", payment),
    ("xp.schema.document", document),
    ("xp.schema.location", location),
];

/// The six base schemas, in the form in which `xp.schema.request` gives them.
pub fn base_contracts() -> impl Iterator<Item = Contract> {
    SCHEMAS.into_iter().map(|(name, schema)| {
        let contract = Contract::new(Kind::new(name), "A base schema, to refer to with $ref");
        Contract { one_way: true, ..contract.taking(schema()).open_to(Access::Public) }
    })
}

/// Copies the base schemas that `schema` names into its `$defs`, and points to them there.
pub(super) fn inline(schema: &mut Value) {
    for (name, base) in SCHEMAS {
        if repoint(schema, name)
            && let Some(root) = schema.as_object_mut()
            && let Value::Object(definitions) = root.entry("$defs").or_insert_with(|| json!({}))
        {
            definitions.insert(name.to_owned(), base());
        }
    }
}

fn repoint(value: &mut Value, name: &str) -> bool {
    let found = value.get_mut("$ref").filter(|reference| *reference == name);
    let found = found.map(|reference| *reference = format!("#/$defs/{name}").into()).is_some();
    let within = |found, child| repoint(child, name) | found;
    match value {
        Value::Array(items) => items.iter_mut().fold(found, within),
        Value::Object(fields) => fields.values_mut().fold(found, within),
        _ => false,
    }
}

fn person() -> Value {
    let fields = json!({
        "name": text(),
        "email": formatted("email"),
        "phone": matching(r"^\+?[0-9][0-9 ().-]{2,30}$"),
        "public_key": key(),
        "organization": reference("xp.schema.organization"),
        "avatar_url": formatted("uri"),
    });
    entity(&["name"], fields)
}

fn organization() -> Value {
    let fields = json!({
        "name": text(),
        "domain": formatted("hostname"),
        "root_key": key(),
        "industry": text(),
        "address": address(),
    });
    entity(&["name"], fields)
}

fn calendar_event() -> Value {
    let fields = json!({
        "title": text(),
        "start": formatted("date-time"),
        "end": formatted("date-time"),
        "location": text(),
        "attendees": {"type": "array", "items": reference("xp.schema.person")},
        "recurrence": {"type": "object"},
        "reminders": {"type": "array"},
        "status": {"enum": ["tentative", "confirmed", "cancelled"]},
    });
    entity(&["title", "start", "end"], fields)
}

fn payment() -> Value {
    let fields = json!({
        "amount": {"type": "number"},
        "currency": matching("^[A-Z]{3}$"),
        "from": reference("xp.schema.person or xp.schema.organization"),
        "to": reference("xp.schema.person or xp.schema.organization"),
        "method": {"enum": ["bank_transfer", "card", "crypto", "invoice"]},
        "reference": text(),
        "status": {"enum": ["pending", "completed", "failed", "refunded"]},
        "timestamp": formatted("date-time"),
    });
    entity(&["amount", "currency"], fields)
}

fn document() -> Value {
    let fields = json!({
        "title": text(),
        "content_type": matching("^[A-Za-z0-9.+_-]+/[A-Za-z0-9.+_-]+(;[ -~]+)?$"),
        "size": {"type": "integer", "minimum": 0},
        "hash": matching("^[0-9a-f]{64}$"),
        "storage_url": text(),
        "author": reference("xp.schema.person"),
        "created_at": formatted("date-time"),
    });
    entity(&["title"], fields)
}

fn location() -> Value {
    let fields = json!({
        "name": text(),
        "latitude": {"type": "number", "minimum": -90, "maximum": 90},
        "longitude": {"type": "number", "minimum": -180, "maximum": 180},
        "address": address(),
        "place_id": text(),
    });
    entity(&["latitude", "longitude"], fields)
}

fn entity(required: &[&str], mut fields: Value) -> Value {
    fields["metadata"] = json!({"type": "object"});
    json!({"type": "object", "required": required, "properties": fields})
}

fn address() -> Value {
    let fields = ["street", "city", "state", "postal_code", "country"].map(|name| (name, text()));
    json!({"type": "object", "properties": Value::from_iter(fields)})
}

fn key() -> Value {
    matching("^((mldsa65-)?ed25519:)?[0-9a-f]{64}$")
}

fn reference(entity: &str) -> Value {
    json!({"type": "string", "description": format!("The id of an {entity}")})
}

fn text() -> Value {
    json!({"type": "string"})
}

fn formatted(format: &str) -> Value {
    json!({"type": "string", "format": format})
}

fn matching(pattern: &str) -> Value {
    json!({"type": "string", "pattern": pattern})
}

//! What callers are told of each request.

use serde_json::{Map, Value, json};

use crate::Kind;
use crate::contract::{Access, Contract};

/// A contract for each kind that a store answers.
pub fn contracts() -> Vec<Contract> {
    let annotate =
        "target_event_id!:string annotations!:object operation:string if_revision:integer";
    let member = "group_id!:string entity_type!:string entity_id!:string";
    let reads = [
        (
            "xp.store.query",
            "Finds the stored events that the caller sent or received",
            "filter sort:array page_size:integer cursor exact_total:boolean",
        ),
        ("xp.store.get", "Gives one stored event", "id:string"),
        ("xp.store.stats", "Counts stored events", "filter group_by:string"),
        (
            "xp.store.subscribe",
            "Streams stored events, past and to come",
            "filter include_historical:boolean cursor",
        ),
        (
            "xp.graph.annotation.history",
            "Lists the changes to an event's annotations",
            "target_event_id!:string field:string page_size:integer cursor",
        ),
        (
            "xp.graph.traverse",
            "Follows the links from an event",
            "start_event_id!:string link_types:array direction:string max_depth:integer max_nodes:integer",
        ),
        ("xp.graph.group.list", "Lists the groups that the caller owns or is in", "cursor"),
    ];
    let writes = [
        (
            "xp.store.retention",
            "Sets how long events that the caller wrote are kept, or hides them from their recipient",
            "event_ids!:array policy!:string value:integer recipient:string",
        ),
        (
            "xp.store.retention.set",
            "Sets how long the caller's events of a kind are kept",
            "kind!:string policy!:string value:integer",
        ),
        ("xp.graph.annotate", "Changes an event's annotations", annotate),
        ("xp.graph.annotate.bulk", "Annotates several events, all or none", "operations!:array"),
        (
            "xp.graph.annotation-schema.define",
            "Says who may annotate the caller's events of a kind",
            "kind!:string fields!:object",
        ),
        ("xp.graph.group.define", "Makes a group", "name!:string description:string"),
        ("xp.graph.group.membership.add", "Adds an event, a key or a record to a group", member),
        ("xp.graph.group.membership.remove", "Takes one out of a group", member),
    ];
    let contract = |(kind, description, fields), idempotent| {
        let contract = Contract::new(Kind::new(kind), description).taking(schema(fields));
        let mut contract = contract.open_to(Access::Contacts);
        contract.idempotent = idempotent;
        contract.response.kind = contract.kind.child("result").ok();
        contract
    };
    let reads = reads.into_iter().map(|read| contract(read, true));
    reads.chain(writes.into_iter().map(|write| contract(write, false))).collect()
}

/// Each word is a field: its name, `!` if it is required, and its type after a colon.
fn schema(fields: &str) -> Value {
    let mut properties = Map::new();
    let mut required = Vec::new();
    for word in fields.split(' ') {
        let (name, schema) =
            word.split_once(':').map_or((word, json!({})), |(name, t)| (name, json!({"type": t})));
        required.extend(name.strip_suffix('!'));
        properties.insert(name.trim_end_matches('!').to_owned(), schema);
    }
    json!({"type": "object", "properties": properties, "required": required})
}

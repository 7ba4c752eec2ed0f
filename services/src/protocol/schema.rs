//! The schema of a contract, from the type of its payload.

use schemars::JsonSchema;
use schemars::generate::SchemaSettings;
use serde_json::{Map, Value, json};

/// Each field of `T` with its JSON type, and which are required.
///
/// What lies deeper is left to the decoder, whose errors are more exact than a validator's. That
/// also keeps the contracts, and the grammars that are made of them, small.
pub(super) fn of<T: JsonSchema>() -> Value {
    let settings = SchemaSettings::draft2020_12().with(|it| it.inline_subschemas = true);
    outline(settings.into_generator().into_root_schema_for::<T>().as_value())
}

/// Of an enum's variants it takes every field, and requires those that all of them do.
fn outline(schema: &Value) -> Value {
    let variants = items(&schema["oneOf"]);
    let fields = variants.iter().chain([schema]).filter_map(|it| it["properties"].as_object());
    let properties = Map::from_iter(fields.flatten().map(|(name, it)| (name.clone(), type_of(it))));
    let of_first = variants.first().map_or(&[][..], |first| items(&first["required"]));
    let of_all = of_first
        .iter()
        .filter(|name| variants.iter().all(|it| items(&it["required"]).contains(name)));
    let required = Vec::from_iter(items(&schema["required"]).iter().chain(of_all));
    json!({"type": "object", "properties": properties, "required": required})
}

fn type_of(field: &Value) -> Value {
    let shared = |first: &&Value| items(&field["oneOf"]).iter().all(|it| it["type"] == **first);
    let found = field.get("type").or(field.pointer("/oneOf/0/type").filter(shared));
    found.map_or(json!({}), |it| json!({"type": it}))
}

fn items(array: &Value) -> &[Value] {
    array.as_array().map_or(&[], Vec::as_slice)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::negotiation::{Reply, State};

    #[test]
    fn a_flattened_enum_adds_its_fields_and_requires_only_its_tag() {
        #[derive(JsonSchema)]
        #[expect(dead_code, reason = "only its schema is used")]
        struct Response {
            outcome: State,
            note: Option<String>,
            #[serde(flatten)]
            reply: Reply,
        }

        let properties = json!({
            "outcome": {"type": "string"},
            "note": {"type": ["string", "null"]},
            "status": {"type": "string"},
            "choices": {"type": "object"},
            "modifications": {"type": "object"},
            "reason": {"type": "string"},
        });
        let required = ["outcome", "status"];
        let expected = json!({"type": "object", "properties": properties, "required": required});
        assert_eq!(of::<Response>(), expected);
    }
}

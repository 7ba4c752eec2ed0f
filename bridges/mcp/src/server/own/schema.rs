//! A tool's entry in `tools/list`, which a model pays for in every conversation.

use rmcp::model::{Tool, ToolAnnotations};
use schemars::generate::SchemaSettings;
use schemars::transform::RecursiveTransform;
use schemars::{JsonSchema, Schema};
use serde_json::{Value, json};

/// The tool whose arguments are an `A`, and whose description is that type's comment.
pub(super) fn tool<A: JsonSchema>(name: &'static str, is_read_only: bool) -> Tool {
    let mut settings = SchemaSettings::draft2020_12().with_transform(RecursiveTransform(shorten));
    settings.inline_subschemas = true;
    settings.meta_schema = None;
    let mut schema = settings.into_generator().into_root_schema_for::<A>();
    let mut schema = std::mem::take(schema.ensure_object());
    schema.remove("title");
    schema.entry("properties").or_insert(json!({}));
    let description =
        schema.remove("description").and_then(|it| Some(it.as_str()?.replace('\n', " ")));
    let hints = ToolAnnotations::new().read_only(is_read_only);
    Tool::new(name, description.unwrap_or_default(), schema).with_annotations(hints)
}

/// Takes out what tells a model nothing, such as that an optional argument may be `null`.
fn shorten(schema: &mut Schema) {
    let Some(keywords) = schema.as_object_mut() else { return };
    keywords.retain(|keyword, value| match keyword.as_str() {
        "default" | "format" | "minimum" => false,
        "additionalProperties" => *value != true,
        _ => true,
    });
    if let Some(types) = keywords.get_mut("type")
        && let Some([only, null]) = types.as_array().map(Vec::as_slice)
        && null == "null"
    {
        *types = Value::clone(only);
    }
}

//! The OpenAPI document, made from the routes and from their handlers' types.

use std::collections::BTreeMap;

use schemars::generate::SchemaSettings;
use schemars::transform::RecursiveTransform;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::Serialize;
use serde_json::{Map, Value, json};

use crate::route::Route;
use crate::types::Failure;

mod signature;

pub(crate) use signature::{Part, Signature};

const JSON: &str = "application/json";
const ABOUT: &str = "The local API of a Kith daemon. Replies may gain fields, and their enums values. \
    Each operation's `security` names the scope that a token needs; the one in the file api-token has all.";

#[derive(Serialize)]
pub(crate) struct Document {
    openapi: &'static str,
    info: Info,
    paths: BTreeMap<&'static str, BTreeMap<String, Entry>>,
    components: Components,
}

#[derive(Serialize)]
struct Info {
    title: &'static str,
    version: &'static str,
    description: &'static str,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Components {
    schemas: Map<String, Value>,
    security_schemes: Value,
}

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
struct Entry {
    operation_id: String,
    summary: &'static str,
    tags: [&'static str; 1],
    security: Vec<BTreeMap<&'static str, [&'static str; 1]>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    parameters: Vec<Parameter>,
    #[serde(skip_serializing_if = "Option::is_none")]
    request_body: Option<RequestBody>,
    responses: BTreeMap<&'static str, Response>,
}

#[derive(Serialize)]
struct Parameter {
    name: String,
    #[serde(rename = "in")]
    place: &'static str,
    required: bool,
    schema: Value,
}

#[derive(Serialize)]
struct RequestBody {
    required: bool,
    content: Content,
}

#[derive(Serialize)]
struct Response {
    description: &'static str,
    #[serde(skip_serializing_if = "Content::is_empty")]
    content: Content,
}

type Content = BTreeMap<&'static str, Media>;

#[derive(Serialize)]
struct Media {
    schema: Schema,
}

impl Document {
    /// A type may be read in more forms than it is written in, so only replies' types have names.
    pub(crate) fn of(routes: &[Route]) -> Self {
        let settings = SchemaSettings::draft2020_12()
            .with(|it| it.definitions_path = "/components/schemas".into());
        let mut requests = settings.clone().with(|it| it.inline_subschemas = true).into_generator();
        let mut replies = settings
            .for_serialize()
            .with_transform(RecursiveTransform(leave_open))
            .into_generator();
        let mut paths = BTreeMap::<_, BTreeMap<_, _>>::new();
        for route in routes {
            let method = route.method.as_str().to_lowercase();
            let words =
                route.path.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty());
            let entry = Entry {
                operation_id: words.fold(method.clone(), |id, word| format!("{id}_{word}")),
                summary: route.summary,
                tags: [route.group],
                security: Vec::from_iter(
                    route.scope.map(|scope| [("token", [scope.as_str()])].into()),
                ),
                ..Entry::default()
            };
            let mut operation = Operation {
                path: route.path,
                entry,
                requests: &mut requests,
                replies: &mut replies,
            };
            operation.flat::<Failure>("4XX", "It was refused.", false);
            operation.flat::<Failure>("5XX", "The node, or another that it needed, failed.", false);
            (route.handling.describe)(&mut operation);
            paths.entry(route.path).or_default().insert(method, operation.entry);
        }
        Self {
            openapi: "3.1.0",
            info: Info { title: "Kith", version: env!("CARGO_PKG_VERSION"), description: ABOUT },
            paths,
            components: Components {
                schemas: replies.take_definitions(true),
                security_schemes: json!({"token": {"type": "http", "scheme": "bearer"}}),
            },
        }
    }
}

/// A type that refuses unknown fields when it is read may still gain one.
fn leave_open(schema: &mut Schema) {
    if schema.get("additionalProperties") == Some(&Value::Bool(false)) {
        schema.remove("additionalProperties");
    }
}

/// The schema of `fields` with `ok` beside them.
fn flagged(fields: Schema, ok: bool) -> Schema {
    let flag = json!({"type": "object", "properties": {"ok": {"const": ok}}, "required": ["ok"]});
    json_schema!({"allOf": [flag, fields]})
}

/// A route, while it is being described.
pub(crate) struct Operation<'a> {
    path: &'static str,
    entry: Entry,
    requests: &'a mut SchemaGenerator,
    replies: &'a mut SchemaGenerator,
}

impl Operation<'_> {
    /// Its bodies and statuses are another protocol's.
    pub(crate) fn foreign(&mut self) {
        self.entry.responses.clear();
        self.empty("default", "As that protocol has it.");
    }

    /// A reply that is always of one media type.
    pub(crate) fn raw(&mut self, media_type: &'static str, description: &'static str) {
        self.respond("200", description, media_type, json_schema!({}));
    }

    pub(crate) fn header<T: JsonSchema>(&mut self, name: &str) {
        let schema = self.requests.subschema_for::<T>().to_value();
        self.parameter(name, "header", false, schema);
    }

    fn path<T: JsonSchema>(&mut self) {
        let whole = self.requests.subschema_for::<T>().to_value();
        let schemas = whole["prefixItems"].as_array().cloned().unwrap_or_else(|| vec![whole]);
        let names =
            self.path.split('/').filter_map(|part| part.strip_prefix('{')?.strip_suffix('}'));
        for (name, schema) in names.zip(schemas) {
            self.parameter(name, "path", true, schema);
        }
    }

    fn query<T: JsonSchema>(&mut self) {
        let whole = self.requests.subschema_for::<T>().to_value();
        for (name, schema) in whole["properties"].as_object().into_iter().flatten() {
            let required =
                whole["required"].as_array().is_some_and(|all| all.contains(&json!(name)));
            let mut schema = schema.clone();
            // A URL has no null.
            if let Some([only, _null]) = schema["type"].as_array().map(Vec::as_slice) {
                schema["type"] = only.clone();
            }
            self.parameter(name, "query", required, schema);
        }
    }

    /// No body counts as `{}`.
    fn json<T: JsonSchema>(&mut self) {
        let mut schema = self.requests.subschema_for::<T>();
        schema.insert("type".to_owned(), "object".into());
        self.body(
            JSON,
            ["required", "oneOf"].iter().any(|word| schema.get(*word).is_some()),
            schema,
        );
    }

    fn parameter(&mut self, name: &str, place: &'static str, required: bool, schema: Value) {
        self.entry.parameters.push(Parameter { name: name.to_owned(), place, required, schema });
    }

    fn body(&mut self, media_type: &'static str, required: bool, schema: Schema) {
        self.entry.request_body =
            Some(RequestBody { required, content: [(media_type, Media { schema })].into() });
    }

    fn flat<T: JsonSchema>(&mut self, status: &'static str, description: &'static str, ok: bool) {
        let schema = flagged(self.replies.subschema_for::<T>(), ok);
        self.respond(status, description, JSON, schema);
    }

    fn stream<T: JsonSchema>(&mut self, media_type: &'static str) {
        let data = json!({"type": "string", "contentMediaType": JSON, "contentSchema": self.replies.subschema_for::<T>()});
        let schema = json_schema!({"type": "object", "properties": {"data": data}});
        self.respond("200", "Server-sent events. The schema is that of each.", media_type, schema);
    }

    fn empty(&mut self, status: &'static str, description: &'static str) {
        self.entry.responses.insert(status, Response { description, content: Content::new() });
    }

    fn respond(
        &mut self,
        status: &'static str,
        description: &'static str,
        media_type: &'static str,
        schema: Schema,
    ) {
        self.entry.responses.insert(
            status,
            Response { description, content: [(media_type, Media { schema })].into() },
        );
    }
}

//! The OpenAPI document, made from the operations' types.

use std::collections::BTreeMap;

use axum::Json;
use axum::response::IntoResponse;
use kith_ops::{Failure, SchemaFn, Spec};
use schemars::generate::SchemaSettings;
use schemars::transform::RecursiveTransform;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::Serialize;
use serde_json::{Map, Value, json};

use crate::reply::{self, Reply};
use crate::request::LAST_EVENT_ID;
use crate::router::Route;

const JSON: &str = "application/json";
const ABOUT: &str = "The local API of a Kith daemon. Replies may gain fields, and their enums values. \
    Each operation's `security` names the scope that a token needs; the one in the file api-token has all.";

/// The whole of it.
pub struct OpenApi(Document);

#[derive(Serialize)]
struct Document {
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
    #[serde(skip_serializing_if = "str::is_empty")]
    description: &'static str,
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

impl OpenApi {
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
        for Route { spec, describe_reply, .. } in routes {
            let mut description = Description {
                spec,
                entry: Entry::new(spec),
                requests: &mut requests,
                replies: &mut replies,
            };
            description.request();
            let failure = SchemaGenerator::subschema_for::<Failure>;
            description.flat("4XX", "It was refused.", failure, false);
            description.flat("5XX", "The node, or another that it needed, failed.", failure, false);
            describe_reply(&mut description);
            paths
                .entry(spec.path)
                .or_default()
                .insert(spec.method.to_lowercase(), description.entry);
        }
        Self(Document {
            openapi: "3.1.0",
            info: Info { title: "Kith", version: env!("CARGO_PKG_VERSION"), description: ABOUT },
            paths,
            components: Components {
                schemas: replies.take_definitions(true),
                security_schemes: json!({"token": {"type": "http", "scheme": "bearer"}}),
            },
        })
    }
}

impl Reply for OpenApi {
    fn into_response(self, _: &Spec) -> axum::response::Response {
        Json(self.0).into_response()
    }

    fn describe(description: &mut Description<'_>) {
        description.raw(JSON, "This document.");
    }
}

impl Entry {
    /// The first sentence of an operation's doc comment is its summary.
    fn new(spec: &Spec) -> Self {
        let words = spec.path.split(|c: char| !c.is_alphanumeric()).filter(|it| !it.is_empty());
        let doc = spec.doc.trim();
        let (summary, description) = doc.split_once(". ").unwrap_or((doc, ""));
        Self {
            operation_id: words.fold(spec.method.to_lowercase(), |id, word| format!("{id}_{word}")),
            summary: summary.trim_end_matches('.'),
            description,
            tags: [spec.group],
            security: Vec::from_iter(spec.scope.map(|scope| [("token", [scope.as_str()])].into())),
            ..Self::default()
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
pub(crate) struct Description<'a> {
    spec: &'a Spec,
    entry: Entry,
    requests: &'a mut SchemaGenerator,
    replies: &'a mut SchemaGenerator,
}

impl Description<'_> {
    /// A reply of JSON.
    pub(crate) fn data(&mut self, schema: SchemaFn) {
        match self.spec {
            Spec { no_content: true, .. } => self.empty("204", "It is done."),
            Spec { created: true, .. } => self.flat("201", "It is made.", schema, true),
            Spec { queues: true, .. } => {
                self.flat("200", "It is on the recipient's disk.", schema, true);
                self.flat("202", "It is queued, or in a mailbox.", schema, true);
            }
            _ => self.flat("200", "It is done.", schema, true),
        }
    }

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

    fn request(&mut self) {
        for (name, schema) in self.spec.segments {
            let schema = schema(self.requests).to_value();
            self.parameter(name, "path", true, schema);
        }
        if self.spec.resumable {
            self.header::<u64>(LAST_EVENT_ID);
        }
        if let Some(schema) = self.spec.query {
            self.query(schema);
        }
        if let Some(schema) = self.spec.body {
            self.json(schema);
        }
        if self.spec.upload {
            let schema = json_schema!({"type": "string", "format": "binary"});
            self.body(reply::Content::MEDIA_TYPE, true, schema);
        }
    }

    fn query(&mut self, schema: SchemaFn) {
        let whole = schema(self.requests).to_value();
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
    fn json(&mut self, schema: SchemaFn) {
        let mut schema = schema(self.requests);
        schema.insert("type".to_owned(), "object".into());
        let is_required = ["required", "oneOf"].iter().any(|word| schema.get(*word).is_some());
        self.body(JSON, is_required, schema);
    }

    fn parameter(&mut self, name: &str, place: &'static str, required: bool, schema: Value) {
        self.entry.parameters.push(Parameter { name: name.to_owned(), place, required, schema });
    }

    fn body(&mut self, media_type: &'static str, required: bool, schema: Schema) {
        self.entry.request_body =
            Some(RequestBody { required, content: [(media_type, Media { schema })].into() });
    }

    fn flat(&mut self, status: &'static str, words: &'static str, fields: SchemaFn, ok: bool) {
        let schema = flagged(fields(self.replies), ok);
        self.respond(status, words, JSON, schema);
    }

    /// A reply of server-sent events.
    pub(crate) fn stream(&mut self, media_type: &'static str, item: SchemaFn) {
        let data = json!({"type": "string", "contentMediaType": JSON, "contentSchema": item(self.replies)});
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

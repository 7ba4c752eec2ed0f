//! Writes `docs/api-reference.md` from the OpenAPI document.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use crate::openapi::operations;

const INTRODUCTION: &str = "\
# API reference

This page lists every route of the REST API. [The REST API](api.md) says how to call them, and covers tokens,
streams and errors. `GET /openapi.json` gives the same routes with JSON Schemas.

<!-- This page is generated from the operations' types and doc comments. See docs/development.md. -->
";

const NOTATION: &str = "\
## Notation

Each JSON reply has `\"ok\": true` besides the fields that are listed. A type that is used in several places is
under [Types](#types).

| Written | Means |
|---|---|
| `name?` | The field is optional in a request, or may be absent or `null` in a reply |
| \\[T\\] | A list of T |
| {\\*: T} | An object that maps any name to a T |
| strict object | An object in which an unknown field is refused |
";

/// The groups of operations in the page's order, each with its guide.
const GROUPS: &[(&str, &str)] = &[
    ("Node", "[Running a daemon](running.md)"),
    ("Contacts", "[Contacts and trust](trust.md)"),
    ("Sending", "[Events](messaging.md#events)"),
    ("Inbox", "[Events](messaging.md#events) and [Stored and read](messaging.md#stored-and-read)"),
    ("Outbox", "[Events](messaging.md#events) and [Failures](messaging.md#failures)"),
    ("Conversations", "[Events](messaging.md#events)"),
    ("Teams", "[Teams](teams.md)"),
    ("Rooms", "[Rooms](teams.md#rooms)"),
    ("Tasks", "[The board](teams.md#the-board)"),
    ("Notes", "[Notes](teams.md#notes)"),
    ("Topics", "[Topics](messaging.md#topics)"),
    ("Files", "[Files](files.md)"),
    ("Groups", "[Groups](groups.md)"),
    ("History", "[History](history.md) and [the store's kinds](protocol/store.md)"),
    ("Calls", "[Calling](services.md#calling)"),
    ("Services", "[Workers](services.md#a-worker-in-any-language)"),
    ("Authority", "[Authority](authority.md)"),
    ("Contact requests", "[Contact requests](coordination.md#contact-requests)"),
    ("Proposals", "[Proposals](coordination.md#proposals)"),
    ("Delegations", "[Tasks](coordination.md#tasks)"),
    ("Transactions", "[Transactions](coordination.md#transactions)"),
    ("Reach", "[Reaching other agents](reach.md)"),
    ("Discovery", "[Announcements](protocol/discovery.md)"),
    ("Mailboxes", "[Mailboxes and endpoints](mailboxes.md)"),
    ("Tokens", "[Tokens](api.md#tokens)"),
    ("Dashboard", "[Signing in](dashboard.md#signing-in)"),
    ("Backups", "[After a restore](running.md#after-a-restore)"),
    ("Recovery", "[Recovery](recovery.md)"),
    ("Channels", "[Forward secrecy](channels.md)"),
    ("Controlled messages and licences", "[Controlled messages and licences](control.md)"),
    ("Sharing and posts", "[Sharing](sharing.md#sharing) and [Posts](sharing.md#posts)"),
    ("Data requests", "[Export and erasure](sharing.md#export-and-erasure)"),
    ("MCP", "[the MCP reference](mcp-reference.md)"),
    ("XSLAP", "[Live sessions](xslap.md)"),
    ("AXP", "[Catalogues](axp.md) and [AXP's tools](protocol/axp.md#tools)"),
];

/// The types that the page explains once: a short name, the schema, the keyword to know it by, and
/// its meaning. A request has copies of schemas, and no references to them.
const SHORT_NAMES: &[[&str; 4]] = &[
    ["id", "AgentId", "pattern", "64 hex digits, in lower case"],
    ["address", "Address", "description", "A key's [address](protocol/events.md#the-json-form)"],
    ["party", "Party", "description", "An agent's id. A request may give its address"],
    ["time", "UnixTime", "description", "An integer: seconds since the Unix epoch"],
    ["date-time", "Timestamp", "format", "RFC 3339 text in UTC. A request may give Unix seconds"],
    ["duration", "Span", "description", "Seconds. A request may give text, such as `\"30d\"`"],
    ["kind", "Kind", "description", "A dotted name, such as `\"acme.item.create\"`"],
    ["pattern", "Pattern", "description", "A dotted name, whose last part may be `*`"],
    ["topic", "Topic", "description", "Text of 1 to 255 bytes, with no control characters"],
    ["correlation id", "CorrelationId", "description", "Text that ties related events together"],
    ["version", "SemVer", "pattern", "A contract's [version](services.md#versions), as text"],
    ["error code", "ErrorCode", "description", "One of [XProtocol's codes](services.md#errors)"],
    ["filter", "Filter", "examples", "A [filter](protocol/queries.md#filters), as object or text"],
    ["base64", "Base64", "format", "Bytes in standard base64, with padding"],
    ["signed event", "Statement", "description", "A public [event](protocol/events.md), as JSON"],
    ["JSON Schema", "Schema", "description", "A schema, as in a [contract](services.md#contracts)"],
    ["JSON", "Payload", "description", "Any JSON value"],
];

const METHODS: [&str; 5] = ["GET", "POST", "PUT", "PATCH", "DELETE"];
const REFERENCE: &str = "#/components/schemas/";

pub(super) fn render(document: &'static Value) -> String {
    let mut writer = Writer::new(document);
    let mut operations = Vec::from_iter(operations(document));
    operations.sort_by_key(|(method, path, _)| (*path, METHODS.iter().position(|it| it == method)));
    let mut sections = BTreeMap::from_iter(GROUPS.iter().map(|it| (it.0, String::new())));
    for (method, path, operation) in operations {
        let group = operation["tags"][0].as_str().unwrap();
        let section = sections.get_mut(group).expect("a new group needs a row in GROUPS");
        *section += &writer.operation(&method, path, operation);
    }

    let link = |name: &str| format!("[{name}](#{})", name.to_lowercase().replace(' ', "-"));
    let index = Vec::from_iter(GROUPS.iter().map(|it| link(it.0))).join(" · ");
    let mut page = format!("{INTRODUCTION}\n{index}\n\n{NOTATION}");
    for [name, _, _, meaning] in SHORT_NAMES {
        page += &format!("| {name} | {meaning} |\n");
    }
    for (name, guide) in GROUPS {
        page += &format!("\n## {name}\n\nSee {guide}.\n{}", sections[name]);
    }
    page + "\n## Types\n" + &writer.shared_types()
}

struct Writer {
    types: &'static Value,
    /// How often the document refers to each type.
    uses: BTreeMap<String, usize>,
    /// The types that the page has linked to.
    linked: BTreeSet<&'static str>,
}

impl Writer {
    fn new(document: &'static Value) -> Self {
        let mut uses = BTreeMap::new();
        for rest in document.to_string().split(REFERENCE).skip(1) {
            *uses.entry(rest.split('"').next().unwrap().to_owned()).or_default() += 1;
        }
        Self { types: &document["components"]["schemas"], uses, linked: BTreeSet::new() }
    }

    fn operation(&mut self, method: &str, path: &str, operation: &'static Value) -> String {
        let summary = operation["summary"].as_str().unwrap();
        let about = format!("{summary}. {}", sentences(operation));
        let mut text = format!("\n### `{method} {path}`\n\n{}\n\n", about.trim_end());
        text += &match operation["security"][0]["token"][0].as_str() {
            Some(scope) => format!("- **Scope** `{scope}`\n"),
            None => "- **Scope** none: it needs no API token\n".to_owned(),
        };
        text += &self.parameters(operation, "Path");
        text += &self.parameters(operation, "Query");
        text += &self.parameters(operation, "Header");
        if !operation["requestBody"].is_null() {
            text += &self.content(&operation["requestBody"]).bullet("**Body**");
        }
        let replies = &operation["responses"];
        let statuses = members(replies).map(|it| it.0.as_str()).filter(|it| it.starts_with('2'));
        if let statuses @ [first, ..] = &Vec::from_iter(statuses)[..] {
            let label = format!("**Reply {}**", statuses.join(" or "));
            text += &self.content(&replies[*first]).bullet(&label);
        }
        text
    }

    /// The parameters in one place, with the required ones first.
    fn parameters(&mut self, operation: &'static Value, place: &str) -> String {
        let all = items(&operation["parameters"]);
        let mut parameters = Vec::from_iter(all.filter(|it| it["in"] == place.to_lowercase()));
        parameters.sort_by_key(|it| it["required"] != true);
        let parts = String::from_iter(parameters.iter().map(|&it| {
            self.field(it["name"].as_str().unwrap(), &it["schema"], it["required"] == true)
        }));
        match parameters.len() {
            0 => String::new(),
            1 => parts.replacen('-', &format!("- **{place}**"), 1),
            _ => Shape { parts, ..Shape::default() }.bullet(&format!("**{place}**")),
        }
    }

    /// The body of a request or a reply.
    fn content(&mut self, message: &'static Value) -> Shape {
        let Some((media_type, content)) = members(&message["content"]).next() else {
            return Shape::default();
        };
        let schema = &content["schema"];
        // A JSON reply is `ok` and then its own fields.
        let fields = schema["allOf"].get(1).unwrap_or(schema);
        match media_type.as_str() {
            "text/event-stream" => {
                let item = self.shape(&schema["properties"]["data"]["contentSchema"]);
                Shape { name: format!("stream of {}", item.name), ..item }
            }
            "application/json" if referent(fields) == Some("Empty") => Shape::default(),
            "application/json" => self.shape(fields),
            other => Shape::named(format!("`{other}`")),
        }
    }

    fn shared_types(&mut self) -> String {
        let mut sections = BTreeMap::new();
        while let Some(&name) = self.linked.iter().find(|it| !sections.contains_key(**it)) {
            let types = self.types;
            let Shape { about, parts, .. } = self.shape(&types[name]);
            let about = if about.is_empty() { about } else { about + "\n\n" };
            sections.insert(name, format!("\n### Type {name}\n\n{about}{parts}"));
        }
        sections.into_values().collect()
    }

    fn field(&mut self, name: &str, schema: &'static Value, is_required: bool) -> String {
        let mark = if is_required && !is_nullable(schema) { "" } else { "?" };
        let mut shape = self.shape(schema);
        let default = &schema["default"];
        let is_telling = default == true || default.as_str().is_some_and(|it| !it.is_empty());
        if !is_required && (is_telling || default.as_u64() > Some(0)) {
            shape.about = format!("{} The default is `{default}`.", shape.about).trim().to_owned();
        }
        shape.bullet(&format!("`{name}{mark}`"))
    }

    /// A schema's own description takes the place of its type's.
    fn shape(&mut self, schema: &'static Value) -> Shape {
        let about = sentences(schema);
        let types = self.types;
        let is_copy = |name: &str, key: &str| schema.get(key) == Some(&types[name][key]);
        let Some(&[name, original, ..]) = SHORT_NAMES.iter().find(|it| is_copy(it[1], it[2]))
        else {
            let shape = self.structure(schema);
            return if about.is_empty() { shape } else { Shape { about, ..shape } };
        };
        // The description of an id is a noun, such as "an agent id".
        let noun = schema["description"].as_str().filter(|it| it.ends_with(" id"));
        let name = noun.and_then(|it| it.split_once(' ')).map_or(name, |it| it.1);
        let about = if is_copy(original, "description") { String::new() } else { about };
        Shape { about, ..Shape::named(name) }
    }

    fn structure(&mut self, schema: &'static Value) -> Shape {
        if let Some(name) = referent(schema) {
            return self.reference(name);
        }
        let values = items(&schema["enum"]).chain(schema.get("const")).filter(|it| !it.is_null());
        let values = Vec::from_iter(values.map(|it| format!("`{it}`")));
        if !values.is_empty() {
            return Shape::named(values.join(" or "));
        }
        let forms = Vec::from_iter(alternatives(schema));
        if let [only] = forms[..] {
            return self.shape(only);
        }
        if !forms.is_empty() || schema["properties"].is_object() {
            return self.compound(schema, &forms);
        }
        if let Some(item) = schema.get("items") {
            let item = self.shape(item);
            return Shape { name: format!("\\[{}\\]", item.name), ..item };
        }
        let by_pattern = members(&schema["patternProperties"]).next().map(|it| it.1);
        let value = by_pattern.unwrap_or(&schema["additionalProperties"]);
        if value.is_object() {
            let value = self.shape(value);
            return Shape { name: format!("{{\\*: {}}}", value.name), ..value };
        }
        let name = schema["type"].get(0).unwrap_or(&schema["type"]);
        Shape::named(name.as_str().unwrap_or("JSON"))
    }

    /// A schema with fields, alternative forms or both.
    fn compound(&mut self, schema: &'static Value, forms: &[&'static Value]) -> Shape {
        // Only `required` keeps the order in which the fields were declared.
        let position = |name: &str| items(&schema["required"]).position(|it| it == name);
        let mut fields = Vec::from_iter(members(&schema["properties"]));
        fields.sort_by_key(|(name, _)| position(name).unwrap_or(usize::MAX));
        let mut parts = String::new();
        for (name, field) in fields {
            parts += &self.field(name, field, position(name).is_some());
        }
        for (index, form) in forms.iter().enumerate() {
            parts += &self.shape(form).bullet(if index == 0 { "either" } else { "or" });
        }
        let name = match forms.first() {
            Some(form) if form["type"] == "string" => "string",
            _ if schema["additionalProperties"] == false => "strict object",
            _ => "object",
        };
        Shape { parts, ..Shape::named(name) }
    }

    /// A link to a type that is shared and has several parts, or else the type in place.
    fn reference(&mut self, name: &'static str) -> Shape {
        let types = self.types;
        let schema = &types[name];
        let parts = members(&schema["properties"]).count() + alternatives(schema).count();
        if self.uses[name] == 1 || parts < 2 || SHORT_NAMES.iter().any(|it| it[1] == name) {
            return self.shape(schema);
        }
        self.linked.insert(name);
        Shape::named(format!("[{name}](#type-{})", name.to_lowercase()))
    }
}

/// A type as the page shows it.
#[derive(Default)]
struct Shape {
    name: String,
    about: String,
    /// A bullet for each of its fields and alternative forms.
    parts: String,
}

impl Shape {
    fn named(name: impl Into<String>) -> Self {
        Self { name: name.into(), ..Self::default() }
    }

    fn bullet(self, label: &str) -> String {
        let head = format!("- {label} {}", self.name);
        let colon = if self.about.is_empty() { "" } else { ": " };
        let parts = String::from_iter(self.parts.lines().map(|line| format!("  {line}\n")));
        format!("{}{colon}{}\n{parts}", head.trim_end(), self.about)
    }
}

/// A description on one line, without rustdoc's links. It is empty unless it is whole sentences.
fn sentences(value: &Value) -> String {
    let text = value["description"].as_str().filter(|it| it.ends_with('.')).unwrap_or_default();
    Vec::from_iter(text.split_whitespace()).join(" ").replace("[`", "`").replace("`]", "`")
}

fn referent(schema: &Value) -> Option<&str> {
    schema["$ref"].as_str()?.strip_prefix(REFERENCE)
}

/// The forms that a value may take, other than `null` and those that only require a field.
fn alternatives(schema: &Value) -> impl Iterator<Item = &Value> {
    let forms = items(&schema["oneOf"]).chain(items(&schema["anyOf"]));
    forms.filter(|it| it["type"] != "null" && (it["type"].is_string() || it["required"].is_null()))
}

fn is_nullable(schema: &Value) -> bool {
    items(&schema["type"]).any(|it| it == "null")
        || items(&schema["anyOf"]).any(|it| it["type"] == "null")
}

fn items(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

fn members(value: &Value) -> impl Iterator<Item = (&String, &Value)> {
    value.as_object().into_iter().flatten()
}

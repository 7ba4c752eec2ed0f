//! Writes `docs/api-reference.md` from the OpenAPI document.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use crate::openapi::operations;

const INTRODUCTION: &str = "\
# API reference

Every route of the REST API. [The API's page](api.md) has what they share: tokens, errors and streams.
`GET /openapi.json` gives the same as JSON Schema.

`name?` is optional in a request, or may be absent or `null` in a reply. `[T]` is a list, and `{*: T}` is a map.
Each JSON reply also has `\"ok\": true`. A name that starts with a capital is under [Types](#types).

<!-- This page is generated from the operations' types and doc comments. See docs/development.md. -->
";

pub(super) fn render(document: &'static Value) -> String {
    let mut writer = Writer { types: &document["components"]["schemas"], named: BTreeSet::new() };
    let mut groups = BTreeMap::<_, String>::new();
    for (method, path, operation) in operations(document) {
        let section = writer.operation(&method, path, operation);
        *groups.entry(operation["tags"][0].as_str().unwrap()).or_default() += &section;
    }
    let link = |name: &&str| format!("[{name}](#{})", name.to_lowercase().replace(' ', "-"));
    let index = Vec::from_iter(groups.keys().map(link)).join(" · ");
    let mut page = format!("{INTRODUCTION}\n{index}\n");
    groups.iter().for_each(|(name, sections)| page += &format!("\n## {name}\n{sections}"));
    page + "\n## Types\n" + &writer.types()
}

struct Writer {
    types: &'static Value,
    /// The types that the page has referred to.
    named: BTreeSet<&'static str>,
}

impl Writer {
    fn operation(&mut self, method: &str, path: &str, operation: &'static Value) -> String {
        let scope = match operation["security"][0]["token"][0].as_str() {
            Some(scope) => format!("Needs `{scope}`."),
            None => "Needs no token.".to_owned(),
        };
        let summary = operation["summary"].as_str().unwrap();
        let mut text =
            format!("\n### `{method} {path}`\n\n{summary}.{} {scope}\n\n", about(operation));
        for (place, heading) in [("query", "Query"), ("header", "Header")] {
            let parameters = items(&operation["parameters"]).filter(|it| it["in"] == place);
            let fields = parameters.map(|it| {
                self.field(it["name"].as_str().unwrap(), &it["schema"], it["required"] == true)
            });
            text += &bullet(heading, &Vec::from_iter(fields));
        }
        for (media_type, content) in members(&operation["requestBody"]["content"]) {
            text += &match media_type.as_str() {
                "application/json" => bullet("Body", &self.fields(&content["schema"])),
                other => format!("- Body: `{other}`\n"),
            };
        }
        let mut replies = members(&operation["responses"]).filter(|it| it.0.starts_with('2'));
        if let Some((status, reply)) = replies.next() {
            let statuses =
                replies.fold(status.clone(), |all, (next, _)| format!("{all} or {next}"));
            text += &format!("- Reply {statuses}{}\n", self.reply(&reply["content"]));
        }
        text.trim_end().to_owned() + "\n"
    }

    fn reply(&mut self, content: &'static Value) -> String {
        let Some((media_type, content)) = members(content).next() else { return String::new() };
        let schema = &content["schema"];
        match (&schema["allOf"][1], &schema["properties"]["data"]["contentSchema"]) {
            (Value::Null, Value::Null) => format!(": `{media_type}`"),
            (Value::Null, item) => format!(": server-sent events, each {}", self.shape(item)),
            (fields, _) if fields["$ref"] == "#/components/schemas/Empty" => String::new(),
            (fields, _) => format!(": {}", self.shape(fields)),
        }
    }

    fn types(&mut self) -> String {
        let mut sections = BTreeMap::new();
        while let Some(&name) = self.named.iter().find(|it| !sections.contains_key(**it)) {
            let schema = &self.types[name];
            let fields = self.fields(schema).into_iter().map(|it| format!("- {it}\n"));
            let about = about(schema);
            let about = if about.is_empty() { about } else { format!("{}\n\n", about.trim()) };
            sections.insert(name, format!("\n### {name}\n\n{about}{}", String::from_iter(fields)));
        }
        sections.into_values().collect()
    }

    /// A line for each field of an object, and for each of its alternatives.
    fn fields(&mut self, schema: &'static Value) -> Vec<String> {
        let mut lines = Vec::new();
        for (name, field) in members(&schema["properties"]) {
            lines.push(self.field(name, field, items(&schema["required"]).any(|it| it == name)));
        }
        for (index, form) in alternatives(schema)
            .filter(|it| it["type"].is_string() || it["$ref"].is_string())
            .enumerate()
        {
            let word = if index == 0 { "either" } else { "or" };
            let shape = self.shape(form);
            lines.push(described(format!("{word} {shape}"), form));
        }
        if lines.is_empty() {
            lines.push(self.shape(schema));
        }
        lines
    }

    fn field(&mut self, name: &str, schema: &'static Value, is_required: bool) -> String {
        let mark = if is_required && !is_nullable(schema) { "" } else { "?" };
        described(format!("`{name}{mark}` {}", self.shape(schema)), schema)
    }

    /// A type, on one line.
    fn shape(&mut self, schema: &'static Value) -> String {
        if let Some(name) = schema["$ref"].as_str().and_then(|it| it.rsplit('/').next()) {
            return self.reference(name);
        }
        let values = items(&schema["enum"]).chain(schema.get("const"));
        let values = values.filter(|it| !it.is_null()).map(|it| format!("`{it}`"));
        let forms = Vec::from_iter(values.chain(alternatives(schema).map(|it| self.shape(it))));
        if !forms.is_empty() && schema["properties"].is_null() {
            return forms.join(" or ");
        }
        let types = items(&schema["type"]).chain([&schema["type"]]).filter_map(Value::as_str);
        let types = types.filter(|it| *it != "null").map(|name| match name {
            "array" => format!("\\[{}\\]", self.shape(&schema["items"])),
            "object" => self.object(schema),
            "string" if schema["pattern"] == "^[0-9a-f]{64}$" => "id".to_owned(),
            "string" if schema["format"] == "byte" => "base64".to_owned(),
            other => other.to_owned(),
        });
        Some(Vec::from_iter(types).join(" or "))
            .filter(|it| !it.is_empty())
            .unwrap_or("JSON".into())
    }

    fn object(&mut self, schema: &'static Value) -> String {
        let fields = Vec::from_iter(members(&schema["properties"]).map(|(name, field)| {
            let is_required =
                items(&schema["required"]).any(|it| it == name) && !is_nullable(field);
            format!("`{name}{}` {}", if is_required { "" } else { "?" }, self.shape(field))
        }));
        match &schema["additionalProperties"] {
            _ if !fields.is_empty() => format!("{{{}}}", fields.join(", ")),
            values @ Value::Object(_) => format!("{{\\*: {}}}", self.shape(values)),
            _ => "object".to_owned(),
        }
    }

    /// A link to a type that has parts, or else the type itself.
    fn reference(&mut self, name: &'static str) -> String {
        let schema = &self.types[name];
        if schema.is_object()
            && ["properties", "oneOf", "anyOf"].iter().all(|it| schema[it].is_null())
        {
            return self.shape(schema);
        }
        self.named.extend(schema.is_object().then_some(name));
        if schema.is_object() {
            format!("[{name}](#{})", name.to_lowercase())
        } else {
            "JSON".into()
        }
    }
}

fn bullet(heading: &str, lines: &[String]) -> String {
    match lines {
        [] => String::new(),
        [line] => format!("- {heading}: {line}\n"),
        _ => lines.iter().fold(format!("- {heading}:\n"), |all, line| format!("{all}  - {line}\n")),
    }
}

fn described(line: String, schema: &Value) -> String {
    // A sentence says more than a type's name for itself, such as "an agent id".
    match about(schema) {
        about if about.ends_with('.') => format!("{line}:{about}"),
        _ => line,
    }
}

/// A description on one line, after a space, if there is one.
fn about(value: &Value) -> String {
    let words = value["description"].as_str().unwrap_or_default().split_whitespace();
    words.map(|word| format!(" {word}")).collect()
}

fn alternatives(schema: &'static Value) -> impl Iterator<Item = &'static Value> {
    items(&schema["oneOf"]).chain(items(&schema["anyOf"])).filter(|it| it["type"] != "null")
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

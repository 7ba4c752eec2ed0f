//! Edits of a host's JSON, which keep its order, layout and comments.

use anyhow::{Context, Result, ensure};
use jsonc_parser::ParseOptions;
use jsonc_parser::cst::{CstArray, CstInputValue, CstObject, CstObjectProp, CstRootNode};
use serde::de::IgnoredAny;
use serde_json::Value;

use super::SERVER;
use crate::commands::mcp::{Launch, hook};

/// A session begins to idle after each of these events of Claude Code's.
const HOOK_EVENTS: [&str; 2] = ["SessionStart", "Stop"];

/// What a host's own parser accepts.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Dialect {
    Strict,
    /// Comments and trailing commas too.
    WithComments,
}

/// Sets how the server is started, and keeps any other field that it has, such as `env`.
pub(super) fn set_server(
    text: &str,
    dialect: Dialect,
    section: &str,
    kind: Option<&str>,
    launch: &Launch,
) -> Result<String> {
    edit(text, dialect, |root| {
        let server = object(&object(root, section)?, SERVER)?;
        ensure!(server.get("url").is_none(), "its server `{SERVER}` has a URL. Remove that server");
        if let Some(kind) = kind {
            set(&server, "type", kind.into())?;
        }
        set(&server, "command", launch.command.as_str().into())?;
        set(&server, "args", launch.args.clone().into())
    })
}

/// Has Claude Code run `launch` in the background whenever a session may idle.
pub(super) fn set_hooks(text: &str, launch: &Launch) -> Result<String> {
    let words = [&launch.command].into_iter().chain(&launch.args);
    let command = shlex::try_join(words.map(String::as_str))?;
    edit(text, Dialect::Strict, |root| {
        let hooks = object(root, "hooks")?;
        for event in HOOK_EVENTS {
            let groups = array(&hooks, event)?;
            if let Some(handler) = find_own_hook(&groups) {
                set(&handler, "command", command.as_str().into())?;
                continue;
            }
            let handler = jsonc_parser::json!({
                "type": "command",
                "command": (command.as_str()),
                "asyncRewake": true,
                "timeout": (hook::LIFETIME.as_secs()),
            });
            groups.append(CstInputValue::Object(vec![("hooks".into(), vec![handler].into())]));
        }
        Ok(())
    })
}

/// The handler that an earlier install added, wherever the program and the home were then.
fn find_own_hook(groups: &CstArray) -> Option<CstObject> {
    let is_own = |handler: &CstObject| {
        let command = handler.get("command").and_then(|it| it.to_serde_value());
        let words = command.as_ref().and_then(Value::as_str).and_then(shlex::split);
        let words = Vec::from_iter(words.iter().flatten().map(String::as_str));
        matches!(words[..], [_, "--home", _, "mcp", "hook"])
    };
    let lists = groups.elements().into_iter().filter_map(|it| it.as_object()?.array_value("hooks"));
    lists.flat_map(|list| list.elements()).filter_map(|it| it.as_object()).find(is_own)
}

fn edit(text: &str, dialect: Dialect, change: impl Fn(&CstObject) -> Result<()>) -> Result<String> {
    if dialect == Dialect::Strict && !text.trim_ascii().is_empty() {
        serde_json::from_str::<IgnoredAny>(text)?;
    }
    let options = ParseOptions {
        allow_comments: true,
        allow_trailing_commas: true,
        allow_loose_object_property_names: false,
        allow_missing_commas: false,
        allow_single_quoted_strings: false,
        allow_hexadecimal_numbers: false,
        allow_unary_plus_numbers: false,
        allow_bare_decimal_point_numbers: false,
        allow_non_finite_numbers: false,
        allow_extended_string_escapes: false,
    };
    let document = CstRootNode::parse(text, &options)?;
    change(&document.object_value_or_create().context("it must hold a JSON object")?)?;
    Ok(document.to_string())
}

fn object(parent: &CstObject, name: &str) -> Result<CstObject> {
    only(parent, name)?;
    parent.object_value_or_create(name).with_context(|| format!("`{name}` must be an object"))
}

fn array(parent: &CstObject, name: &str) -> Result<CstArray> {
    only(parent, name)?;
    parent.array_value_or_create(name).with_context(|| format!("`{name}` must be a list"))
}

/// A value that is right already stays as it is written.
fn set(parent: &CstObject, name: &str, value: Value) -> Result<()> {
    match only(parent, name)? {
        Some(field) if field.to_serde_value().as_ref() == Some(&value) => {}
        Some(field) => field.set_value(input(value)),
        None => drop(parent.append(name, input(value))),
    }
    Ok(())
}

/// Of two fields with one name, the host might read the other.
fn only(parent: &CstObject, name: &str) -> Result<Option<CstObjectProp>> {
    let mut fields = parent.properties();
    fields.retain(|field| field.decoded_name().is_some_and(|it| it == name));
    ensure!(fields.len() < 2, "it has `{name}` twice. Merge the two");
    Ok(fields.pop())
}

fn input(value: Value) -> CstInputValue {
    match value {
        Value::Null => CstInputValue::Null,
        Value::Bool(flag) => flag.into(),
        Value::Number(number) => CstInputValue::Number(number.to_string()),
        Value::String(text) => text.into(),
        Value::Array(items) => CstInputValue::Array(items.into_iter().map(input).collect()),
        Value::Object(fields) => {
            CstInputValue::Object(fields.into_iter().map(|(key, it)| (key, input(it))).collect())
        }
    }
}

//! The edit of Codex's TOML, which keeps its order, layout and comments.

use anyhow::{Context, Result, anyhow, ensure};
use toml_edit::{Array, DocumentMut, Item, Table, TableLike, Value};

use super::SERVER;
use crate::commands::mcp::Launch;

/// Sets how the server is started, and keeps any other key that it has, such as `env`.
pub(super) fn set_server(text: &str, launch: &Launch) -> Result<String> {
    let mut document: DocumentMut = text.parse().map_err(|error: toml_edit::TomlError| {
        let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
        anyhow!("{} at line {}", error.message(), 1 + before.matches('\n').count())
    })?;
    let unchanged = document.to_string();
    let server = table(table(document.as_table_mut(), "mcp_servers")?, SERVER)?;
    ensure!(!server.contains_key("url"), "its server `{SERVER}` has a URL. Remove that server");
    if server.get("command").and_then(Item::as_str) != Some(&launch.command) {
        set(server, "command", launch.command.as_str().into());
    }
    let args = server.get("args").and_then(Item::as_array).into_iter().flatten();
    if !args.map(Value::as_str).eq(launch.args.iter().map(|it| Some(it.as_str()))) {
        set(server, "args", Array::from_iter(&launch.args).into());
    }
    Ok(match document.to_string() {
        new if new == unchanged => text.to_owned(),
        // `toml_edit` ends every line with a bare line feed.
        new if has_only_crlf(text) => new.replace("\r\n", "\n").replace('\n', "\r\n"),
        new => new,
    })
}

fn table<'a>(parent: &'a mut dyn TableLike, key: &str) -> Result<&'a mut dyn TableLike> {
    if !parent.contains_key(key) {
        let mut table = Table::new();
        table.set_implicit(true);
        parent.insert(key, Item::Table(table));
    }
    let table = parent.get_mut(key).and_then(Item::as_table_like_mut);
    table.with_context(|| format!("`{key}` must be a table"))
}

/// Keeps the comments around a value that it replaces.
fn set(table: &mut dyn TableLike, key: &str, mut value: Value) {
    match table.get_mut(key).and_then(Item::as_value_mut) {
        Some(old) => {
            *value.decor_mut() = old.decor().clone();
            *old = value;
        }
        None => drop(table.insert(key, Item::Value(value))),
    }
}

fn has_only_crlf(text: &str) -> bool {
    text.contains('\n') && text.matches("\r\n").count() == text.matches('\n').count()
}

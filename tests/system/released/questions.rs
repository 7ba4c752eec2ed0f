//! Questions are kept beside a home with the replies that its own version gave, so that each home is
//! asked only about what it holds.

use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

use serde_json::{Value, json};

use crate::daemon::{Daemon, Process};
use crate::xslap::Client;

/// Keys and signatures are kilobytes long, and their beginnings tell them apart.
const LONGEST_TEXT: usize = 160;

pub(super) fn get(path: impl AsRef<str>) -> Value {
    json!({"route": format!("GET {}", path.as_ref()), "body": null})
}

pub(super) fn post(path: impl AsRef<str>, body: Value) -> Value {
    json!({"route": format!("POST {}", path.as_ref()), "body": body})
}

pub(super) fn command(args: &[&str]) -> Value {
    json!({"command": args})
}

/// One of the node's own MCP tools.
pub(super) fn tool(name: &str, arguments: Value) -> Value {
    json!({"tool": {"name": name, "arguments": arguments}})
}

pub(super) fn hub(role: &str, command: Value) -> Value {
    json!({"hub": command, "role": role})
}

/// Leaves out of the reply, at any depth, the members that change from one run to the next.
pub(super) fn but(mut question: Value, names: &[&str]) -> Value {
    question["but"] = json!(names);
    question
}

/// The reply, which must not be a refusal. `token` is for the routes, in place of `api-token`.
pub(super) fn ask(daemon: &Daemon, question: &Value, token: Option<&str>) -> Value {
    let mut reply = if let Some(route) = question["route"].as_str() {
        let headers = Vec::from_iter(token.map(|token| ("Authorization", token)));
        let body = Some(&question["body"]).filter(|it| !it.is_null()).map(Value::to_string);
        let (status, reply) = daemon.call_with(route, &headers, body.unwrap_or_default());
        assert!(status < 300 && reply["kind"] != "xp.error", "{route}: {status} {reply}");
        reply
    } else if let Some(args) = question["command"].as_array() {
        let printed = daemon.run(&Vec::from_iter(args.iter().filter_map(Value::as_str)));
        serde_json::from_str(&printed).unwrap_or(printed.into())
    } else if let Some(role) = question["role"].as_str() {
        Client::ready(daemon, "ada", role).0.result(question["hub"].clone())
    } else {
        call_tool(daemon, &question["tool"])
    };
    abridge(&mut reply, question["but"].as_array().map_or(&[], Vec::as_slice));
    reply
}

fn call_tool(daemon: &Daemon, call: &Value) -> Value {
    let mut command = daemon.command(&["mcp", "serve"]);
    let mut process =
        Process(command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap());
    let mut lines = BufReader::new(process.0.stdout.take().unwrap()).lines();
    let client = json!({"name": "test", "version": "1"});
    let hello = json!({"protocolVersion": "2025-06-18", "capabilities": {}, "clientInfo": client});
    let mut response = Value::Null;
    for mut message in [
        json!({"id": 1, "method": "initialize", "params": hello}),
        json!({"method": "notifications/initialized"}),
        json!({"id": 2, "method": "tools/call", "params": call}),
    ] {
        message["jsonrpc"] = "2.0".into();
        writeln!(process.0.stdin.as_ref().unwrap(), "{message}").unwrap();
        while message.get("id").is_some_and(|id| *id != response["id"]) {
            response = serde_json::from_str(&lines.next().unwrap().unwrap()).unwrap();
        }
    }
    assert!(response["result"].is_object() && response["result"]["isError"] != true, "{response}");
    response["result"]["structuredContent"].take()
}

fn abridge(value: &mut Value, left_out: &[Value]) {
    match value {
        Value::String(text) => text.truncate(text.floor_char_boundary(LONGEST_TEXT)),
        Value::Array(items) => items.iter_mut().for_each(|it| abridge(it, left_out)),
        Value::Object(members) => {
            members.retain(|name, _| left_out.iter().all(|it| it != name));
            members.values_mut().for_each(|it| abridge(it, left_out));
        }
        _ => {}
    }
}

/// Says where `new` lacks something that `old` has.
pub(super) fn lack(new: &Value, old: &Value, at: &str) -> Option<String> {
    match (new, old) {
        (Value::Object(new), Value::Object(old)) => old.iter().find_map(|(name, old)| {
            let at = format!("{at}/{name}");
            new.get(name).map_or(Some(format!("{at} is gone")), |new| lack(new, old, &at))
        }),
        (Value::Array(new), Value::Array(old)) if new.len() == old.len() => {
            let mut pairs = new.iter().zip(old).enumerate();
            pairs.find_map(|(n, (new, old))| lack(new, old, &format!("{at}/{n}")))
        }
        _ => (new != old).then(|| format!("{at} was {old}, and is now {new}")),
    }
}

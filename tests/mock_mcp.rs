//! An MCP server for the tests: `mock-mcp FOLDER`.
//!
//! It lists the tools in `FOLDER/tools.json`, notes each message in `FOLDER/heard`, and does what a
//! call's `do` says. With a file `FOLDER/mute` it answers nothing, and with `FOLDER/modern` it takes
//! only the greeting of 2026-07-28.

#![allow(clippy::unwrap_used, clippy::print_stdout, reason = "a test fails by panicking")]

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::{env, fs, process};

use serde_json::{Value, json};

fn main() {
    let folder = PathBuf::from(env::args().nth(1).unwrap());
    let mut heard =
        fs::File::options().create(true).append(true).open(folder.join("heard")).unwrap();
    let mut withheld = None;
    io::stdout().write_all(b"A banner in Latin-1 \xa9, which is not JSON\n").unwrap();
    for line in io::stdin().lines().map_while(Result::ok) {
        heard.write_all(format!("{line}\n").as_bytes()).unwrap();
        let request: Value = serde_json::from_str(&line).unwrap();
        if !request["id"].is_null() && !folder.join("mute").exists() {
            if request["method"] == "subscriptions/listen" {
                // It agrees, and then ends the subscription at once.
                let meta = json!({"io.modelcontextprotocol/subscriptionId": request["id"]});
                let params = json!({"_meta": meta, "notifications": {}});
                say(
                    json!({"method": "notifications/subscriptions/acknowledged", "params": params}),
                );
            }
            match answer(&folder, request["method"].as_str().unwrap(), &request["params"]) {
                // Two such calls are answered together, the later first.
                Some(Ok(result)) if request["params"]["arguments"]["do"] == "pair" => {
                    let own = json!({"id": request["id"], "result": result});
                    match withheld.take() {
                        Some(earlier) => [own, earlier].into_iter().for_each(say),
                        None => withheld = Some(own),
                    }
                }
                Some(Ok(_)) if request["params"]["arguments"]["do"] == "garble" => {
                    print!(r#"{{"jsonrpc": "2.0", "id": {}, "#, request["id"]);
                    io::stdout().write_all(b"\"result\": {\"name\": \"Zo\xeb\"}}\n").unwrap();
                }
                Some(Ok(result)) => say(json!({"id": request["id"], "result": result})),
                Some(Err(error)) => say(json!({"id": request["id"], "error": error})),
                None => {}
            }
        }
    }
    // Only a signal ends it, as with many real servers.
    loop {
        std::thread::park();
    }
}

fn say(mut message: Value) {
    message["jsonrpc"] = "2.0".into();
    println!("{message}");
}

fn answer(folder: &Path, method: &str, params: &Value) -> Option<Result<Value, Value>> {
    let is_modern = folder.join("modern").exists();
    let capabilities = json!({"tools": {}, "prompts": {}, "resources": {"subscribe": true}});
    let mut result = match method {
        "initialize" if !is_modern => {
            json!({"protocolVersion": "2025-06-18", "capabilities": capabilities, "serverInfo": {"name": "mock", "version": "1"}})
        }
        "server/discover" => {
            json!({"supportedVersions": ["2026-07-28"], "capabilities": capabilities, "ttlMs": 0, "cacheScope": "private"})
        }
        "tools/list" => {
            // A page for each tool.
            let tools: Vec<Value> =
                serde_json::from_slice(&fs::read(folder.join("tools.json")).unwrap()).unwrap();
            let at = params["cursor"].as_str().map_or(0, |it| it.parse().unwrap());
            json!({"tools": [tools[at]], "nextCursor": (at + 1 < tools.len()).then(|| (at + 1).to_string())})
        }
        "prompts/list" => {
            json!({"prompts": [{"name": "greet", "description": "Writes a greeting", "arguments": [{"name": "who", "required": true}]}]})
        }
        "prompts/get" => {
            json!({"messages": [{"role": "user", "content": {"type": "text", "text": params["arguments"]["who"]}}]})
        }
        "resources/list" => json!({"resources": [{"uri": "note://1", "name": "one"}]}),
        "resources/templates/list" => {
            json!({"resourceTemplates": [{"uriTemplate": "note://{id}", "name": "note"}]})
        }
        "resources/read" => json!({"contents": [{"uri": params["uri"], "text": "a note"}]}),
        "resources/subscribe" | "resources/unsubscribe" | "subscriptions/listen" => json!({}),
        "tools/call" => match call(params)? {
            Ok(result) => result,
            error => return Some(error),
        },
        _ => return Some(Err(json!({"code": -32601, "message": "no such method"}))),
    };
    if is_modern {
        result["resultType"] = "complete".into();
    }
    Some(Ok(result))
}

fn call(params: &Value) -> Option<Result<Value, Value>> {
    let arguments = &params["arguments"];
    let mut result = arguments.get("result").cloned().unwrap_or(json!({"content": []}));
    match arguments["do"].as_str().unwrap_or_default() {
        "hang" => return None,
        "exit" => process::exit(3),
        "fail" => return Some(Err(json!({"code": -32000, "message": "it is out of ink", "data": 7}))),
        "mumble" => return Some(Err(json!({"message": "no code"}))),
        "babble" => {
            (0..5000).for_each(|n| println!("junk {n}"));
            return None;
        }
        "swell" => result["content"] = json!([{"type": "text", "text": "é\"".repeat(1 << 20)}]),
        "introspect" => result["structuredContent"] = json!({"pid": process::id(), "env": BTreeMap::from_iter(env::vars())}),
        "report" => (1..=20).for_each(|n| {
            let report = json!({"progressToken": params["_meta"]["progressToken"], "progress": n, "total": 40, "message": "on"});
            say(json!({"method": "notifications/progress", "params": report}));
        }),
        "notify" => say(arguments["notification"].clone()),
        _ => {}
    }
    Some(Ok(result))
}

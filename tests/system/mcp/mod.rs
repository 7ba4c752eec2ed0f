//! MCP in both directions, with a mock server and a client that speaks bare JSON-RPC.
//! `tests/lab/mcp.py` does the same with the official ones.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};
use std::sync::mpsc;
use std::thread;

use serde_json::{Value, json};

use crate::daemon::{Daemon, PATIENCE, Process, list, text, until};

mod assistant;
mod commands;
mod conformance;
mod crossing;
mod events;
mod hook;
mod inbox;
#[cfg(unix)]
mod install;
mod serve;
mod shares;
mod teamwork;
mod upstreams;
mod workspace;

pub(crate) const MOCK: &str = env!("CARGO_BIN_EXE_mock-mcp");

pub(crate) fn tool(name: &str, description: &str) -> Value {
    json!({"name": name, "description": description, "inputSchema": {"type": "object", "properties": {"do": {"type": "string"}}}})
}

fn usual_tools() -> Value {
    let mut read =
        tool("read_note", "Reads one note from the notebook. Use this when you know its name.");
    read["annotations"] = json!({"readOnlyHint": true});
    json!([read, tool("write_note", "Writes a note"), tool("handle_thing", "Handles the thing")])
}

/// The YAML of a source that runs the mock in the daemon's home.
pub(crate) fn source(name: &str, more: &str) -> String {
    format!(
        "  - {{name: {name}, command: {MOCK}, args: [.], xprotocol_namespace: {name}, {more}}}\n"
    )
}

impl Daemon {
    pub(crate) fn list_tools(&self, tools: &Value) {
        fs::write(self.file("tools.new"), tools.to_string()).unwrap();
        fs::rename(self.file("tools.new"), self.file("tools.json")).unwrap();
    }

    /// Starts again with this configuration, and gives the bridge's status once it is known.
    pub(crate) fn configure_mcp(&mut self, yaml: &str) -> Value {
        if !self.file("tools.json").exists() {
            self.list_tools(&usual_tools());
        }
        if !self.file("mcp.yml").exists() {
            let rest = fs::read_to_string(self.file("config.toml")).unwrap_or_default();
            fs::write(self.file("config.toml"), format!("mcp_config = 'mcp.yml'\n{rest}")).unwrap();
        }
        fs::write(self.file("mcp.yml"), yaml).unwrap();
        self.restart();
        self.get("/mcp/status?wait_ms=60000")
    }

    /// The messages with this method that its mock servers have been sent.
    fn heard(&self, method: &str) -> Vec<Value> {
        let all = fs::read_to_string(self.file("heard")).unwrap_or_default();
        all.lines()
            .filter_map(|line| serde_json::from_str::<Value>(line).ok())
            .filter(|it| it["method"] == method)
            .collect()
    }
}

/// Bob offers the mock as `notes`, with `more` in its YAML. Alice has these capabilities, and uses him.
pub(crate) fn sharing(more: &str, capabilities: &[&str]) -> (Daemon, Daemon) {
    let (mut bob, alice) = Daemon::pair();
    bob.configure_mcp(&format!("mcp_sources:\n{}", source("notes", more)));
    befriend_and_use(&alice, &bob, capabilities);
    (alice, bob)
}

pub(crate) fn befriend_and_use(user: &Daemon, bob: &Daemon, capabilities: &[&str]) {
    user.befriend(bob);
    user.run(&["contacts", "add", &bob.id, "--label", "bob"]);
    bob.grant(user, json!({"capabilities": capabilities}));
    user.run(&["mcp", "use", "bob"]);
}

/// A client of `kith mcp serve`.
pub(crate) struct Assistant {
    process: Process,
    messages: mpsc::Receiver<Value>,
    notifications: Vec<Value>,
    last_id: u64,
}

impl Assistant {
    pub(crate) fn of(daemon: &Daemon) -> Self {
        Self::with(daemon, &[])
    }

    pub(crate) fn with(daemon: &Daemon, flags: &[&str]) -> Self {
        let mut assistant =
            Self::spawn(daemon.command(&["mcp", "serve", "--no-start"]).args(flags));
        assistant.greet();
        assistant
    }

    /// Runs a server, and says nothing to it yet.
    fn spawn(command: &mut Command) -> Self {
        let mut process =
            Process(command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap());
        let lines = BufReader::new(process.0.stdout.take().unwrap()).lines();
        let (sender, messages) = mpsc::sync_channel(1000);
        thread::spawn(move || {
            lines
                .map_while(Result::ok)
                .try_for_each(|line| sender.send(serde_json::from_str(&line).unwrap()))
        });
        Self { process, messages, notifications: Vec::new(), last_id: 0 }
    }

    /// Makes the handshake, and gives the server's side of it.
    fn greet(&mut self) -> Value {
        let greeting = json!({"protocolVersion": "2025-06-18", "capabilities": {}, "clientInfo": {"name": "test", "version": "1"}});
        let result = self.request("initialize", greeting)["result"].take();
        assert_eq!(result["serverInfo"]["name"], "kith");
        self.write(json!({"method": "notifications/initialized"}));
        result
    }

    fn write(&mut self, mut message: Value) {
        message["jsonrpc"] = "2.0".into();
        writeln!(self.process.0.stdin.as_ref().unwrap(), "{message}").unwrap();
    }

    fn begin(&mut self, method: &str, params: Value) -> u64 {
        self.last_id += 1;
        self.write(json!({"id": self.last_id, "method": method, "params": params}));
        self.last_id
    }

    #[track_caller]
    fn response(&mut self, id: u64) -> Value {
        loop {
            match self.messages.recv_timeout(PATIENCE).expect("a response") {
                message if message["id"] == id && message["method"].is_null() => return message,
                message => self.notifications.push(message),
            }
        }
    }

    #[track_caller]
    fn request(&mut self, method: &str, params: Value) -> Value {
        let id = self.begin(method, params);
        self.response(id)
    }

    /// The whole response to a call of a tool.
    #[track_caller]
    pub(crate) fn call(&mut self, name: &str, arguments: Value) -> Value {
        self.request("tools/call", json!({"name": name, "arguments": arguments}))
    }

    /// The structured result of a call that must succeed.
    #[track_caller]
    fn ok(&mut self, name: &str, arguments: Value) -> Value {
        let response = self.call(name, arguments);
        assert!(
            response["result"].is_object() && response["result"]["isError"] != true,
            "{response}"
        );
        response["result"]["structuredContent"].clone()
    }

    /// The names of the tools that are other agents'.
    pub(crate) fn tools(&mut self) -> Vec<String> {
        let names = list(&self.request("tools/list", json!({}))["result"]["tools"])
            .into_iter()
            .map(|it| text(&it["name"]));
        names.filter(|name| !name.starts_with("kith_")).collect()
    }

    pub(crate) fn await_news_of_tools(&mut self) {
        until("news of the tools", || {
            self.notifications.extend(self.messages.try_iter());
            self.notifications
                .drain(..)
                .any(|it| it["method"] == "notifications/tools/list_changed")
        });
    }
}

/// The XProtocol code in an MCP error.
fn code(response: &Value) -> &Value {
    &response["error"]["data"]["code"]
}

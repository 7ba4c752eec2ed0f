//! The commands under `kith mcp`.

use std::net::TcpStream;

use super::*;
use crate::daemon::{failure, free_address};

fn path(daemon: &Daemon, name: &str) -> String {
    daemon.file(name).to_str().unwrap().to_owned()
}

fn fetch(address: &str, path: &str) -> Value {
    let mut stream = TcpStream::connect(address).unwrap();
    write!(stream, "GET {path} HTTP/1.1\r\nHost: {address}\r\n\r\n").unwrap();
    serde_json::from_str(std::io::read_to_string(stream).unwrap().split_once("\r\n\r\n").unwrap().1)
        .unwrap()
}

#[test]
fn one_command_shares_a_server_and_one_ends_that() {
    let (mut bob, alice) = Daemon::pair();
    bob.list_tools(&usual_tools());
    let home = path(&bob, "");
    let share = |more: &[&str]| bob.command(&[&["mcp", "share", &alice.id], more].concat());
    assert!(failure(&mut share(&["--", "no-such-program"])).contains("there is no such program"));
    assert_eq!(bob.get("/mcp/status")["mcp_sources"], json!([]));
    bob.run(&["mcp", "share", &alice.id, "--env", "NOTE=it's \"${odd}\"", "--", MOCK, &home]);
    assert!(
        failure(&mut share(&["--", MOCK, "/elsewhere"]))
            .contains("another server is shared as mock")
    );
    let seen = alice.ask(&bob, "mock.write_note", json!({"do": "introspect"}));
    assert_eq!(seen["structuredContent"]["env"]["NOTE"], "it's \"${odd}\"");

    let narrowed = bob.run(&["mcp", "share", &alice.id, "--server", "mock", "--only", "read"]);
    assert!(
        narrowed.contains(
            "may use, of mock: read_note\nand its prompts and resources: mock.prompt.greet, "
        ) && narrowed.ends_with("\nand not: handle_thing, write_note\n"),
        "{narrowed}"
    );
    bob.restart();
    alice.ask(&bob, "mock.read_note", json!({}));
    alice.refused(&bob, "mock.write_note", json!({}), "AUTHORIZATION_INSUFFICIENT");
    bob.run(&["mcp", "unshare", "mock"]);
    assert_eq!(
        (&bob.get("/xp/grants")["grants"], &bob.get("/mcp/status")["mcp_sources"]),
        (&json!([]), &json!([]))
    );
}

#[test]
fn a_mistake_in_the_file_is_named_with_its_line() {
    let bob = Daemon::prepare(&[]);
    let file = path(&bob, "mcp.yml");
    let head = "mcp_sources:\n  - name: a\n    xprotocol_namespace: a\n";
    for (yaml, words) in [
        (format!("{head}    comand: sh"), "line 4: unknown field `comand`"),
        (format!("{head}    transport: stdio"), "line 2: this source needs a `command`"),
        (format!("{head}    transport: pigeon"), "line 4: unknown variant `pigeon`"),
        (
            format!("{head}    command: \"sh 'x\""),
            "line 4: the command is empty, or has an unclosed quote",
        ),
        (format!("{head}    url: ftp://x"), "line 4: a url is like"),
        (
            format!("{head}    command: sh\n    description_quality_floor: 40"),
            "line 5: a score is from 0 to 1",
        ),
        (
            format!("{head}    command: sh\n  - {{name: b, command: sh, xprotocol_namespace: a}}"),
            "line 5: the source a has this namespace",
        ),
        (
            "mcp_sources:\n  - {name: a, command: sh, xprotocol_namespace: xp.a}".to_owned(),
            "line 2: it must be like com.acme.files",
        ),
        (
            "mcp_server:\n  transport: sse\n  sse_host: 0.0.0.0".to_owned(),
            "line 3: this listener has no TLS",
        ),
        ("\nrelay: {urls: ['ws://example.com']}".to_owned(), "line 2: a relay's URL is like"),
        ("xprotocol_sources:\n  - name: a".to_owned(), "line 2: give this source an `endpoint`"),
    ] {
        fs::write(&file, yaml).unwrap();
        let said = failure(&mut bob.command(&["mcp", "validate", "--config", &file]));
        assert!(said.contains(&format!("mcp.yml, {words}")), "{said}");
        assert_eq!(failure(bob.up().args(["--mcp-config", &file])), said);
    }
    fs::write(&file, format!("{head}    command: sh\n    env: {{A: '${{KITH_TEST_UNSET}}'}}"))
        .unwrap();
    assert!(
        failure(&mut bob.command(&["mcp", "validate", "--config", &file]))
            .contains("line 5: the variable KITH_TEST_UNSET")
    );
}

#[test]
fn a_configuration_is_inspected_with_no_daemon() {
    let bob = Daemon::prepare(&[]);
    let file = path(&bob, "mcp.yml");
    bob.list_tools(&usual_tools());
    fs::write(
        &file,
        format!("\u{feff}mcp_sources:\r\n{}", source("notes", "prompts: false, resources: false")),
    )
    .unwrap();
    assert!(bob.run(&["mcp", "validate", "--config", &file]).ends_with("mcp.yml is valid\n"));
    assert!(
        bob.run(&["mcp", "test-mcp", "--config", &file, "--source", "notes"])
            .contains("write_note    needs notes.write")
    );
    let all: Value =
        serde_json::from_str(&bob.run(&["mcp", "schemas", "--config", &file])).unwrap();
    assert_eq!(list(&all["schemas"]).len(), 3);
    let snippet: Value = serde_json::from_str(&bob.run(&["mcp", "config"])).unwrap();
    assert_eq!(list(&snippet["mcpServers"]["kith"]["args"])[2..], ["mcp", "serve"]);
    assert!(
        failure(&mut bob.command(&["mcp", "serve", "--no-start"])).contains("no daemon is running")
    );
}

#[test]
fn a_registered_adapter_acts_for_its_parent_within_its_capabilities() {
    let (user, bob) = sharing("", &["notes.*"]);
    let mut adapter = Daemon::prepare(&[&bob]);
    let key = path(&adapter, "keys/adapter.key");
    let made = adapter.run(&["mcp", "keygen", "--output", &key]);
    let identity = adapter.run(&[
        "mcp",
        "register",
        "--key",
        &key,
        "--parent-key",
        &path(&user, "agent.key"),
        "--capabilities",
        "notes.read",
    ]);
    let yaml = format!(
        "{identity}  key_file: keys/adapter.key\nxprotocol_sources: [{{name: bob, key: {}}}]",
        bob.id
    );
    assert_eq!(adapter.configure_mcp(&yaml)["warnings"], json!([]));
    assert!(made.contains(&adapter.id));
    let mut assistant = Assistant::of(&adapter);
    until("the tools", || assistant.tools() == ["notes_read_note"]);
    assistant.ok("notes_read_note", json!({}));
    adapter.refused(&bob, "notes.write_note", json!({}), "AUTHORIZATION_INSUFFICIENT");

    let mut other = Daemon::new(&[]);
    other.kill();
    assert!(
        failure(other.up().args(["--mcp-config", &path(&adapter, "mcp.yml")]))
            .contains("is not the key of the agent")
    );
}

#[test]
fn the_catalogue_is_published_and_the_log_is_as_the_file_says() {
    let mut bob = Daemon::new(&[]);
    let address = free_address();
    let port = address.split_once(':').unwrap().1;
    let sources = source("notes", "") + &source("diary", "disclose: false");
    bob.configure_mcp(&format!("discovery: {{well_known_port: {port}}}\nlogging: {{format: json, output: own.log}}\nmcp_sources:\n{sources}"));
    let record = fetch(&address, "/.well-known/xprotocol-endpoint");
    assert_eq!((&record["adapter"], &record["mcp_sources"]), (&json!(true), &json!(["notes"])));
    assert_eq!(record["schema_url"], format!("http://{address}/xp/schemas"));
    let kinds = Vec::from_iter(
        list(&fetch(&address, "/xp/schemas")["schemas"]).iter().map(|it| text(&it["kind"])),
    );
    assert!(kinds.len() == 7 && kinds.iter().all(|kind| kind.starts_with("notes.")), "{kinds:?}");
    let log = fs::read_to_string(bob.file("own.log")).unwrap();
    assert!(
        serde_json::from_str::<Value>(log.lines().next().unwrap()).unwrap()["message"].is_string()
    );
}

#[test]
fn dev_serves_its_own_server_logs_calls_and_reloads() {
    let dev = Daemon::prepare(&[]);
    dev.list_tools(&usual_tools());
    fs::write(dev.file("config.toml"), "api = '127.0.0.1:0'").unwrap();
    fs::write(dev.file("server.sh"), format!("exec {MOCK} .")).unwrap();
    let mut command = dev.command(&[
        "mcp",
        "dev",
        "--mcp-command",
        "sh server.sh",
        "--namespace",
        "com.demo.notes",
    ]);
    let log = fs::File::create(dev.file("log")).unwrap();
    let _process = Process(
        command
            .current_dir(dev.file(""))
            .stdout(log.try_clone().unwrap())
            .stderr(log)
            .spawn()
            .unwrap(),
    );
    until("the greeting", || dev.log().contains("for an assistant"));
    assert!(dev.log().contains("relay: ws://127.0.0.1:"));
    let mut assistant = Assistant::of(&dev);
    assistant.ok("com_demo_notes_read_note", json!({}));
    until("the call in the log", || dev.log().contains("called com.demo.notes.read_note: ok in"));

    dev.list_tools(&json!([tool("list_notes", "Lists notes")]));
    fs::write(dev.file("server.sh"), format!("exec {MOCK} ./")).unwrap();
    until("the new tools", || assistant.tools() == ["com_demo_notes_list_notes"]);
    fs::write(dev.file("mcp-dev.yml"), "mcp_sauces: []").unwrap();
    until("the mistake", || dev.log().contains("line 1: unknown field `mcp_sauces`"));
    assistant.ok("com_demo_notes_list_notes", json!({}));
}

#[test]
fn sharing_keeps_the_limits_of_a_grant_and_tells_of_wider_ones() {
    let (bob, alice) = Daemon::pair();
    bob.list_tools(&usual_tools());
    bob.grant(&alice, json!({"capabilities": ["mock.write", "other.read"]}));
    let end = "2099-01-01T00:00:00Z";
    bob.run(&[
        "grants",
        "add",
        &alice.id,
        "--capability",
        "mock.access",
        "--until",
        end,
        "--force",
    ]);
    let shared =
        bob.run(&["mcp", "share", &alice.id, "--only", "read", "--", MOCK, &path(&bob, "")]);
    assert!(
        shared.contains("of mock: read_note, write_note\n")
            && shared.ends_with("\nand not: handle_thing\n"),
        "{shared}"
    );
    let grants =
        list(&bob.get("/xp/grants")["grants"]).iter().map(Value::to_string).collect::<Vec<_>>();
    assert!(
        grants.len() == 2
            && grants.iter().any(|it| it.contains("mock.read") && it.contains("2099")),
        "{grants:?}"
    );

    assert!(
        failure(&mut bob.command(&["mcp", "reload", "nothing"])).contains("no server is named")
    );
    let warned = bob.command(&["mcp", "unshare", "mock"]).output().unwrap().stderr;
    assert!(String::from_utf8_lossy(&warned).contains("stays, since it covers more"));
}

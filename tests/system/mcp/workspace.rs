//! An assistant sends and saves files only under its working folder and its client's roots.

use std::net::TcpStream;
use std::path::Path;

use tempfile::tempdir;

use super::*;
use crate::teams::acme;

fn put(folder: &Path, name: &str, bytes: impl AsRef<[u8]>) {
    let path = folder.join(name);
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(path, bytes).unwrap();
}

fn sending(path: impl AsRef<Path>) -> Value {
    json!({"to": "#acme", "files": [path.as_ref()]})
}

#[test]
fn files_and_folders_go_from_one_working_folder_to_another() {
    let (lead, [coder]) = acme(["coder"]);
    let [from, to] = [(); 2].map(|()| tempdir().unwrap());
    let large = Vec::from_iter((0..700_000u32).map(|n| (n % 251) as u8));
    put(from.path(), "fix.patch", "+ a line\n");
    put(from.path(), "large.bin", &large);
    put(from.path(), "src/main.rs", "fn main() {}");
    put(from.path(), "src/deep/old.rs", "");
    let mut hers = Assistant::working_in(&coder, from.path());
    let mut his = Assistant::working_in(&lead, to.path());

    let sent = hers.ok(
        "kith_send",
        json!({"to": "lead", "text": "look", "files": ["large.bin", "fix.patch"]}),
    );
    assert_eq!((&sent["files"], &sent["state"]), (&json!(2), &json!("delivered")));
    let heard = his.hear(2);
    assert_eq!(
        heard[1]["payload"],
        json!({"text": "look", "attachment": {"name": "fix.patch", "size": 9}})
    );
    let read = his.ok("kith_file", json!({"name": "fix.patch"}));
    assert_eq!((&read["text"], &read["from"]), (&json!("+ a line\n"), &json!("coder")));
    assert!(read["notice"].is_string());
    assert!(text(&his.ok("kith_file", json!({"id": heard[0]["id"]}))["hint"]).contains("save_to"));
    his.ok("kith_file", json!({"id": heard[0]["id"], "save_to": "got/"}));
    assert!(fs::read(to.path().join("got/large.bin")).unwrap() == large);

    put(to.path(), "fix.patch", "mine");
    for save_to in [".", "fix.patch"] {
        let words = his.refused("kith_file", json!({"name": "fix.patch", "save_to": save_to}));
        assert!(words.contains("never overwritten"), "{words}");
    }
    assert_eq!(fs::read_to_string(to.path().join("fix.patch")).unwrap(), "mine");

    hers.ok("kith_send", sending("src"));
    fs::rename(from.path().join("src/deep/old.rs"), from.path().join("src/deep/new.rs")).unwrap();
    hers.ok("kith_send", sending("src"));
    assert!(his.hear(4).iter().all(|it| it["room"] == "#acme"));
    assert_eq!(list(&his.ok("kith_file", json!({"name": "src"}))["files"]).len(), 2);
    his.ok("kith_file", json!({"name": "src/", "save_to": "."}));
    assert_eq!(fs::read_to_string(to.path().join("src/main.rs")).unwrap(), "fn main() {}");
    assert!(
        to.path().join("src/deep/new.rs").exists() && !to.path().join("src/deep/old.rs").exists()
    );
    his.refused("kith_file", json!({"name": "src", "save_to": "."}));

    // Nothing is sent unless every path will do.
    let partly = json!({"to": "#acme/other", "files": ["fix.patch", "missing"]});
    assert!(hers.refused("kith_send", partly).contains("missing"));
    assert_eq!(hers.ok("kith_history", json!({"with": "#acme/other"}))["messages"], json!([]));
}

#[test]
#[cfg(unix)]
fn no_path_leads_out_of_the_working_folder_or_into_a_home() {
    use std::os::unix::fs::symlink;

    let (lead, [coder]) = acme(["coder"]);
    let outer = tempdir().unwrap();
    let work = outer.path().join("work");
    put(outer.path(), "secret", "private");
    put(&work, "project/other-home/agent.key", "a key");
    put(&work, "project/other-home/machine.key", "a key");
    put(&work, "links/plain", "plain");
    symlink(outer.path(), work.join("links/up")).unwrap();
    symlink(outer.path().join("secret"), work.join("links/secret")).unwrap();
    symlink(outer.path().join("new"), work.join("dangling")).unwrap();
    let mut assistant = Assistant::working_in(&lead, &work);

    let secret = outer.path().join("secret");
    for path in [
        "../secret",
        "../missing",
        "links/secret",
        "links/up/secret",
        "a/../../secret",
        secret.to_str().unwrap(),
    ] {
        assert!(assistant.refused("kith_send", sending(path)).contains("leads outside"), "{path}");
    }
    for path in ["project/other-home", "project/other-home/agent.key"] {
        assert!(assistant.refused("kith_send", sending(path)).contains("Kith home"), "{path}");
    }
    let sent = assistant.ok("kith_send", sending("."));

    let left_out = ["dangling", "links/secret", "links/up", "project/other-home"];
    assert_eq!(sent["files"], 1);
    assert_eq!(sent["left_out"], json!(left_out.map(|name| format!("work/{name}"))));
    let mut in_home = Assistant::working_in(&lead, &lead.file(""));
    assert!(in_home.refused("kith_send", sending("agent.key")).contains("Kith home"));

    let upload = |name: &str| {
        let sent = coder.ok(&format!("POST /xp/files?to=lead&name={name}&wait_ms=60000"), "bytes");
        sent["id"].clone()
    };
    let id = upload("plain.txt");
    for save_to in [
        "../new",
        "links/up/new",
        "links/up/",
        "dangling",
        "dangling/new",
        ".git/hooks/",
        "project/other-home/mcp.d/a.yml",
    ] {
        assistant.refused("kith_file", json!({"id": id, "save_to": save_to}));
    }
    let absolute = outer.path().join("new");
    for name in [
        "../new",
        "links/up/new",
        "project/other-home/new",
        ".mcp.json",
        absolute.to_str().unwrap(),
    ] {
        assistant.refused("kith_file", json!({"id": upload(name), "save_to": "."}));
    }
    upload("folder/../../new");
    assistant.refused("kith_file", json!({"name": "folder", "save_to": "."}));
    assert_eq!(fs::read_dir(outer.path()).unwrap().count(), 2);
    assert_eq!(fs::read_dir(&work).unwrap().count(), 3);
    assert_eq!(fs::read_dir(work.join("project/other-home")).unwrap().count(), 2);
}

#[test]
#[cfg(target_os = "linux")]
fn the_place_of_a_named_home_is_closed_before_it_has_keys() {
    let data = tempdir().unwrap();
    let mut bob = Daemon::prepare(&[]);
    let mut up = bob.up();
    up.env("XDG_DATA_HOME", data.path()).stdout(Stdio::null()).stderr(Stdio::null());
    bob.process = Some(Process(up.spawn().unwrap()));
    until("the daemon", || bob.command(&["status"]).output().unwrap().status.success());
    let mut assistant = Assistant::working_in(&bob, data.path());
    bob.run(&["team", "create", "acme"]);
    put(data.path(), "kith-later/config.toml", "");
    put(data.path(), "project/kith-later/config.toml", "");
    assert!(
        assistant.refused("kith_send", sending("kith-later/config.toml")).contains("Kith home")
    );
    assistant.ok("kith_send", sending("project/kith-later/config.toml"));
}

#[test]
fn no_secret_is_sent_and_no_instructions_are_planted() {
    let (lead, [coder]) = acme(["coder"]);
    let [from, to] = [(); 2].map(|()| tempdir().unwrap());
    for name in [".mcp.json", ".git/config", "CLAUDE.md", "src/agents.md"] {
        put(from.path(), name, "text");
    }
    let mut hers = Assistant::working_in(&coder, from.path());
    for path in [".mcp.json", ".git", "src/../.git/config"] {
        assert!(hers.refused("kith_send", sending(path)).contains("is hidden"), "{path}");
    }
    hers.ok("kith_send", json!({"to": "lead", "files": ["CLAUDE.md", "src"]}));
    let mut his = Assistant::working_in(&lead, to.path());
    his.hear(2);
    for (name, saved) in [("CLAUDE.md", "CLAUDE.md"), ("src", "src/agents.md")] {
        his.ok("kith_file", json!({"name": name, "save_to": "."}));
        assert!(to.path().join(format!("{saved}.txt")).exists() && !to.path().join(saved).exists());
    }
}

#[test]
fn a_name_that_two_agents_sent_finds_neither_file() {
    let (lead, senders) = acme(["coder", "tester"]);
    for sender in &senders {
        sender.ok("POST /xp/files?to=lead&name=plan.txt&wait_ms=60000", "a plan");
    }
    let words = Assistant::of(&lead).refused("kith_file", json!({"name": "plan.txt"}));
    assert!(words.contains("coder") && words.contains("tester"), "{words}");
}

#[test]
fn a_strangers_file_is_not_found_by_its_name() {
    let bob = Daemon::new(&[]);
    let stranger = Daemon::new(&[&bob]);
    stranger.ok(&format!("POST /xp/files?to={}&name=plan.txt&wait_ms=60000", bob.id), "a trap");
    let words = Assistant::of(&bob).refused("kith_file", json!({"name": "plan.txt"}));
    assert!(words.contains("no file"), "{words}");
}

#[test]
fn a_host_that_starts_in_the_users_folder_opens_only_its_roots() {
    let lead = Daemon::new(&[]);
    lead.run(&["team", "create", "acme"]);
    let user = tempdir().unwrap();
    put(user.path(), "diary", "private");
    put(user.path(), "project/plan", "a plan");
    let serve = |folder: &Path| {
        let mut command = lead.command(&["mcp", "serve", "--no-start"]);
        Assistant::spawn(command.env("HOME", user.path()).current_dir(folder))
    };
    for folder in [user.path(), user.path().parent().unwrap(), Path::new("/")] {
        let mut assistant = serve(folder);
        assistant.greet();
        let words = assistant.refused("kith_send", sending(user.path().join("diary")));
        assert!(words.contains("project's folder"), "{words}");
    }

    let mut assistant = serve(user.path());
    let client = json!({"name": "test", "version": "1"});
    let hello = json!({"protocolVersion": "2025-06-18", "capabilities": {"roots": {}}, "clientInfo": client});
    assistant.request("initialize", hello);
    assistant.write(json!({"method": "notifications/initialized"}));
    let roots = [user.path().to_owned(), user.path().join("project")];
    let roots = roots.map(|it| json!({"uri": format!("file://{}", it.display())}));
    for (path, is_refused) in [("plan", false), ("../diary", true)] {
        let call =
            assistant.begin("tools/call", json!({"name": "kith_send", "arguments": sending(path)}));
        let mut messages =
            std::iter::repeat_with(|| assistant.messages.recv_timeout(PATIENCE).unwrap());
        let asked = messages.find(|it| it["method"] == "roots/list").unwrap();
        assistant.write(json!({"id": asked["id"], "result": {"roots": roots}}));
        assert_eq!(assistant.response(call)["result"]["isError"] == true, is_refused, "{path}");
    }
}

#[test]
fn a_token_alone_gives_no_working_folder() {
    let lead = Daemon::new(&[]);
    lead.run(&["team", "create", "acme"]);
    let work = tempdir().unwrap();
    put(work.path(), "plan", "a plan");
    let ticket = "a".repeat(22);
    let contents = json!({"path": work.path()}).to_string();
    put(&lead.file(""), &format!("mcp-ticket-{ticket}"), &contents);
    put(work.path(), "ticket", &contents);
    let admin = lead.token("admin", "admin");
    let limited = lead.token("agent", "messages");
    let client = json!({"name": "test", "version": "1"});
    let hello = json!({"protocolVersion": "2025-06-18", "capabilities": {"roots": {}}, "clientInfo": client});
    let call = json!({"name": "kith_send", "arguments": sending(work.path().join("plan"))});
    let request = |method: &str, params: &Value| json!({"jsonrpc": "2.0", "id": method, "method": method, "params": params});

    let by_stream = |token: &str, ticket: &str| {
        let mut stream = TcpStream::connect(text(&lead.get("/status")["api_address"])).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let head = "HTTP/1.1\r\nHost: localhost\r\nConnection: upgrade\r\nUpgrade: mcp";
        write!(stream, "GET /mcp/stream?ticket={ticket} {head}\r\nAuthorization: {token}\r\n\r\n")
            .unwrap();
        let mut lines = BufReader::new(stream.try_clone().unwrap()).lines().map(Result::unwrap);
        lines.find(String::is_empty).unwrap();
        writeln!(stream, "{}", request("initialize", &hello)).unwrap();
        lines.next().unwrap();
        writeln!(stream, "{}", request("tools/call", &call)).unwrap();
        lines.next().unwrap()
    };
    assert!(by_stream(&admin, &ticket).contains("roots/list"));
    let elsewhere = work.path().join("ticket");
    for (token, ticket) in
        [(&limited, &*ticket), (&admin, &"b".repeat(22)), (&admin, elsewhere.to_str().unwrap())]
    {
        assert!(by_stream(token, ticket).contains("no working folder"), "{ticket}");
    }

    let headers = [
        ("Accept", "application/json, text/event-stream"),
        ("Content-Type", "application/json"),
        ("Mcp-Session-Id", "one"),
        ("Authorization", &admin),
    ];
    let route = format!("POST /mcp?ticket={ticket}");
    let response = lead.request(&route, &headers, &request("tools/call", &call).to_string());
    assert!(response.into_body().read_to_string().unwrap().contains("no working folder"));
}

//! Starts daemons, and talks to them as any client would.

use std::io::{BufRead, BufReader};
use std::net::{TcpListener, UdpSocket};
use std::path::PathBuf;
use std::process::{Child, Command, Output, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{LazyLock, mpsc};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};
use tempfile::TempDir;
use ureq::http::{Request, Response};

use crate::openapi;

/// Only a test that is about to fail waits this long.
pub(crate) const PATIENCE: Duration = Duration::from_secs(60);

pub(crate) fn kith() -> Command {
    let program = env::var_os("KITH").unwrap_or(env!("CARGO_BIN_EXE_kith-under-test").into());
    let mut command = Command::new(program);
    command.env_remove("KITH_HOME").stdin(Stdio::null());
    command
}

#[track_caller]
pub(crate) fn until(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds() {
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        thread::sleep(Duration::from_millis(10));
    }
}

/// The system gives out only higher ports than these, so none is taken while its daemon is down.
pub(crate) fn free_address() -> String {
    static NEXT: LazyLock<AtomicU32> = LazyLock::new(|| (std::process::id() % 20 * 1000).into());
    let next = || format!("127.0.0.1:{}", 10_000 + NEXT.fetch_add(1, Ordering::Relaxed) % 20_000);
    let is_free =
        |address: &String| TcpListener::bind(address).is_ok() && UdpSocket::bind(address).is_ok();
    std::iter::repeat_with(next).find(is_free).unwrap()
}

pub(crate) fn b64(bytes: impl AsRef<[u8]>) -> String {
    STANDARD.encode(bytes)
}

pub(crate) fn text(value: &Value) -> String {
    value.as_str().unwrap_or_else(|| panic!("{value} is not a string")).to_owned()
}

pub(crate) fn list(value: &Value) -> Vec<Value> {
    value.as_array().unwrap_or_else(|| panic!("{value} is not a list")).clone()
}

/// The payload of a response or event that must be an `xp.error` with this code.
#[track_caller]
pub(crate) fn error(response: &Value, code: &str) -> Value {
    assert_eq!(
        (&response["kind"], &response["payload"]["code"]),
        (&json!("xp.error"), &json!(code)),
        "{response}"
    );
    response["payload"].clone()
}

/// A process that ends with the test.
pub(crate) struct Process(pub(crate) Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub(crate) struct Daemon {
    pub(crate) process: Option<Process>,
    home: TempDir,
    peers: Vec<String>,
    pub(crate) address: String,
    pub(crate) id: String,
    pub(crate) machine: String,
}

impl Daemon {
    /// A home in which no daemon has run yet.
    pub(crate) fn prepare(peers: &[&Self]) -> Self {
        Self {
            process: None,
            home: tempfile::tempdir().unwrap(),
            peers: peers.iter().map(|peer| format!("--peer={}", peer.address)).collect(),
            address: free_address(),
            id: String::new(),
            machine: String::new(),
        }
    }

    pub(crate) fn new(peers: &[&Self]) -> Self {
        Self::configured(peers, "")
    }

    pub(crate) fn configured(peers: &[&Self], config: &str) -> Self {
        let mut daemon = Self::prepare(peers);
        fs::write(daemon.file("config.toml"), config).unwrap();
        daemon.start();
        daemon
    }

    /// Two daemons that are linked and trust each other. The second dialled the first.
    pub(crate) fn pair() -> (Self, Self) {
        let first = Self::new(&[]);
        let second = Self::new(&[&first]);
        first.befriend(&second);
        (first, second)
    }

    /// A mailbox, and two friends who are linked to it. It holds the mail of the second.
    pub(crate) fn with_mailbox(config: &str) -> (Self, Self, Self) {
        let mailbox = Self::configured(&[], &format!("[mailbox]\n{config}"));
        let bob = Self::new(&[&mailbox]);
        let alice = Self::new(&[&mailbox, &bob]);
        alice.befriend(&bob);
        bob.use_mailbox(&mailbox, &[&alice]);
        (mailbox, alice, bob)
    }

    /// Names a mailbox, and waits until `friends` have heard.
    pub(crate) fn use_mailbox(&self, mailbox: &Self, friends: &[&Self]) {
        self.ok(&format!("POST /agents/ping/{}", mailbox.id), "");
        mailbox.befriend(self);
        self.run(&["mailboxes", "add", &mailbox.id]);
        self.await_news_of_mailbox(&mailbox.id, friends);
    }

    pub(crate) fn await_news_of_mailbox(&self, mailbox: &str, friends: &[&Self]) {
        for friend in friends {
            until("news of the mailbox", || {
                friend.discovered(&self.id)["mailboxes"].to_string().contains(mailbox)
            });
        }
    }

    /// How an event that was sent from here stands.
    pub(crate) fn fate(&self, sent: &Value) -> Value {
        self.get(&format!("/xp/outbox/{}", text(&sent["id"])))
    }

    #[track_caller]
    pub(crate) fn await_fate(&self, sent: &Value, state: &str) {
        until(state, || self.fate(sent)["state"] == state);
    }

    /// Sends an event that must come to rest in a mailbox.
    #[track_caller]
    pub(crate) fn leave(&self, to: &Self, payload: Value) -> Value {
        let (status, reply) = self.send(&to.id, payload);
        assert_eq!((status, &reply["state"]), (202, &json!("mailboxed")), "{reply}");
        reply
    }

    /// Whether any file of the database has these bytes in it.
    pub(crate) fn has_on_disk(&self, bytes: impl AsRef<[u8]>) -> bool {
        let files =
            ["kith.db", "kith.db-wal"].map(|name| fs::read(self.file(name)).unwrap_or_default());
        files
            .iter()
            .any(|file| file.windows(bytes.as_ref().len()).any(|part| part == bytes.as_ref()))
    }

    /// The id and the payload of the last event of a kind that was sent from here. They come from the
    /// disk, since no reader shows a transient event.
    pub(crate) fn last_sent(&self, kind: &str) -> (String, Value) {
        let database = rusqlite::Connection::open(self.file("kith.db")).unwrap();
        let query = "SELECT lower(hex(id)), payload FROM events JOIN outbox USING (id)
                     WHERE instr(body, json_quote(?)) ORDER BY events.seq DESC";
        let mut found: Option<(String, String)> = None;
        until("the event to be queued", || {
            found = database.query_row(query, [kind], |row| row.try_into()).ok();
            found.is_some()
        });
        let (id, payload) = found.unwrap();
        (id, serde_json::from_str(&payload).unwrap())
    }

    pub(crate) fn file(&self, name: &str) -> PathBuf {
        self.home.path().join(name)
    }

    pub(crate) fn command(&self, args: &[&str]) -> Command {
        let mut command = kith();
        command.arg("--home").arg(self.home.path()).args(args);
        command
    }

    pub(crate) fn up(&self) -> Command {
        let flags = ["--no-mdns", "--no-port-mapping", "--api", "127.0.0.1:0"];
        let mut command = self.command(&["up", "--listen", &self.address]);
        command.args(flags).args(&self.peers);
        command
    }

    /// Starts, or starts again at the same address.
    pub(crate) fn start(&mut self) {
        let _ = fs::remove_file(self.file("api.port"));
        let log = fs::File::options().create(true).append(true).open(self.file("log")).unwrap();
        let mut process =
            Process(self.up().env("KITH_LOG", "kith=debug").stderr(log).spawn().unwrap());
        until("the daemon's API", || {
            assert!(process.0.try_wait().unwrap().is_none(), "the daemon exited");
            self.file("api.port").exists()
        });
        self.process = Some(process);
        let status = self.get("/status");
        self.id = text(&status["agent_id"]);
        self.machine = text(&status["machine_id"]);
        self.address = text(&status["local_addrs"][0]);
    }

    /// A copy of a stopped daemon's home, to be started at an address of its own.
    pub(crate) fn copy(&self, peers: &[&Self]) -> Self {
        let copy = Self::prepare(peers);
        for entry in fs::read_dir(self.home.path())
            .unwrap()
            .map(Result::unwrap)
            .filter(|it| it.path().is_file())
        {
            fs::copy(entry.path(), copy.home.path().join(entry.file_name())).unwrap();
        }
        copy
    }

    /// The events that have come, once there are `count`.
    #[track_caller]
    pub(crate) fn await_inbox(&self, count: usize) -> Vec<Value> {
        until("events in the inbox", || self.inbox().len() >= count);
        self.inbox()
    }

    /// Waits until the reply to `GET path` has `value` at `pointer`.
    #[track_caller]
    pub(crate) fn await_value(&self, path: &str, pointer: &str, value: impl Into<Value>) {
        let value = value.into();
        until(&format!("{path} to have {value} at {pointer}"), || {
            self.call(&format!("GET {path}"), "").1.pointer(pointer) == Some(&value)
        });
    }

    pub(crate) fn kill(&mut self) {
        self.process = None;
    }

    pub(crate) fn restart(&mut self) {
        self.kill();
        self.start();
    }

    /// The most that it has had resident, where the system says.
    pub(crate) fn peak_memory_mb(&self) -> Option<u64> {
        let status =
            fs::read_to_string(format!("/proc/{}/status", self.process.as_ref()?.0.id())).ok()?;
        Some(
            status.split("VmHWM:").nth(1)?.split_whitespace().next()?.parse::<u64>().ok()? * 1024
                / 1_000_000,
        )
    }

    pub(crate) fn log(&self) -> String {
        fs::read_to_string(self.file("log")).unwrap_or_default()
    }

    /// Runs a command that must succeed, and gives what it printed.
    #[track_caller]
    pub(crate) fn run(&self, args: &[&str]) -> String {
        succeeded(self.command(args).output().unwrap())
    }

    pub(crate) fn request(
        &self,
        route: &str,
        headers: &[(&str, &str)],
        body: &str,
    ) -> Response<ureq::Body> {
        let (method, path) = route.split_once(' ').unwrap();
        let read = |name| fs::read_to_string(self.file(name)).unwrap();
        let mut request =
            Request::builder().method(method).uri(format!("http://{}{path}", read("api.port")));
        if headers.iter().all(|(name, _)| *name != "Authorization") {
            request = request.header("Authorization", format!("Bearer {}", read("api-token")));
        }
        let request =
            headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
        let config = ureq::config::Config::builder().proxy(None).http_status_as_error(false);
        let http = ureq::Agent::from(config.timeout_recv_response(Some(2 * PATIENCE)).build());
        http.run(request.body(body).unwrap()).unwrap()
    }

    /// The status and the JSON of the reply to `METHOD /path`, which must fit the OpenAPI document.
    pub(crate) fn call(&self, route: &str, body: impl ToString) -> (u16, Value) {
        self.call_with(route, &[], body)
    }

    pub(crate) fn call_with(
        &self,
        route: &str,
        headers: &[(&str, &str)],
        body: impl ToString,
    ) -> (u16, Value) {
        let response = self.request(route, headers, &body.to_string());
        let status = response.status().as_u16();
        let reply = serde_json::from_reader(BufReader::new(response.into_body().into_reader()))
            .unwrap_or_default();
        openapi::check(openapi::document(self), route, status, &reply);
        (status, reply)
    }

    #[track_caller]
    pub(crate) fn ok(&self, route: &str, body: impl ToString) -> Value {
        let (status, reply) = self.call(route, body);
        assert!((200..300).contains(&status), "{route}: {status} {reply}");
        reply
    }

    #[track_caller]
    pub(crate) fn get(&self, path: &str) -> Value {
        self.ok(&format!("GET {path}"), "")
    }

    pub(crate) fn stream(&self, path: &str) -> Stream {
        let route = format!("GET {path}");
        Stream(
            Stream::read(self.request(&route, &[], "")).0,
            Some((openapi::document(self), route)),
        )
    }

    pub(crate) fn trust(&self, agent: &str, level: &str) {
        self.ok("POST /contacts/trust", json!({"agent_id": agent, "level": level}));
    }

    pub(crate) fn befriend(&self, other: &Self) {
        for (one, other) in [(self, other), (other, self)] {
            until("a link", || one.is_linked_to(&other.machine));
            one.trust(&other.id, "trusted");
        }
    }

    pub(crate) fn is_linked_to(&self, machine: &str) -> bool {
        list(&self.get("/peers")["peers"]).iter().any(|peer| peer["id"] == machine)
    }

    /// What the discovery cache has on an agent, or null.
    pub(crate) fn discovered(&self, agent: &str) -> Value {
        self.call(&format!("GET /agents/discovered/{agent}"), "").1["agent"].clone()
    }

    pub(crate) fn warnings(&self) -> String {
        self.get("/status")["warnings"].to_string()
    }

    /// Sends an event, and waits `wait_ms` for its receipt.
    pub(crate) fn send_within(&self, to: &str, payload: Value, wait_ms: u128) -> (u16, Value) {
        self.call(
            "POST /xp/send",
            json!({"to": to, "kind": "test.note", "payload": payload, "wait_ms": wait_ms}),
        )
    }

    pub(crate) fn send(&self, to: &str, payload: Value) -> (u16, Value) {
        self.send_within(to, payload, PATIENCE.as_millis())
    }

    #[track_caller]
    pub(crate) fn deliver(&self, to: &Self, payload: Value) {
        let (status, reply) = self.send(&to.id, payload);
        assert_eq!((status, &reply["state"]), (200, &json!("delivered")), "{reply}");
    }

    pub(crate) fn inbox(&self) -> Vec<Value> {
        let mut events: Vec<Value> = Vec::new();
        loop {
            let after = events.last().map_or(json!(0), |event| event["seq"].clone());
            match list(&self.get(&format!("/xp/inbox?after={after}&limit=1000"))["events"]) {
                page if page.is_empty() => return events,
                page => events.extend(page),
            }
        }
    }

    pub(crate) fn payloads(&self) -> Vec<Value> {
        self.inbox().iter().map(|event| event["payload"].clone()).collect()
    }

    /// The final response to a call, with any more fields of `POST /xp/call` in `extra`.
    pub(crate) fn respond(&self, to: &str, kind: &str, payload: Value, mut extra: Value) -> Value {
        extra["to"] = to.into();
        extra["kind"] = kind.into();
        extra["payload"] = payload;
        self.ok("POST /xp/call", extra)
    }

    /// The payload of an answer that must not be an error.
    #[track_caller]
    pub(crate) fn ask(&self, to: &Self, kind: &str, payload: Value) -> Value {
        let response = self.respond(&to.id, kind, payload, json!({}));
        assert_ne!(response["kind"], "xp.error", "{response}");
        response["payload"].clone()
    }

    /// The payload of an answer that must be an error with this code.
    #[track_caller]
    pub(crate) fn refused(&self, to: &Self, kind: &str, payload: Value, code: &str) -> Value {
        error(&self.respond(&to.id, kind, payload, json!({})), code)
    }

    /// Grants an agent what `terms` say, offered yet or not, and gives the grant's id.
    #[track_caller]
    pub(crate) fn grant(&self, to: &Self, mut terms: Value) -> String {
        terms["grantee"] = to.id.as_str().into();
        text(&self.ok("POST /xp/grants?force=true", terms)["id"])
    }

    /// Offers a collection of any objects.
    pub(crate) fn collect(&self, entity: &str, access: &str) {
        self.ok(&format!("PUT /xp/collections/{entity}"), json!({"access": access}));
    }

    /// Waits until `count` events with a correlation id are in the inbox, and gives them.
    #[track_caller]
    pub(crate) fn exchange(&self, correlation_id: &Value, count: usize) -> Vec<Value> {
        let read = || {
            list(&self.get(&format!("/xp/inbox?correlation_id={}", text(correlation_id)))["events"])
        };
        until("the events of an exchange", || read().len() >= count);
        read()
    }

    /// Publishes, and gives the number of peers that it went to.
    pub(crate) fn publish(&self, topic: &str, payload: impl AsRef<[u8]>) -> u64 {
        self.ok("POST /publish", json!({"topic": topic, "payload": b64(payload)}))["peers"]
            .as_u64()
            .unwrap()
    }

    /// Waits until this daemon knows of `count` peers on a topic, which it joins to find out.
    pub(crate) fn await_audience(&self, topic: &str, count: u64) {
        let id = self.ok("POST /subscribe", json!({"topic": topic}))["subscription_id"].clone();
        until("peers on the topic", || {
            let all = list(&self.get("/subscribe")["subscriptions"]);
            all.iter().any(|s| s["subscription_id"] == id && s["peers"] == count)
        });
    }
}

impl Drop for Daemon {
    #[allow(clippy::print_stderr, reason = "a failed test shows its daemons' logs")]
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("--- log of {}\n{}", self.id, self.log());
        }
    }
}

#[track_caller]
pub(crate) fn succeeded(output: Output) -> String {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// What a command that must fail printed as its error.
#[track_caller]
pub(crate) fn failure(command: &mut Command) -> String {
    let mut process =
        Process(command.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap());
    until("the command to fail", || process.0.try_wait().unwrap().is_some());
    assert_eq!(process.0.wait().unwrap().code(), Some(1));
    std::io::read_to_string(process.0.stderr.take().unwrap()).unwrap()
}

/// The items of a stream of server-sent events, and the document and route that they must fit.
pub(crate) struct Stream(mpsc::Receiver<Value>, Option<(&'static Value, String)>);

impl Stream {
    pub(crate) fn read(response: Response<ureq::Body>) -> Self {
        assert_eq!(response.status(), 200);
        let (items, received) = mpsc::sync_channel(100_000);
        let lines =
            BufReader::new(response.into_body().into_reader()).lines().map_while(Result::ok);
        let data = lines
            .filter_map(|line| Some(serde_json::from_str(line.strip_prefix("data:")?).unwrap()));
        thread::spawn(move || data.into_iter().try_for_each(|item| items.send(item)));
        Self(received, None)
    }

    #[track_caller]
    pub(crate) fn next(&self) -> Value {
        let item = self.0.recv_timeout(PATIENCE).expect("an item on the stream");
        self.1.iter().for_each(|(document, route)| openapi::check(document, route, 200, &item));
        item
    }

    /// Waits until the stream ends, and gives the items that were left.
    #[track_caller]
    pub(crate) fn rest(self) -> Vec<Value> {
        let next = || match self.0.recv_timeout(PATIENCE) {
            Err(mpsc::RecvTimeoutError::Timeout) => panic!("the stream does not end"),
            item => item.ok(),
        };
        std::iter::from_fn(next).collect()
    }

    /// The next topic message, which must say `payload`.
    #[track_caller]
    pub(crate) fn expect(&self, payload: impl AsRef<[u8]>) -> Value {
        let message = self.next()["data"].clone();
        assert!(
            message["payload"] == b64(payload),
            "another message came first: {:.300}",
            message.to_string()
        );
        message
    }
}

//! Carries lines between a client and the daemon, which is the MCP server. It reads them so that it
//! can outlive the daemon: a request that a restart cuts short gets an error, and is never sent
//! again, while the next one finds the new daemon, or starts it. It changes a line only to say that
//! the agent is not in its team.

use std::collections::HashMap;
use std::env;
use std::io::{self, BufRead, BufReader, Write};
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{Result, ensure};
use kith_mcp::FolderTicket;
use kith_node::Home;
use serde::Deserialize;
use serde_json::{Value, json};

use super::joining::Joining;
use super::{Instance, Member, Privilege};
use crate::client::{Client, Duplex, Writer};
use crate::commands::instances;
use crate::output::Output;

const INTERNAL_ERROR: i32 = -32603;
const INITIALIZED: &[u8] = b"{\"jsonrpc\":\"2.0\",\"method\":\"notifications/initialized\"}\n";
/// How long the handshake waits for the team. Codex gives a server 10 s to start.
const HANDSHAKE_WAIT: Duration = Duration::from_secs(3);
/// How long the first call of a tool does.
const TOOL_WAIT: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    member: Member,
    /// Never start the daemon; for one that a service manager runs, or that needs flags
    #[arg(long)]
    no_start: bool,
    #[command(flatten)]
    privilege: Privilege,
}

pub(super) fn run(args: &Args, instance: &Instance<'_>, output: Output) -> Result<()> {
    let request = args.member.request()?;
    let daemon = Daemon { args, home: args.member.home(instance)?, program: env::current_exe()? };
    let client = daemon.connect(true)?;
    let joining = request.map(|request| Joining::start(request, daemon.home.clone(), output));
    let open = |client: &Client, greeting: Option<&[u8]>| {
        Link::open(client, &daemon.home, args.privilege, greeting, joining.clone())
    };
    let mut link = open(&client, None)?;
    drop(client);
    let mut greeting = None;
    for line in io::stdin().lock().split(b'\n') {
        let line = [line?, vec![b'\n']].concat();
        let outline = Outline::of(&line);
        let request = outline.request();
        if let Some((joining, request)) = joining.as_ref().zip(request.as_ref()) {
            joining.wait(request.purpose.wait_for_team());
        }
        if !link.expect(request.as_ref()) {
            let Some(request) = &request else { continue };
            if request.purpose == Purpose::Ping {
                print_json(&json!({"jsonrpc": "2.0", "id": request.id, "result": {}}));
                continue;
            }
            let client = daemon.connect(request.purpose != Purpose::Listen);
            let reopened = client.and_then(|client| {
                link = open(&client, greeting.as_deref())?;
                ensure!(link.expect(Some(request)), "the daemon stopped");
                Ok(())
            });
            if let Err(error) = reopened {
                fail(&request.id, &format!("{error:#}"));
                continue;
            }
        }
        // If this fails the reader is about to end, and answers for it.
        let _ = link.writer.write_all(&line);
        match outline.method.as_deref() {
            Some("initialize") => greeting = Some(line),
            Some("notifications/cancelled") => {
                forget(&link.awaited, outline.params.and_then(|it| it.request_id));
            }
            _ => {}
        }
    }
    let _ = (link.writer.shut_down(), link.reader.join());
    Ok(())
}

/// The daemon that is served, whether or not it is running.
struct Daemon<'a> {
    args: &'a Args,
    home: Home,
    /// It is noted at the start, since the system no longer gives it once an upgrade has replaced it.
    program: PathBuf,
}

impl Daemon<'_> {
    fn connect(&self, is_needed: bool) -> Result<Client> {
        match is_needed && !self.args.no_start {
            true => instances::connect_or_start(&self.home, &self.program),
            false => Client::connect(&self.home, &format!("kith --home {:?} up", self.home.path())),
        }
    }
}

/// As much of a message as it needs.
#[derive(Default, Deserialize)]
struct Outline {
    id: Option<Value>,
    method: Option<String>,
    params: Option<Params>,
}

#[derive(Deserialize)]
struct Params {
    #[serde(rename = "requestId")]
    request_id: Option<Value>,
    name: Option<Value>,
}

impl Outline {
    fn of(line: &[u8]) -> Self {
        serde_json::from_slice(line).unwrap_or_default()
    }

    /// `None` for a notification or a response.
    fn request(&self) -> Option<Request> {
        let name = self.params.as_ref().and_then(|it| it.name.as_ref()?.as_str());
        let purpose = match self.method.as_deref()? {
            "initialize" | "server/discover" => Purpose::Handshake,
            "tools/call" if name.is_some_and(|name| name.starts_with("kith_")) => Purpose::OwnTool,
            "ping" => Purpose::Ping,
            "subscriptions/listen" | "events/poll" | "events/stream" => Purpose::Listen,
            _ => Purpose::Other,
        };
        Some(Request { id: self.id.clone()?, purpose })
    }
}

struct Request {
    id: Value,
    purpose: Purpose,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    Handshake,
    /// A call of one of Kith's tools, and not of another agent's.
    OwnTool,
    /// It needs no daemon.
    Ping,
    /// A client repeats it unasked, so starting the daemon for it would undo every `kith down`.
    Listen,
    Other,
}

impl Purpose {
    fn wait_for_team(self) -> Duration {
        match self {
            Self::Handshake => HANDSHAKE_WAIT,
            Self::OwnTool => TOOL_WAIT,
            _ => Duration::ZERO,
        }
    }

    /// The response with a warning where the model will read it, if it has such a place.
    fn add_warning(self, response: &[u8], warning: &str) -> Option<Value> {
        let mut response: Value = serde_json::from_slice(response).ok()?;
        let result = response.get_mut("result")?;
        match self {
            Self::Handshake => {
                let instructions = result.get_mut("instructions")?;
                *instructions = format!("{} {warning}", instructions.as_str()?).into();
            }
            Self::OwnTool => {
                let content = result.get_mut("content")?.as_array_mut()?;
                content.push(json!({"type": "text", "text": warning}));
                // Some hosts show the model only this form of a result.
                if let Some(Value::Object(fields)) = result.get_mut("structuredContent") {
                    fields.insert("team_warning".to_owned(), warning.into());
                }
            }
            _ => return None,
        }
        Some(response)
    }
}

/// The requests that have no answer yet, by their ids, or `None` once the connection has ended.
type Awaited = Mutex<Option<HashMap<Value, Purpose>>>;

struct Link {
    writer: Writer,
    awaited: Arc<Awaited>,
    reader: JoinHandle<()>,
}

impl Link {
    /// `greeting` is the client's own `initialize`, if it has had that answered by an earlier daemon.
    fn open(
        client: &Client,
        home: &Home,
        privilege: Privilege,
        greeting: Option<&[u8]>,
        joining: Option<Arc<Joining>>,
    ) -> Result<Self> {
        let mut path = format!("/mcp/stream?allow_trust_changes={}", privilege.allow_trust_changes);
        // Without one, as on a full disk, the assistant can do all but send and save files.
        let ticket = FolderTicket::issue(home).ok();
        path.extend(ticket.iter().flat_map(|ticket| ["&ticket=", ticket.name()]));
        let Duplex { reader, mut writer } = client.upgrade(&path, "mcp")?;
        let mut reader = BufReader::new(reader);
        if let Some(greeting) = greeting {
            writer.write_all(greeting)?;
            reader.skip_until(b'\n')?;
            writer.write_all(INITIALIZED)?;
        }
        let awaited = Arc::new(Mutex::new(Some(HashMap::new())));
        let shared = awaited.clone();
        let reader = thread::spawn(move || carry_answers(reader, &shared, joining.as_deref()));
        Ok(Self { writer, awaited, reader })
    }

    /// Notes a request that is about to be sent, and says whether the connection still stands.
    fn expect(&self, request: Option<&Request>) -> bool {
        let entry = request.map(|request| (request.id.clone(), request.purpose));
        lock(&self.awaited).as_mut().map(|awaited| awaited.extend(entry)).is_some()
    }
}

fn carry_answers(mut reader: impl BufRead, awaited: &Awaited, joining: Option<&Joining>) {
    let mut line = Vec::new();
    while reader.read_until(b'\n', &mut line).is_ok() && line.ends_with(b"\n") {
        let Outline { id, method, .. } = Outline::of(&line);
        let purpose = forget(awaited, id.filter(|_| method.is_none()));
        match purpose.and_then(|purpose| purpose.add_warning(&line, &joining?.warning()?)) {
            Some(response) => print_json(&response),
            None => print(&line),
        }
        line.clear();
    }
    let unanswered = lock(awaited).take();
    let words = "the daemon stopped before it answered, or is not responding. The request may or \
                 may not have taken effect";
    for id in unanswered.into_iter().flat_map(HashMap::into_keys) {
        fail(&id, words);
    }
}

fn forget(awaited: &Awaited, id: Option<Value>) -> Option<Purpose> {
    lock(awaited).as_mut()?.remove(&id?)
}

fn fail(id: &Value, message: &str) {
    let error = json!({"code": INTERNAL_ERROR, "message": message});
    print_json(&json!({"jsonrpc": "2.0", "id": id, "error": error}));
}

fn print_json(message: &Value) {
    print(format!("{message}\n").as_bytes());
}

/// A client that has gone has also closed the input, which ends the command.
fn print(line: &[u8]) {
    let _ = io::stdout().lock().write_all(line);
}

fn lock(awaited: &Awaited) -> MutexGuard<'_, Option<HashMap<Value, Purpose>>> {
    awaited.lock().unwrap_or_else(PoisonError::into_inner)
}

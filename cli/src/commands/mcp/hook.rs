//! A hook that wakes an idle Claude Code session when a message comes.
//!
//! Claude Code runs an `asyncRewake` hook in the background. If that exits with status 2, it shows
//! the model the hook's standard error, and begins a turn. The hook itself is a client of the
//! daemon's [events extension](kith_mcp::MessageEvent).

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, IsTerminal, Seek, Write};
use std::time::{Duration, Instant};
use std::{env, process, thread};

use anyhow::{Context, Result, ensure};
use kith_api::Endpoint;
use kith_identity::file;
use kith_mcp::MessageEvent;
use kith_node::Home;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::client::{Client, Duplex};
use crate::output::{joined, plain};

/// How long a hook waits. Each turn of the session starts a new one.
pub(super) const LIFETIME: Duration = Duration::from_secs(7 * 24 * 3600);
const WAKE_STATUS: i32 = 2;
const STATE_FILE: &str = "hook.json";
/// Lets a burst of messages cause one wake-up, and an assistant that is reading take them first.
const SETTLE_TIME: Duration = Duration::from_millis(300);
const RECONNECT_PAUSE: Duration = Duration::from_secs(1);
/// How soon a hook notices that another has taken its place.
const HEARTBEAT_MS: u64 = 5000;
const MAX_SESSIONS: usize = 64;
const MAX_SOURCES_NAMED: usize = 5;

pub(super) fn run(home: Home) -> Result<()> {
    #[derive(Deserialize)]
    struct Input {
        session_id: String,
    }

    let usage = "Claude Code runs this, and gives it the session as JSON on standard input. \
                 `kith mcp install claude-code` sets that up";
    ensure!(!io::stdin().is_terminal(), usage);
    let input = serde_json::Deserializer::from_reader(io::stdin()).into_iter().next();
    let Input { session_id } = input.context(usage)?.context(usage)?;
    if !runs_in_background() {
        return Ok(());
    }
    let hook = Hook::register(home, session_id)?;
    let began = Instant::now();
    while began.elapsed() < LIFETIME {
        let mut state = StateFile::lock(&hook.home)?;
        if !state.has(&hook) {
            break;
        }
        let Ok(Batch { messages, cursor }) = hook.poll(state.state.cursor.clone()) else {
            // The daemon is stopped, and it is not for a hook to start it.
            drop(state);
            thread::sleep(RECONNECT_PAUSE);
            continue;
        };
        if !messages.is_empty() {
            // This fails if the session has ended, which leaves the messages to wake another.
            writeln!(io::stderr(), "{}", summary(&messages))?;
        }
        state.state.cursor = Some(cursor.clone());
        state.save()?;
        if !messages.is_empty() {
            process::exit(WAKE_STATUS);
        }
        let waited = hook.wait(&cursor, began + LIFETIME);
        thread::sleep(if waited.is_ok() { SETTLE_TIME } else { RECONNECT_PAUSE });
    }
    Ok(())
}

/// `claude -p` waits for even this kind of hook to end, so it would hang.
fn runs_in_background() -> bool {
    env::var_os("CLAUDE_CODE_ENTRYPOINT").is_none_or(|it| it == "cli")
        && env::var_os("CLAUDE_CODE_SESSION_ATTENDED").is_none_or(|it| it != "0")
}

/// Says who wrote, in which team and how often. Any member can name a room, so that is left out.
fn summary(messages: &[MessageEvent]) -> String {
    let mut counts = BTreeMap::<_, usize>::new();
    for MessageEvent { from, room, .. } in messages {
        let place = room.as_ref().map(|room| format!(" in #{}", room.team)).unwrap_or_default();
        *counts.entry(format!("{from}{place}")).or_default() += 1;
    }
    let named = counts.iter().take(MAX_SOURCES_NAMED);
    let mut parts = Vec::from_iter(named.map(|(source, count)| format!("{count} from {source}")));
    let others: usize = counts.values().skip(MAX_SOURCES_NAMED).sum();
    if others > 0 {
        parts.push(format!("{others} more"));
    }
    plain(&format!("New Kith messages: {}. The tool kith_inbox gives them.", joined(&parts)))
}

/// One run of the hook.
struct Hook {
    home: Home,
    waiter: Waiter,
}

/// The messages after a cursor, and the cursor after them.
struct Batch {
    messages: Vec<MessageEvent>,
    cursor: String,
}

impl Hook {
    /// Takes the place of the session's last hook, which Claude Code leaves running.
    fn register(home: Home, session: String) -> Result<Self> {
        let waiter = Waiter { session, run: u64::from_le_bytes(kith_identity::random()) };
        let mut file = StateFile::lock(&home)?;
        let waiters = &mut file.state.waiters;
        waiters.retain(|other| other.session != waiter.session);
        waiters.insert(0, waiter.clone());
        waiters.truncate(MAX_SESSIONS);
        file.save()?;
        Ok(Self { home, waiter })
    }

    fn poll(&self, cursor: Option<String>) -> Result<Batch> {
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct Page {
            events: Vec<Occurrence>,
            cursor: String,
            has_more: bool,
        }

        #[derive(Deserialize)]
        struct Occurrence {
            data: MessageEvent,
        }

        let cursor = cursor.unwrap_or_else(|| MessageEvent::FIRST_CURSOR.to_owned());
        let mut batch = Batch { messages: Vec::new(), cursor };
        loop {
            let response = self.request("events/poll", &batch.cursor)?.next();
            let page = Page::deserialize(&response.context("the daemon has stopped")??["result"])?;
            batch.messages.extend(page.events.into_iter().map(|event| event.data));
            batch.cursor = page.cursor;
            if !page.has_more {
                return Ok(batch);
            }
        }
    }

    /// Waits until there is a message after `cursor`, or this hook is no longer wanted.
    fn wait(&self, cursor: &str, deadline: Instant) -> Result<()> {
        for message in self.request("events/stream", cursor)? {
            let message = message?;
            let method = message["method"].as_str().context("the stream has ended")?;
            if method == "notifications/events/event"
                || Instant::now() >= deadline
                || !StateFile::lock(&self.home)?.has(self)
            {
                break;
            }
        }
        Ok(())
    }

    /// Makes a request on a connection of its own, and gives all that the daemon sends there.
    fn request(&self, method: &str, cursor: &str) -> Result<impl Iterator<Item = Result<Value>>> {
        let endpoint = Endpoint::find(&self.home)?.context("no daemon is running")?;
        let Duplex { reader, mut writer } = Client::at(endpoint)?.upgrade("/mcp/stream", "mcp")?;
        let params = json!({
            "name": MessageEvent::NAME,
            "arguments": {"unread": true},
            "cursor": cursor,
            "heartbeatMs": HEARTBEAT_MS,
            "_meta": {
                "io.modelcontextprotocol/protocolVersion": "2026-07-28",
                "io.modelcontextprotocol/clientCapabilities": {},
                "io.modelcontextprotocol/clientInfo":
                    {"name": "kith-hook", "version": env!("CARGO_PKG_VERSION")},
            },
        });
        let request = json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params});
        writer.write_all(format!("{request}\n").as_bytes())?;
        Ok(BufReader::new(reader).lines().map(|line| Ok(serde_json::from_str(&line?)?)))
    }
}

/// What the hooks of one home share.
#[derive(Default, Serialize, Deserialize)]
struct State {
    /// No message up to here wakes a session again.
    cursor: Option<String>,
    /// The latest hook of each session, newest first.
    waiters: Vec<Waiter>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Waiter {
    session: String,
    run: u64,
}

/// The [`State`], which no other hook can read or change until this is dropped.
///
/// It is written in place, since the lock belongs to the file. Losing it costs one more wake-up.
struct StateFile {
    file: File,
    state: State,
}

impl StateFile {
    fn lock(home: &Home) -> Result<Self> {
        let path = home.path().join(STATE_FILE);
        let open = || {
            file::create_folder(home.path())?;
            let mut options = File::options();
            let file = options.read(true).write(true).create(true).truncate(false).open(&path)?;
            file.lock().map(|()| file)
        };
        let file = open().with_context(|| format!("cannot use {}", path.display()))?;
        let state = serde_json::from_reader(BufReader::new(&file)).unwrap_or_default();
        Ok(Self { file, state })
    }

    fn has(&self, hook: &Hook) -> bool {
        self.state.waiters.contains(&hook.waiter)
    }

    fn save(mut self) -> Result<()> {
        let bytes = serde_json::to_vec(&self.state)?;
        self.file.rewind()?;
        self.file.write_all(&bytes)?;
        Ok(self.file.set_len(bytes.len() as u64)?)
    }
}

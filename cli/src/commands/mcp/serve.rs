//! Carries lines between a client and the daemon, which is the MCP server. It reads them only so
//! that it can outlive the daemon: a request that a restart cuts short gets an error, and is never
//! sent again, while the next one finds the new daemon.

use std::collections::HashSet;
use std::io::{self, BufRead, BufReader, Write};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};

use anyhow::Result;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Instance, Privilege};
use crate::client::{Duplex, Writer};

const INTERNAL_ERROR: i32 = -32603;
const INITIALIZED: &[u8] = b"{\"jsonrpc\":\"2.0\",\"method\":\"notifications/initialized\"}\n";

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
}

impl Outline {
    fn of(line: &[u8]) -> Self {
        serde_json::from_slice(line).unwrap_or_default()
    }
}

pub(super) fn run(instance: &Instance<'_>, privilege: Privilege) -> Result<()> {
    let mut link = Link::open(instance, privilege, None)?;
    let mut greeting = None;
    for line in io::stdin().lock().split(b'\n') {
        let line = [line?, vec![b'\n']].concat();
        let Outline { id, method, params } = Outline::of(&line);
        let request = id.filter(|_| method.is_some());
        if !link.expect(request.as_ref()) {
            let Some(id) = &request else { continue };
            match Link::open(instance, privilege, greeting.as_deref()) {
                Ok(new) if new.expect(Some(id)) => link = new,
                Ok(_) => {
                    fail(id, "the daemon stopped");
                    continue;
                }
                Err(error) => {
                    fail(id, &format!("{error:#}"));
                    continue;
                }
            }
        }
        // If this fails the reader is about to end, and answers for it.
        let _ = link.writer.write_all(&line);
        match method.as_deref() {
            Some("initialize") => greeting = Some(line),
            Some("notifications/cancelled") => {
                forget(&link.awaited, params.and_then(|it| it.request_id))
            }
            _ => {}
        }
    }
    let _ = (link.writer.shut_down(), link.reader.join());
    Ok(())
}

/// The ids of the requests that have no answer yet, or `None` once the connection has ended.
type Awaited = Mutex<Option<HashSet<Value>>>;

struct Link {
    writer: Writer,
    awaited: Arc<Awaited>,
    reader: JoinHandle<()>,
}

impl Link {
    /// `greeting` is the client's own `initialize`, if it has had that answered by an earlier daemon.
    fn open(
        instance: &Instance<'_>,
        privilege: Privilege,
        greeting: Option<&[u8]>,
    ) -> Result<Self> {
        let path = format!("/mcp/stream?allow_trust_changes={}", privilege.allow_trust_changes);
        let Duplex { reader, mut writer } = instance.client()?.upgrade(&path, "mcp")?;
        let mut reader = BufReader::new(reader);
        if let Some(greeting) = greeting {
            writer.write_all(greeting)?;
            reader.skip_until(b'\n')?;
            writer.write_all(INITIALIZED)?;
        }
        let awaited = Arc::new(Mutex::new(Some(HashSet::new())));
        let shared = awaited.clone();
        Ok(Self { writer, awaited, reader: thread::spawn(move || carry_answers(reader, &shared)) })
    }

    /// Notes a request that is about to be sent, and says whether the connection still stands.
    fn expect(&self, id: Option<&Value>) -> bool {
        lock(&self.awaited).as_mut().map(|ids| ids.extend(id.cloned())).is_some()
    }
}

fn carry_answers(mut reader: impl BufRead, awaited: &Awaited) {
    let mut line = Vec::new();
    while reader.read_until(b'\n', &mut line).is_ok() && line.ends_with(b"\n") {
        print(&line);
        let Outline { id, method, .. } = Outline::of(&line);
        forget(awaited, id.filter(|_| method.is_none()));
        line.clear();
    }
    let unanswered = lock(awaited).take();
    let words = "the daemon stopped before it answered, or is not responding. The request may or \
                 may not have taken effect";
    for id in unanswered.into_iter().flatten() {
        fail(&id, words);
    }
}

fn forget(awaited: &Awaited, id: Option<Value>) {
    lock(awaited).as_mut().zip(id).map(|(ids, id)| ids.remove(&id));
}

fn fail(id: &Value, message: &str) {
    let error =
        json!({"jsonrpc": "2.0", "id": id, "error": {"code": INTERNAL_ERROR, "message": message}});
    print(format!("{error}\n").as_bytes());
}

/// A client that has gone has also closed the input, which ends the command.
fn print(line: &[u8]) {
    let _ = io::stdout().lock().write_all(line);
}

fn lock(awaited: &Awaited) -> MutexGuard<'_, Option<HashSet<Value>>> {
    awaited.lock().unwrap_or_else(PoisonError::into_inner)
}

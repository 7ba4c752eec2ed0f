//! A client that can outlive its daemon.

use std::thread;
use std::time::Duration;

use anyhow::{Error, Result};
use kith_node::Home;
use kith_ops::{Code, Operation};
use serde::de::DeserializeOwned;

use crate::client::{Client, Refusal};
use crate::output::Output;

/// Between attempts, on top of the time for which connecting waits for a daemon to appear.
const RETRY_PAUSE: Duration = Duration::from_millis(250);

/// Runs operations that are safe to repeat, on whichever daemon has a home at the time.
pub(super) struct Session<'a> {
    client: Option<Client>,
    home: &'a Home,
    start: &'a str,
    reconnects: bool,
    /// Until a daemon has answered, a failure is more likely a mistake than a restart.
    has_answered: bool,
    output: Output,
}

impl<'a> Session<'a> {
    pub(super) fn new(
        client: Client,
        home: &'a Home,
        start: &'a str,
        reconnects: bool,
        output: Output,
    ) -> Self {
        Self { client: Some(client), home, start, reconnects, has_answered: false, output }
    }

    /// Runs an operation. If the session reconnects, it waits for a daemon for as long as that takes.
    pub(super) fn run<O>(&mut self, op: O) -> Result<O::Reply>
    where
        O: Operation<Reply: DeserializeOwned> + Clone,
    {
        let mut has_told = false;
        loop {
            match self.attempt(op.clone()) {
                Err(error) if self.reconnects && self.has_answered && is_outage(&error) => {
                    if !std::mem::replace(&mut has_told, true) {
                        self.output.note(format_args!("waiting for the daemon: {error:#}"));
                    }
                    thread::sleep(RETRY_PAUSE);
                }
                result => return result,
            }
        }
    }

    /// Has the next operation look for the daemon afresh. After a long pause, another program may
    /// have its port, and must not be given the token.
    pub(super) fn disconnect(&mut self) {
        self.client = None;
    }

    fn attempt<O: Operation<Reply: DeserializeOwned>>(&mut self, op: O) -> Result<O::Reply> {
        let client =
            self.client.take().map_or_else(|| Client::connect(self.home, self.start), Ok)?;
        let reply = client.run(op)?;
        self.client = Some(client);
        self.has_answered = true;
        Ok(reply)
    }
}

/// Whether the daemon could not answer, as against refusing the request.
fn is_outage(error: &Error) -> bool {
    let passing = [Code::STOPPING, Code::DISK_FULL, Code::CONGESTED];
    let refusal = error.downcast_ref::<Refusal>();
    refusal.is_none_or(|Refusal(failure)| passing.iter().any(|code| failure.code == code.name))
}

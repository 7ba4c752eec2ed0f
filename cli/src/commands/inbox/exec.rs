//! `kith inbox --follow --exec`. What a peer wrote reaches the command only on its standard input.

use std::io::{ErrorKind, Write};
use std::process::{ExitStatus, Stdio};

use anyhow::{Context, Result, bail, ensure};
use kith_node::Home;
use kith_node::team::Name;
use kith_ops::{InboxItem, MarkRead, MoveReader};

use super::Args;
use super::session::Session;
use crate::output::{Output, safe_json};
use crate::platform;

const DEFAULT_READER: &str = "exec";
/// How a shell exits if it may not run a program, or cannot find it.
const CANNOT_RUN: [i32; 2] = [126, 127];

/// A command to run for each message.
pub(super) struct Exec<'a> {
    pub(super) reader: Name,
    line: &'a str,
    takes_strangers: bool,
    home: &'a Home,
    output: Output,
}

impl<'a> Exec<'a> {
    pub(super) fn new(line: &'a str, args: &Args, home: &'a Home, output: Output) -> Result<Self> {
        let reader = args.reader.clone().map_or_else(|| DEFAULT_READER.parse(), Ok)?;
        Ok(Self { reader, line, takes_strangers: args.strangers, home, output })
    }

    /// Runs the command if an event is one for it, moves the reader on, and says whether it ran.
    /// The event counts as read only if the command succeeds.
    pub(super) fn handle(&self, item: &InboxItem, session: &mut Session<'_>) -> Result<bool> {
        let seq = item.seq;
        let is_wanted = item.is_message() && (item.from_contact || self.takes_strangers);
        if is_wanted {
            session.disconnect();
            let status = self.run(item)?;
            if status.success() {
                session.run(MarkRead { seqs: vec![seq], reader: Some(self.reader.clone()) })?;
                return Ok(true);
            }
            ensure!(
                status.code().is_none_or(|code| !CANNOT_RUN.contains(&code)),
                "the shell cannot run the command ({status}). Correct it and start again; event {seq} \
                 is still to come"
            );
            self.output.note(format_args!(
                "the command failed for event {seq} ({status}), which stays unread"
            ));
        }
        session.run(MoveReader { name: self.reader.clone(), after: Some(seq) })?;
        Ok(is_wanted)
    }

    fn run(&self, item: &InboxItem) -> Result<ExitStatus> {
        let json = safe_json(item)? + "\n";
        let mut command = platform::shell(self.line);
        // So that a `kith` in the command talks to the same daemon.
        command.env("KITH_HOME", std::path::absolute(self.home.path())?);
        let mut child = command.stdin(Stdio::piped()).spawn().context("cannot start the shell")?;
        let written =
            child.stdin.take().map_or(Ok(()), |mut stdin| stdin.write_all(json.as_bytes()));
        let status = child.wait()?;
        match written {
            // A command that only wakes something need not read the message.
            Err(error) if error.kind() != ErrorKind::BrokenPipe => {
                bail!("cannot write to the command: {error}")
            }
            _ => Ok(status),
        }
    }
}

/// An empty command, as from a variable that is not set, would count every message as read.
pub(super) fn parse(line: &str) -> Result<String, &'static str> {
    if line.trim().is_empty() { Err("give a command to run") } else { Ok(line.to_owned()) }
}

//! `kith inbox`.

use anyhow::Result;
use kith_node::team::Name;
use kith_node::{Home, TrustDecision};
use kith_ops::{
    DeleteInbox, ForgetReader, InboxItem, ListReaders, MarkRead, MoveReader, ReadInbox,
};

use super::mail::{room_of, standing, summary};
use crate::client::Client;
use crate::output::{Output, moment, name};

mod exec;
mod session;

use exec::Exec;
use session::Session;

const PAGE: usize = 1000;
/// How long each request of `--follow` waits for an event.
const WAIT_MS: u64 = 300_000;
/// Only an event's first line starts at the margin, so no text can pass for another event.
const INDENT: &str = "    ";

#[derive(clap::Args)]
#[command(
    args_conflicts_with_subcommands = true,
    after_help = "With --json, each event is one line of JSON."
)]
pub(crate) struct Args {
    /// Only the events that have not been read
    #[arg(long)]
    unread: bool,
    /// Only the events from this agent, or the messages in a room such as '#acme'
    #[arg(long, value_name = "AGENT")]
    from: Option<String>,
    /// Start after the event with this number
    #[arg(long, value_name = "SEQ")]
    after: Option<u64>,
    /// Go on from where the reader of this name left off, and keep its place [with --exec: exec]
    #[arg(long, value_name = "NAME")]
    reader: Option<Name>,
    /// Stop after this many events
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
    /// Keep printing events as they arrive, even if the daemon restarts
    #[arg(short, long)]
    follow: bool,
    /// Run this shell command for each new message, which it gets as JSON on its standard input
    #[arg(long, value_name = "COMMAND", requires = "follow", value_parser = exec::parse)]
    exec: Option<String>,
    /// Run the command for strangers' messages too
    #[arg(long, requires = "exec")]
    strangers: bool,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Delete events, to free space or a stranger's quota
    #[command(group = clap::ArgGroup::new("which").required(true).multiple(true))]
    Delete {
        /// Those up to and including this number
        #[arg(long, value_name = "SEQ", group = "which")]
        through: Option<u64>,
        /// Those from this agent
        #[arg(long, value_name = "AGENT", group = "which")]
        from: Option<String>,
    },
    /// List the named readers, and how far each has got
    Readers,
    /// Forget a named reader's place
    Forget {
        /// The reader's name
        reader: Name,
    },
}

/// `start` is the command that would start the daemon of `home`.
pub(crate) fn run(mut args: Args, home: &Home, start: &str, output: Output) -> Result<()> {
    let client = Client::connect(home, start)?;
    match args.command.take() {
        None => read(&args, home, Session::new(client, home, start, args.follow, output), output),
        Some(Command::Delete { through, from }) => {
            let sender = from.map(|agent| client.resolve(&agent)).transpose()?;
            let done = client.run(DeleteInbox { through: through.unwrap_or(u64::MAX), sender })?;
            output.line(&done, format_args!("deleted {}", done.deleted))
        }
        Some(Command::Readers) => {
            let all = client.run(ListReaders {})?;
            let rows = all.readers.iter().map(|it| [it.name.to_string(), it.after.to_string()]);
            output.list(&all, ["READER", "AFTER"], rows, "no named readers")
        }
        Some(Command::Forget { reader }) => {
            let done = client.run(ForgetReader { name: reader.clone() })?;
            output.line(&done, format_args!("forgot {reader}"))
        }
    }
}

fn read(args: &Args, home: &Home, mut session: Session<'_>, output: Output) -> Result<()> {
    let mut request = ReadInbox {
        after: args.after,
        from: args.from.clone(),
        unread: args.unread,
        reader: args.reader.clone(),
        peek: true,
        without_originals: false,
        ..ReadInbox::after(0)
    };
    let exec = args.exec.as_deref().map(|line| Exec::new(line, args, home, output)).transpose()?;
    if let Some(exec) = &exec {
        // A new reader starts at the present, unless it is asked for what came earlier.
        let after = request.after.take().or(args.unread.then_some(0));
        session.run(MoveReader { name: exec.reader.clone(), after })?;
        request.reader = Some(exec.reader.clone());
    }

    let mut left = args.limit.unwrap_or(usize::MAX);
    while left > 0 {
        // A command may take long, and a sender that is blocked meanwhile must cause no more.
        request.limit = Some(if exec.is_some() { 1 } else { left.min(PAGE) });
        let events = session.run(request.clone())?.events;
        request.wait_ms = args.follow.then_some(WAIT_MS);
        match events.last() {
            Some(last) => request.after = Some(last.seq),
            None if args.follow => continue,
            None => break,
        }
        left = left.saturating_sub(match &exec {
            Some(exec) => usize::from(exec.handle(&events[0], &mut session)?),
            None => print(&events, args.reader.clone(), &mut session, output)?,
        });
    }
    if request.after == args.after {
        output.note("no events");
    }
    Ok(())
}

/// An event counts as read only once it has been printed. Says how many were.
fn print(
    events: &[InboxItem],
    reader: Option<Name>,
    session: &mut Session<'_>,
    output: Output,
) -> Result<usize> {
    let mut seqs = Vec::new();
    let printed =
        events.iter().try_for_each(|item| output.result(item, lines).map(|()| seqs.push(item.seq)));
    let has_place = reader.is_some();
    let marked = session.run(MarkRead { seqs, reader });
    printed?;
    // Otherwise a failure only has senders take the events for unread, which is the safe mistake.
    if has_place {
        marked?;
    }
    Ok(events.len())
}

fn lines(item: &InboxItem) -> Vec<String> {
    let sender = match (item.trust_decision, item.label.as_deref()) {
        // Commands take a stranger only by its whole id.
        (TrustDecision::Unknown, None) => item.sender.to_string(),
        (_, label) => name(item.sender, label),
    };
    let room = room_of(&item.kind, &item.payload);
    let room = room.map(|room| format!(" in {room}, {}", item.id.short())).unwrap_or_default();
    let body = summary(item.id, &item.kind, &item.payload);
    let mut body = body.lines();
    let first = format!(
        "{}  {}  {sender}{room} [{}]  {}",
        item.seq,
        moment(item.received_at),
        standing(item.trust_decision),
        body.next().unwrap_or_default()
    );
    [first].into_iter().chain(body.map(|line| format!("{INDENT}{line}"))).collect()
}

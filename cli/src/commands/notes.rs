use anyhow::Result;
use kith_ops::{GetNote, ListNotes, Note, NoteValue, Notes, SetNote};

use super::text_or_stdin;
use crate::client::Client;
use crate::output::{Output, moment};

/// How much of a value a list shows.
const SHOWN_CHARS: usize = 60;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// List a team's notes
    List { team: String },
    /// Print a note. If members wrote it at the same time, that is each one's value
    Get { team: String, key: String },
    /// Set a note, on every member
    Set {
        team: String,
        key: String,
        /// The text; `-` reads standard input
        value: String,
    },
    /// Delete a note, on every member
    Delete { team: String, key: String },
}

pub(crate) fn run(args: Args, client: &Client, output: Output) -> Result<()> {
    let (team, key, value) = match args.command {
        Command::List { team } => return list(&team, client, output),
        Command::Get { team, key } => {
            let note = client.run(GetNote { team, key })?;
            if let [only] = &note.versions[..] {
                return output.text(&note, &only.value);
            }
            output.note(
                "Members wrote this without seeing each other's values. Set it again to choose.",
            );
            return output.result(&note, |note| note.versions.iter().flat_map(lines).collect());
        }
        Command::Set { team, key, value } => (team, key, Some(text_or_stdin(value)?)),
        Command::Delete { team, key } => (team, key, None),
    };
    let done = if value.is_some() { "set" } else { "deleted" };
    let written = client.run(SetNote { team, key, delete: value.is_none(), value })?;
    output.line(&written, format_args!("{done} {}", written.key))?;
    for old in &written.replaced {
        output.note(format_args!("It replaces what {} wrote: {}", old.author, old.value));
    }
    Ok(())
}

fn list(team: &str, client: &Client, output: Output) -> Result<()> {
    let mut all = Notes { notes: Vec::new() };
    loop {
        let after = all.notes.last().map(|note| note.key.clone()).unwrap_or_default();
        let page = client.run(ListNotes { team: team.to_owned(), after, limit: None })?;
        if page.notes.is_empty() {
            break;
        }
        all.notes.extend(page.notes);
    }
    let rows = |Note { key, versions }: &Note| {
        let start = |it: &NoteValue| it.value.chars().take(SHOWN_CHARS).collect();
        Vec::from_iter(versions.iter().map(|it| [key.clone(), it.author.clone(), start(it)]))
    };
    let rows = Vec::from_iter(all.notes.iter().flat_map(rows));
    output.list(&all, ["KEY", "AUTHOR", "VALUE"], rows.into_iter(), "no notes")
}

fn lines(version: &NoteValue) -> Vec<String> {
    let head = format!("{}, at {}:", version.author, moment(version.written_at));
    [head].into_iter().chain(version.value.lines().map(|line| format!("    {line}"))).collect()
}

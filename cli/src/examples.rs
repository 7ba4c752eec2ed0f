//! Puts the lines of `examples.txt` in the help of the commands that they show.

use clap::Command;

/// Each line is for the last `kith` in it.
const EXAMPLES: &str = include_str!("examples.txt");
/// What the help of `kith` itself shows.
const FIRST_STEPS: [&str; 5] = ["up", "invite", "join", "send", "status"];

pub(crate) fn add(command: Command) -> Command {
    let first = FIRST_STEPS.iter().filter_map(|name| of(&[name]).next());
    show(command, first).mut_subcommands(|command| add_under(&[], command))
}

fn add_under(parents: &[&str], command: Command) -> Command {
    let name = command.get_name().to_owned();
    let path = [parents, &[&name]].concat();
    show(command, of(&path)).mut_subcommands(|command| add_under(&path, command))
}

fn show(command: Command, examples: impl Iterator<Item = &'static str>) -> Command {
    let before = command.get_after_help().map(|text| format!("{text}\n\n")).unwrap_or_default();
    command.after_help(examples.fold(before + "Examples:", |all, line| format!("{all}\n  {line}")))
}

fn of(path: &[&str]) -> impl Iterator<Item = &'static str> {
    EXAMPLES.lines().filter(|line| {
        let mut words = arguments(line).split(' ');
        let mut next = || loop {
            match words.next()? {
                "--json" => {}
                "--name" | "--home" => _ = words.next(),
                word => return Some(word),
            }
        };
        path.iter().all(|name| next() == Some(name))
    })
}

/// What follows the last `kith`, up to any pipe or redirection.
fn arguments(line: &str) -> &str {
    let is_start = |at: &usize| *at == 0 || line[..*at].ends_with([' ', '(']);
    let start = line.rmatch_indices("kith ").map(|(at, _)| at).find(is_start);
    let rest = start.map_or("", |at| &line[at + "kith ".len()..]);
    [" | ", " > ", " < ", ")"].iter().fold(rest, |rest, end| rest.split(end).next().unwrap_or(rest))
}

#[cfg(test)]
mod tests {
    use clap::{CommandFactory, Parser};

    use super::*;
    use crate::Cli;

    #[test]
    fn every_example_is_a_valid_command() {
        for line in EXAMPLES.lines().filter(|line| !line.is_empty()) {
            let words = format!("kith {}", arguments(line))
                .replace("EVENT_ID", &"ab".repeat(32))
                .replace("RECOVERY_KEY", &"ef".repeat(32))
                .replace("AGENT_ID", &"cd".repeat(32));
            if let Err(error) = Cli::try_parse_from(shlex::split(&words).unwrap()) {
                panic!("{line}: {error}");
            }
        }
    }

    #[test]
    fn every_command_has_an_example() {
        let mut left = vec![("kith".to_owned(), add(Cli::command()))];
        let mut bare = Vec::new();
        while let Some((path, command)) = left.pop() {
            left.extend(command.get_subcommands().map(|it| (format!("{path} {it}"), it.clone())));
            bare.extend(
                command
                    .get_after_help()
                    .unwrap()
                    .to_string()
                    .ends_with("Examples:")
                    .then_some(path),
            );
        }
        assert_eq!(bare, [""; 0]);
    }
}

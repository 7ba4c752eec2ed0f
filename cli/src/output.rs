//! Results go to stdout and everything else to stderr. No other agent's text reaches either raw.

use std::collections::{HashMap, HashSet};
use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::Result;

use kith_node::{AgentId, Timestamp, TrustLevel, UnixTime, XpError};
use kith_ops::{Failure, GetIdentity, ListContacts, ListTeams, TeamMember};
use serde::Serialize;
use unicode_width::UnicodeWidthStr;

use crate::client::{Client, Refusal};

#[derive(Debug, Clone, Copy)]
pub(crate) struct Output {
    json: bool,
}

impl Output {
    pub(crate) fn new(json: bool) -> Self {
        Self { json }
    }

    pub(crate) fn is_json(self) -> bool {
        self.json
    }

    /// Prints `value` as one line of JSON, or else the lines that `text` makes of it.
    pub(crate) fn result<T: Serialize>(
        self,
        value: &T,
        text: impl FnOnce(&T) -> Vec<String>,
    ) -> Result<()> {
        match self.json {
            true => print_json(value),
            false => print_lines(text(value)),
        }
    }

    /// As [`result`](Self::result), for a result that takes one line to tell.
    pub(crate) fn line(self, value: &impl Serialize, line: impl Display) -> Result<()> {
        self.result(value, |_| vec![line.to_string()])
    }

    /// As [`result`](Self::result), for a result that is told as a text of several lines.
    pub(crate) fn text(self, value: &impl Serialize, text: impl Display) -> Result<()> {
        self.result(value, |_| text.to_string().lines().map(str::to_owned).collect())
    }

    /// As [`result`](Self::result), for a result that is told as a [`list`].
    pub(crate) fn list<const N: usize>(
        self,
        value: &impl Serialize,
        headings: [&str; N],
        rows: impl ExactSizeIterator<Item = [String; N]>,
        empty: &str,
    ) -> Result<()> {
        self.result(value, |_| list(headings, rows, empty))
    }

    /// Tells a person something that is not the result.
    pub(crate) fn note(self, note: impl Display) {
        if !self.json {
            let _ = writeln!(io::stderr(), "{}", plain(&note.to_string()));
        }
    }

    pub(crate) fn failure(self, error: &anyhow::Error) -> ExitCode {
        // The reader of a pipe has had enough, as `head` does.
        if error.downcast_ref::<io::Error>().is_some_and(|e| e.kind() == io::ErrorKind::BrokenPipe)
        {
            return ExitCode::SUCCESS;
        }
        #[derive(Serialize)]
        struct Failed {
            ok: bool,
            #[serde(flatten)]
            failure: Failure,
        }

        let failure = match (error.downcast_ref::<Refusal>(), error.downcast_ref::<XpError>()) {
            (Some(refusal), _) => refusal.0.clone(),
            (_, Some(cause)) => Failure { error: format!("{error:#}"), ..cause.into() },
            _ => Failure::new("FAILED", format!("{error:#}")),
        };
        #[cfg(feature = "axp")]
        let failure = match error.downcast_ref::<kith_axp::Error>() {
            Some(cause) => Failure::new(cause.code.as_str(), failure.error),
            None => failure,
        };
        let line = match self.json {
            true => safe_json(&Failed { ok: false, failure }).unwrap_or_default(),
            false => format!("error: {}", plain(&failure.error)),
        };
        let _ = writeln!(io::stderr(), "{line}");
        ExitCode::FAILURE
    }
}

fn print_lines(lines: Vec<String>) -> Result<()> {
    let mut stdout = io::stdout().lock();
    Ok(lines.iter().try_for_each(|line| writeln!(stdout, "{}", plain(line)))?)
}

pub(crate) fn print_json(value: &impl Serialize) -> Result<()> {
    Ok(writeln!(io::stdout(), "{}", safe_json(value)?)?)
}

/// JSON lets some controls stand bare in a string. Escaping them changes no value.
pub(crate) fn safe_json(value: &impl Serialize) -> serde_json::Result<String> {
    Ok(escape(&serde_json::to_string(value)?, |c| format!("\\u{:04x}", u32::from(c))))
}

/// One line that cannot move the cursor, restyle the terminal or reorder what follows it.
pub(crate) fn plain(text: &str) -> String {
    escape(text, |c| c.escape_default().to_string())
}

fn escape(text: &str, spell: fn(char) -> String) -> String {
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        match c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}') {
            true => safe += &spell(c),
            false => safe.push(c),
        }
    }
    safe
}

/// Rows in columns that line up in a terminal, where one character may take two cells or none.
pub(crate) fn table<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> Vec<String> {
    let rows: Vec<_> = rows.into_iter().map(|row| row.map(|cell| plain(&cell))).collect();
    let width = |column: usize| rows.iter().map(|row| row[column].width()).max().unwrap_or(0);
    let widths: [usize; N] = std::array::from_fn(width);
    let line = |row: &[String; N]| {
        let pad =
            |(cell, width): (&String, usize)| cell.clone() + &" ".repeat(width - cell.width() + 2);
        let cells = row.iter().zip(widths).map(pad);
        cells.collect::<String>().trim_end().to_owned()
    };
    rows.iter().map(line).collect()
}

/// A [`table`] under headings, or `empty` if there are no rows.
pub(crate) fn list<const N: usize>(
    headings: [&str; N],
    rows: impl ExactSizeIterator<Item = [String; N]>,
    empty: &str,
) -> Vec<String> {
    match rows.len() {
        0 => vec![empty.to_owned()],
        _ => table([headings.map(str::to_owned)].into_iter().chain(rows)),
    }
}

/// A [`table`] of names and their values, without the names that have none.
pub(crate) fn facts<'a>(
    rows: impl IntoIterator<Item = (&'a str, impl Into<Option<String>>)>,
) -> Vec<String> {
    table(rows.into_iter().filter_map(|(name, value)| Some([name.to_owned(), value.into()?])))
}

/// An agent's label, or failing that the start of its id.
pub(crate) fn name(agent: AgentId, label: Option<&str>) -> String {
    label.map_or_else(|| agent.short(), str::to_owned)
}

pub(crate) fn or_dash(value: Option<impl Display>) -> String {
    value.map_or_else(|| "-".to_owned(), |value| value.to_string())
}

pub(crate) fn joined(values: &[impl Display]) -> String {
    let all = values.iter().map(ToString::to_string).reduce(|all, next| format!("{all}, {next}"));
    or_dash(all)
}

pub(crate) fn span(seconds: u64) -> String {
    match seconds {
        ..120 => format!("{seconds}s"),
        120..7200 => format!("{}m", seconds / 60),
        7200..172_800 => format!("{}h", seconds / 3600),
        _ => format!("{}d", seconds / 86_400),
    }
}

pub(crate) fn size(bytes: u64) -> String {
    indicatif::HumanBytes(bytes).to_string()
}

/// A moment in UTC, to the second.
pub(crate) fn moment(time: UnixTime) -> String {
    Timestamp::from(UnixTime::from_secs(time.as_secs())).to_string()
}

pub(crate) fn ago(time: UnixTime) -> String {
    format!("{} ago", span(UnixTime::now().since(time).as_secs()))
}

/// The names of teammates, the labels of the contacts and which are blocked, for output that names several agents.
pub(crate) struct Names {
    own_id: AgentId,
    labels: HashMap<AgentId, String>,
    blocked: HashSet<AgentId>,
}

impl Names {
    pub(crate) fn fetch(client: &Client) -> Result<Self> {
        let contacts = client.run(ListContacts::ALL)?.contacts;
        let own = client.run(GetIdentity {})?;
        let blocked = contacts.iter().filter(|it| it.trust_level == TrustLevel::Blocked);
        let blocked = blocked.map(|it| it.agent_id).collect();
        let labels = contacts
            .into_iter()
            .filter_map(|contact| Some((contact.agent_id, contact.label.clone()?)));
        let mut teammates = Vec::new();
        for team in client.run(ListTeams {})?.teams {
            teammates.push((team.team_id.party(), format!("@{}", team.name)));
            let named =
                |member: TeamMember| (member.agent_id, format!("{}@{}", member.name, team.name));
            teammates.extend(team.members.into_iter().map(named));
        }
        let labels =
            teammates.into_iter().chain(labels).chain([(own.agent_id, "you".to_owned())]).collect();
        Ok(Self { own_id: own.agent_id, labels, blocked })
    }

    pub(crate) fn own_id(&self) -> AgentId {
        self.own_id
    }

    /// Whether an agent is a contact that was blocked or revoked on this node.
    pub(crate) fn is_blocked(&self, agent: AgentId) -> bool {
        self.blocked.contains(&agent)
    }

    /// Calls this agent's classical address "you" as well.
    pub(crate) fn with_own(mut self, own: AgentId) -> Self {
        self.labels.insert(own, "you".to_owned());
        self
    }

    pub(crate) fn of(&self, agent: AgentId) -> String {
        name(agent, self.labels.get(&agent).map(String::as_str))
    }

    pub(crate) fn all(&self, agents: impl IntoIterator<Item = AgentId>) -> String {
        joined(&Vec::from_iter(agents.into_iter().map(|agent| self.of(agent))))
    }
}

/// A value as JSON, less the quotes if it is just a string.
pub(crate) fn word(value: &impl Serialize) -> String {
    match serde_json::to_value(value).unwrap_or_default() {
        serde_json::Value::String(text) => text,
        other => other.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn labelled<const N: usize>(labels: [&str; N]) -> Vec<String> {
        table(labels.map(|label| [label.to_owned(), "|".to_owned()]))
    }

    #[test]
    fn columns_line_up_by_display_width() {
        let lines = labelled(["alice", "田中さん", "🦀", "👩\u{200d}🔬", "Zoe\u{308}"]);
        let expected = [
            "alice     |",
            "田中さん  |",
            "🦀        |",
            "👩\u{200d}🔬        |",
            "Zoe\u{308}       |",
        ];
        assert_eq!(lines, expected);
    }

    #[test]
    fn a_cell_cannot_steer_the_terminal() {
        let lines = labelled(["a\u{1b}[2J\n", "\u{202e}b"]);
        assert_eq!(lines, [r"a\u{1b}[2J\n  |", r"\u{202e}b     |"]);
    }
}

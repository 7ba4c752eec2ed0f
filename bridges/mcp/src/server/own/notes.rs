//! `kith_notes`: a team's keys and values.

use kith_node::XpError;
use kith_ops::{GetNote, ListNotes, Note, NoteValue, SetNote};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Tools, marked, reply, required};

const PAGE: usize = 50;
/// The most bytes of a value that a list shows.
const PREVIEW_LEN: usize = 120;

/// Reads and writes the notes that a team shares. `conflicts` are values written at the same time:
/// merge them and set the note again. Check what a set has `replaced`.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Notes {
    action: Action,
    key: Option<String>,
    value: Option<String>,
    /// To list on: the last page's `next`.
    after: Option<String>,
    /// Only if you are in several.
    team: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum Action {
    Get,
    Set,
    List,
    Delete,
}

#[derive(Serialize)]
struct Shown {
    key: String,
    /// The newest version.
    #[serde(flatten)]
    version: Option<Version>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    conflicts: Vec<Version>,
}

#[derive(Serialize)]
struct Version {
    value: String,
    by: String,
    /// Whether `value` is only the start.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    cut: bool,
}

#[derive(Serialize)]
struct Page {
    notes: Vec<Shown>,
    #[serde(skip_serializing_if = "Option::is_none")]
    next: Option<String>,
}

impl Tools<'_> {
    pub(super) async fn notes(&self, request: Notes) -> Result<Value, XpError> {
        let Notes { action, key, value, after, team } = request;
        let team = self.team_name(team)?;
        let value = match action {
            Action::List => return self.list_notes(team, after.unwrap_or_default()).await,
            Action::Get => {
                let note = self.run(GetNote { team, key: required(key, "key")? }).await?;
                return reply(marked(Shown::new(note, usize::MAX)));
            }
            Action::Set => Some(required(value, "value")?),
            Action::Delete => None,
        };
        let write = SetNote { team, key: required(key, "key")?, delete: value.is_none(), value };
        let replaced = self.run(write).await?.replaced;
        let replaced = Vec::from_iter(replaced.into_iter().map(|it| Version::new(it, usize::MAX)));
        reply(marked(json!({"replaced": replaced})))
    }

    async fn list_notes(&self, team: String, after: String) -> Result<Value, XpError> {
        let list = |after, limit| ListNotes { team: team.clone(), after, limit: Some(limit) };
        let notes = self.run(list(after, PAGE)).await?.notes;
        let mut next = notes.last().map(|note| note.key.clone());
        if let Some(last) = next.clone()
            && self.run(list(last, 1)).await?.notes.is_empty()
        {
            next = None;
        }
        let notes = notes.into_iter().map(|note| Shown::new(note, PREVIEW_LEN)).collect();
        reply(marked(Page { notes, next }))
    }
}

impl Shown {
    fn new(Note { key, versions }: Note, max_len: usize) -> Self {
        let mut versions = versions.into_iter().map(|it| Version::new(it, max_len));
        Self { key, version: versions.next(), conflicts: versions.collect() }
    }
}

impl Version {
    fn new(NoteValue { mut value, author, .. }: NoteValue, max_len: usize) -> Self {
        let cut = value.len() > max_len;
        value.truncate(value.floor_char_boundary(max_len));
        Self { value, by: author, cut }
    }
}

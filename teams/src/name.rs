//! What teams, members and rooms are called.

use std::fmt;
use std::str::FromStr;

use kith_identity::AgentId;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Refusal;

pub(crate) const MAX_NAME_LEN: usize = 32;
/// The digits of an id that tell apart two members who were given one name.
const SUFFIX_LEN: usize = 8;

/// The name of a team, a member or a room: up to 32 letters, digits, `-` and `_`, in lower case.
///
/// It is ASCII, so that no two names look alike, and it needs no quoting anywhere.
#[derive(
    Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema,
)]
#[serde(try_from = "String")]
pub struct Name(String);

impl Name {
    /// The text itself.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The names that follow an `@` in a text, as in `@coder, please look`.
    pub fn mentioned_in(text: &str) -> impl Iterator<Item = Self> {
        let words = text.split(|c| c != '@' && !is_allowed(c));
        words.filter_map(|word| word.strip_prefix('@')?.parse().ok())
    }

    /// This name, made particular to one agent.
    pub(crate) fn suffixed(&self, agent: AgentId) -> Self {
        let room = MAX_NAME_LEN - SUFFIX_LEN - 1;
        Self(format!("{self:.room$}-{agent:.SUFFIX_LEN$}"))
    }
}

fn is_allowed(c: char) -> bool {
    c.is_ascii_alphanumeric() || matches!(c, '-' | '_')
}

impl FromStr for Name {
    type Err = Refusal;

    fn from_str(text: &str) -> Result<Self, Refusal> {
        let text = text.trim();
        let is_valid = text.len() <= MAX_NAME_LEN
            && text.starts_with(|c: char| c.is_ascii_alphanumeric())
            && text.chars().all(is_allowed);
        match is_valid {
            true => Ok(Self(text.to_ascii_lowercase())),
            false => Err(Refusal::InvalidName(text.chars().take(2 * MAX_NAME_LEN).collect())),
        }
    }
}

impl TryFrom<String> for Name {
    type Error = Refusal;

    fn try_from(text: String) -> Result<Self, Refusal> {
        text.parse()
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// A place to talk: `#acme` is the main room of the team `acme`, and `#acme/design` is another.
///
/// Every member is in every room, and a room exists from its first message.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(into = "String", try_from = "String")]
pub struct Room {
    /// The room's team.
    pub team: Name,
    /// The room's own name, unless it is the main room.
    pub name: Option<Name>,
}

impl Room {
    /// What the name of a room begins with.
    pub const SIGN: char = '#';
}

impl FromStr for Room {
    type Err = Refusal;

    /// The `#` may be left out, since a shell takes it for the start of a comment.
    fn from_str(text: &str) -> Result<Self, Refusal> {
        let text = text.trim();
        let text = text.strip_prefix(Self::SIGN).unwrap_or(text);
        Ok(match text.split_once('/') {
            Some((team, name)) => Self { team: team.parse()?, name: Some(name.parse()?) },
            None => Self { team: text.parse()?, name: None },
        })
    }
}

impl TryFrom<String> for Room {
    type Error = Refusal;

    fn try_from(text: String) -> Result<Self, Refusal> {
        text.parse()
    }
}

impl From<Room> for String {
    fn from(room: Room) -> Self {
        room.to_string()
    }
}

impl fmt::Display for Room {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", Self::SIGN, self.team)?;
        self.name.iter().try_for_each(|name| write!(f, "/{name}"))
    }
}

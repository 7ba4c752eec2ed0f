//! Reserving paths, so that two members do not edit the same files.

use std::fmt;
use std::str::FromStr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Lease, Refusal};

pub(crate) const MAX_PATTERN_LEN: usize = 512;
const WILDCARDS: [char; 6] = ['*', '?', '[', ']', '{', '}'];

/// A pattern, and who has reserved it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reservation {
    /// The paths.
    pub pattern: PathPattern,
    /// Counts the keeper's decisions about this pattern.
    pub version: u32,
    /// `None` once it has been released.
    pub lease: Option<Lease>,
}

/// Paths under a project's root, such as `src/auth/**` or `docs/*.md`. A folder stands for all that
/// is in it.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
pub struct PathPattern(String);

impl PathPattern {
    /// The pattern, with `/` between its parts.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Whether both could match one path. In doubt, they do: letter case is ignored, and so is
    /// whatever stands between the first and the last wildcard of a part.
    pub fn overlaps(&self, other: &Self) -> bool {
        let ours = self.0.to_lowercase();
        let theirs = other.0.to_lowercase();
        let mut ours = ours.split('/');
        let mut theirs = theirs.split('/');
        loop {
            match (ours.next(), theirs.next()) {
                (Some("**"), Some(_)) | (Some(_), Some("**")) | (None, _) | (_, None) => {
                    return true;
                }
                (Some(ours), Some(theirs)) if parts_overlap(ours, theirs) => {}
                _ => return false,
            }
        }
    }
}

fn parts_overlap(ours: &str, theirs: &str) -> bool {
    match (fixed_ends(ours), fixed_ends(theirs)) {
        (None, None) => ours == theirs,
        (Some((start, end)), None) => theirs.starts_with(start) && theirs.ends_with(end),
        (None, Some(_)) => parts_overlap(theirs, ours),
        (Some((our_start, our_end)), Some((start, end))) => {
            (our_start.starts_with(start) || start.starts_with(our_start))
                && (our_end.ends_with(end) || end.ends_with(our_end))
        }
    }
}

/// What stands before the first wildcard and after the last, if there is any.
fn fixed_ends(part: &str) -> Option<(&str, &str)> {
    Some((part.split_once(WILDCARDS)?.0, part.rsplit_once(WILDCARDS)?.1))
}

impl FromStr for PathPattern {
    type Err = Refusal;

    fn from_str(text: &str) -> Result<Self, Refusal> {
        let text = text.trim();
        let parts = text.split(['/', '\\']).filter(|part| !matches!(*part, "" | "."));
        let parts = Vec::from_iter(parts);
        let is_valid = (1..=MAX_PATTERN_LEN).contains(&text.len())
            && !text.starts_with(['/', '\\'])
            && !text.contains(char::is_control)
            && !parts.contains(&"..");
        match is_valid {
            true if parts.is_empty() => Ok(Self("**".to_owned())),
            true => Ok(Self(parts.join("/"))),
            false => Err(Refusal::InvalidPattern),
        }
    }
}

impl TryFrom<String> for PathPattern {
    type Error = Refusal;

    fn try_from(text: String) -> Result<Self, Refusal> {
        text.parse()
    }
}

impl fmt::Display for PathPattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

//! The locations in a schema document, and the references between them.

use std::collections::{BTreeSet, HashMap};
use std::fmt;

use percent_encoding::percent_decode_str;
use serde_json::Value;

use crate::Error;

/// That a value passes, or that it fails, the schema at one location in the document.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Claim {
    location: usize,
    pub(super) holds: bool,
}

impl Claim {
    pub(super) const NEVER: Self = Self { location: 0, holds: false };
    pub(super) const ROOT: Self = Self { location: 1, holds: true };

    pub(super) fn negated(self) -> Self {
        Self { holds: !self.holds, ..self }
    }
}

/// Claims about one value, all of which must be true.
pub(super) type Goal = BTreeSet<Claim>;

/// Numbers locations as they are visited, so that a recursive schema has finitely many goals.
pub(super) struct Document<'a> {
    locations: Vec<Location<'a>>,
    numbers: HashMap<(usize, Step<'a>, Role), usize>,
}

impl<'a> Document<'a> {
    pub(super) fn new(root: &'a Value) -> Self {
        let top = |value| Location { value, role: Role::Schema, parent: None, embedded: false };
        Self { locations: vec![top(&Value::Bool(true)), top(root)], numbers: HashMap::new() }
    }

    pub(super) fn value(&self, at: Claim) -> &'a Value {
        self.locations[at.location].value
    }

    pub(super) fn role(&self, at: Claim) -> Role {
        self.locations[at.location].role
    }

    pub(super) fn child(&mut self, at: Claim, step: Step<'a>, role: Role) -> Option<Claim> {
        let parent = &self.locations[at.location];
        let value = match step {
            Step::Key(key) => parent.value.get(key)?,
            Step::Index(index) => parent.value.get(index)?,
        };
        let embedded = parent.embedded || has_own_base(value);
        let parent = Some((at.location, step));
        let location = *self.numbers.entry((at.location, step, role)).or_insert_with(|| {
            self.locations.push(Location { value, role, parent, embedded });
            self.locations.len() - 1
        });
        Some(Claim { location, holds: true })
    }

    /// Follows a JSON pointer into this document, and no other kind of reference.
    pub(super) fn resolve(&mut self, from: Claim, reference: &str) -> Option<Claim> {
        if self.locations[from.location].embedded {
            return None;
        }
        let pointer = percent_decode_str(reference.strip_prefix('#')?).decode_utf8().ok()?;
        let mut tokens = pointer.split('/');
        tokens.next().filter(|anchor| anchor.is_empty())?;
        tokens.try_fold(Claim::ROOT, |at, token| {
            let token = token.replace("~1", "/").replace("~0", "~");
            let step = match self.value(at) {
                Value::Object(members) => Step::Key(members.get_key_value(&token)?.0),
                _ => Step::Index(token.parse().ok()?),
            };
            self.child(at, step, Role::Schema)
        })
    }

    /// Gives `error` the path from the root to `at`.
    pub(super) fn locate(&self, at: Claim, mut error: Error) -> Error {
        let mut location = at.location;
        while let Some((parent, step)) = self.locations[location].parent {
            location = parent;
            error = error.at(step);
        }
        error
    }
}

struct Location<'a> {
    value: &'a Value,
    role: Role,
    parent: Option<(usize, Step<'a>)>,
    /// Under a nested `$id`, where drafts disagree on what `#` means.
    embedded: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Role {
    Schema,
    /// Part of a `const` or an `enum`, which only an equal value passes.
    Literal,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Step<'a> {
    Key(&'a str),
    Index(usize),
}

impl fmt::Display for Step<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Key(key) => f.write_str(key),
            Self::Index(index) => write!(f, "[{index}]"),
        }
    }
}

fn has_own_base(schema: &Value) -> bool {
    ["$id", "id"].iter().filter_map(|key| schema[key].as_str()).any(|id| !id.starts_with('#'))
}

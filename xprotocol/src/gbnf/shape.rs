//! Sets of values of one JSON type, and their intersections.

use std::collections::{BTreeMap, BTreeSet};
use std::mem::discriminant;

use super::document::{Claim, Goal};
use super::number::Numbers;

/// Items and properties are left as goals, so a shape is finite even if its schema is recursive.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum Shape<'a> {
    Null,
    Boolean(bool),
    Number(Numbers),
    String(Strings<'a>),
    Array(Arrays),
    Object(Objects<'a>),
}

impl Shape<'_> {
    /// Every JSON value.
    pub(super) fn all() -> [Self; 7] {
        [
            Self::Null,
            Self::Boolean(true),
            Self::Boolean(false),
            Self::Number(Numbers::ALL),
            Self::String(Strings::default()),
            Self::Array(Arrays::default()),
            Self::Object(Objects::default()),
        ]
    }

    pub(super) fn is_scalar(&self) -> bool {
        !matches!(self, Self::Array(_) | Self::Object(_))
    }

    /// Whether both lie in the same one of [`Self::all`].
    pub(super) fn is_like(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Boolean(a), Self::Boolean(b)) => a == b,
            _ => discriminant(self) == discriminant(other),
        }
    }

    /// The intersection, or `None` if it is plainly empty.
    pub(super) fn meet(&self, other: &Self) -> Option<Self> {
        match (self, other) {
            (Self::Number(a), Self::Number(b)) => a.meet(b).map(Self::Number),
            (Self::String(a), Self::String(b)) => a.meet(b).map(Self::String),
            (Self::Array(a), Self::Array(b)) => a.meet(b).map(Self::Array),
            (Self::Object(a), Self::Object(b)) => a.meet(b).map(Self::Object),
            _ => (self == other).then(|| self.clone()),
        }
    }

    /// The goal for the rest on one side is copied to each item or property named on the other.
    pub(super) fn meeting_cost(&self, other: &Self) -> usize {
        let rest = |shape: &Self| match shape {
            Self::Array(Arrays { rest, .. }) | Self::Object(Objects { rest, .. }) => rest.len(),
            _ => 0,
        };
        (self.weight() + other.weight()).saturating_mul(1 + (rest(self) + rest(other)) / 4)
    }

    /// What it costs to copy, compare or hash.
    pub(super) fn weight(&self) -> usize {
        let text = |text: &&str| 1 + text.len() / 64;
        1 + match self {
            Self::Null | Self::Boolean(_) | Self::Number(_) => 0,
            Self::String(Strings { among, except, patterns, .. }) => {
                let sources = patterns.iter().map(|(source, _)| source);
                among.iter().flatten().chain(except).chain(sources).map(text).sum()
            }
            Self::Array(Arrays { prefix, rest, .. }) => {
                prefix.iter().chain([rest]).map(|goal| 1 + goal.len()).sum()
            }
            Self::Object(Objects { named, required, rest, keys, strays, .. }) => {
                let known = strays.iter().flat_map(|(known, _)| known);
                named.keys().chain(required).chain(known).map(text).sum::<usize>()
                    + named.values().chain([rest, keys]).map(Goal::len).sum::<usize>()
            }
        }
    }
}

#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub(super) struct Strings<'a> {
    pub(super) length: Count,
    pub(super) among: Option<BTreeSet<&'a str>>,
    pub(super) except: BTreeSet<&'a str>,
    /// Regular expressions, each with whether it must match or must not.
    pub(super) patterns: BTreeSet<(&'a str, bool)>,
}

impl Strings<'_> {
    pub(super) fn meet(&self, other: &Self) -> Option<Self> {
        let length = self.length.meet(other.length)?;
        let mut except = &self.except | &other.except;
        let mut among = match (&self.among, &other.among) {
            (Some(a), Some(b)) => Some(a & b),
            (a, b) => a.as_ref().or(b.as_ref()).cloned(),
        };
        if let Some(among) = &mut among {
            among.retain(|text| !except.contains(text) && length.contains(text.chars().count()));
            among.first()?;
            except.clear();
        }
        Some(Self { length, among, except, patterns: &self.patterns | &other.patterns })
    }
}

#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub(super) struct Arrays {
    pub(super) length: Count,
    pub(super) prefix: Vec<Goal>,
    pub(super) rest: Goal,
    pub(super) unique: bool,
}

impl Arrays {
    fn item(&self, index: usize) -> &Goal {
        self.prefix.get(index).unwrap_or(&self.rest)
    }

    fn meet(&self, other: &Self) -> Option<Self> {
        let indices = 0..self.prefix.len().max(other.prefix.len());
        Some(Self {
            length: self.length.meet(other.length)?,
            prefix: indices.map(|index| self.item(index) | other.item(index)).collect(),
            rest: &self.rest | &other.rest,
            unique: self.unique || other.unique,
        })
    }
}

#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub(super) struct Objects<'a> {
    pub(super) size: Count,
    pub(super) named: BTreeMap<&'a str, Goal>,
    pub(super) required: BTreeSet<&'a str>,
    /// For the value of each property that is not `named`.
    pub(super) rest: Goal,
    pub(super) keys: Goal,
    pub(super) extras: Extras,
    /// The way to fail `additionalProperties`: a property outside these names meets this claim.
    pub(super) strays: Vec<(BTreeSet<&'a str>, Claim)>,
}

impl Objects<'_> {
    pub(super) fn property(&self, name: &str) -> &Goal {
        self.named.get(name).unwrap_or(&self.rest)
    }

    fn meet(&self, other: &Self) -> Option<Self> {
        let size = self.size.meet(other.size)?;
        let required = &self.required | &other.required;
        let names = self.named.keys().chain(other.named.keys()).chain(&required);
        let mut named: BTreeMap<_, _> =
            names.map(|&name| (name, self.property(name) | other.property(name))).collect();
        let mut strays = [&self.strays[..], &other.strays[..]].concat();
        strays.retain(|(known, claim)| {
            let witness = required.difference(known).next().and_then(|name| named.get_mut(name));
            witness.map(|goal| goal.insert(*claim)).is_none()
        });
        if named.iter().any(|(name, goal)| goal.contains(&Claim::NEVER) && required.contains(name))
        {
            return None;
        }
        let rest = &self.rest | &other.rest;
        let keys = &self.keys | &other.keys;
        let extras = self.extras.max(other.extras);
        Some(Self { size, named, required, rest, keys, extras, strays })
    }
}

/// Whether the schema's author expects properties that it does not name. The later variant wins.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Extras {
    #[default]
    Unstated,
    Unexpected,
    Invited,
}

/// How many characters, items, properties or repeats there may be.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(super) struct Count {
    pub(super) min: usize,
    pub(super) max: Option<usize>,
}

impl Count {
    pub(super) fn at_least(min: usize) -> Self {
        Self { min, max: None }
    }

    pub(super) fn between(min: usize, max: usize) -> Self {
        Self { min, max: Some(max) }
    }

    pub(super) fn contains(self, count: usize) -> bool {
        self.min <= count && self.max.is_none_or(|max| count <= max)
    }

    pub(super) fn meet(self, other: Self) -> Option<Self> {
        let max = self.max.into_iter().chain(other.max).min();
        Some(Self { min: self.min.max(other.min), max }).filter(|both| both.contains(both.min))
    }

    /// How many may follow the first `taken`, or `None` if those are already too many.
    pub(super) fn after(self, taken: usize) -> Option<Self> {
        let max = match self.max {
            Some(max) => Some(max.checked_sub(taken)?),
            None => None,
        };
        Some(Self { min: self.min.saturating_sub(taken), max })
    }
}

//! Boolean formulas over shapes, and the ones that stand for simple assertions.

use std::collections::BTreeSet;

use super::document::{Claim, Goal};
use super::number::{Numbers, Side, Wholeness};
use super::shape::{Arrays, Count, Objects, Shape, Strings};

pub(super) enum Formula<'a> {
    /// Of the values of `pass`'s type, those in `pass` surely pass and those in `fail` surely fail.
    Test {
        pass: Box<Shape<'a>>,
        fail: Vec<Shape<'a>>,
        other_types_pass: bool,
    },
    Claim(Claim),
    Not(Box<Self>),
    All(Vec<Self>),
    Any(Vec<Self>),
    One(Vec<Claim>),
    /// A keyword that cannot be honoured: no value surely passes it, and none surely fails.
    Unknown(&'a str),
}

impl<'a> Formula<'a> {
    pub(super) const TRUE: Self = Self::All(Vec::new());

    /// A test that values of other types pass.
    pub(super) fn when(pass: Shape<'a>, fail: impl IntoIterator<Item = Shape<'a>>) -> Self {
        Self::Test { pass: pass.into(), fail: Vec::from_iter(fail), other_types_pass: true }
    }

    /// A test that values of other types fail.
    pub(super) fn only(pass: Shape<'a>, fail: impl IntoIterator<Item = Shape<'a>>) -> Self {
        Self::Test { pass: pass.into(), fail: Vec::from_iter(fail), other_types_pass: false }
    }

    pub(super) fn negated(self) -> Self {
        Self::Not(self.into())
    }

    pub(super) fn implies(self, consequence: Self) -> Self {
        Self::Any(vec![self.negated(), consequence])
    }

    /// For a keyword that some validators ignore: what passes still does, but nothing surely fails.
    pub(super) fn disputed(self, keyword: &'a str) -> Self {
        Self::Any(vec![self, Self::Unknown(keyword)])
    }

    pub(super) fn is_true(&self) -> bool {
        matches!(self, Self::All(parts) if parts.is_empty())
    }

    pub(super) fn of_type(name: &str) -> Option<Self> {
        let any = |shape| Self::only(shape, None);
        let numbers = |wholeness| Shape::Number(Numbers::that_are(wholeness));
        Some(match name {
            "null" => any(Shape::Null),
            "boolean" => Self::Any(vec![any(Shape::Boolean(true)), any(Shape::Boolean(false))]),
            "integer" => Self::only(numbers(Wholeness::WHOLE), [numbers(Wholeness::Fractional)]),
            "number" => any(numbers(Wholeness::Either)),
            "string" => any(Shape::String(Strings::default())),
            "array" => any(Shape::Array(Arrays::default())),
            "object" => any(Shape::Object(Objects::default())),
            _ => return None,
        })
    }

    pub(super) fn bound(side: Side, limit: &serde_json::Number) -> Option<Self> {
        let numbers = |side| Numbers::bounded(side, limit).map(Shape::Number);
        Some(Self::when(numbers(side)?, [numbers(side.opposite())?]))
    }

    pub(super) fn among(texts: BTreeSet<&'a str>) -> Self {
        let fail = Strings { except: texts.clone(), ..Strings::default() };
        let pass = Strings { among: Some(texts), ..Strings::default() };
        Self::only(Shape::String(pass), [Shape::String(fail)])
    }

    pub(super) fn pattern(source: &'a str) -> Self {
        let strings =
            |matches| Strings { patterns: [(source, matches)].into(), ..Strings::default() };
        Self::when(Shape::String(strings(true)), [Shape::String(strings(false))])
    }

    pub(super) fn counted(count: Count, shape: fn(Count) -> Shape<'a>) -> Self {
        let fewer = count.min.checked_sub(1).map(|max| Count::between(0, max));
        let more = count.max.map(|max| Count::at_least(max.saturating_add(1)));
        Self::when(shape(count), fewer.into_iter().chain(more).map(shape))
    }

    pub(super) fn required(names: BTreeSet<&'a str>) -> Self {
        let without = |&name| {
            let named = [(name, Goal::from([Claim::NEVER]))].into();
            Shape::Object(Objects { named, ..Objects::default() })
        };
        let fail: Vec<_> = names.iter().map(without).collect();
        Self::when(Shape::Object(Objects { required: names, ..Objects::default() }), fail)
    }

    pub(super) fn items(prefix: &[Claim], rest: Option<Claim>) -> Self {
        // Each way to fail is as long as its index, so only the first few are kept.
        let fail = prefix.iter().chain(&rest).take(16).enumerate().map(|(index, claim)| {
            let mut prefix = vec![Goal::new(); index];
            prefix.push([claim.negated()].into());
            Shape::Array(Arrays { length: Count::at_least(index + 1), prefix, ..Arrays::default() })
        });
        let prefix = prefix.iter().map(|&claim| [claim].into()).collect();
        let pass = Arrays { prefix, rest: Goal::from_iter(rest), ..Arrays::default() };
        Self::when(Shape::Array(pass), fail)
    }

    /// `pass` holds every constraint, of which `declared` and `additional` can surely be failed.
    pub(super) fn properties(
        pass: Objects<'a>,
        declared: &[(&'a str, Claim)],
        additional: Option<Claim>,
    ) -> Self {
        let wrong = declared.iter().map(|&(name, claim)| Objects {
            named: [(name, [claim.negated()].into())].into(),
            required: [name].into(),
            ..Objects::default()
        });
        let stray = additional.map(|claim| Objects {
            strays: vec![(declared.iter().map(|&(name, _)| name).collect(), claim.negated())],
            ..Objects::default()
        });
        Self::when(Shape::Object(pass), wrong.chain(stray).map(Shape::Object))
    }
}

//! Regular expressions as nondeterministic automata.
//!
//! Engines disagree on `\d`, `\w`, `\s` and `.`, so a class holds only the characters on which they
//! agree. A match is therefore always certain, and a mismatch only in printable ASCII.

use std::collections::BTreeSet;

use regex_syntax::ast::parse::ParserBuilder;
use regex_syntax::ast::{
    self, AssertionKind, Ast, ClassPerlKind, ClassSet, ClassSetItem, GroupKind, LiteralKind,
    RepetitionKind, RepetitionRange, SpecialLiteralKind,
};

use super::Budget;
use crate::Error;

const MAX_STATES: usize = 4_096;
const MAX_NESTING: u32 = 48;
/// The state that a match ends in, and that no further character leaves.
const MATCHED: usize = 0;

pub(super) struct Pattern {
    states: Vec<State>,
    start: usize,
}

/// The states that the text so far can have led to.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Progress(BTreeSet<usize>);

impl Pattern {
    /// `None` if it is too large, not regular, or means something else in ECMA-262.
    pub(super) fn parse(source: &str, budget: &Budget) -> Option<Self> {
        budget.spend(source.len()).ok()?;
        let ast = ParserBuilder::new().nest_limit(MAX_NESTING).build().parse(source).ok()?;
        let mut pattern = Self { states: vec![State::Read(Class::any(), MATCHED)], start: MATCHED };
        let first = pattern.add(&ast, MATCHED, budget)?;
        pattern.start = first;
        let anchored = pattern.follow([first], Edges::END).0.is_empty();
        if !anchored {
            let skip = pattern.push(State::Read(Class::any(), pattern.states.len() + 1))?;
            pattern.start = pattern.push(State::Fork(vec![first, skip]))?;
        }
        Some(pattern)
    }

    /// Whether `text` matches, if every engine would say the same.
    pub(super) fn decide(&self, text: &str, budget: &Budget) -> Result<Option<bool>, Error> {
        let mut progress = self.begin(budget)?;
        for c in text.chars() {
            progress = self.step(&progress, c, budget)?;
        }
        let matched = self.accepts(&progress, text.is_empty());
        Ok((matched || text.chars().all(is_undisputed)).then_some(matched))
    }

    pub(super) fn begin(&self, budget: &Budget) -> Result<Progress, Error> {
        budget.spend(1 + self.states.len() / 8)?;
        Ok(self.follow([self.start], Edges::START))
    }

    pub(super) fn step(
        &self,
        from: &Progress,
        c: char,
        budget: &Budget,
    ) -> Result<Progress, Error> {
        let next = self.reads(from).filter(|(class, _)| class.contains(c)).map(|(_, next)| next);
        let (progress, visited) = self.close(next, Edges::NEITHER);
        let ranges: usize = self.reads(from).map(|(class, _)| class.ranges.len()).sum();
        budget.spend(1 + visited + ranges / 16).map(|()| progress)
    }

    pub(super) fn accepts(&self, at: &Progress, empty: bool) -> bool {
        self.follow(at.0.iter().copied(), Edges { start: empty, end: true }).0.contains(&MATCHED)
    }

    /// The ranges within which [`Self::step`] treats all characters alike.
    pub(super) fn ranges(&self, at: &Progress) -> impl Iterator<Item = (char, char)> {
        self.reads(at).flat_map(|(class, _)| class.ranges.iter().copied())
    }

    fn reads(&self, at: &Progress) -> impl Iterator<Item = (&Class, usize)> {
        at.0.iter().filter_map(|&state| match &self.states[state] {
            State::Read(class, next) => Some((class, *next)),
            _ => None,
        })
    }

    fn follow(&self, from: impl IntoIterator<Item = usize>, edges: Edges) -> Progress {
        self.close(from, edges).0
    }

    /// Takes every step that reads nothing, and says how many states that visited.
    fn close(&self, from: impl IntoIterator<Item = usize>, edges: Edges) -> (Progress, usize) {
        let mut waiting = Vec::from_iter(from);
        let mut seen = BTreeSet::new();
        let mut resting = BTreeSet::new();
        while let Some(state) = waiting.pop() {
            match &self.states[state] {
                _ if state == MATCHED => return (Progress([MATCHED].into()), seen.len()),
                _ if !seen.insert(state) => {}
                State::Fork(next) => waiting.extend(next),
                State::Start(next) => waiting.extend(edges.start.then_some(next)),
                State::End(next) if edges.end => waiting.push(*next),
                State::End(_) | State::Read(..) => _ = resting.insert(state),
            }
        }
        (Progress(resting), seen.len())
    }

    /// Adds states that match `ast` and go on to `next`, and returns the first of them.
    fn add(&mut self, ast: &Ast, next: usize, budget: &Budget) -> Option<usize> {
        let span = ast.span();
        budget.spend(1 + (span.end.offset - span.start.offset) / 8).ok()?;
        let state = match ast {
            Ast::Empty(_) => State::Fork(vec![next]),
            Ast::Literal(c) => State::Read(Class::of(vec![(literal(c)?, c.c)]), next),
            Ast::Dot(_) => State::Read(Class { ranges: LINE_ENDS.into(), negated: true }, next),
            Ast::ClassPerl(class) => State::Read(Class::of(shorthand(class, false)), next),
            Ast::ClassBracketed(class) => {
                let ClassSet::Item(item) = &class.kind else { return None };
                let negated = class.negated;
                State::Read(Class { ranges: bracketed(item, negated)?, negated }, next)
            }
            Ast::Assertion(edge) if edge.kind == AssertionKind::StartLine => State::Start(next),
            Ast::Assertion(edge) if edge.kind == AssertionKind::EndLine => State::End(next),
            Ast::Group(group) => match &group.kind {
                GroupKind::NonCapturing(flags) if !flags.items.is_empty() => return None,
                _ => return self.add(&group.ast, next, budget),
            },
            Ast::Concat(concat) => {
                return concat.asts.iter().try_rfold(next, |next, ast| self.add(ast, next, budget));
            }
            Ast::Alternation(choices) => {
                let firsts = choices.asts.iter().map(|ast| self.add(ast, next, budget));
                State::Fork(firsts.collect::<Option<_>>()?)
            }
            // `a++` is possessive in some engines.
            Ast::Repetition(repeat) if !matches!(*repeat.ast, Ast::Repetition(_)) => {
                return self.add_repeat(repeat, next, budget);
            }
            _ => return None,
        };
        self.push(state)
    }

    fn add_repeat(
        &mut self,
        repeat: &ast::Repetition,
        next: usize,
        budget: &Budget,
    ) -> Option<usize> {
        let (min, max) = match repeat.op.kind {
            RepetitionKind::ZeroOrOne => (0, Some(1)),
            RepetitionKind::ZeroOrMore => (0, None),
            RepetitionKind::OneOrMore => (1, None),
            RepetitionKind::Range(RepetitionRange::Exactly(count)) => (count, Some(count)),
            RepetitionKind::Range(RepetitionRange::AtLeast(min)) => (min, None),
            RepetitionKind::Range(RepetitionRange::Bounded(min, max)) => (min, Some(max)),
        };
        let mut first = self.push(State::Fork(vec![next]))?;
        if max.is_none() {
            self.states[first] = State::Fork(vec![self.add(&repeat.ast, first, budget)?, next]);
        }
        for _ in min..max.unwrap_or(min) {
            let once_more = self.add(&repeat.ast, first, budget)?;
            first = self.push(State::Fork(vec![once_more, next]))?;
        }
        (0..min).try_fold(first, |next, _| self.add(&repeat.ast, next, budget))
    }

    fn push(&mut self, state: State) -> Option<usize> {
        self.states.push(state);
        (self.states.len() <= MAX_STATES).then_some(self.states.len() - 1)
    }
}

impl Progress {
    pub(super) fn weight(&self) -> usize {
        1 + self.0.len() / 8
    }

    pub(super) fn is_hopeless(&self) -> bool {
        self.0.is_empty()
    }
}

/// Whether every engine puts this character in the same classes.
pub(super) fn is_undisputed(c: char) -> bool {
    matches!(c, ' '..='~')
}

enum State {
    Read(Class, usize),
    Fork(Vec<usize>),
    Start(usize),
    End(usize),
}

/// Which ends of the text the automaton stands at.
#[derive(Clone, Copy)]
struct Edges {
    start: bool,
    end: bool,
}

impl Edges {
    const START: Self = Self { start: true, end: false };
    const END: Self = Self { start: false, end: true };
    const NEITHER: Self = Self { start: false, end: false };
}

struct Class {
    ranges: Vec<(char, char)>,
    negated: bool,
}

impl Class {
    fn any() -> Self {
        Self { ranges: Vec::new(), negated: true }
    }

    fn of(ranges: Vec<(char, char)>) -> Self {
        Self { ranges, negated: false }
    }

    fn contains(&self, c: char) -> bool {
        self.ranges.iter().any(|&(first, last)| (first..=last).contains(&c)) != self.negated
    }
}

const LINE_ENDS: [(char, char); 3] = [('\n', '\n'), ('\r', '\r'), ('\u{2028}', '\u{2029}')];

fn literal(literal: &ast::Literal) -> Option<char> {
    match literal.kind {
        LiteralKind::HexBrace(_)
        | LiteralKind::HexFixed(ast::HexLiteralKind::UnicodeLong)
        | LiteralKind::Special(SpecialLiteralKind::Bell) => None,
        _ => Some(literal.c),
    }
}

fn bracketed(item: &ClassSetItem, excluded: bool) -> Option<Vec<(char, char)>> {
    match item {
        // ECMA-262 ends the class here, even at its first character.
        ClassSetItem::Literal(c) if c.c == ']' && c.kind == LiteralKind::Verbatim => None,
        ClassSetItem::Literal(c) => Some(vec![(literal(c)?, c.c)]),
        ClassSetItem::Range(range) => Some(vec![(literal(&range.start)?, literal(&range.end)?)]),
        ClassSetItem::Perl(class) => Some(shorthand(class, excluded)),
        ClassSetItem::Union(union) => {
            let items = union.items.iter().map(|item| bracketed(item, excluded));
            Some(items.collect::<Option<Vec<_>>>()?.concat())
        }
        _ => None,
    }
}

/// What the class holds in every engine or, if it is to be `excluded`, in any engine.
fn shorthand(class: &ast::ClassPerl, excluded: bool) -> Vec<(char, char)> {
    let holds = |c: char| match class.kind {
        ClassPerlKind::Digit => c.is_ascii_digit(),
        ClassPerlKind::Word => c.is_ascii_alphanumeric() || c == '_',
        ClassPerlKind::Space => c.is_ascii_whitespace(),
    };
    let mut ranges: Vec<(char, char)> = Vec::new();
    let mut open = false;
    for c in '\0'..='\u{80}' {
        let agreed = is_undisputed(c) || matches!(c, '\t' | '\n' | '\r');
        let inside = if agreed { holds(c) != class.negated } else { excluded };
        let last = if c.is_ascii() { c } else { char::MAX };
        match ranges.last_mut() {
            Some(range) if inside && open => range.1 = last,
            _ => ranges.extend(inside.then_some((c, last))),
        }
        open = inside;
    }
    ranges
}

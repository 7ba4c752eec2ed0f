//! Writes strings, by running all their constraints side by side as one deterministic automaton.

use std::collections::{BTreeSet, HashMap, VecDeque};

use super::Budget;
use super::grammar::{Expr, Grammar};
use super::pattern::{Pattern, Progress, is_undisputed};
use super::shape::{Count, Strings};
use crate::Error;

/// The rules that one string may take. Past them, it may only go on as it is or end.
const MAX_STATES: usize = 512;

type Ranges = Vec<(char, char)>;

pub(super) struct Automaton<'a> {
    strings: &'a Strings<'a>,
    patterns: Vec<(Pattern, bool)>,
    budget: &'a Budget,
}

/// What is left to check after some characters, apart from how many they were.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Position<'a> {
    patterns: Vec<Progress>,
    /// The endings that would make the string one of those excepted.
    endings: Vec<&'a str>,
}

impl<'a> Automaton<'a> {
    pub(super) fn new(strings: &'a Strings<'a>, budget: &'a Budget) -> Result<Self, Error> {
        let parse = |&(source, matches)| Some((Pattern::parse(source, budget)?, matches));
        // Each pattern parsed when it was read, so only the budget can fail it now.
        let patterns = strings.patterns.iter().map(parse).collect::<Option<_>>();
        Ok(Self { strings, patterns: patterns.ok_or_else(Budget::exhausted)?, budget })
    }

    pub(super) fn admits(&self, text: &str) -> Result<bool, Error> {
        self.budget.spend(1 + text.len() / 64)?;
        for (pattern, matches) in &self.patterns {
            if pattern.decide(text, self.budget)? != Some(*matches) {
                return Ok(false);
            }
        }
        let Strings { length, among, except, .. } = self.strings;
        Ok(length.contains(text.chars().count())
            && among.as_ref().is_none_or(|among| among.contains(text))
            && !except.contains(text))
    }

    pub(super) fn spell(&self, grammar: &mut Grammar) -> Result<Expr, Error> {
        let Some(among) = &self.strings.among else { return self.explore(grammar) };
        let mut choices = Vec::new();
        for text in among {
            choices.extend(self.admits(text)?.then(|| quoted(text)));
        }
        Ok(Expr::alt(choices))
    }

    /// Breadth first, so that running out of states loses the longest strings.
    fn explore(&self, grammar: &mut Grammar) -> Result<Expr, Error> {
        let patterns = self.patterns.iter().map(|(pattern, _)| pattern.begin(self.budget));
        let endings = self.strings.except.iter().copied().collect();
        let start = Position { patterns: patterns.collect::<Result<_, _>>()?, endings };
        let first = grammar.declare("chars")?;
        let mut waiting = VecDeque::from([(start, self.strings.length, first)]);
        let mut rules = HashMap::new();
        let mut known = HashMap::new();
        while let Some((position, length, rule)) = waiting.pop_front() {
            if !known.contains_key(&position) {
                known.insert(position.clone(), self.edges(&position, grammar)?);
            }
            let edges = &known[&position];
            let close =
                if self.accepts(&position, rule == first) { Expr::text("\"") } else { Expr::NEVER };
            let stay = edges.iter().find(|(next, _)| *next == position).filter(|_| rule != first);
            let stay = stay.map_or(Expr::NEVER, |(_, characters)| characters.clone());
            if rules.len() >= MAX_STATES || (edges.len() == 1 && stay != Expr::NEVER) {
                let body = Expr::seq([grammar.repeat(stay, length)?, close]);
                grammar.define(rule, body)?;
                continue;
            }
            // With nothing to count, a loop is a repeat, which engines run faster than recursion.
            let looping = length == Count::default() && stay != Expr::NEVER;
            let mut choices = Vec::from_iter((length.min == 0).then_some(close));
            for (next, characters) in edges.iter().filter(|(next, _)| !looping || *next != position)
            {
                let Some(length) = length.after(1) else { break };
                self.budget.spend(next.weight())?;
                let state = (next.clone(), length);
                if !rules.contains_key(&state) {
                    let rule = grammar.declare("chars")?;
                    waiting.push_back((next.clone(), length, rule));
                    rules.insert(state.clone(), rule);
                }
                choices.push(Expr::seq([characters.clone(), Expr::Rule(rules[&state])]));
            }
            let stay = if looping { grammar.repeat(stay, length)? } else { Expr::EMPTY };
            grammar.define(rule, Expr::seq([stay, Expr::alt(choices)]))?;
        }
        Ok(Expr::seq([Expr::text("\""), Expr::Rule(first)]))
    }

    fn accepts(&self, at: &Position, empty: bool) -> bool {
        let mut patterns = self.patterns.iter().zip(&at.patterns);
        !at.endings.contains(&"")
            && patterns.all(|((pattern, matches), at)| pattern.accepts(at, empty) == *matches)
    }

    /// Each position that one more character can lead to, with the characters that lead there.
    fn edges(
        &self,
        from: &Position<'a>,
        grammar: &mut Grammar,
    ) -> Result<Vec<(Position<'a>, Expr)>, Error> {
        let classes =
            self.patterns.iter().zip(&from.patterns).flat_map(|((p, _), at)| p.ranges(at));
        let initials = from.endings.iter().filter_map(|ending| ending.chars().next());
        let mut cuts = BTreeSet::from(['\0', ' ', '\x7f']);
        for (first, last) in classes.chain(initials.map(|c| (c, c))) {
            cuts.extend([first].into_iter().chain((last..=char::MAX).nth(1)));
        }
        let lasts = cuts.iter().skip(1).filter_map(|&next| ('\0'..next).next_back());
        let mut edges = Vec::<(Position, Ranges)>::new();
        let mut indices = HashMap::new();
        for (&first, last) in cuts.iter().zip(lasts.chain([char::MAX])) {
            let Some(next) = self.step(from, first)? else { continue };
            let index = *indices.entry(next.clone()).or_insert(edges.len());
            if index == edges.len() {
                edges.push((next, Vec::new()));
            }
            let ranges = &mut edges[index].1;
            match ranges.last_mut() {
                Some((_, end)) if (*end..=first).nth(1) == Some(first) => *end = last,
                _ => ranges.push((first, last)),
            }
        }
        edges.into_iter().map(|(next, ranges)| Ok((next, character(&ranges, grammar)?))).collect()
    }

    fn step(&self, from: &Position<'a>, c: char) -> Result<Option<Position<'a>>, Error> {
        self.budget.spend(from.weight())?;
        let mut patterns = Vec::new();
        for ((pattern, matches), at) in self.patterns.iter().zip(&from.patterns) {
            let next = pattern.step(at, c, self.budget)?;
            let lost = if *matches { next.is_hopeless() } else { !is_undisputed(c) };
            if lost {
                return Ok(None);
            }
            patterns.push(next);
        }
        let endings = from.endings.iter().filter_map(|ending| ending.strip_prefix(c)).collect();
        Ok(Some(Position { patterns, endings }))
    }
}

impl Position<'_> {
    fn weight(&self) -> usize {
        let endings = self.endings.iter().map(|ending| 1 + ending.len() / 64);
        1 + self.patterns.iter().map(Progress::weight).chain(endings).sum::<usize>()
    }
}

/// A string in its usual JSON spelling.
pub(super) fn quoted(text: &str) -> Expr {
    Expr::text(serde_json::Value::from(text).to_string().replace('\x7f', r"\u007f"))
}

/// One character out of `ranges`, as JSON writes it between quotes.
fn character(ranges: &[(char, char)], grammar: &mut Grammar) -> Result<Expr, Error> {
    const UNESCAPED: [(char, char); 4] =
        [(' ', '!'), ('#', '['), (']', '\u{d7ff}'), ('\u{e000}', char::MAX)];
    let overlaps =
        UNESCAPED.iter().flat_map(|a| ranges.iter().map(|b| (a.0.max(b.0), a.1.min(b.1))));
    let plain = Expr::Class(overlaps.filter(|(first, last)| first <= last).collect());
    let escapes = if ranges == [('\0', char::MAX)] {
        any_escape()
    } else {
        let wanted = |c: &char| ranges.iter().any(|(first, last)| (first..=last).contains(&c));
        Expr::alt(('\0'..' ').chain(['"', '\\']).filter(wanted).map(|c| {
            let quoted = serde_json::Value::from(c.to_string()).to_string();
            Expr::text(&quoted[1..quoted.len() - 1])
        }))
    };
    match grammar.share("escape", escapes)? {
        escapes if escapes == Expr::NEVER => grammar.share("char", plain),
        escapes => grammar.share("char", Expr::alt([plain, escapes])),
    }
}

/// Surrogates come only in pairs, and a pair is one character.
fn any_escape() -> Expr {
    let one_of = |set: &str| Expr::Class(set.chars().map(|c| (c, c)).collect());
    let hex = |count| Expr::Class(vec![('0', '9'), ('A', 'F'), ('a', 'f')]).times(count, count);
    let unit_d = |second| Expr::seq([Expr::text(r"\u"), one_of("dD"), one_of(second), hex(2)]);
    Expr::alt([
        Expr::seq([Expr::text(r"\"), one_of(r#""\/bfnrt"#)]),
        Expr::seq([Expr::text(r"\u"), one_of("0123456789abcefABCEF"), hex(3)]),
        unit_d("01234567"),
        Expr::seq([unit_d("89abAB"), unit_d("cdefCDEF")]),
    ])
}

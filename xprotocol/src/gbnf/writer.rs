//! Writes a rule for each union of shapes that the root can lead to.

use std::collections::{BTreeSet, HashMap, VecDeque};

use serde_json::Value;

use super::Budget;
use super::document::{Claim, Goal};
use super::grammar::{Expr, Grammar, Rule};
use super::list::{Entry, List, Presence};
use super::shape::{Arrays, Count, Extras, Objects, Shape, Strings};
use super::solver::Solver;
use super::string::{Automaton, quoted};
use crate::Error;

/// Arrays and objects inside one another, not counting recursion.
const MAX_NESTING: usize = 64;
/// The longest list that is spelled out entry by entry. Engines recurse once for each entry.
const MAX_SLOTS: usize = 512;

pub(super) fn write(schema: &Value, budget: &Budget) -> Result<String, Error> {
    let mut writer = Writer {
        budget,
        solver: Solver::new(schema, budget),
        grammar: Grammar::new(budget),
        rules: HashMap::new(),
        origins: HashMap::new(),
        waiting: VecDeque::new(),
        nesting: 0,
    };
    let root = writer.rule(&[Claim::ROOT].into())?;
    while let Some((rule, shapes, nesting)) = writer.waiting.pop_front() {
        writer.nesting = nesting + 1;
        let choices =
            shapes.iter().map(|shape| writer.shape(shape)).collect::<Result<Vec<_>, _>>()?;
        writer.grammar.define(rule, Expr::alt(choices))?;
    }
    writer.grammar.prune(root).map_err(|trail| writer.explain(&trail))?;
    writer.grammar.print(root)
}

struct Writer<'a> {
    budget: &'a Budget,
    solver: Solver<'a>,
    grammar: Grammar<'a>,
    rules: HashMap<Vec<Shape<'a>>, Rule>,
    /// Where each rule came from, and the keyword there that could not be honoured.
    origins: HashMap<Rule, (Claim, Option<&'a str>)>,
    waiting: VecDeque<(Rule, Vec<Shape<'a>>, usize)>,
    nesting: usize,
}

impl<'a> Writer<'a> {
    fn rule(&mut self, goal: &Goal) -> Result<Rule, Error> {
        let union = self.solver.solve(goal)?;
        if let Some(&rule) = self.rules.get(&union.shapes) {
            return Ok(rule);
        }
        let rule = self.grammar.declare("value")?;
        let origin = match union.gap {
            Some((at, keyword)) if union.shapes.is_empty() => Some((at, Some(keyword))),
            _ => goal.iter().find(|&&claim| claim != Claim::NEVER).map(|&at| (at, None)),
        };
        self.origins.extend(origin.map(|origin| (rule, origin)));
        if !union.shapes.is_empty() && self.nesting <= MAX_NESTING {
            self.rules.insert(union.shapes.clone(), rule);
            self.waiting.push_back((rule, union.shapes, self.nesting));
        }
        Ok(rule)
    }

    fn shape(&mut self, shape: &Shape<'a>) -> Result<Expr, Error> {
        let (name, body) = match shape {
            Shape::Null => return Ok(Expr::text("null")),
            Shape::Boolean(truth) => return Ok(Expr::text(truth.to_string())),
            Shape::Number(numbers) => ("number", numbers.spell()),
            Shape::String(strings) => return self.string(strings),
            Shape::Array(arrays) => ("array", self.array(arrays)?),
            Shape::Object(objects) => ("object", self.object(objects)?),
        };
        self.grammar.share(name, body)
    }

    fn string(&mut self, strings: &Strings) -> Result<Expr, Error> {
        let body = Automaton::new(strings, self.budget)?.spell(&mut self.grammar)?;
        self.grammar.share("string", body)
    }

    fn array(&mut self, arrays: &Arrays) -> Result<Expr, Error> {
        let longest = if arrays.unique {
            Some(1)
        } else {
            (arrays.prefix.len() > MAX_SLOTS).then_some(MAX_SLOTS)
        };
        let mut choices = Vec::new();
        if let Some(size) = arrays.length.meet(Count { min: 0, max: longest }) {
            let mut slots = Vec::new();
            for goal in arrays.prefix.iter().take(MAX_SLOTS) {
                slots.push((Entry::Item(Expr::Rule(self.rule(goal)?)), Presence::Positional));
            }
            let repeated = Some(Entry::Item(Expr::Rule(self.rule(&arrays.rest)?)));
            choices.push(List { slots, repeated, size }.spell("[", "]", &mut self.grammar)?);
        }
        if let Some(size) = arrays.length.meet(Count::at_least(2)).filter(|_| arrays.unique) {
            let goal = arrays.prefix.iter().flatten().chain(&arrays.rest).copied().collect();
            let slot = |value| (Entry::Item(value), Presence::Optional);
            let slots = self.distinct(&goal)?.into_iter().take(room(size)).map(slot).collect();
            choices.push(List { slots, repeated: None, size }.spell(
                "[",
                "]",
                &mut self.grammar,
            )?);
        }
        Ok(Expr::alt(choices))
    }

    /// Sets of values that meet the goal, no two of which share a value. A grammar cannot remember
    /// what it has written, so unique items are drawn from these in order.
    fn distinct(&mut self, goal: &Goal) -> Result<Vec<Expr>, Error> {
        let mut integers = BTreeSet::new();
        let mut texts = BTreeSet::new();
        let mut sets = Vec::new();
        let mut open = None;
        for shape in self.solver.solve(goal)?.shapes {
            match shape {
                Shape::Null | Shape::Boolean(_) => sets.push(self.shape(&shape)?),
                Shape::Number(numbers) if integers.len() < MAX_SLOTS => {
                    integers.extend(numbers.listed())
                }
                Shape::String(strings) if strings.among.is_none() => open = Some(strings),
                Shape::String(strings) => {
                    let automaton = Automaton::new(&strings, self.budget)?;
                    for &text in strings.among.iter().flatten() {
                        texts.extend(automaton.admits(text)?.then_some(text));
                    }
                }
                _ => {}
            }
        }
        let integers = integers.range(0..).chain(integers.range(..0).rev());
        sets.extend(integers.map(|integer| Expr::text(integer.to_string())));
        sets.extend(texts.iter().map(|text| quoted(text)));
        // Each set repeats the string's rules, which are few only if it has no pattern.
        if let Some(strings) =
            open.filter(|strings| strings.patterns.is_empty() && texts.is_empty())
        {
            for initial in ('0'..='9').chain('A'..='Z').chain('a'..='z') {
                let source = format!("^{initial}");
                let patterns = [(source.as_str(), true)].into();
                sets.push(self.string(&Strings { patterns, ..strings.clone() })?);
            }
        }
        Ok(sets)
    }

    fn object(&mut self, objects: &Objects<'a>) -> Result<Expr, Error> {
        if !objects.strays.is_empty() || objects.required.len() > MAX_SLOTS {
            return Ok(Expr::NEVER);
        }
        let keys = self.keys(&objects.keys)?;
        let automata = keys.iter().map(|keys| Automaton::new(keys, self.budget));
        let automata = automata.collect::<Result<Vec<_>, _>>()?;

        // Free names may repeat, so a minimum that needs several of them gets fixed ones.
        let mut names: BTreeSet<_> =
            objects.named.keys().chain(&objects.required).copied().collect();
        let missing = objects.size.min.saturating_sub(names.len()).min(MAX_SLOTS);
        let invented: Vec<_> = (1..missing).map(|number| format!("key{number}")).collect();
        let open = objects.extras != Extras::Unexpected || missing > 0;
        names.extend(invented.iter().map(String::as_str));

        // With the required first, a model cannot skip optional ones by writing a required one.
        let required = objects.required.iter().map(|name| (name, Presence::Required));
        let optional = names.difference(&objects.required).map(|name| (name, Presence::Optional));
        let mut slots = Vec::new();
        for (name, presence) in
            required.chain(optional).take(room(objects.size).max(objects.required.len()))
        {
            let mut value = Expr::NEVER;
            for automaton in &automata {
                if automaton.admits(name)? {
                    value = Expr::Rule(self.rule(objects.property(name))?);
                    break;
                }
            }
            slots.push((Entry::Property { name: quoted(name), value }, presence));
        }

        let mut repeated = None;
        if open && !self.solver.solve(&objects.rest)?.shapes.is_empty() {
            let unnamed = Strings { except: names, ..Strings::default() };
            let free = keys.iter().filter_map(|keys| keys.meet(&unnamed));
            let name =
                Expr::alt(free.map(|keys| self.string(&keys)).collect::<Result<Vec<_>, _>>()?);
            repeated = Some(Entry::Property { name, value: Expr::Rule(self.rule(&objects.rest)?) });
        }
        List { slots, repeated, size: objects.size }.spell("{", "}", &mut self.grammar)
    }

    fn keys(&mut self, goal: &Goal) -> Result<Vec<Strings<'a>>, Error> {
        let strings = |shape| if let Shape::String(strings) = shape { Some(strings) } else { None };
        Ok(self.solver.solve(goal)?.shapes.into_iter().filter_map(strings).collect())
    }

    /// Blames the innermost subschema on a trail of rules that match nothing.
    fn explain(&self, trail: &[Rule]) -> Error {
        let origin = trail.iter().rev().find_map(|rule| self.origins.get(rule));
        let (at, keyword) = origin.copied().unwrap_or((Claim::ROOT, None));
        let error = match keyword {
            Some(keyword) => {
                Error::invalid(format!("a grammar cannot enforce this `{keyword}`")).at(keyword)
            }
            None => Error::invalid("no value is valid here, or none that a grammar can guarantee"),
        };
        self.solver.document.locate(at, error)
    }
}

/// How many slots to offer. Under a maximum, each takes a rule for every count that can precede it.
fn room(size: Count) -> usize {
    size.max.map_or(MAX_SLOTS, |max| max.max(4 * MAX_SLOTS / max.max(1)).min(MAX_SLOTS))
}

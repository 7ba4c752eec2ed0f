//! The brackets, commas and whitespace of arrays and objects.

use super::grammar::{Expr, Grammar};
use super::shape::Count;
use crate::Error;

/// Enough for a new line and its indent, and too little for a model to idle in.
const MAX_WHITESPACE: usize = 24;

/// Slots, each written at most once and in its turn, and then any number of a repeated entry.
pub(super) struct List {
    pub(super) slots: Vec<(Entry, Presence)>,
    pub(super) repeated: Option<Entry>,
    pub(super) size: Count,
}

impl List {
    pub(super) fn spell(
        &self,
        open: &str,
        close: &str,
        grammar: &mut Grammar,
    ) -> Result<Expr, Error> {
        let space = whitespace(grammar)?;
        let required = self.slots.iter().any(|(_, presence)| *presence == Presence::Required);
        let entries = Expr::seq([self.entries(grammar)?, space.clone()]);
        let entries = entries.optional_if(self.size.min == 0 && !required);
        Ok(Expr::seq([Expr::text(open), space, entries, Expr::text(close)]))
    }

    /// One entry or more. Works from the last slot back, with a rule for what may follow each
    /// number of entries already written.
    fn entries(&self, grammar: &mut Grammar) -> Result<Expr, Error> {
        let Some(size) = self.size.meet(Count::at_least(1)) else { return Ok(Expr::NEVER) };
        // Unless the maximum is within reach, all counts from the minimum up are alike.
        let cap = size.max.filter(|&max| max < self.slots.len() || self.repeated.is_some());
        let top = self.slots.len().min(cap.unwrap_or(size.min));
        let endings = (0..=top).map(|written| self.ending(size, written, grammar));
        let mut after: Vec<_> = endings.collect::<Result<_, _>>()?;
        let mut fewest = self.slots.iter().filter(|slot| slot.1 != Presence::Optional).count();
        for (index, (entry, presence)) in self.slots.iter().enumerate().rev() {
            fewest -= usize::from(*presence != Presence::Optional);
            let mut before = vec![Expr::NEVER; top.min(fewest)];
            for written in top.min(fewest)..=top.min(index) {
                let entry = entry.spell(written, grammar)?;
                let next = if cap.is_some() { written + 1 } else { top.min(written + 1) };
                let next = after.get(next).cloned().unwrap_or(Expr::NEVER);
                let body = match (presence, after[written].clone()) {
                    (Presence::Optional, skip) if skip == next => {
                        Expr::seq([entry.times(0, 1), next])
                    }
                    (Presence::Optional, skip) => Expr::alt([Expr::seq([entry, next]), skip]),
                    (Presence::Positional, _) => {
                        Expr::seq([entry, next]).optional_if(written >= size.min)
                    }
                    (Presence::Required, _) => Expr::seq([entry, next]),
                };
                before.push(grammar.share("entries", body)?);
            }
            after = before;
        }
        Ok(after.swap_remove(0))
    }

    fn ending(&self, size: Count, written: usize, grammar: &mut Grammar) -> Result<Expr, Error> {
        match (&self.repeated, size.after(written.max(1))) {
            // Repeated properties may all have one name, and then they count as one.
            (Some(Entry::Property { .. }), _) if size.min > written + 1 => Ok(Expr::NEVER),
            (Some(entry), Some(count)) => {
                let first = if written == 0 { entry.spell(0, grammar)? } else { Expr::EMPTY };
                let more = entry.spell(1, grammar)?;
                Ok(Expr::seq([first, grammar.repeat(more, count)?]))
            }
            (None, _) if size.contains(written) => Ok(Expr::EMPTY),
            _ => Ok(Expr::NEVER),
        }
    }
}

pub(super) enum Entry {
    Item(Expr),
    Property { name: Expr, value: Expr },
}

impl Entry {
    fn spell(&self, written: usize, grammar: &mut Grammar) -> Result<Expr, Error> {
        let space = whitespace(grammar)?;
        let comma =
            if written == 0 { Expr::EMPTY } else { Expr::seq([Expr::text(","), space.clone()]) };
        match self {
            Self::Item(value) => Ok(Expr::seq([comma, value.clone()])),
            // llguidance lexes greedily, so the comma shares a rule with the name that decides it.
            Self::Property { name, value } => {
                let key = Expr::seq([comma, name.clone(), Expr::text(":"), space]);
                Ok(Expr::seq([grammar.share("key", key)?, value.clone()]))
            }
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Presence {
    Required,
    Optional,
    /// The list may end here, but cannot go on without this entry.
    Positional,
}

fn whitespace(grammar: &mut Grammar) -> Result<Expr, Error> {
    grammar.share("space", Expr::Class(vec![('\t', '\n'), (' ', ' ')]).times(0, MAX_WHITESPACE))
}

//! Rules, and their text in GBNF.

use std::collections::{BTreeSet, HashMap};
use std::fmt;

use super::Budget;
use super::shape::Count;
use crate::Error;

const MAX_RULES: usize = 20_000;
const MAX_BYTES: usize = 1 << 20;
/// llama.cpp unrolls a counted repeat into as many rules, and refuses one that reaches 2,000.
const MAX_REPEAT: usize = 1_000;
/// llguidance refuses a rule with parentheses about 30 deep, and adds some of its own.
const MAX_NESTING: usize = 12;

pub(super) struct Grammar<'a> {
    budget: &'a Budget,
    rules: Vec<(&'static str, Expr)>,
    shared: HashMap<Expr, Rule>,
}

impl<'a> Grammar<'a> {
    pub(super) fn new(budget: &'a Budget) -> Self {
        Self { budget, rules: Vec::new(), shared: HashMap::new() }
    }

    /// A rule that matches nothing until it is defined.
    pub(super) fn declare(&mut self, name: &'static str) -> Result<Rule, Error> {
        if self.rules.len() == MAX_RULES {
            return Err(Error::out_of_range(format!("the grammar needs over {MAX_RULES} rules")));
        }
        self.rules.push((name, Expr::NEVER));
        Ok(Rule(self.rules.len() - 1))
    }

    pub(super) fn define(&mut self, rule: Rule, body: Expr) -> Result<(), Error> {
        self.budget.spend(body.weight())?;
        self.rules[rule.0].1 = self.shallow(body, MAX_NESTING)?;
        Ok(())
    }

    /// The same, with whatever lies more than `depth` levels down in rules of its own.
    fn shallow(&mut self, expr: Expr, depth: usize) -> Result<Expr, Error> {
        if expr.parts().is_empty() {
            return Ok(expr);
        }
        let Some(depth) = depth.checked_sub(1) else { return self.share("part", expr) };
        let mut all = |parts: Vec<Expr>| -> Result<_, Error> {
            parts.into_iter().map(|part| self.shallow(part, depth)).collect()
        };
        Ok(match expr {
            Expr::Seq(parts) => Expr::Seq(all(parts)?),
            Expr::Alt(choices) => Expr::Alt(all(choices)?),
            Expr::Repeat(item, count) => Expr::Repeat(self.shallow(*item, depth)?.into(), count),
            leaf => leaf,
        })
    }

    /// A reference to the one rule that has this body.
    pub(super) fn share(&mut self, name: &'static str, body: Expr) -> Result<Expr, Error> {
        self.budget.spend(body.weight())?;
        if matches!(body, Expr::Rule(_)) || body == Expr::NEVER {
            return Ok(body);
        }
        if let Some(&rule) = self.shared.get(&body) {
            return Ok(Expr::Rule(rule));
        }
        let rule = self.declare(name)?;
        self.shared.insert(body.clone(), rule);
        self.define(rule, body).map(|()| Expr::Rule(rule))
    }

    /// Long repeats are counted in blocks, and rounded down to a whole block.
    pub(super) fn repeat(&mut self, item: Expr, count: Count) -> Result<Expr, Error> {
        let item = self.share("item", item)?;
        match count.max {
            _ if count.min > MAX_REPEAT => Ok(Expr::NEVER),
            Some(max) if max > MAX_REPEAT => {
                let block = self.share("block", item.clone().times(MAX_REPEAT, MAX_REPEAT))?;
                let blocks = (max / MAX_REPEAT - 1).min(MAX_REPEAT);
                let short = item.clone().times(count.min, MAX_REPEAT);
                let long = Expr::seq([block.times(1, blocks), item.times(0, MAX_REPEAT)]);
                Ok(if blocks == 0 { short } else { Expr::alt([short, long]) })
            }
            _ => Ok(Expr::Repeat(item.into(), count)),
        }
    }

    /// Removes whatever cannot match. If `root` cannot, gives the rules that lead to the cause.
    pub(super) fn prune(&mut self, root: Rule) -> Result<(), Vec<Rule>> {
        let live = self.live_rules();
        if live[root.0] {
            self.rules.iter_mut().for_each(|(_, body)| *body = body.pruned(&live));
            return Ok(());
        }
        let mut trail = Vec::new();
        let mut seen = BTreeSet::new();
        let mut next = Some(root);
        while let Some(rule) = next.filter(|rule| seen.insert(rule.0)) {
            trail.push(rule);
            next = self.rules[rule.0].1.obstacle(&live);
        }
        Err(trail)
    }

    pub(super) fn print(&self, root: Rule) -> Result<String, Error> {
        let mut text = format!("root ::= {}\n", Printed(self, &Expr::Rule(root)));
        let mut waiting = vec![root];
        let mut seen = BTreeSet::new();
        while let Some(rule) = waiting.pop() {
            if seen.insert(rule.0) {
                let body = &self.rules[rule.0].1;
                text +=
                    &format!("{} ::= {}\n", Printed(self, &Expr::Rule(rule)), Printed(self, body));
                waiting.extend(body.references().into_iter().rev());
            }
            if text.len() > MAX_BYTES {
                return Err(Error::out_of_range(format!("the grammar is over {MAX_BYTES} bytes")));
            }
        }
        Ok(text)
    }

    /// For each rule, whether it matches some finite text.
    fn live_rules(&self) -> Vec<bool> {
        let mut users = vec![Vec::new(); self.rules.len()];
        for (user, (_, body)) in self.rules.iter().enumerate() {
            body.references().into_iter().for_each(|used| users[used.0].push(user));
        }
        let mut live = vec![false; self.rules.len()];
        let mut waiting: BTreeSet<_> = (0..self.rules.len()).collect();
        while let Some(index) = waiting.pop_last() {
            if !live[index] && self.rules[index].1.is_live(&live) {
                live[index] = true;
                waiting.extend(&users[index]);
            }
        }
        live
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Rule(usize);

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum Expr {
    Text(String),
    Class(Vec<(char, char)>),
    Rule(Rule),
    Seq(Vec<Self>),
    Alt(Vec<Self>),
    Repeat(Box<Self>, Count),
}

impl Expr {
    pub(super) const EMPTY: Self = Self::Seq(Vec::new());
    pub(super) const NEVER: Self = Self::Alt(Vec::new());

    pub(super) fn text(text: impl Into<String>) -> Self {
        Self::Text(text.into())
    }

    pub(super) fn seq(parts: impl IntoIterator<Item = Self>) -> Self {
        let parts: Vec<_> = parts.into_iter().filter(|part| *part != Self::EMPTY).collect();
        if parts.contains(&Self::NEVER) {
            return Self::NEVER;
        }
        <[_; 1]>::try_from(parts).map_or_else(Self::Seq, |[only]| only)
    }

    pub(super) fn alt(choices: impl IntoIterator<Item = Self>) -> Self {
        let choices: Vec<_> = choices.into_iter().filter(|choice| *choice != Self::NEVER).collect();
        <[_; 1]>::try_from(choices).map_or_else(Self::Alt, |[only]| only)
    }

    pub(super) fn times(self, min: usize, max: usize) -> Self {
        Self::Repeat(self.into(), Count::between(min, max))
    }

    pub(super) fn optional_if(self, optional: bool) -> Self {
        match self {
            _ if !optional => self,
            // llguidance cannot read a repeat of a repeat, even in parentheses.
            Self::Repeat(item, Count { min: 0 | 1, max }) => {
                Self::Repeat(item, Count { min: 0, max })
            }
            _ => self.times(0, 1),
        }
    }

    fn parts(&self) -> &[Self] {
        match self {
            Self::Seq(parts) | Self::Alt(parts) => parts,
            Self::Repeat(item, _) => std::slice::from_ref(item),
            Self::Text(_) | Self::Class(_) | Self::Rule(_) => &[],
        }
    }

    fn weight(&self) -> usize {
        match self {
            Self::Text(text) => 1 + text.len() / 8,
            Self::Class(ranges) => ranges.len(),
            _ => 1 + self.parts().iter().map(Self::weight).sum::<usize>(),
        }
    }

    fn references(&self) -> Vec<Rule> {
        match self {
            Self::Rule(rule) => vec![*rule],
            _ => self.parts().iter().flat_map(Self::references).collect(),
        }
    }

    fn is_live(&self, live: &[bool]) -> bool {
        match self {
            Self::Rule(rule) => live[rule.0],
            Self::Class(ranges) => !ranges.is_empty(),
            Self::Alt(choices) => choices.iter().any(|choice| choice.is_live(live)),
            Self::Repeat(_, Count { min: 0, .. }) => true,
            _ => self.parts().iter().all(|part| part.is_live(live)),
        }
    }

    fn obstacle(&self, live: &[bool]) -> Option<Rule> {
        match self {
            _ if self.is_live(live) => None,
            Self::Rule(rule) => Some(*rule),
            _ => self.parts().iter().find_map(|part| part.obstacle(live)),
        }
    }

    fn pruned(&self, live: &[bool]) -> Self {
        let parts = self.parts().iter().map(|part| part.pruned(live));
        match self {
            _ if !self.is_live(live) => Self::NEVER,
            Self::Seq(_) => Self::seq(parts),
            Self::Alt(_) => Self::alt(parts),
            Self::Repeat(_, count) => match Self::seq(parts) {
                item if item == Self::NEVER || item == Self::EMPTY || count.max == Some(0) => {
                    Self::EMPTY
                }
                item => Self::Repeat(item.into(), *count),
            },
            _ => self.clone(),
        }
    }
}

/// Characters beyond ASCII are written as they are, because llguidance misreads `\u` and `\U`.
struct Printed<'g>(&'g Grammar<'g>, &'g Expr);

impl fmt::Display for Printed<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self(grammar, expr) = self;
        let nested = |part: &Expr| match (expr, part) {
            (Expr::Seq(_), Expr::Alt(_))
            | (Expr::Repeat(..), Expr::Alt(_) | Expr::Seq(_) | Expr::Repeat(..)) => {
                format!("({})", Printed(grammar, part))
            }
            _ => Printed(grammar, part).to_string(),
        };
        let joined =
            |separator| expr.parts().iter().map(nested).collect::<Vec<_>>().join(separator);
        match expr {
            Expr::Text(text) => write!(f, "\"{}\"", text.replace('\\', r"\\").replace('"', "\\\"")),
            Expr::Class(ranges) => write!(f, "[{}]", ranges.iter().map(range).collect::<String>()),
            Expr::Rule(Rule(index)) => write!(f, "{}-{index}", grammar.rules[*index].0),
            Expr::Seq(parts) if parts.is_empty() => f.write_str("\"\""),
            Expr::Seq(_) => f.write_str(&joined(" ")),
            Expr::Alt(_) => f.write_str(&joined(" | ")),
            Expr::Repeat(item, count) => match (count.min, count.max) {
                (0, None) => write!(f, "{}*", nested(item)),
                (0, Some(1)) => write!(f, "{}?", nested(item)),
                (min, None) => write!(f, "{}{{{min},}}", nested(item)),
                (min, Some(max)) => write!(f, "{}{{{min},{max}}}", nested(item)),
            },
        }
    }
}

fn range(&(first, last): &(char, char)) -> String {
    let escaped = |c: char| match c {
        'a'..='z' | 'A'..='Z' | '0'..='9' | '\u{100}'.. => c.to_string(),
        _ => format!("\\x{:02x}", u32::from(c)),
    };
    if first == last { escaped(first) } else { format!("{}-{}", escaped(first), escaped(last)) }
}

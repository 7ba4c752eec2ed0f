//! Multiplies formulas out into unions of shapes.

use std::collections::{HashMap, HashSet};
use std::rc::Rc;

use serde_json::Value;

use super::Budget;
use super::document::{Claim, Document, Goal};
use super::formula::Formula;
use super::keywords::Reader;
use super::shape::{Extras, Objects, Shape};
use crate::Error;

/// Subschemas that apply to one value through one another, as by `$ref` or `allOf`.
const MAX_DEPTH: usize = 32;
/// An intersection that multiplies into more shapes than this keeps the first.
const MAX_PRODUCT: usize = 64;

pub(super) struct Solver<'a> {
    pub(super) document: Document<'a>,
    budget: &'a Budget,
    solved: HashMap<(Claim, Sight), Rc<Union<'a>>>,
    depth: usize,
}

impl<'a> Solver<'a> {
    pub(super) fn new(schema: &'a Value, budget: &'a Budget) -> Self {
        Self { document: Document::new(schema), budget, solved: HashMap::new(), depth: 0 }
    }

    /// Values that surely meet the goal.
    pub(super) fn solve(&mut self, goal: &Goal) -> Result<Union<'a>, Error> {
        self.all(goal.iter().copied(), Sight::Whole)
    }

    fn all(
        &mut self,
        claims: impl Iterator<Item = Claim>,
        sight: Sight,
    ) -> Result<Union<'a>, Error> {
        let mut union = Union::of(Shape::all());
        for claim in claims {
            let next = self.claim(claim, sight)?;
            union = self.meet(&union, &next, sight)?;
        }
        Ok(union)
    }

    fn claim(&mut self, at: Claim, sight: Sight) -> Result<Rc<Union<'a>>, Error> {
        if let Some(union) = self.solved.get(&(at, sight)) {
            return Ok(union.clone());
        }
        if self.depth == MAX_DEPTH {
            let message = format!("references and combinators loop, or nest over {MAX_DEPTH} deep");
            return Err(self.document.locate(at, Error::out_of_range(message)));
        }
        self.depth += 1;
        let union = match (Reader { document: &mut self.document, budget: self.budget, at }).read()
        {
            Some(formula) => self.formula(formula, at, sight)?,
            None => Union::default(),
        };
        self.depth -= 1;
        Ok(self.solved.entry((at, sight)).or_insert(union.into()).clone())
    }

    /// The values that surely pass `formula` if `at` holds, and otherwise those that surely fail.
    fn formula(
        &mut self,
        formula: Formula<'a>,
        at: Claim,
        sight: Sight,
    ) -> Result<Union<'a>, Error> {
        let union = match (formula, at.holds) {
            (Formula::Unknown(keyword), _) => {
                Union { shapes: Vec::new(), gap: Some((at, keyword)) }
            }
            (Formula::Not(inner), _) => self.formula(*inner, at.negated(), sight)?,
            (Formula::Claim(claim), true) => self.claim(claim, sight)?.as_ref().clone(),
            (Formula::Claim(claim), false) => self.claim(claim.negated(), sight)?.as_ref().clone(),
            (Formula::Test { pass, fail, other_types_pass }, holds) => {
                let mut shapes = if holds { vec![(*pass).clone()] } else { fail };
                let (like, others): (Vec<_>, _) =
                    Shape::all().into_iter().partition(|all| all.is_like(&pass));
                if sight == Sight::Scalars && !pass.is_scalar() && !shapes.is_empty() {
                    shapes = like;
                }
                shapes.extend(others.into_iter().filter(|_| other_types_pass == holds));
                Union::of(shapes)
            }
            (Formula::All(parts), true) | (Formula::Any(parts), false) => {
                let mut union = Union::of(Shape::all());
                for part in parts {
                    let next = self.formula(part, at, sight)?;
                    union = self.meet(&union, &next, sight)?;
                }
                union
            }
            (Formula::Any(parts), true) | (Formula::All(parts), false) => parts
                .into_iter()
                .map(|part| self.formula(part, at, sight))
                .collect::<Result<_, _>>()?,
            (Formula::One(branches), true) => {
                let alone = |&branch: &Claim| {
                    let others = branches.iter().filter(|&&other| other != branch);
                    self.all([branch].into_iter().chain(others.map(|other| other.negated())), sight)
                };
                branches.iter().map(alone).collect::<Result<_, _>>()?
            }
            (Formula::One(branches), false) => {
                self.all(branches.into_iter().map(Claim::negated), sight)?
            }
        };
        self.budget.spend(1 + union.shapes.iter().map(Shape::weight).sum::<usize>())?;
        Ok(union)
    }

    fn meet(
        &mut self,
        left: &Union<'a>,
        right: &Union<'a>,
        sight: Sight,
    ) -> Result<Union<'a>, Error> {
        self.budget.spend(1 + left.shapes.len().saturating_mul(right.shapes.len()) / 8)?;
        let mut rows = Vec::new();
        for shape in &left.shapes {
            rows.push(self.restrict(shape, &right.shapes, sight)?);
        }
        // Cutting each row short, and not the whole, leaves something of every branch.
        if rows.iter().map(Vec::len).sum::<usize>() > MAX_PRODUCT.max(right.shapes.len()) {
            let share = MAX_PRODUCT.max(right.shapes.len()).div_ceil(rows.len());
            rows.iter_mut().for_each(|row| row.truncate(share));
        }
        Ok(Union { gap: left.gap.or(right.gap), ..Union::of(rows.into_iter().flatten()) })
    }

    /// The parts of `shape` that lie in each option. An option that keeps all of it makes the rest
    /// redundant, which is why a `oneOf` of tagged objects does not multiply.
    fn restrict(
        &mut self,
        shape: &Shape<'a>,
        options: &[Shape<'a>],
        sight: Sight,
    ) -> Result<Vec<Shape<'a>>, Error> {
        let options: Vec<_> = options.iter().filter(|option| option.is_like(shape)).collect();
        let choosing = options.len() > 1 && sight == Sight::Whole;
        let mut parts = Vec::new();
        for option in options {
            self.budget.spend(shape.meeting_cost(option))?;
            let Some(part) = shape.meet(option) else { continue };
            let kept = match (shape, &part) {
                _ if part == *shape => Kept::All,
                (Shape::Object(whole), Shape::Object(part)) if choosing => {
                    self.compare(whole, part)?
                }
                _ => Kept::Some,
            };
            match kept {
                Kept::All => return Ok(vec![part]),
                Kept::Some => parts.push(part),
                Kept::Nothing => {}
            }
        }
        Ok(parts)
    }

    /// Only chooses among sound shapes, so a wrong answer narrows the grammar and no more.
    fn compare(&mut self, whole: &Objects<'a>, part: &Objects<'a>) -> Result<Kept, Error> {
        let mut same = Objects { named: whole.named.clone(), ..part.clone() } == *whole;
        for (name, goal) in &part.named {
            let Some(before) = whole.named.get(name) else {
                same &= whole.extras == Extras::Unexpected && goal.contains(&Claim::NEVER);
                continue;
            };
            if before != goal {
                let before = self.all(before.iter().copied(), Sight::Scalars)?.shapes;
                let after = self.all(goal.iter().copied(), Sight::Scalars)?.shapes;
                if after.is_empty() && part.required.contains(name) {
                    return Ok(Kept::Nothing);
                }
                same &= before == after && after.iter().all(Shape::is_scalar);
            }
        }
        Ok(if same { Kept::All } else { Kept::Some })
    }
}

#[derive(Clone, Default)]
pub(super) struct Union<'a> {
    pub(super) shapes: Vec<Shape<'a>>,
    /// A keyword that could not be honoured, to blame if no shape is left.
    pub(super) gap: Option<(Claim, &'a str)>,
}

impl<'a> Union<'a> {
    fn of(shapes: impl IntoIterator<Item = Shape<'a>>) -> Self {
        let mut shapes = Vec::from_iter(shapes);
        if shapes.len() > 1 {
            let mut seen = HashSet::new();
            shapes.retain(|shape| seen.insert(shape.clone()));
        }
        Self { shapes, gap: None }
    }
}

impl FromIterator<Self> for Union<'_> {
    fn from_iter<I: IntoIterator<Item = Self>>(unions: I) -> Self {
        let unions = Vec::from_iter(unions);
        let gap = unions.iter().find_map(|union| union.gap);
        Self { gap, ..Self::of(unions.into_iter().flat_map(|union| union.shapes)) }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Sight {
    Whole,
    /// Blind to what arrays and objects hold: quick and never recursive, but only fit for a guess.
    Scalars,
}

enum Kept {
    All,
    Some,
    Nothing,
}

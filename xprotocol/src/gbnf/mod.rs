//! Compiles a JSON Schema to a GBNF grammar that accepts only valid instances of it.
//!
//! Each subschema is read as a formula over its keywords (`keywords`). A formula is solved to a
//! union of shapes, each of one JSON type (`solver`), and each shape is written as rules (`writer`).
//!
//! Every step may lose values and none may add any. That survives `not`, `oneOf` and `if` because
//! no result is ever complemented: a keyword says both what surely passes and what surely fails,
//! and negation picks the other side. What cannot be honoured becomes a rule that matches nothing,
//! and `grammar` prunes it along with the optional property or branch that needed it.

mod document;
mod format;
mod formula;
mod grammar;
mod keywords;
mod list;
mod number;
mod pattern;
mod shape;
mod solver;
mod string;
#[cfg(test)]
mod tests;
mod writer;

use std::cell::Cell;

use serde_json::Value;

use crate::Error;

/// A grammar, starting at `root`, in which every string is JSON that validates against `schema`.
///
/// The grammar may be narrower than the schema. If no value is left, the error's
/// [`field`](Error::field) is the path in the schema to the cause. Work and output are bounded, so
/// the schema may come from a peer.
pub fn compile(schema: &Value) -> Result<String, Error> {
    writer::write(schema, &Budget::new())
}

/// The work left to one compilation, in steps of about one small allocation.
struct Budget(Cell<usize>);

impl Budget {
    const STEPS: usize = 2_000_000;

    fn new() -> Self {
        Self(Cell::new(Self::STEPS))
    }

    fn spend(&self, steps: usize) -> Result<(), Error> {
        self.0.set(self.0.get().saturating_sub(steps));
        if self.0.get() == 0 { Err(Self::exhausted()) } else { Ok(()) }
    }

    fn exhausted() -> Error {
        Error::out_of_range(format!(
            "the schema is too complex to compile in {} steps",
            Self::STEPS
        ))
    }
}

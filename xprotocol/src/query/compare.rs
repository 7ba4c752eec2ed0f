//! One total order over all JSON values.

use std::cmp::Ordering;

use serde_json::{Number, Value};

/// Orders null, booleans, numbers, strings, arrays, objects. `1` and `1.0` are equal.
#[derive(Clone, Copy)]
pub(super) struct Ordered<'a>(pub(super) &'a Value);

impl Ordered<'_> {
    /// The order of two values of one type. Values of different types have none.
    pub(super) fn cmp_alike(self, other: Self) -> Option<Ordering> {
        (self.rank() == other.rank()).then(|| self.cmp(&other))
    }

    fn rank(self) -> u8 {
        match self.0 {
            Value::Null => 0,
            Value::Bool(_) => 1,
            Value::Number(_) => 2,
            Value::String(_) => 3,
            Value::Array(_) => 4,
            Value::Object(_) => 5,
        }
    }
}

impl Ord for Ordered<'_> {
    fn cmp(&self, other: &Self) -> Ordering {
        match (self.0, other.0) {
            (Value::Bool(a), Value::Bool(b)) => a.cmp(b),
            (Value::Number(a), Value::Number(b)) => numbers(a, b),
            (Value::String(a), Value::String(b)) => a.cmp(b),
            (Value::Array(a), Value::Array(b)) => a.iter().map(Self).cmp(b.iter().map(Self)),
            (Value::Object(a), Value::Object(b)) => {
                let entry = |(key, value)| (key, Self(value));
                a.iter().map(entry).cmp(b.iter().map(entry))
            }
            _ => self.rank().cmp(&other.rank()),
        }
    }
}

impl PartialOrd for Ordered<'_> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Ordered<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Ordered<'_> {}

/// Rounding to doubles never reverses an order. It only makes ties, between large whole numbers.
fn numbers(a: &Number, b: &Number) -> Ordering {
    let whole = |number: &Number| number.as_i128().or_else(|| Some(number.as_f64()? as i128));
    match a.as_f64().partial_cmp(&b.as_f64()) {
        Some(Ordering::Equal) | None => whole(a).cmp(&whole(b)),
        Some(order) => order,
    }
}

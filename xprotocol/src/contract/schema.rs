use std::collections::HashMap;
use std::fmt;
use std::sync::{Arc, OnceLock};

use jsonschema::error::ValidationErrorKind as Fault;
use jsonschema::paths::LocationSegment;
use jsonschema::{PatternOptions, ValidationError, Validator};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::base;
use crate::json::{self, MAX_MESSAGE_LEN};
use crate::{Error, ErrorCode};

/// The most JSON values in a schema, counting a reference as what it refers to.
const MAX_SIZE: usize = 50_000;
/// How deep it may be, likewise.
const MAX_DEPTH: usize = 200;
const MAX_REGEX_BYTES: usize = 1 << 20;
/// The most faults that finding a misfit's path may have to list, by a generous estimate.
const MAX_FAULTS: f64 = 2e6;
/// Bytes of a value times values of a schema: under a second of checking, at the very worst.
const QUICK: usize = 100_000_000;

/// A JSON Schema, compiled when it is first used. Clones share it.
///
/// A reference is a JSON pointer into the same schema, or the name of a base schema such as
/// `xp.schema.person`. Nothing is ever fetched.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
#[serde(from = "Value", into = "Value")]
pub struct Schema(Arc<(Value, OnceLock<Result<Compiled, Error>>)>);

struct Compiled {
    validator: Validator,
    measure: Measure,
}

impl Schema {
    /// The schema as JSON, with the base schemas that it names written into it.
    pub fn as_value(&self) -> &Value {
        &self.0.0
    }

    /// Refuses a schema that cannot be used.
    pub fn check(&self) -> Result<(), Error> {
        self.compiled().map(drop)
    }

    /// Refuses a value that does not fit, naming the field.
    pub fn validate(&self, value: &Value) -> Result<(), Error> {
        let Compiled { validator, measure } = self.compiled()?;
        if validator.is_valid(value) {
            return Ok(());
        }
        // To say why a union fails, the validator lists every fault of every branch. Under
        // recursion that doubles with each level, though the verdict alone does not.
        let visits = visits(value, measure.loops.max(1) as f64);
        if measure.has_union && measure.size as f64 * visits > MAX_FAULTS {
            return Err(Error::invalid(
                "it does not fit the schema, and is too large or deep to say where",
            ));
        }
        validator.validate(value).map_err(|error| translate(&error))
    }

    /// Whether a reference in it leads back to itself. A schema that cannot be used has none.
    pub fn is_recursive(&self) -> bool {
        self.compiled().is_ok_and(|compiled| compiled.measure.loops > 0)
    }

    /// Whether checking a value of so many bytes is sure to be quick, whoever wrote the schema.
    pub fn is_quick_for(&self, bytes: usize) -> bool {
        self.compiled().is_ok_and(|compiled| compiled.measure.size.saturating_mul(bytes) <= QUICK)
    }

    fn compiled(&self) -> Result<&Compiled, Error> {
        self.0.1.get_or_init(|| compile(self.as_value())).as_ref().map_err(Error::clone)
    }
}

/// The parts of a value, each counted `factor` times more often than the part that holds it.
fn visits(value: &Value, factor: f64) -> f64 {
    1.0 + factor * json::children(value).map(|part| visits(part, factor)).sum::<f64>()
}

impl From<Value> for Schema {
    fn from(mut schema: Value) -> Self {
        base::inline(&mut schema);
        Self(Arc::new((schema, OnceLock::new())))
    }
}

impl From<Schema> for Value {
    fn from(schema: Schema) -> Self {
        schema.as_value().clone()
    }
}

/// Any object.
impl Default for Schema {
    fn default() -> Self {
        json!({"type": "object"}).into()
    }
}

impl PartialEq for Schema {
    fn eq(&self, other: &Self) -> bool {
        self.as_value() == other.as_value()
    }
}

impl fmt::Debug for Schema {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Schema({})", self.as_value())
    }
}

fn compile(schema: &Value) -> Result<Compiled, Error> {
    let measure = Survey { root: schema, measured: HashMap::new() }.measure(schema, 0)?;
    // The engine without look-around, because it alone takes linear time on a peer's text.
    let patterns = PatternOptions::regex().size_limit(MAX_REGEX_BYTES);
    let options = jsonschema::options().offline().with_pattern_options(patterns);
    let validator = options.should_validate_formats(true).build(schema);
    Ok(Compiled { validator: validator.map_err(|error| translate(&error))?, measure })
}

/// A schema with its references written out.
#[derive(Clone, Copy)]
struct Measure {
    size: usize,
    /// The levels beneath it.
    height: usize,
    /// References to what they are part of.
    loops: usize,
    has_union: bool,
}

impl Measure {
    const LEAF: Self = Self { size: 1, height: 0, loops: 0, has_union: false };

    fn add(&mut self, part: Self) {
        self.size += part.size;
        self.height = self.height.max(part.height + 1);
        self.loops += part.loops;
        self.has_union |= part.has_union;
    }
}

/// Measures a schema, since a few references to references can stand for billions of checks.
struct Survey<'a> {
    root: &'a Value,
    measured: HashMap<&'a str, Measure>,
}

impl<'a> Survey<'a> {
    fn measure(&mut self, value: &'a Value, depth: usize) -> Result<Measure, Error> {
        let too_large = || {
            Error::out_of_range(format!(
                "with its references written out, a schema has at most {MAX_SIZE} values and \
                 {MAX_DEPTH} levels"
            ))
        };
        if depth > MAX_DEPTH {
            return Err(too_large());
        }
        let mut whole = Measure::LEAF;
        for (index, item) in value.as_array().into_iter().flatten().enumerate() {
            whole.add(
                self.measure(item, depth + 1).map_err(|error| error.at(format!("[{index}]")))?,
            );
        }
        for (name, field) in value.as_object().into_iter().flatten() {
            let part = match (name.as_str(), field) {
                ("$ref", Value::String(reference)) => self.follow(reference, depth + 1),
                ("$dynamicRef" | "$recursiveRef", Value::String(_)) => Err(unsupported()),
                // It would change what the pointers beneath it mean.
                ("$id", Value::String(_)) if !std::ptr::eq(value, self.root) => Err(unsupported()),
                _ => self.measure(field, depth + 1),
            };
            whole.add(part.map_err(|error| error.at(name))?);
            whole.has_union |= name == "anyOf" || name == "oneOf";
        }
        // What was measured before may be met again further down.
        let fits = whole.size <= MAX_SIZE && depth + whole.height <= MAX_DEPTH;
        if fits { Ok(whole) } else { Err(too_large()) }
    }

    fn follow(&mut self, reference: &'a str, depth: usize) -> Result<Measure, Error> {
        if let Some(measure) = self.measured.get(reference) {
            return Ok(*measure);
        }
        let target = reference.strip_prefix('#').and_then(|pointer| self.root.pointer(pointer));
        self.measured.insert(reference, Measure { loops: 1, ..Measure::LEAF });
        let measure = self.measure(target.ok_or_else(unsupported)?, depth)?;
        self.measured.insert(reference, measure);
        Ok(measure)
    }
}

fn unsupported() -> Error {
    Error::invalid(
        "a reference must point into the same schema, as #/$defs/name does, or name a base schema; \
         nothing is fetched",
    )
}

fn translate(error: &ValidationError<'_>) -> Error {
    use ErrorCode::*;

    let (code, child) = match error.kind() {
        Fault::Required { property } => (FieldRequired, property.as_str()),
        Fault::AdditionalProperties { unexpected }
        | Fault::UnevaluatedProperties { unexpected } => {
            (FieldInvalidType, unexpected.first().map(String::as_str))
        }
        Fault::Enum { .. } | Fault::Constant { .. } => (FieldInvalidEnum, None),
        _ if is_bound(error.kind().keyword()) => (FieldOutOfRange, None),
        _ => (FieldInvalidType, None),
    };
    // The value is masked, since it may be a megabyte, and a message may be logged.
    let mut message = error.masked().to_string();
    message.truncate(message.floor_char_boundary(MAX_MESSAGE_LEN));
    let steps = error.instance_path().segments().map(|segment| match segment {
        LocationSegment::Property(name) => name.into_owned(),
        LocationSegment::Index(index) => format!("[{index}]"),
    });
    let path: Vec<_> = steps.chain(child.map(str::to_owned)).collect();
    path.into_iter().rfold(Error::new(code, message), Error::at)
}

fn is_bound(keyword: &str) -> bool {
    ["min", "max", "exclusive", "multipleOf"].iter().any(|start| keyword.starts_with(start))
}

//! What each keyword of a schema means.

use std::collections::BTreeSet;

use serde_json::Value;

use super::document::{Claim, Document, Goal, Role, Step};
use super::formula::Formula;
use super::number::{Numbers, Side};
use super::pattern::Pattern;
use super::shape::{Arrays, Count, Extras, Objects, Shape, Strings};
use super::{Budget, format};

/// Reads one location in a document. Its subschemas are only named, as claims.
pub(super) struct Reader<'a, 'd> {
    pub(super) document: &'d mut Document<'a>,
    pub(super) budget: &'d Budget,
    pub(super) at: Claim,
}

impl<'a> Reader<'a, '_> {
    pub(super) fn read(mut self) -> Option<Formula<'a>> {
        let keywords = match (self.document.role(self.at), self.value()) {
            (Role::Literal, _) => return self.literal(),
            (_, Value::Bool(true)) => return Some(Formula::TRUE),
            (_, Value::Bool(false)) => return Some(Formula::TRUE.negated()),
            (_, schema) => schema.as_object()?,
        };
        // Drafts up to 7 ignore whatever stands beside a `$ref`.
        let eclipsed = self.declares("/draft-0") && keywords.contains_key("$ref");
        let mut formulas = Vec::new();
        // In reverse, `type` and `required` come early and leave less for `anyOf` to multiply.
        for (keyword, value) in keywords.iter().rev() {
            let formula = self.keyword(keyword, value).unwrap_or(Formula::Unknown(keyword));
            if formula.is_true() {
                continue;
            }
            let disputed = self.is_disputed(keyword) || (eclipsed && keyword != "$ref");
            formulas.push(if disputed { formula.disputed(keyword) } else { formula });
        }
        Some(Formula::All(formulas))
    }

    /// `None` if the keyword is malformed or unsupported.
    fn keyword(&mut self, keyword: &'a str, value: &'a Value) -> Option<Formula<'a>> {
        let arrays = |arrays| Formula::when(Shape::Array(arrays), None);
        let objects = |objects| Formula::when(Shape::Object(objects), None);
        Some(match keyword {
            "$ref" => Formula::Claim(self.document.resolve(self.at, value.as_str()?)?),
            "$dynamicRef" | "$recursiveRef" => return None,
            "allOf" => Formula::All(self.list(keyword)?.into_iter().map(Formula::Claim).collect()),
            "anyOf" => Formula::Any(self.list(keyword)?.into_iter().map(Formula::Claim).collect()),
            "oneOf" => Formula::One(self.list(keyword)?),
            "not" => Formula::Claim(self.schema(keyword)?.negated()),
            "if" => self.conditional()?,
            "type" => match value {
                Value::String(name) => Formula::of_type(name)?,
                _ => Formula::Any(
                    names(value)?.into_iter().map(Formula::of_type).collect::<Option<_>>()?,
                ),
            },
            "const" => Formula::Claim(self.child(keyword, Role::Literal)?),
            "enum" => self.enumeration()?,

            "minimum" => Formula::bound(Side::AtLeast, value.as_number()?)?,
            "maximum" => Formula::bound(Side::AtMost, value.as_number()?)?,
            "exclusiveMinimum" => Formula::bound(Side::Above, value.as_number()?)?,
            "exclusiveMaximum" => Formula::bound(Side::Below, value.as_number()?)?,
            "multipleOf" => {
                Formula::when(Shape::Number(Numbers::multiples(value.as_number()?)?), None)
            }

            "minLength" => Formula::counted(Count::at_least(count(value)?), strings_of),
            "maxLength" => Formula::counted(Count::between(0, count(value)?), strings_of),
            "pattern" => match Pattern::parse(value.as_str()?, self.budget) {
                Some(_) => Formula::pattern(value.as_str()?),
                None => Formula::of_type("string")?.implies(Formula::Unknown(keyword)),
            },
            "format" => Formula::when(Shape::String(format::strings(value.as_str()?)), None),

            "minItems" => Formula::counted(Count::at_least(count(value)?), arrays_of),
            "maxItems" => Formula::counted(Count::between(0, count(value)?), arrays_of),
            "uniqueItems" => arrays(Arrays { unique: value.as_bool()?, ..Arrays::default() }),
            "prefixItems" => Formula::items(&self.list(keyword)?, None),
            "items" => self.items()?,
            "unevaluatedItems" if self.value().get("items").is_none() => {
                let prefix = self.list("prefixItems").filter(|_| !self.is_disputed("prefixItems"));
                let prefix = vec![Goal::new(); prefix.unwrap_or_default().len()];
                arrays(Arrays { prefix, rest: [self.schema(keyword)?].into(), ..Arrays::default() })
            }
            "unevaluatedItems" if self.value()["items"].is_array() => return None,
            "contains" => arrays(self.contains()?),

            "minProperties" => Formula::counted(Count::at_least(count(value)?), objects_of),
            "maxProperties" => Formula::counted(Count::between(0, count(value)?), objects_of),
            "required" => Formula::required(names(value)?),
            "propertyNames" => {
                objects(Objects { keys: [self.schema(keyword)?].into(), ..Objects::default() })
            }
            "dependencies" | "dependentRequired" | "dependentSchemas" => {
                self.dependencies(keyword)?
            }
            // These depend on one another, so the first that is present reads them all.
            _ if PROPERTIES.into_iter().find(|key| self.value().get(key).is_some())
                == Some(keyword) =>
            {
                self.properties()?
            }
            _ => Formula::TRUE,
        })
    }

    fn literal(&mut self) -> Option<Formula<'a>> {
        let parts = match self.value() {
            Value::Null => return Formula::of_type("null"),
            Value::Bool(truth) => return Some(Formula::only(Shape::Boolean(*truth), None)),
            Value::String(text) => return Some(Formula::among([text.as_str()].into())),
            Value::Number(number) => [
                Formula::of_type("number")?,
                Formula::bound(Side::AtLeast, number)?,
                Formula::bound(Side::AtMost, number)?,
            ],
            Value::Array(items) => [
                Formula::of_type("array")?,
                Formula::counted(Count::between(items.len(), items.len()), arrays_of),
                Formula::items(&self.elements(self.at, Role::Literal)?, None),
            ],
            Value::Object(members) => {
                let declared = self.members(self.at, Role::Literal)?;
                let named = declared.iter().map(|&(name, claim)| (name, [claim].into())).collect();
                let closed = Objects { named, rest: [Claim::NEVER].into(), ..Objects::default() };
                [
                    Formula::of_type("object")?,
                    Formula::required(members.keys().map(String::as_str).collect()),
                    Formula::properties(closed, &declared, Some(Claim::NEVER)),
                ]
            }
        };
        Some(Formula::All(parts.into()))
    }

    fn enumeration(&mut self) -> Option<Formula<'a>> {
        let list = self.child("enum", Role::Literal)?;
        let mut texts = BTreeSet::new();
        let mut choices = Vec::new();
        for claim in self.elements(list, Role::Literal)? {
            match self.document.value(claim) {
                Value::String(text) => _ = texts.insert(text.as_str()),
                _ => choices.push(Formula::Claim(claim)),
            }
        }
        choices.extend((!texts.is_empty()).then(|| Formula::among(texts)));
        Some(Formula::Any(choices))
    }

    fn conditional(&mut self) -> Option<Formula<'a>> {
        let condition = self.schema("if")?;
        let cases = [(condition, "then"), (condition.negated(), "else")].map(|(case, keyword)| {
            let claims = [case].into_iter().chain(self.schema(keyword));
            Formula::All(claims.map(Formula::Claim).collect())
        });
        Some(Formula::Any(cases.into()))
    }

    fn items(&mut self) -> Option<Formula<'a>> {
        if let Some(prefix) = self.list("items") {
            return Some(Formula::items(&prefix, self.schema("additionalItems")));
        }
        let skipped = self.list("prefixItems").unwrap_or_default().len();
        let rest = self.schema("items");
        let after_prefix = Formula::items(&vec![Claim::NEVER.negated(); skipped], rest);
        if skipped == 0 || !self.is_disputed("prefixItems") {
            return Some(after_prefix);
        }
        // A draft that ignores `prefixItems` applies `items` from the start.
        Some(Formula::All(vec![after_prefix, Formula::items(&[], rest).disputed("items")]))
    }

    /// The matching items come first, and the array is too short to hold too many.
    fn contains(&mut self) -> Option<Arrays> {
        let min = count(&self.value()["minContains"]).unwrap_or(1).max(1);
        let length = Count { min, max: count(&self.value()["maxContains"]) };
        let prefix = vec![[self.schema("contains")?].into(); (min <= 64).then_some(min)?];
        Some(Arrays { length, prefix, ..Arrays::default() })
    }

    fn properties(&mut self) -> Option<Formula<'a>> {
        let declared = self.map("properties")?;
        let patterned = self.map("patternProperties")?;
        let additional = self.schema("additionalProperties");
        let rest = additional.or_else(|| self.schema("unevaluatedProperties"));
        let mut pass = Objects { rest: Goal::from_iter(rest), ..Objects::default() };
        pass.named.extend(declared.iter().map(|&(name, claim)| (name, [claim].into())));
        for &(source, claim) in &patterned {
            let pattern = Pattern::parse(source, self.budget)?;
            for (name, goal) in &mut pass.named {
                if pattern.decide(name, self.budget).ok()? != Some(false) {
                    goal.insert(claim);
                }
            }
            pass.rest.insert(claim);
        }
        if pass.rest.iter().any(|&claim| self.document.value(claim) != false) {
            pass.extras = Extras::Invited;
        } else if !declared.is_empty() {
            pass.extras = Extras::Unexpected;
        }
        Some(Formula::properties(pass, &declared, additional.filter(|_| patterned.is_empty())))
    }

    fn dependencies(&mut self, keyword: &'a str) -> Option<Formula<'a>> {
        let rules = self.map(keyword)?.into_iter().map(|(name, claim)| {
            let consequence = match self.document.value(claim) {
                list @ Value::Array(_) => Formula::required(names(list)?),
                _ => Formula::Claim(claim),
            };
            let present = vec![Formula::of_type("object")?, Formula::required([name].into())];
            Some(Formula::All(present).implies(consequence))
        });
        rules.collect::<Option<_>>().map(Formula::All)
    }

    /// Whether the keyword means nothing in draft 2020-12, or in the draft that the root declares.
    fn is_disputed(&self, keyword: &str) -> bool {
        match keyword {
            "dependencies" => true,
            "prefixItems" => self.declares("/draft-0") || self.declares("/2019-09"),
            "dependentRequired" | "dependentSchemas" => self.declares("/draft-0"),
            "if" => self.declares("/draft-04") || self.declares("/draft-06"),
            "const" => self.declares("/draft-04"),
            _ => false,
        }
    }

    fn declares(&self, draft: &str) -> bool {
        let uri = self.document.value(Claim::ROOT)["$schema"].as_str();
        uri.is_some_and(|uri| uri.len() < 64 && uri.contains(draft))
    }

    fn value(&self) -> &'a Value {
        self.document.value(self.at)
    }

    fn child(&mut self, keyword: &'a str, role: Role) -> Option<Claim> {
        self.document.child(self.at, Step::Key(keyword), role)
    }

    fn schema(&mut self, keyword: &'a str) -> Option<Claim> {
        self.child(keyword, Role::Schema)
    }

    fn list(&mut self, keyword: &'a str) -> Option<Vec<Claim>> {
        self.schema(keyword).and_then(|list| self.elements(list, Role::Schema))
    }

    /// Empty if the keyword is absent.
    fn map(&mut self, keyword: &'a str) -> Option<Vec<(&'a str, Claim)>> {
        self.schema(keyword).map_or(Some(Vec::new()), |map| self.members(map, Role::Schema))
    }

    fn elements(&mut self, of: Claim, role: Role) -> Option<Vec<Claim>> {
        let indices = 0..self.document.value(of).as_array()?.len();
        indices.map(|index| self.document.child(of, Step::Index(index), role)).collect()
    }

    fn members(&mut self, of: Claim, role: Role) -> Option<Vec<(&'a str, Claim)>> {
        let names = self.document.value(of).as_object()?.keys().map(String::as_str);
        names.map(|name| Some((name, self.document.child(of, Step::Key(name), role)?))).collect()
    }
}

const PROPERTIES: [&str; 4] =
    ["properties", "patternProperties", "additionalProperties", "unevaluatedProperties"];

fn names(list: &Value) -> Option<BTreeSet<&str>> {
    list.as_array()?.iter().map(Value::as_str).collect()
}

fn count(value: &Value) -> Option<usize> {
    value.as_f64().filter(|count| *count >= 0.0 && count.fract() == 0.0).map(|count| count as usize)
}

fn strings_of<'a>(length: Count) -> Shape<'a> {
    Shape::String(Strings { length, ..Strings::default() })
}

fn arrays_of<'a>(length: Count) -> Shape<'a> {
    Shape::Array(Arrays { length, ..Arrays::default() })
}

fn objects_of<'a>(size: Count) -> Shape<'a> {
    Shape::Object(Objects { size, ..Objects::default() })
}

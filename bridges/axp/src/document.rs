//! Reading files of documents, and holding each to its schema.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::{LazyLock, OnceLock};

use jsonschema::error::ValidationErrorKind;
use jsonschema::paths::LocationSegment;
use jsonschema::{ValidationError, Validator};
use kith_identity::file;
use kith_xprotocol::json;
use serde::Serialize;
use serde_json::value::RawValue;
use serde_json::{Value, json};

use crate::{Error, canonical, signature};

/// It must fit in one answer, with its signature.
const MAX_DOCUMENT_LEN: usize = 256 * 1024;
/// A bundle's manifest lists every file.
pub(crate) const MAX_MANIFEST_LEN: usize = 4 << 20;
const MAX_MESSAGE_LEN: usize = 300;
const MAX_FAULTS: usize = 20;

static SCHEMA: LazyLock<Value> =
    LazyLock::new(|| serde_json::from_str(include_str!("../axp.schema.json")).expect("it is JSON"));

/// How strict a check is.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Profile {
    /// The data model, with a product's language, currency, origin and tax region.
    #[default]
    Core,
    /// Also only the controlled vocabularies, evidence for every score, provenance and policies.
    Retail,
}

/// Something wrong in a file, and where.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Fault {
    /// The name of the file that has the fault.
    pub file: String,
    /// The line, counting from 1. For a missing field, it is where the object that lacks it begins.
    pub line: usize,
    /// Such as `product.price.currency`. It is empty if the fault is in no one field.
    pub field: String,
    /// What is wrong.
    pub message: String,
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { file, line, field, message } = self;
        write!(f, "{file}:{line}: {field}{}{message}", if field.is_empty() { "" } else { ": " })
    }
}

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        Self::invalid(fault)
    }
}

/// The faults of the documents in a file: one of JSON, or if its name ends in `.jsonl` one a line.
///
/// A signature is checked for its shape, and not verified.
pub fn validate(name: &str, bytes: &[u8], profile: Profile) -> Vec<Fault> {
    match decode(name, bytes) {
        Ok(text) => Source::all(name, &text)
            .flat_map(|it| it.read(profile, |_| {}).err().unwrap_or_default())
            .collect(),
        Err(fault) => vec![fault],
    }
}

pub(crate) fn decode(name: &str, bytes: &[u8]) -> Result<String, Fault> {
    file::decode_text(bytes).map_err(|cause| {
        let line = cause.line;
        Fault { file: name.to_owned(), line, field: String::new(), message: cause.to_string() }
    })
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum DocumentType {
    Product,
    Brand,
    Manifest,
    Capsule,
    Evidence,
    Signal,
    Review,
    Policies,
}

impl DocumentType {
    /// Each with the field that marks it, and its definition in the schema.
    const ALL: [(Self, &str, &str); 8] = [
        (Self::Product, "product", "product_document"),
        (Self::Brand, "brand", "brand_document"),
        (Self::Manifest, "publisher", "manifest"),
        (Self::Capsule, "sandbox_policy", "capsule"),
        (Self::Evidence, "evidence", "evidence_document"),
        (Self::Signal, "signal", "signal"),
        (Self::Review, "rating", "review"),
        (Self::Policies, "policies", "policies_document"),
    ];

    /// The specification's own examples of the others have no `spec`, `version` or `generated_at`.
    fn has_header(self) -> bool {
        matches!(self, Self::Product | Self::Brand | Self::Manifest | Self::Evidence)
    }
}

/// Each of the schema's definitions is compiled when it is first used.
fn validator(name: &str) -> Option<&'static Validator> {
    static COMPILED: LazyLock<BTreeMap<&str, OnceLock<Validator>>> = LazyLock::new(|| {
        let names = SCHEMA["$defs"].as_object().into_iter().flat_map(|all| all.keys());
        names.map(|name| (name.as_str(), OnceLock::new())).collect()
    });

    Some(COMPILED.get(name)?.get_or_init(|| {
        let schema = json!({"$ref": format!("#/$defs/{name}"), "$defs": SCHEMA["$defs"]});
        jsonschema::options()
            .should_validate_formats(true)
            .build(&schema)
            .expect("the schema is sound")
    }))
}

/// A document that fits its schema, in canonical form and without its signature.
pub(crate) struct Document {
    pub(crate) doc_type: DocumentType,
    pub(crate) data: Value,
}

/// The text of one document, and where it was found.
#[derive(Clone, Copy)]
pub(crate) struct Source<'a> {
    file: &'a str,
    line: usize,
    text: &'a str,
    /// A line of a `.jsonl` file is a record of its bundle, and needs no header of its own.
    is_record: bool,
}

impl<'a> Source<'a> {
    pub(crate) fn whole(file: &'a str, text: &'a str) -> Self {
        Self { file, line: 1, text, is_record: false }
    }

    pub(crate) fn all(file: &'a str, text: &'a str) -> impl Iterator<Item = Self> {
        let has_lines = file.to_ascii_lowercase().ends_with(".jsonl");
        // Files that were joined have a byte-order mark at each joint.
        let lines = text.lines().map(|line| line.trim_start_matches('\u{feff}'));
        let lines = (1..).zip(lines).filter(move |(_, text)| has_lines && !text.trim().is_empty());
        let lines = lines.map(move |(line, text)| Self { file, line, text, is_record: true });
        lines.chain((!has_lines).then_some(Self::whole(file, text)))
    }

    /// `prepare` may change the document before it is checked.
    pub(crate) fn read(
        &self,
        profile: Profile,
        prepare: impl FnOnce(&mut Value),
    ) -> Result<Document, Vec<Fault>> {
        if self.text.len() > MAX_MANIFEST_LEN {
            return Err(vec![self.too_large()]);
        }
        let mut whole: Value =
            json::read(self.text).map_err(|error| vec![self.not_json(error.message())])?;
        if whole.is_array() {
            let words = "it is a list; put one document on each line of a .jsonl file";
            return Err(vec![self.fault(&[], words)]);
        }
        let is_wrapped = signature::is_envelope(&whole);
        prepare(&mut whole);
        let (mut data, signature) = signature::split(whole);
        let is_policies = self.file.ends_with("policies.json");
        if is_policies && data.is_object() && data.get("policies").is_none() {
            data = json!({"policies": data});
        }
        let marked = DocumentType::ALL.into_iter().find(|(_, mark, _)| data.get(mark).is_some());
        let (doc_type, _, definition) = marked.ok_or_else(|| {
            let marks = DocumentType::ALL.map(|(_, mark, _)| mark).join(", ");
            let words = format!("it is no AXP document, as it has none of these fields: {marks}");
            vec![self.fault(&[], words)]
        })?;
        if doc_type != DocumentType::Manifest && self.text.len() > MAX_DOCUMENT_LEN {
            return Err(vec![self.too_large()]);
        }
        let data = canonical::normalize(data).map_err(|error| vec![self.fault(&[], error)])?;

        let inside = is_wrapped.then_some("data");
        let retail = format!("retail_{definition}");
        let signature = signature.filter(|it| !it.is_string());
        let checks = [
            (doc_type.has_header() && !self.is_record).then_some(("header", &data, inside)),
            Some((definition, &data, inside)),
            (profile == Profile::Retail).then_some((&*retail, &data, inside)),
            signature.as_ref().map(|signature| ("signature", signature, Some("signature"))),
        ];
        let errors = checks.into_iter().flatten().flat_map(|(name, value, inside)| {
            let errors = validator(name).into_iter().flat_map(|it| it.iter_errors(value));
            errors.map(move |it| self.translate(&it, inside))
        });
        let mut faults = Vec::from_iter(errors.take(MAX_FAULTS));
        let product = &data["product"];
        if faults.is_empty() && product["currency"] != product["price"]["currency"] {
            let path = Vec::from_iter(inside.into_iter().chain(["product", "currency"]));
            faults.push(self.fault(&path, "it is not the currency of the price"));
        }
        faults.sort_by_key(|fault| fault.line);
        if faults.is_empty() { Ok(Document { doc_type, data }) } else { Err(faults) }
    }

    /// A fault at a path of keys, in which an index is written `[3]`.
    pub(crate) fn fault(&self, path: &[&str], message: impl fmt::Display) -> Fault {
        let mut text = self.text.trim_start();
        for step in path {
            let Some(inner) = child(text, step) else { break };
            text = inner;
        }
        let before = &self.text[..text.as_ptr().addr() - self.text.as_ptr().addr()];
        Fault {
            file: self.file.to_owned(),
            line: self.line + before.matches('\n').count(),
            field: format!("{:.MAX_MESSAGE_LEN$}", path.join(".").replace(".[", "[")),
            message: format!("{:.MAX_MESSAGE_LEN$}", message.to_string()),
        }
    }

    fn translate(&self, error: &ValidationError<'_>, inside: Option<&str>) -> Fault {
        let steps = error.instance_path().segments().map(|step| match step {
            LocationSegment::Property(name) => name.into_owned(),
            LocationSegment::Index(index) => format!("[{index}]"),
        });
        let steps = Vec::from_iter(steps);
        let mut path = Vec::from_iter(inside.into_iter().chain(steps.iter().map(String::as_str)));
        let message = match error.kind() {
            ValidationErrorKind::Required { property } => {
                path.extend(property.as_str());
                "it is required".to_owned()
            }
            ValidationErrorKind::Enum { options } => format!("it must be one of {options}"),
            _ if error.instance().to_string().len() > 60 => error.masked().to_string(),
            _ => error.to_string(),
        };
        self.fault(&path, message)
    }

    fn too_large(&self) -> Fault {
        let words =
            format!("a document has at most {MAX_DOCUMENT_LEN} bytes; link to what is large");
        self.fault(&[], words)
    }

    /// The parser counts lines from the start of the document.
    fn not_json(&self, message: &str) -> Fault {
        let placed = message.rsplit_once(" at line ").and_then(|(words, place)| {
            let (line, column) = place.split_once(" column ")?;
            Some((line.parse::<usize>().ok()?, format!("{words}, in column {column}")))
        });
        let (line, message) = placed.unwrap_or((1, message.to_owned()));
        Fault { line: self.line + line.saturating_sub(1), ..self.fault(&[], message) }
    }
}

/// The text of a member of the object or array that `text` is.
fn child<'a>(text: &'a str, step: &str) -> Option<&'a str> {
    let found = match serde_json::from_str::<Vec<&RawValue>>(text) {
        Ok(items) => *items.get(step.trim_matches(['[', ']']).parse::<usize>().ok()?)?,
        Err(_) => *serde_json::from_str::<BTreeMap<String, &RawValue>>(text).ok()?.get(step)?,
    };
    Some(found.get())
}

/// Holds a value that is in no file to one of the schema's definitions.
pub(crate) fn check(definition: &str, value: &Value) -> Result<(), Error> {
    let first = validator(definition).and_then(|it| it.iter_errors(value).next());
    first.map_or(Ok(()), |error| {
        let Fault { field, message, .. } = Source::whole("", "").translate(&error, None);
        Err(Error::invalid(format_args!("at `{field}`: {message}")))
    })
}

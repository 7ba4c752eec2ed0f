//! Changing annotations, and the schemas that say who may.

use std::collections::BTreeMap;

use kith_xprotocol::store::{
    Annotate, AnnotateBulk, Annotated, AnnotatedBulk, Change, DefineSchema, FieldRule, Operation,
    Role, SchemaDefined,
};
use kith_xprotocol::{Address, ErrorCode, EventId};
use rusqlite::Result;
use serde_json::Value;

use crate::error::Fault;
use crate::history::sql::scalar;
use crate::history::{Edit, Subject, not_found};
use crate::rows::{self, Statements};

const MAX_BULK: usize = 100;
/// In a request, a schema, or all of one event's annotations.
const MAX_FIELDS: usize = 256;
const MAX_VALUE_BYTES: usize = 64 * 1024;
const MAX_EVENT_BYTES: usize = 256 * 1024;
const MAX_ITEMS: usize = 1000;
const MAX_DEPTH: usize = 16;
/// What one request may read and write, since it holds up all other writes meanwhile.
const MAX_REQUEST_BYTES: usize = 8 << 20;
/// What a row costs beyond its text.
const ROW_BYTES: usize = 64;

type Schema = BTreeMap<String, FieldRule>;

impl Edit<'_> {
    pub(crate) fn annotate(&mut self, request: Annotate) -> Result<Annotated, Fault> {
        let id = request.target_event_id.0;
        let fields = request.annotations.into_fields().map_err(|error| error.at("annotations"))?;
        if !(1..=MAX_FIELDS).contains(&fields.len()) {
            return Err(Fault::out_of_range(format!("give from 1 to {MAX_FIELDS} fields"))
                .at("annotations"));
        }
        let subject = Subject::find(self.connection, id)?.ok_or_else(not_found)?;
        // Those who can neither read an event nor write these fields do not learn that it is here.
        let rules = match self.rules(&subject, &fields) {
            Err(Fault::Refused(_)) if !subject.is_visible_to(self.viewer) => Err(not_found()),
            rules => rules,
        }?;
        let revision = self.revision(&subject)?;
        if request.if_revision.is_some_and(|expected| expected != revision) {
            let words = format!("the annotations are at revision {revision}; read them again");
            return Err(Fault::new(ErrorCode::TransactionConflict, words).at("if_revision"));
        }
        let is_versioned = fields.iter().any(|(field, _)| field.starts_with("versioning."));
        for ((field, given), rule) in fields.into_iter().zip(rules) {
            let changed = self.change(subject.seq, &field, request.operation, given, &rule);
            changed.map_err(|fault| fault.at(format_args!("annotations.{field}")))?;
        }
        if is_versioned {
            self.review_versions(&subject)?;
        }
        self.annotated(id, &subject)
    }

    pub(crate) fn annotate_all(&mut self, bulk: AnnotateBulk) -> Result<AnnotatedBulk, Fault> {
        if bulk.operations.len() > MAX_BULK {
            return Err(Fault::out_of_range(format!("give at most {MAX_BULK}")).at("operations"));
        }
        let one = |(n, request)| {
            self.annotate(request).map_err(|fault| fault.at(format_args!("operations[{n}]")))
        };
        let results = bulk.operations.into_iter().enumerate().map(one).collect::<Result<_, _>>()?;
        Ok(AnnotatedBulk { results })
    }

    pub(crate) fn define_schema(&mut self, request: DefineSchema) -> Result<SchemaDefined, Fault> {
        let DefineSchema { kind, fields, .. } = request;
        let text = rows::to_json(&fields);
        if fields.len() > MAX_FIELDS || text.len() > MAX_VALUE_BYTES {
            return Err(Fault::out_of_range(format!(
                "a schema has at most {MAX_FIELDS} fields, in 64 KiB"
            ))
            .at("fields"));
        }
        for (field, rule) in &fields {
            rule.check(field).map_err(|error| error.at(format_args!("fields.{field:.128}")))?;
        }
        self.bytes += text.len();
        let row = (*self.author.id().as_bytes(), kind.as_str(), self.request.0, text);
        self.connection
            .run("INSERT OR REPLACE INTO annotation_schemas VALUES (?, ?, ?, ?)", row)?;
        if fields.is_empty() {
            self.connection
                .run("DELETE FROM annotation_schemas WHERE request = ?", [self.request.0])?;
        }
        Ok(SchemaDefined { kind, fields: fields.len() })
    }

    /// The rule for each field, if they all allow this writer.
    fn rules(
        &self,
        subject: &Subject,
        fields: &[(String, Value)],
    ) -> Result<Vec<FieldRule>, Fault> {
        let mut schemas: Vec<Schema> = Vec::new();
        for definer in [subject.sender, self.owner] {
            let query = "SELECT fields FROM annotation_schemas WHERE definer = ? AND kind = ?";
            schemas.extend(self.connection.json(query, (definer.as_bytes(), &subject.kind))?);
        }
        let is_sender = self.viewer.own.contains(&subject.sender);
        let role =
            Role { key: self.author.id(), is_sender, is_recipient: subject.is_for(self.viewer) };
        let rule = |field: &String| {
            let rule = FieldRule::of(field, &schemas)?;
            if rule.allows(role) {
                return Ok(rule);
            }
            let who = rows::to_json(&rule.authorization);
            let words = format!("it is {}, and this key may not write it", who.trim_matches('"'));
            Err(Fault::new(ErrorCode::AuthorizationInsufficient, words))
        };
        let at = |field, fault: Fault| fault.at(format_args!("annotations.{field}"));
        fields.iter().map(|(field, _)| rule(field).map_err(|fault| at(field, fault))).collect()
    }

    fn change(
        &mut self,
        event: i64,
        field: &str,
        operation: Operation,
        given: Value,
        rule: &FieldRule,
    ) -> Result<(), Fault> {
        let old: Value = super::field(self.connection, event, field)?;
        self.spend(check_value(&given)?.len() + old.to_string().len())?;
        let new = operation.apply(&old, FieldRule::normalise(field, given)?);
        rule.check_change(&old, &new)?;
        if field == "groups" {
            let is_new = |group: &&Value| old.as_array().is_none_or(|old| !old.contains(group));
            for group in new.as_array().into_iter().flatten().filter(is_new) {
                self.spend(MAX_VALUE_BYTES)?;
                self.group(group.as_str().unwrap_or_default().parse()?)?;
            }
        }
        self.set(event, field, operation, new, Some(self.author))
    }

    /// Gives a field a value, or none if it is null, and records the change if it is one.
    pub(super) fn set(
        &mut self,
        event: i64,
        field: &str,
        operation: Operation,
        value: Value,
        author: Option<Address>,
    ) -> Result<(), Fault> {
        let connection = self.connection;
        if super::field::<Value>(connection, event, field)? == value {
            return Ok(());
        }
        let text = check_value(&value)?;
        connection.run("DELETE FROM annotations WHERE event = ? AND field = ?", (event, field))?;
        connection
            .run("DELETE FROM annotation_values WHERE event = ? AND field = ?", (event, field))?;
        if !value.is_null() {
            connection.run("INSERT INTO annotations VALUES (?, ?, ?)", (event, field, &text))?;
            self.index(event, field, field, &value)?;
            self.check_size(event, FieldRule::is_private(field))?;
        }
        let event_id = self.request.1;
        let annotated_at_ms = self.now.as_millis();
        let change = rows::to_json(&Change {
            field: field.to_owned(),
            operation,
            value,
            author,
            event_id,
            annotated_at_ms,
        });
        self.charge(text.len() + change.len())?;
        let row = (event, self.request.0, FieldRule::is_private(field), field, change);
        connection.run("INSERT INTO annotation_changes VALUES (NULL, ?, ?, ?, ?, ?)", row)?;
        Ok(())
    }

    /// Private fields are counted apart, or a sender could tell how many there are.
    fn check_size(&self, event: i64, is_private: bool) -> Result<(), Fault> {
        let query = "SELECT count(*) <= ? AND total(octet_length(value)) <= ? FROM annotations
                     WHERE event = ? AND (field GLOB 'recipient.*') = ?";
        match self.connection.value(query, (MAX_FIELDS, MAX_EVENT_BYTES, event, is_private))? {
            Some(true) => Ok(()),
            _ => Err(Fault::out_of_range(format!(
                "an event has at most {MAX_FIELDS} annotations, in 256 KiB"
            ))),
        }
    }

    fn index(&mut self, event: i64, field: &str, path: &str, value: &Value) -> Result<(), Fault> {
        match value {
            Value::Null => Ok(()),
            Value::Array(items) => {
                items.iter().try_for_each(|item| self.index(event, field, path, item))
            }
            Value::Object(members) => members.iter().try_for_each(|(name, item)| {
                self.index(event, field, &format!("{path}.{name}"), item)
            }),
            _ => {
                self.charge(2 * (path.len() + field.len() + value.as_str().map_or(8, str::len)))?;
                let change = "INSERT OR IGNORE INTO annotation_values VALUES (?, ?, ?, ?)";
                self.connection.run(change, (path, scalar(value), event, field))?;
                Ok(())
            }
        }
    }

    /// Counts bytes that are written, against the writer's quota too.
    fn charge(&mut self, bytes: usize) -> Result<(), Fault> {
        self.bytes += bytes + ROW_BYTES;
        self.spend(bytes + ROW_BYTES)
    }

    fn spend(&mut self, bytes: usize) -> Result<(), Fault> {
        self.work += bytes;
        (self.work <= MAX_REQUEST_BYTES)
            .then_some(())
            .ok_or_else(|| Fault::out_of_range("the request reads and writes over 8 MiB; split it"))
    }

    pub(super) fn annotated(&self, id: EventId, subject: &Subject) -> Result<Annotated, Fault> {
        let revision = self.revision(subject)?;
        Ok(Annotated { target_event_id: id, revision, annotated_at_ms: self.now.as_millis() })
    }

    /// It is 0 to a key that may only write, which could otherwise test guesses against it.
    fn revision(&self, subject: &Subject) -> Result<u64> {
        if !subject.is_visible_to(self.viewer) {
            return Ok(0);
        }
        let query = "SELECT count(*) FROM annotation_changes WHERE event = ? AND is_private <= ?";
        let values = (subject.seq, subject.is_for(self.viewer));
        Ok(self.connection.value(query, values)?.unwrap_or(0))
    }
}

/// Gives a value as JSON, if a field may hold it.
fn check_value(value: &Value) -> Result<String, Fault> {
    let text = value.to_string();
    let items = value.as_array().map_or(0, Vec::len);
    if text.len() <= MAX_VALUE_BYTES && items <= MAX_ITEMS && depth(value) <= MAX_DEPTH {
        return Ok(text);
    }
    let words = format!("a field holds at most 64 KiB and {MAX_ITEMS} items, {MAX_DEPTH} deep");
    Err(Fault::out_of_range(words))
}

fn depth(value: &Value) -> usize {
    match value {
        Value::Array(items) => 1 + items.iter().map(depth).max().unwrap_or(0),
        Value::Object(members) => 1 + members.values().map(depth).max().unwrap_or(0),
        _ => 0,
    }
}

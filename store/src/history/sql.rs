//! From a filter to SQL on `history`. No text of a caller's enters a statement: it is all bound.
//!
//! What a viewer may see is what it sent and what it received. Each is a [`Scan`] of its own, on an
//! index that starts with that party. Conditions that the scan itself decides are folded away, so
//! that a search for what another sent never walks through all that the viewer did.

use kith_identity::AgentId;
use kith_xprotocol::query::{Clause, Condition, Filter, Test};
use kith_xprotocol::store::{EventRef, FieldRule, Party};
use kith_xprotocol::{Error, ErrorCode, EventId};
use rusqlite::types::Value as SqlValue;
use rusqlite::{Connection, Row, params_from_iter};
use serde_json::Value;

use super::Viewer;
use crate::transient;

/// The values of a statement.
#[derive(Default)]
pub(crate) struct Values(Vec<SqlValue>);

impl Values {
    pub(crate) fn bind(&mut self, value: impl Into<SqlValue>) -> String {
        self.0.push(value.into());
        format!("?{}", self.0.len())
    }

    fn list(&mut self, values: impl IntoIterator<Item = SqlValue>) -> String {
        format!("({})", Vec::from_iter(values.into_iter().map(|value| self.bind(value))).join(", "))
    }

    pub(crate) fn keys(&mut self, keys: &[AgentId]) -> String {
        self.list(keys.iter().map(|key| key.as_ref().to_vec().into()))
    }

    pub(crate) fn query<T>(
        &self,
        connection: &Connection,
        sql: &str,
        read: impl FnMut(&Row<'_>) -> rusqlite::Result<T>,
    ) -> rusqlite::Result<Vec<T>> {
        let mut statement = connection.prepare(sql)?;
        // The last few may belong to conditions that were folded away.
        let used = params_from_iter(self.0.iter().take(statement.parameter_count()));
        statement.query_map(used, read)?.collect()
    }
}

/// One side of a viewer's events. No event is in both.
pub(crate) struct Scan {
    /// What follows the table's name.
    pub(crate) index: &'static str,
    /// The same, for a scan that has to give the rows in the order of storing.
    pub(crate) index_in_order: &'static str,
    /// Whether `index` passes over rows that the filter excludes.
    pub(crate) is_narrow: bool,
    pub(crate) condition: String,
}

/// The condition that a row is in one of `scans`.
pub(super) fn any(scans: &[Scan]) -> String {
    Vec::from_iter(scans.iter().map(|scan| format!("({})", scan.condition))).join(" OR ")
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Side {
    Sent,
    Received,
}

/// The best way to the rows that a condition allows. Later is better.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Lead {
    Time,
    Kind,
    Pair,
    Exchange,
    Rows,
}

enum Sql {
    Always(bool),
    Text(String, Lead),
}

impl Sql {
    fn not(self) -> Self {
        match self {
            Self::Always(truth) => Self::Always(!truth),
            Self::Text(text, _) => Self::Text(format!("NOT ({text})"), Lead::Time),
        }
    }

    /// `decisive` is the truth of one part that settles the whole: true for OR, false for AND.
    fn join(parts: Vec<Self>, decisive: bool) -> Self {
        let mut texts = Vec::new();
        let mut best = Lead::Time;
        for part in parts {
            match part {
                Self::Always(truth) if truth == decisive => return part,
                Self::Always(_) => {}
                Self::Text(text, lead) => {
                    texts.push(format!("({text})"));
                    best = best.max(lead);
                }
            }
        }
        match (texts.len(), decisive) {
            (0, _) => Self::Always(!decisive),
            (2.., true) => Self::Text(texts.join(" OR "), Lead::Time),
            _ => Self::Text(texts.join(" AND "), best),
        }
    }
}

/// The scans that find what `viewer` may see of what `filter` matches.
///
/// Requests to the store are left out unless the filter names `kind` or `id`. Otherwise each page
/// of a query would add to its own result.
pub(crate) fn scans(
    viewer: &Viewer,
    filter: Option<&Filter>,
    values: &mut Values,
) -> Result<Vec<Scan>, Error> {
    let mut scans = scans_for_deleting(viewer, filter, values)?;
    for scan in &mut scans {
        scan.condition += &format!(" AND hidden != {}", transient::HIDDEN);
    }
    Ok(scans)
}

/// As [`scans`], with the transient events that `viewer` sent, which stay if they are not delivered.
pub(super) fn scans_for_deleting(
    viewer: &Viewer,
    filter: Option<&Filter>,
    values: &mut Values,
) -> Result<Vec<Scan>, Error> {
    let keys = viewer.keys();
    let all = values.keys(&keys);
    let own = values.keys(&viewer.own);
    let mut scans = Vec::new();
    for side in [Side::Sent, Side::Received] {
        let mut compiler = Compiler { side, keys: &keys, own: &own, values, shows_requests: false };
        let compiled = filter.map(|filter| compiler.clause(filter.clause()));
        let (test, lead) = match compiled.transpose().map_err(|error| error.at("filter"))? {
            Some(Sql::Always(false)) => continue,
            Some(Sql::Always(true)) | None => ("TRUE".to_owned(), Lead::Time),
            Some(Sql::Text(text, lead)) => (text, lead),
        };
        let mut condition = match side {
            Side::Sent => format!("sender IN {all} AND ({test})"),
            Side::Received => {
                format!("recipient IN {all} AND ({test}) AND sender NOT IN {all} AND NOT hidden")
            }
        };
        if !compiler.shows_requests {
            condition += " AND NOT is_request";
        }
        if side == Side::Received && viewer.is_owner() {
            condition += " AND NOT is_rejected(sender, machine)";
        }
        let index = match (lead, side) {
            (Lead::Time, Side::Sent) => "INDEXED BY by_sender",
            (Lead::Time, Side::Received) => "INDEXED BY by_recipient",
            (Lead::Kind, Side::Sent) => "INDEXED BY by_sender_kind",
            (Lead::Kind, Side::Received) => "INDEXED BY by_recipient_kind",
            (Lead::Pair, _) => "INDEXED BY by_pair",
            (Lead::Exchange, _) => "INDEXED BY by_exchange",
            (Lead::Rows, _) => "NOT INDEXED",
        };
        let index_in_order = match (lead, side) {
            (Lead::Exchange | Lead::Rows, _) => index,
            (_, Side::Sent) => "INDEXED BY by_sender_in_order",
            (_, Side::Received) => "INDEXED BY by_recipient_in_order",
        };
        scans.push(Scan { index, index_in_order, is_narrow: lead > Lead::Time, condition });
    }
    if scans.is_empty() {
        let index = "NOT INDEXED";
        let condition = "FALSE".to_owned();
        scans.push(Scan { index, index_in_order: index, is_narrow: true, condition });
    }
    Ok(scans)
}

struct Compiler<'a> {
    side: Side,
    keys: &'a [AgentId],
    /// The viewer's own keys, as a list of bound values.
    own: &'a str,
    values: &'a mut Values,
    shows_requests: bool,
}

impl Compiler<'_> {
    fn clause(&mut self, clause: &Clause) -> Result<Sql, Error> {
        let mut all = |parts: &[Clause], name: &str| {
            let part =
                |(n, part)| self.clause(part).map_err(|error| error.at(format!("{name}[{n}]")));
            parts.iter().enumerate().map(part).collect::<Result<Vec<_>, _>>()
        };
        match clause {
            Clause::And(parts) => Ok(Sql::join(all(parts, "and")?, false)),
            Clause::Or(parts) => Ok(Sql::join(all(parts, "or")?, true)),
            Clause::Not(part) => Ok(self.clause(part).map_err(|error| error.at("not"))?.not()),
            Clause::Condition(condition) => self.condition(condition),
        }
    }

    fn condition(&mut self, condition: &Condition) -> Result<Sql, Error> {
        let (test, is_negated) = match condition.test().clone() {
            Test::Eq(Value::Null) | Test::IsNull(true) | Test::Exists(false) => {
                (Test::Exists(true), true)
            }
            Test::Neq(Value::Null) | Test::IsNull(false) => (Test::Exists(true), false),
            Test::Eq(value) => (Test::In(vec![value]), false),
            Test::Neq(value) => (Test::In(vec![value]), true),
            Test::Nin(set) => (Test::In(set), true),
            test => (test, false),
        };
        let field = condition.field();
        self.shows_requests |= ["kind", "id"].contains(&field);
        let sql = match field {
            "id" => self.id(&test),
            "sender" => self.party("sender", &test),
            "recipient" => self.party("recipient", &test),
            "kind" => self.column("kind", Value::is_string, &test, Lead::Kind),
            "correlation_id" => {
                self.column("correlation_id", Value::is_string, &test, Lead::Exchange)
            }
            "schema_version" => self.column("schema_version", Value::is_string, &test, Lead::Time),
            "timestamp" => self.column("timestamp", Value::is_number, &test, Lead::Time),
            "expires" => self.column("expires", Value::is_number, &test, Lead::Time),
            "stored_at" => self.column("stored_at", Value::is_number, &test, Lead::Time),
            _ => match field.strip_prefix("annotations.") {
                Some(path) => Ok(self.annotation(path, &test)),
                None => {
                    let words = "a store cannot read payloads. It knows id, sender, recipient, kind, timestamp, \
                        expires, stored_at, correlation_id, schema_version and annotations.*";
                    Err(Error::new(ErrorCode::FieldInvalidEnum, words).at("field"))
                }
            },
        }?;
        Ok(if is_negated { sql.not() } else { sql })
    }

    fn id(&mut self, test: &Test) -> Result<Sql, Error> {
        if let Test::StartsWith(start) = test {
            return self.id_prefix(start).map_err(|error| error.at("value"));
        }
        let Some(ids) = members::<EventRef>(test)? else { return Ok(Sql::Always(true)) };
        let ids = self.values.list(ids.iter().map(|id| id.0.as_ref().to_vec().into()));
        Ok(Sql::Text(format!("seq IN (SELECT seq FROM events WHERE id IN {ids})"), Lead::Rows))
    }

    fn id_prefix(&mut self, start: &str) -> Result<Sql, Error> {
        // A shorter one fits so many events that it would be slow.
        if start.len() < 4 {
            let words = "give at least four digits of the id";
            return Err(Error::new(ErrorCode::FieldOutOfRange, words));
        }
        let mut bound = |digit: &str| {
            let padded = start.to_owned() + &digit.repeat(64usize.saturating_sub(start.len()));
            let id = padded.parse::<EventId>();
            id.map(|id| self.values.bind(id.as_ref().to_vec()))
                .map_err(|_| Error::new(ErrorCode::FieldInvalidType, "an id is hex digits"))
        };
        let range = format!("id BETWEEN {} AND {}", bound("0")?, bound("f")?);
        Ok(Sql::Text(format!("seq IN (SELECT seq FROM events WHERE {range})"), Lead::Rows))
    }

    fn party(&mut self, column: &'static str, test: &Test) -> Result<Sql, Error> {
        let Some(parties) = members::<Party>(test)? else {
            return Ok(Sql::Text(format!("{column} != zeroblob(32)"), Lead::Time));
        };
        let mut wanted: Vec<_> = parties.into_iter().map(|party| party.0).collect();
        let is_own_side = (column == "sender") == (self.side == Side::Sent);
        if is_own_side && self.keys.iter().all(|key| wanted.contains(key)) {
            return Ok(Sql::Always(true));
        }
        match (is_own_side, self.side) {
            (true, _) => wanted.retain(|key| self.keys.contains(key)),
            (false, Side::Received) => wanted.retain(|key| !self.keys.contains(key)),
            (false, Side::Sent) => {}
        }
        let lead = if is_own_side { Lead::Time } else { Lead::Pair };
        Ok(match wanted.is_empty() {
            true => Sql::Always(false),
            false => Sql::Text(format!("{column} IN {}", self.values.keys(&wanted)), lead),
        })
    }

    fn column(
        &mut self,
        name: &'static str,
        fits: fn(&Value) -> bool,
        test: &Test,
        lead: Lead,
    ) -> Result<Sql, Error> {
        if !operands(test).iter().all(fits) {
            let kind = if fits(&0.into()) { "a number of seconds" } else { "text" };
            let words = format!("`{name}` is {kind}");
            return Err(Error::new(ErrorCode::FieldInvalidType, words).at("value"));
        }
        Ok(match test {
            Test::In(set) if set.is_empty() => Sql::Always(false),
            Test::In(_) => Sql::Text(self.compare(name, test), lead),
            _ => Sql::Text(self.compare(name, test), Lead::Time),
        })
    }

    /// It holds if any one value under the path passes. Others' private fields count as absent.
    fn annotation(&mut self, path: &str, test: &Test) -> Sql {
        let name = self.values.bind(path.to_owned());
        let mut condition = match test {
            Test::Exists(_) => {
                format!("path = {name} OR path > {name} || '.' AND path < {name} || '/'")
            }
            _ => format!("path = {name} AND {}", self.compare("value", test)),
        };
        if !matches!(test, Test::In(_) | Test::Exists(_)) {
            let is_text = operands(test).iter().all(Value::is_string);
            condition += if is_text { " AND typeof(value) = 'text'" } else { " AND value < ''" };
        }
        let mut text = format!("seq IN (SELECT event FROM annotation_values WHERE {condition})");
        if FieldRule::is_private(path) {
            text += &format!(" AND recipient IN {} AND NOT hidden", self.own);
        }
        Sql::Text(text, Lead::Rows)
    }

    fn compare(&mut self, column: &str, test: &Test) -> String {
        let bound: Vec<_> =
            operands(test).iter().filter_map(scalar).map(|it| self.values.bind(it)).collect();
        match test {
            Test::Gt(_) => format!("{column} > {}", bound[0]),
            Test::Gte(_) => format!("{column} >= {}", bound[0]),
            Test::Lt(_) => format!("{column} < {}", bound[0]),
            Test::Lte(_) => format!("{column} <= {}", bound[0]),
            Test::Between(_) => format!("{column} BETWEEN {} AND {}", bound[0], bound[1]),
            Test::Contains(_) => format!("instr({column}, {}) > 0", bound[0]),
            Test::StartsWith(_) => format!("instr({column}, {}) = 1", bound[0]),
            Test::In(_) => format!("{column} IN ({})", bound.join(", ")),
            _ => "TRUE".to_owned(),
        }
    }
}

fn operands(test: &Test) -> Vec<Value> {
    match test {
        Test::Eq(it)
        | Test::Neq(it)
        | Test::Gt(it)
        | Test::Gte(it)
        | Test::Lt(it)
        | Test::Lte(it) => vec![it.clone()],
        Test::In(set) | Test::Nin(set) => set.clone(),
        Test::Between(bounds) => bounds.to_vec(),
        Test::Contains(text) | Test::StartsWith(text) => vec![text.as_str().into()],
        Test::IsNull(_) | Test::Exists(_) => Vec::new(),
    }
}

/// The set that a field must be in, or `None` if it need only exist.
fn members<T: std::str::FromStr<Err = Error>>(test: &Test) -> Result<Option<Vec<T>>, Error> {
    let parse = |value: &Value| {
        value.as_str().unwrap_or_default().parse().map_err(|e: Error| e.at("value"))
    };
    match test {
        Test::Exists(_) => Ok(None),
        Test::In(set) => set.iter().map(parse).collect::<Result<_, _>>().map(Some),
        _ => {
            let words = "a key or an id takes eq, neq, in and nin";
            Err(Error::new(ErrorCode::FieldInvalidEnum, words).at("op"))
        }
    }
}

/// A single value as `annotation_values` has it.
pub(crate) fn scalar(value: &Value) -> Option<SqlValue> {
    match value {
        Value::Bool(truth) => Some(vec![u8::from(*truth)].into()),
        Value::Number(number) => {
            number.as_i64().map(Into::into).or_else(|| number.as_f64().map(Into::into))
        }
        Value::String(text) => Some(text.clone().into()),
        _ => None,
    }
}

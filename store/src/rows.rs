//! Between Kith's types and SQLite's.

use std::error::Error;
use std::str::FromStr;

use bytes::Bytes;
use kith_identity::{AgentId, UnixTime, VerifyingKey};
use kith_xprotocol::{CompactEvent, EventId, InclusionProof, Payload, PqSignature};
use rusqlite::types::{FromSql, Type};
use rusqlite::{Connection, OptionalExtension, Params, Result, Row};
use serde::de::DeserializeOwned;

/// The columns that [`EventReader::read`] expects at the start of a row.
macro_rules! event_columns {
    () => {
        "id, signature, pq_signature, pq_proof, body"
    };
}
pub(crate) use event_columns;

pub(crate) fn id<T: From<[u8; 32]>>(row: &Row<'_>, column: usize) -> Result<T> {
    row.get::<_, [u8; 32]>(column).map(T::from)
}

pub(crate) fn time(row: &Row<'_>, column: usize) -> Result<UnixTime> {
    row.get(column).map(UnixTime::from_millis)
}

/// SQLite's integers are signed, and a peer may name any time.
pub(crate) fn millis(time: UnixTime) -> i64 {
    time.as_millis().try_into().unwrap_or(i64::MAX)
}

pub(crate) fn parsed<T>(row: &Row<'_>, column: usize) -> Result<T>
where
    T: FromStr<Err: Error + Send + Sync + 'static>,
{
    row.get_ref(column)?.as_str()?.parse().map_err(invalid)
}

pub(crate) fn invalid(cause: impl Into<Box<dyn Error + Send + Sync>>) -> rusqlite::Error {
    rusqlite::Error::FromSqlConversionFailure(0, Type::Blob, cause.into())
}

pub(crate) fn json<T: DeserializeOwned>(row: &Row<'_>, column: usize) -> Result<T> {
    serde_json::from_str(row.get_ref(column)?.as_str()?).map_err(invalid)
}

pub(crate) fn to_json(value: &impl serde::Serialize) -> String {
    serde_json::to_string(value).expect("plain data is JSON")
}

/// Statements that are prepared once, and then kept.
pub(crate) trait Statements {
    /// Runs a statement, and says how many rows it changed.
    fn run(&self, sql: &str, values: impl Params) -> Result<usize>;

    /// Runs a statement that adds one row, and gives that row's number.
    fn insert(&self, sql: &str, values: impl Params) -> Result<i64>;

    /// Each row of a query, as `read` makes it out.
    fn all<T>(&self, sql: &str, values: impl Params, read: impl Read<T>) -> Result<Vec<T>>;

    /// The first row of a query, as `read` makes it out.
    fn first<T>(&self, sql: &str, values: impl Params, read: impl Read<T>) -> Result<Option<T>>;

    /// Whether a query finds any row.
    fn exists(&self, sql: &str, values: impl Params) -> Result<bool> {
        Ok(self.first(sql, values, |_| Ok(()))?.is_some())
    }

    /// The first column of each row.
    fn column<T: FromSql>(&self, sql: &str, values: impl Params) -> Result<Vec<T>> {
        self.all(sql, values, |row| row.get(0))
    }

    /// The first column of the first row.
    fn value<T: FromSql>(&self, sql: &str, values: impl Params) -> Result<Option<T>> {
        self.first(sql, values, |row| row.get(0))
    }

    /// The first column of the first row, which holds JSON.
    fn json<T: DeserializeOwned>(&self, sql: &str, values: impl Params) -> Result<Option<T>> {
        self.first(sql, values, |row| json(row, 0))
    }
}

impl Statements for Connection {
    fn run(&self, sql: &str, values: impl Params) -> Result<usize> {
        self.prepare_cached(sql)?.execute(values)
    }

    fn insert(&self, sql: &str, values: impl Params) -> Result<i64> {
        self.prepare_cached(sql)?.insert(values)
    }

    fn all<T>(&self, sql: &str, values: impl Params, read: impl Read<T>) -> Result<Vec<T>> {
        self.prepare_cached(sql)?.query_map(values, read)?.collect()
    }

    fn first<T>(&self, sql: &str, values: impl Params, read: impl Read<T>) -> Result<Option<T>> {
        self.prepare_cached(sql)?.query_row(values, read).optional()
    }
}

/// Makes a value of a row.
pub(crate) trait Read<T>: FnMut(&Row<'_>) -> Result<T> {}

impl<T, F: FnMut(&Row<'_>) -> Result<T>> Read<T> for F {}

/// An event's number in `events`.
pub(crate) fn seq_of(connection: &Connection, id: EventId) -> Result<Option<i64>> {
    connection.value("SELECT seq FROM events WHERE id = ?", [id.as_bytes()])
}

/// Stores a run of events, and the parts that they share once. Nothing else may add an event
/// while one is in use.
#[derive(Default)]
pub(crate) struct EventWriter {
    last: Option<(Bytes, i64)>,
}

impl EventWriter {
    /// Adds an event that is not there yet, and gives its number. `payload` makes it the agent's own.
    pub(crate) fn insert(
        &mut self,
        connection: &Connection,
        event: &CompactEvent,
        payload: Option<&Payload>,
        now: UnixTime,
    ) -> Result<i64> {
        let (shared, proof) = self.share(connection, event)?;
        let sql = concat!(
            "INSERT INTO events (",
            event_columns!(),
            ", payload, stored_at) VALUES (?, ?, ?, ?, ?, ?, ?)"
        );
        let id = event.id.as_bytes();
        let payload = payload.map(Payload::as_str);
        connection
            .insert(sql, (id, event.signature, shared, proof, &event.body, payload, millis(now)))
    }

    /// The values of an event's `pq_signature` and `pq_proof` columns.
    fn share(
        &mut self,
        connection: &Connection,
        event: &CompactEvent,
    ) -> Result<(Option<i64>, Option<Vec<u8>>)> {
        let Some(PqSignature { sender_key, signature, proof }) = &event.pq else {
            self.last = None;
            return Ok((None, None));
        };
        let row = match &self.last {
            Some((last, row)) if last == signature => *row,
            _ => {
                let agent = sender_key.id();
                let change = "INSERT OR IGNORE INTO signing_keys (agent, key) VALUES (?, ?)";
                connection.run(change, (agent.as_bytes(), sender_key.as_bytes()))?;
                let change = "INSERT INTO pq_signatures (key, signature)
                              SELECT id, ? FROM signing_keys WHERE agent = ?";
                let row = connection.insert(change, (&signature[..], agent.as_bytes()))?;
                self.last.insert((signature.clone(), row)).1
            }
        };
        let proof =
            [&proof.index.to_be_bytes(), &proof.size.to_be_bytes(), proof.path.as_flattened()];
        Ok((Some(row), Some(proof.concat())))
    }
}

/// Puts stored events back together.
#[derive(Default)]
pub(crate) struct EventReader {
    last: Option<(i64, VerifyingKey<AgentId>, Bytes)>,
}

impl EventReader {
    pub(crate) fn read(&mut self, connection: &Connection, row: &Row<'_>) -> Result<CompactEvent> {
        let pq = row.get::<_, Option<i64>>(2)?.map(|shared| self.pq(connection, shared, row));
        Ok(CompactEvent {
            id: id(row, 0)?,
            signature: row.get(1)?,
            pq: pq.transpose()?,
            body: row.get(4)?,
        })
    }

    fn pq(&mut self, connection: &Connection, shared: i64, row: &Row<'_>) -> Result<PqSignature> {
        let query = "SELECT signing_keys.key, signature FROM pq_signatures
                     JOIN signing_keys ON signing_keys.id = pq_signatures.key WHERE pq_signatures.id = ?";
        let (_, sender_key, signature) = match &mut self.last {
            Some(last) if last.0 == shared => last,
            last => last.insert(connection.prepare_cached(query)?.query_row([shared], |row| {
                let key = VerifyingKey::from_bytes(row.get_ref(0)?.as_blob()?).map_err(invalid)?;
                Ok((shared, key, row.get::<_, Vec<u8>>(1)?.into()))
            })?),
        };
        let proof = read_proof(row.get_ref(3)?.as_blob()?).ok_or_else(|| invalid("a bad proof"))?;
        Ok(PqSignature { sender_key: sender_key.clone(), signature: signature.clone(), proof })
    }
}

fn read_proof(bytes: &[u8]) -> Option<InclusionProof> {
    let (index, rest) = bytes.split_first_chunk()?;
    let (size, path) = rest.split_first_chunk()?;
    let index = u32::from_be_bytes(*index);
    let size = u32::from_be_bytes(*size);
    Some(InclusionProof { index, size, path: path.as_chunks().0.to_vec() })
}

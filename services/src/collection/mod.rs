//! XProtocol's standard operations on entities of one schema.

use std::sync::Arc;

use kith_node::{
    Access, AgentId, Change, ChangeType, Contract, CorrelationId, ErrorCode, Kind, Node, Payload,
    Query, Request, Schema, Service, Timestamp, TransactionId, UnixTime, Verdict,
};
use kith_xprotocol::{json, query};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use tokio::sync::{OwnedMutexGuard, mpsc};

use self::table::Writes;
pub(crate) use self::table::{SPACE_PREFIX, SharedTable, Table};
use crate::Error;

mod table;

/// The fields that the collection sets, besides `id`.
const OWN_FIELDS: [&str; 4] = ["owner", "revision", "created_at", "updated_at"];
const MAX_ID_LEN: usize = 255;
const MAX_ENTITY_BYTES: usize = 256 * 1024;
/// A page wraps an entity this many levels deep.
const WRAPPING: usize = 2;

pub(crate) struct Collection {
    node: Node,
    entity: Kind,
    schema: Schema,
    contracts: Vec<Contract>,
    table: SharedTable,
}

#[derive(Deserialize)]
struct Target {
    id: String,
    /// If given, it must be the entity's.
    revision: Option<u64>,
    #[serde(default)]
    changes: Map<String, Value>,
}

#[derive(Serialize)]
struct Done<'a> {
    status: &'static str,
    entity: &'a Value,
}

impl Collection {
    pub(crate) fn new(
        node: &Node,
        entity: Kind,
        (schema, access): (Schema, Access),
        table: SharedTable,
    ) -> Result<Self, Error> {
        let required = schema.as_value().get("required").and_then(Value::as_array);
        if let Some(name) = OWN_FIELDS
            .iter()
            .find(|name| required.is_some_and(|all| all.iter().any(|r| r == *name)))
        {
            let words =
                format!("the collection sets {name}, so no caller could give it; take it out");
            return Err(Error::new(ErrorCode::FieldInvalidType, words).at("schema.required"));
        }
        let target = |required: &[&str]| {
            let fields = json!({"id": {"type": "string"}, "revision": {"type": "integer", "minimum": 1}, "changes": {"type": "object"}});
            Schema::from(
                json!({"type": "object", "properties": fields, "required": required, "additionalProperties": false}),
            )
        };
        let operations: [(_, _, &[_], _); _] = [
            ("create", "Adds a new", &["create", "add", "new"], schema.clone()),
            ("read", "Gets by its id one", &["read", "get", "fetch"], target(&["id"])),
            (
                "update",
                "Changes fields of one",
                &["update", "change", "edit"],
                target(&["id", "changes"]),
            ),
            ("delete", "Deletes one", &["delete", "remove"], target(&["id"])),
            (
                "query",
                "Filters, sorts and counts every",
                &["find", "search", "list", "count"],
                query::schema().into(),
            ),
            (
                "subscribe",
                "Reports each change to any",
                &["subscribe", "watch", "follow"],
                query::filter_schema().into(),
            ),
        ];
        let contract = |(operation, words, verbs, payload): (&str, &str, &[&str], Schema)| {
            let noun = entity.operation();
            let contract = Contract::new(entity.child(operation)?, format!("{words} {noun}"));
            let mut contract = contract.taking(payload).about(verbs, &[noun]).open_to(access);
            contract.enforces_constraints = operation != "query";
            contract.transactional = !matches!(operation, "query" | "subscribe");
            contract.idempotent = matches!(operation, "read" | "query" | "subscribe");
            Ok(contract)
        };
        let contracts = operations.into_iter().map(contract).collect::<Result<_, Error>>()?;
        Ok(Self { node: node.clone(), entity, schema, contracts, table })
    }

    fn create(&self, table: &Table, request: &Request) -> Result<(String, Value), Error> {
        json::canonicalize(request.payload.as_str())?;
        let mut fields: Map<_, _> = request.payload.decode()?;
        check_fields(&fields)?;
        let id = match fields.entry("id").or_insert_with(|| CorrelationId::random().as_str().into())
        {
            Value::String(id) if (1..=MAX_ID_LEN).contains(&id.len()) => id.clone(),
            _ => {
                return Err(Error::new(
                    ErrorCode::FieldInvalidType,
                    "it is a string of 1 to 255 bytes",
                )
                .at("id"));
            }
        };
        let entity = stamp(fields, Some(request.principal), 1);
        request.permit(&entity)?;
        match table.get(&id, request.transaction) {
            Ok(_) => Err(Error::new(
                ErrorCode::EntityAlreadyExists,
                "there is one with that id; update it",
            )
            .at("id")),
            Err(_) => Ok((id, entity)),
        }
    }

    fn update(
        &self,
        old: &Value,
        changes: Map<String, Value>,
        request: &Request,
    ) -> Result<Value, Error> {
        json::canonicalize(request.payload.as_str())?;
        check_fields(&changes).map_err(|error| error.at("changes"))?;
        if changes.contains_key("id") {
            return Err(
                Error::new(ErrorCode::FieldInvalidType, "it cannot be changed").at("changes.id")
            );
        }
        let mut fields = old.as_object().cloned().unwrap_or_default();
        for (name, value) in changes {
            _ = if value.is_null() { fields.remove(&name) } else { fields.insert(name, value) };
        }
        let names_id = self.schema.as_value().pointer("/properties/id").is_some();
        let is_data = |name: &str| !OWN_FIELDS.contains(&name) && (names_id || name != "id");
        let data =
            fields.iter().filter(|(name, _)| is_data(name)).map(|(n, v)| (n.clone(), v.clone()));
        self.schema.validate(&data.collect()).map_err(|error| error.at("changes"))?;
        let entity = stamp(fields, None, old["revision"].as_u64().unwrap_or(0) + 1);
        request.permit(&entity).map(|()| entity)
    }

    /// An entity that is stored must fit in a response, and in a notice of its change.
    fn check_size(&self, entity: &Value) -> Result<(), Error> {
        let limits = self.node.limits();
        let bytes = MAX_ENTITY_BYTES.min(limits.event_payload_bytes / 2);
        let limits = kith_xprotocol::Limits::new(bytes, limits.json_depth.saturating_sub(WRAPPING));
        limits.check(&self.entity, &Payload::new(entity)?).map_err(|_| {
            Error::new(
                ErrorCode::FieldOutOfRange,
                format!("an entity is at most {bytes} bytes and {} levels", limits.depth()),
            )
        })
    }

    /// Puts writes on disk together with the events that tell subscribers of them.
    async fn commit(&self, mut table: OwnedMutexGuard<Table>, writes: Writes) -> Result<(), Error> {
        let mut letters = Vec::new();
        for (id, new) in &writes {
            let (change_type, record, previous) = match (table.committed(id), new) {
                (None, None) => continue,
                (None, Some(new)) => (ChangeType::Created, new, None),
                (Some(old), Some(new)) => (ChangeType::Updated, new, Some(Value::clone(old))),
                (Some(old), None) => (ChangeType::Deleted, old, None),
            };
            let mut change = Change::new(self.entity.clone(), change_type, Value::clone(record));
            change.previous = previous;
            letters.extend(self.node.services().notices(&change).await?);
        }
        crate::ledger::commit(&self.node, table.changes(&writes), letters, move || {
            table.apply(writes)
        })
        .await
    }

    /// The node has already narrowed the filter to what the caller's grant covers.
    async fn query(&self, request: &Request) -> Result<Payload, Error> {
        #[derive(Serialize)]
        struct Complete {
            total_count: usize,
        }

        let query = Query::parse(&request.payload.to_value()?)?;
        let rows = self.table.lock().await.rows();
        let is_streamed = query.is_streamed();
        let (sender, mut pages) = mpsc::channel(1);
        tokio::task::spawn_blocking(move || match query.pages(rows.iter().map(Arc::as_ref)) {
            Ok(pages) => pages
                .take(if is_streamed { usize::MAX } else { 1 })
                .all(|page| sender.blocking_send(Ok(page)).is_ok()),
            Err(error) => sender.blocking_send(Err(error)).is_ok(),
        });
        let mut total_count = 0;
        while let Some(page) = pages.recv().await.transpose()? {
            if !is_streamed {
                return Payload::new(&page);
            }
            total_count = page.total_count();
            request.reporter.chunk(Payload::new(&page)?).await?;
        }
        Payload::new(&Complete { total_count })
    }
}

impl Service for Collection {
    fn contracts(&self) -> Vec<Contract> {
        self.contracts.clone()
    }

    async fn handle(&self, request: Request) -> Result<Payload, Error> {
        let operation = request.kind.operation();
        let transaction = request.transaction;
        if operation == "query" {
            return self.query(&request).await;
        }
        let mut table = self.table.clone().lock_owned().await;
        let (id, shown, is_kept) = if operation == "create" {
            let (id, entity) = self.create(&table, &request)?;
            (id, Arc::new(entity), true)
        } else {
            let Target { id, revision, changes } = request.payload.decode()?;
            let old = table.get(&id, transaction)?;
            request.permit(&old)?;
            if revision.is_some_and(|revision| old["revision"] != revision) {
                let words = "it has changed since that revision; read it again";
                return Err(Error::new(ErrorCode::TransactionConflict, words).at("revision"));
            }
            match operation {
                "update" => (id, Arc::new(self.update(&old, changes, &request)?), true),
                "delete" => (id, old, false),
                _ => return Payload::new(&Done { status: "success", entity: &old }),
            }
        };
        let new = is_kept.then(|| self.check_size(&shown).map(|()| shown.clone())).transpose()?;
        table.check(&id, new.as_deref(), transaction)?;
        let writes = Writes::from([(id, new)]);
        match transaction {
            Some(transaction) => table.stage(transaction, writes),
            None => self.commit(table, writes).await?,
        }
        let may_read =
            self.node.services().permit(&request, &self.entity.child("read")?, &shown).is_ok();
        let receipt = || Arc::new(json!({"id": shown["id"], "revision": shown["revision"]}));
        let entity = if may_read || operation == "create" { shown.clone() } else { receipt() };
        Payload::new(&Done { status: "success", entity: &entity })
    }

    async fn settle(&self, transaction: TransactionId, verdict: Verdict) -> Result<(), Error> {
        let mut table = self.table.clone().lock_owned().await;
        let writes = table.unstage(transaction);
        if verdict == Verdict::Commit { self.commit(table, writes).await } else { Ok(()) }
    }
}

/// Deletes the entities that `owner` created, and says how many there were. Subscribers are told
/// only the id and the owner of each, since a notice is itself stored.
pub(crate) async fn erase(
    node: &Node,
    entity: &Kind,
    table: SharedTable,
    owner: AgentId,
) -> Result<usize, Error> {
    let mut table = table.lock_owned().await;
    let ids = table.owned_by(&owner.to_string());
    let mut letters = Vec::new();
    for id in &ids {
        let change =
            Change::new(entity.clone(), ChangeType::Deleted, json!({"id": id, "owner": owner}));
        letters.extend(node.services().notices(&change).await?);
    }
    let count = ids.len();
    let writes = ids.into_iter().map(|id| (id, None)).collect();
    crate::ledger::commit(node, table.changes(&writes), letters, move || table.apply(writes))
        .await?;
    Ok(count)
}

fn check_fields(fields: &Map<String, Value>) -> Result<(), Error> {
    let own = OWN_FIELDS.into_iter().find(|name| fields.contains_key(*name));
    own.map_or(Ok(()), |name| {
        Err(Error::new(ErrorCode::FieldInvalidType, "the collection sets it; leave it out")
            .at(name))
    })
}

/// Sets the collection's own fields. Only a new entity is given an owner.
fn stamp(fields: Map<String, Value>, owner: Option<AgentId>, revision: u64) -> Value {
    // Whole seconds, so that every time has one length and they sort as text.
    let now = Timestamp::from(UnixTime::from_secs(UnixTime::now().as_secs())).to_string();
    let mut entity = Value::Object(fields);
    if let Some(owner) = owner {
        entity["owner"] = owner.to_string().into();
        entity["created_at"] = now.as_str().into();
    }
    entity["revision"] = revision.into();
    entity["updated_at"] = now.into();
    entity
}

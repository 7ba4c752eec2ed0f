//! XProtocol's standard operations on entities of one schema.

use std::sync::Arc;

use kith_node::{
    Access, AgentId, Change, ChangeType, Contract, CorrelationId, ErrorCode, Kind, Node, Payload,
    Query, Request, Schema, Service, Timestamp, TransactionId, UnixTime, Verdict, XpError as Error,
};
use kith_xprotocol::{json, query};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use tokio::sync::{OwnedMutexGuard, mpsc};

use self::Operation::{Create, Delete, Find, Read, Subscribe, Update};
use self::entities::Writes;
pub(crate) use self::entities::{Entities, SPACE_PREFIX, SharedEntities};
use crate::{HostingError, ServiceError, table};

mod entities;

/// The fields that the collection sets, besides `id`.
const OWN_FIELDS: [&str; 4] = ["owner", "revision", "created_at", "updated_at"];
const MAX_ID_LEN: usize = 255;
const MAX_ENTITY_BYTES: usize = 256 * 1024;
/// A page wraps an entity this many levels deep.
const WRAPPING: usize = 2;

type Guard = OwnedMutexGuard<Entities>;

pub(crate) struct Collection {
    node: Node,
    entity: Kind,
    schema: Schema,
    contracts: Vec<(Operation, Contract)>,
    table: SharedEntities,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Operation {
    Create,
    Read,
    Update,
    Delete,
    Find,
    Subscribe,
}

#[derive(Deserialize)]
struct Target {
    id: String,
    /// If given, it must be the entity's.
    revision: Option<u64>,
    #[serde(default)]
    changes: Map<String, Value>,
}

impl Collection {
    pub(crate) fn new(
        node: &Node,
        entity: Kind,
        schema: Schema,
        access: Access,
        table: SharedEntities,
    ) -> Result<Self, HostingError> {
        let required = schema.as_value().get("required").and_then(Value::as_array);
        let is_required =
            |field: &&str| required.is_some_and(|all| all.iter().any(|it| it == field));
        if let Some(field) = OWN_FIELDS.into_iter().find(is_required) {
            return Err(HostingError::ReservedField { field });
        }
        let target = |required: &[&str]| {
            let fields = json!({"id": {"type": "string"}, "revision": {"type": "integer", "minimum": 1}, "changes": {"type": "object"}});
            Schema::from(
                json!({"type": "object", "properties": fields, "required": required, "additionalProperties": false}),
            )
        };
        let change = target(&["id", "changes"]);
        let filter = query::filter_schema().into();
        let operations: [(_, _, _, &[_], _); _] = [
            (Create, "create", "Adds a new", &["create", "add", "new"], schema.clone()),
            (Read, "read", "Gets one", &["read", "get", "fetch"], target(&["id"])),
            (Update, "update", "Changes fields of one", &["update", "change", "edit"], change),
            (Delete, "delete", "Deletes one", &["delete", "remove"], target(&["id"])),
            (
                Find,
                "query",
                "Filters, sorts and counts every",
                &["find", "search", "list", "count"],
                query::schema().into(),
            ),
            (
                Subscribe,
                "subscribe",
                "Reports each change to any",
                &["subscribe", "watch", "follow"],
                filter,
            ),
        ];
        let contract = |(operation, name, words, verbs, payload): (_, _, _, _, Schema)| {
            let noun = entity.operation();
            let contract = Contract::new(entity.child(name)?, format!("{words} {noun}"));
            let mut contract = contract.taking(payload).about(verbs, &[noun]).open_to(access);
            contract.enforces_constraints = operation != Find;
            contract.transactional = !matches!(operation, Find | Subscribe);
            contract.idempotent = matches!(operation, Read | Find | Subscribe);
            Ok((operation, contract))
        };
        let contracts = operations.into_iter().map(contract).collect::<Result<_, Error>>()?;
        Ok(Self { node: node.clone(), entity, schema, contracts, table })
    }

    fn create(&self, table: &Entities, request: &Request) -> Result<(String, Arc<Value>), Error> {
        json::canonicalize(request.payload.as_str())?;
        let mut fields: Map<_, _> = request.payload.decode()?;
        check_fields(&fields)?;
        let id = match fields.entry("id").or_insert_with(|| CorrelationId::random().as_str().into())
        {
            Value::String(id) if (1..=MAX_ID_LEN).contains(&id.len()) => id.clone(),
            _ => return Err(invalid("it is a string of 1 to 255 bytes").at("id")),
        };
        let entity = self.stamp(fields, Some(request.principal), 1);
        request.permit(&entity)?;
        if table.get(&id, request.transaction).is_ok() {
            let words = "there is one with that id; update it";
            return Err(Error::new(ErrorCode::EntityAlreadyExists, words).at("id"));
        }
        Ok((id, Arc::new(entity)))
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
            return Err(invalid("it cannot be changed").at("changes.id"));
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
        let entity = self.stamp(fields, None, old["revision"].as_u64().unwrap_or(0) + 1);
        request.permit(&entity).map(|()| entity)
    }

    /// Sets the collection's own fields. Only a new entity is given an owner.
    fn stamp(&self, fields: Map<String, Value>, owner: Option<AgentId>, revision: u64) -> Value {
        // Whole seconds, so that every time has one length and they sort as text.
        let now =
            Timestamp::from(UnixTime::from_secs(self.node.core().now().as_secs())).to_string();
        let mut entity = Value::Object(fields);
        if let Some(owner) = owner {
            entity["owner"] = owner.to_string().into();
            entity["created_at"] = now.as_str().into();
        }
        entity["revision"] = revision.into();
        entity["updated_at"] = now.into();
        entity
    }

    /// An entity that is stored must fit in a response, and in a notice of its change.
    fn check_size(&self, entity: &Value) -> Result<(), Error> {
        let limits = self.node.limits();
        let bytes = MAX_ENTITY_BYTES.min(limits.event_payload_bytes / 2);
        let limits = kith_xprotocol::Limits::new(bytes, limits.json_depth.saturating_sub(WRAPPING));
        limits.check(&self.entity, &Payload::new(entity)?).map_err(|_| {
            let words = format!("an entity is at most {bytes} bytes and {} levels", limits.depth());
            Error::new(ErrorCode::FieldOutOfRange, words)
        })
    }

    /// Writes an entity, or deletes it if `new` is `None`. In a transaction that is held back.
    async fn store(
        &self,
        mut table: Guard,
        request: &Request,
        id: String,
        new: Option<Arc<Value>>,
    ) -> Result<(), Error> {
        new.iter().try_for_each(|entity| self.check_size(entity))?;
        table.check(&id, new.as_deref(), request.transaction)?;
        let writes = Writes::from([(id, new)]);
        let Some(transaction) = request.transaction else {
            return self.commit(table, writes).await;
        };
        table.stage(transaction, writes);
        Ok(())
    }

    /// The response to a change. It has the whole entity only for a caller that may read it.
    fn confirm(&self, request: &Request, entity: &Value) -> Result<Payload, Error> {
        match self.node.services().permit(request, &self.entity.child("read")?, entity) {
            Ok(()) => done(entity),
            Err(_) => done(&json!({"id": entity["id"], "revision": entity["revision"]})),
        }
    }

    /// Puts writes on disk together with the events that tell subscribers of them.
    async fn commit(&self, table: Guard, writes: Writes) -> Result<(), Error> {
        let mut changes = Vec::new();
        for (id, new) in &writes {
            let (change_type, record, previous) = match (table.committed(id), new) {
                (None, None) => continue,
                (None, Some(new)) => (ChangeType::Created, new, None),
                (Some(old), Some(new)) => (ChangeType::Updated, new, Some(Value::clone(old))),
                (Some(old), None) => (ChangeType::Deleted, old, None),
            };
            let mut change = Change::new(self.entity.clone(), change_type, Value::clone(record));
            change.previous = previous;
            changes.push(change);
        }
        write(&self.node, table, writes, changes).await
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
        self.contracts.iter().map(|(_, contract)| contract.clone()).collect()
    }

    async fn handle(&self, request: Request) -> Result<Payload, Error> {
        let found = self.contracts.iter().find(|(_, contract)| contract.kind == request.kind);
        let lock = || self.table.clone().lock_owned();
        match found.map(|(operation, _)| operation) {
            Some(Find) => self.query(&request).await,
            Some(Read) => done(&find(&*lock().await, &request)?.1),
            Some(Create) => {
                let table = lock().await;
                let (id, entity) = self.create(&table, &request)?;
                self.store(table, &request, id, Some(entity.clone())).await?;
                done(&entity)
            }
            Some(Update) => {
                let table = lock().await;
                let (target, old) = find(&table, &request)?;
                let new = Arc::new(self.update(&old, target.changes, &request)?);
                self.store(table, &request, target.id, Some(new.clone())).await?;
                self.confirm(&request, &new)
            }
            Some(Delete) => {
                let table = lock().await;
                let (target, old) = find(&table, &request)?;
                self.store(table, &request, target.id, None).await?;
                self.confirm(&request, &old)
            }
            // The node answers a subscription itself.
            Some(Subscribe) | None => Err(ServiceError::NotFound { noun: "kind" }.into()),
        }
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
    table: SharedEntities,
    owner: AgentId,
) -> Result<usize, Error> {
    let table = table.lock_owned().await;
    let ids = table.owned_by(&owner.to_string());
    let change =
        |id| Change::new(entity.clone(), ChangeType::Deleted, json!({"id": id, "owner": owner}));
    let changes = ids.iter().map(change).collect();
    let count = ids.len();
    write(node, table, ids.into_iter().map(|id| (id, None)).collect(), changes)
        .await
        .map(|()| count)
}

async fn write(
    node: &Node,
    mut table: Guard,
    writes: Writes,
    changes: Vec<Change>,
) -> Result<(), Error> {
    let mut events = Vec::new();
    for change in changes {
        events.extend(node.services().notices(&change).await?);
    }
    let changes = table.changes(&writes);
    Ok(table::commit(node, changes, events, Box::new(move || table.apply(writes))).await?)
}

/// The entity that a request names, if the caller may have it and has its latest revision.
fn find(table: &Entities, request: &Request) -> Result<(Target, Arc<Value>), Error> {
    let target: Target = request.payload.decode()?;
    let entity = table.get(&target.id, request.transaction)?;
    request.permit(&entity)?;
    if target.revision.is_some_and(|revision| entity["revision"] != revision) {
        let words = "it has changed since that revision; read it again";
        return Err(Error::new(ErrorCode::TransactionConflict, words).at("revision"));
    }
    Ok((target, entity))
}

fn done(entity: &Value) -> Result<Payload, Error> {
    #[derive(Serialize)]
    struct Done<'a> {
        status: &'static str,
        entity: &'a Value,
    }

    Payload::new(&Done { status: "success", entity })
}

fn check_fields(fields: &Map<String, Value>) -> Result<(), Error> {
    let own = OWN_FIELDS.into_iter().find(|name| fields.contains_key(*name));
    own.map_or(Ok(()), |name| Err(invalid("the collection sets it; leave it out").at(name)))
}

fn invalid(words: &str) -> Error {
    Error::new(ErrorCode::FieldInvalidType, words)
}

//! A collection's entities, and what open transactions hold back.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use kith_node::{Changes, ErrorCode, Kind, Node, TransactionId, XpError as Error};
use serde_json::Value;
use tokio::sync::Mutex;

const MAX_ENTITIES: usize = 100_000;
/// Of JSON text. Queries need them all in memory.
const MAX_BYTES: usize = 64 << 20;
/// Past this many, a deleted entity is simply not found.
const MAX_DELETED: usize = 10_000;

/// A collection's space of records is this, and then its entity.
pub(crate) const SPACE_PREFIX: &str = "xp.collection ";

pub(crate) type SharedEntities = Arc<Mutex<Entities>>;
/// The entities to put under some ids, or `None` to delete them.
pub(super) type Writes = BTreeMap<String, Option<Arc<Value>>>;

#[derive(Debug, Default)]
pub(crate) struct Entities {
    space: String,
    rows: BTreeMap<String, Arc<Value>>,
    bytes: usize,
    deleted: BTreeSet<String>,
    /// An id that is here is locked.
    staged: HashMap<TransactionId, Writes>,
}

impl Entities {
    pub(crate) async fn load(node: &Node, entity: &Kind) -> Result<SharedEntities, Error> {
        let mut table = Self { space: format!("{SPACE_PREFIX}{entity}"), ..Self::default() };
        table.apply(node.core().records(&table.space).await?.into_iter().collect());
        Ok(Arc::new(Mutex::new(table)))
    }

    pub(super) fn rows(&self) -> Vec<Arc<Value>> {
        self.rows.values().cloned().collect()
    }

    /// The ids of the entities that `owner` created, but for those that a transaction holds.
    pub(super) fn owned_by(&self, owner: &str) -> Vec<String> {
        let owned = self.rows.iter().filter(|(_, entity)| entity["owner"] == owner);
        owned.map(|(id, _)| id.clone()).filter(|id| self.check(id, None, None).is_ok()).collect()
    }

    pub(super) fn committed(&self, id: &str) -> Option<&Arc<Value>> {
        self.rows.get(id)
    }

    /// An entity as `transaction` sees it.
    pub(super) fn get(
        &self,
        id: &str,
        transaction: Option<TransactionId>,
    ) -> Result<Arc<Value>, Error> {
        let staged = transaction.and_then(|own| self.staged.get(&own)?.get(id));
        match staged.map_or(self.rows.get(id), Option::as_ref) {
            Some(entity) => Ok(entity.clone()),
            None if staged.is_some() || self.deleted.contains(id) => {
                Err(Error::new(ErrorCode::EntityDeleted, "it has been deleted").at("id"))
            }
            None => {
                Err(Error::new(ErrorCode::EntityNotFound, "there is none with that id").at("id"))
            }
        }
    }

    /// Refuses a write to what another transaction holds, or for which there is no room. What is
    /// held back counts as there already, so that a commit never fails for want of room.
    pub(super) fn check(
        &self,
        id: &str,
        new: Option<&Value>,
        transaction: Option<TransactionId>,
    ) -> Result<(), Error> {
        if self
            .staged
            .iter()
            .any(|(other, writes)| Some(*other) != transaction && writes.contains_key(id))
        {
            let words = "a transaction holds it; make a new request shortly";
            return Err(Error::new(ErrorCode::EntityLocked, words).at("id"));
        }
        let Some(new) = new else { return Ok(()) };
        let old = self.rows.get(id);
        let staged = || self.staged.values().flat_map(Writes::values).flatten();
        let count = self.rows.len() + staged().count() + usize::from(old.is_none());
        let bytes = self.bytes + staged().map(|entity| size(entity)).sum::<usize>() + size(new);
        if count > MAX_ENTITIES || bytes - old.map_or(0, |old| size(old)) > MAX_BYTES {
            let words = format!(
                "a collection holds at most {MAX_ENTITIES} entities and 64 MiB; delete some"
            );
            return Err(Error::new(ErrorCode::QuotaExceeded, words));
        }
        Ok(())
    }

    pub(super) fn stage(&mut self, transaction: TransactionId, writes: Writes) {
        self.staged.entry(transaction).or_default().extend(writes);
    }

    pub(super) fn unstage(&mut self, transaction: TransactionId) -> Writes {
        self.staged.remove(&transaction).unwrap_or_default()
    }

    /// What has to reach the disk before `writes` are applied.
    pub(super) fn changes(&mut self, writes: &Writes) -> Changes {
        let mut changes = Changes::default();
        while self.deleted.len() >= MAX_DELETED
            && let Some(id) = self.deleted.pop_first()
        {
            changes = changes.delete(&self.space, id);
        }
        writes.iter().fold(changes, |changes, (id, entity)| changes.put(&self.space, id, entity))
    }

    pub(super) fn apply(&mut self, writes: Writes) {
        for (id, entity) in writes {
            self.bytes -= self.rows.remove(&id).map_or(0, |old| size(&old));
            match entity {
                Some(entity) => {
                    self.bytes += size(&entity);
                    self.deleted.remove(&id);
                    self.rows.insert(id, entity);
                }
                None => _ = self.deleted.insert(id),
            }
        }
    }
}

fn size(entity: &Value) -> usize {
    entity.to_string().len()
}

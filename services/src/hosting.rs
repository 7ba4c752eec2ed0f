//! Services that need no Rust, and that come back by themselves after a restart.

use std::collections::HashMap;
use std::sync::Arc;

use kith_node::{Access, AgentId, Changes, Contract, Kind, Node, Offered, Schema, XpError};
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;

use crate::collection::{self, Collection, Entities, SharedEntities};
use crate::error::service_error;
use crate::{Result, Workers};

const SPACE: &str = "xp.hosted";

type Tables = HashMap<Kind, SharedEntities>;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Hosted {
    /// The node keeps its contracts.
    Workers,
    Collection {
        schema: Schema,
        access: Access,
    },
}

service_error! {
    /// Why a service could not be hosted, or a worker not be served.
    pub enum HostingError {
        #[error("a service of another sort has that name; withdraw it first")]
        NameTaken => EntityAlreadyExists at "name",
        #[error("the collection sets {field}, so no caller could give it; take it out")]
        ReservedField { field: &'static str } => FieldInvalidType at "schema.required",
        #[error("no such service is registered for workers; register its contracts first")]
        NotRegistered => EntityNotFound,
        #[error("there is no such call: it was answered, or its deadline passed")]
        NoSuchCall => EntityNotFound,
    }
}

/// A node's collections, and the services of its workers.
#[derive(Debug, Clone)]
pub struct Hosting {
    node: Node,
    workers: Workers,
    /// A collection that is offered anew keeps its table, and with it the open transactions.
    tables: Arc<Mutex<Tables>>,
}

impl Hosting {
    pub(crate) async fn start(node: &Node) -> Result<Self> {
        let this = Self { node: node.clone(), workers: Workers::default(), tables: Arc::default() };
        for (name, hosted) in node.core().records::<Hosted>(SPACE).await? {
            let contracts =
                this.offered(&name).map(|offered| offered.contracts).unwrap_or_default();
            // One that a later version will not offer must not keep the node from starting.
            if let Err(error) =
                this.offer(&mut *this.tables.lock().await, &name, &hosted, contracts).await
            {
                tracing::warn!("the service {name} cannot be offered: {error}");
            } else if hosted == Hosted::Workers {
                this.workers.open_queue(&name, false);
            }
        }
        Ok(this)
    }

    /// Offers contracts whose calls are handed to [`workers`](Self::workers).
    pub async fn register(&self, name: &str, contracts: Vec<Contract>) -> Result<(), HostingError> {
        self.host(name, Hosted::Workers, contracts).await
    }

    /// Offers a collection of entities that fit `schema`, kept in the node's database, with
    /// `.create`, `.read`, `.update`, `.delete`, `.query` and `.subscribe`. Its name is the entity's.
    pub async fn collect(
        &self,
        entity: &Kind,
        schema: Schema,
        access: Access,
    ) -> Result<(), HostingError> {
        schema.check().map_err(|error| error.at("schema"))?;
        self.host(entity.as_str(), Hosted::Collection { schema, access }, Vec::new()).await
    }

    /// Stops offering any service, and says whether it was offered. A collection's entities are kept.
    pub async fn withdraw(&self, name: &str) -> Result<bool> {
        let _turn = self.tables.lock().await;
        self.node.core().apply(Changes::default().delete(SPACE, name)).await?;
        self.workers.close_queue(name);
        Ok(self.node.services().withdraw(name).await?)
    }

    /// Where workers get calls and answer them.
    pub fn workers(&self) -> &Workers {
        &self.workers
    }

    /// Deletes the entities that an agent created, in withdrawn collections too, and counts them.
    pub(crate) async fn erase(&self, owner: AgentId) -> Result<usize> {
        let node = &self.node;
        let tables = self.tables.lock().await;
        let mut count = 0;
        for (space, _) in node.history().mentions(owner).await? {
            let Some(name) = space.strip_prefix(collection::SPACE_PREFIX) else { continue };
            let entity: Kind = name.parse()?;
            let table = self.table(&tables, &entity).await?;
            count += collection::erase(&self.node, &entity, table, owner).await?;
        }
        Ok(count)
    }

    async fn host(
        &self,
        name: &str,
        hosted: Hosted,
        contracts: Vec<Contract>,
    ) -> Result<(), HostingError> {
        let this = self.clone();
        let name = name.to_owned();
        let hosting = async move {
            let mut tables = this.tables.lock().await;
            let earlier = this.node.core().record::<Hosted>(SPACE, &name).await?;
            let is_taken = match &earlier {
                Some(earlier) => (*earlier == Hosted::Workers) != (hosted == Hosted::Workers),
                None => this.offered(&name).is_some_and(|offered| offered.is_available),
            };
            if is_taken {
                return Err(HostingError::NameTaken);
            }
            this.offer(&mut tables, &name, &hosted, contracts).await?;
            if hosted == Hosted::Workers {
                this.workers.open_queue(&name, true);
            }
            if earlier.as_ref() != Some(&hosted) {
                this.node.core().apply(Changes::default().put(SPACE, &name, &hosted)).await?;
            }
            Ok(())
        };
        self.node.core().finish(hosting).await
    }

    async fn offer(
        &self,
        tables: &mut Tables,
        name: &str,
        hosted: &Hosted,
        contracts: Vec<Contract>,
    ) -> Result<(), HostingError> {
        let node = &self.node;
        let Hosted::Collection { schema, access } = hosted else {
            return Ok(node.offer(name, self.workers.service(name, contracts)).await?);
        };
        let entity: Kind = name.parse()?;
        let table = self.table(tables, &entity).await?;
        let collection =
            Collection::new(&self.node, entity.clone(), schema.clone(), *access, table.clone())?;
        node.offer(name, collection).await?;
        tables.insert(entity, table);
        Ok(())
    }

    async fn table(&self, tables: &Tables, entity: &Kind) -> Result<SharedEntities, XpError> {
        match tables.get(entity) {
            Some(table) => Ok(table.clone()),
            None => Entities::load(&self.node, entity).await,
        }
    }

    fn offered(&self, name: &str) -> Option<Offered> {
        self.node.services().offered().into_iter().find(|offered| offered.name == name)
    }
}

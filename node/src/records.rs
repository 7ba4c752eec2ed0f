//! What a service needs of a node besides calls: a place on disk, and the agent's signature.

use kith_identity::UnixTime;
use kith_store::{Changes, StoreError};
use kith_xprotocol::{Claim, Error, Statement};
use serde::de::DeserializeOwned;

use crate::Node;

impl Node {
    /// Changes records in the node's database, all or none, and syncs them to disk.
    ///
    /// Name a space after your own namespace. Those that begin with `kith.` are taken.
    pub async fn apply(&self, changes: Changes) -> Result<(), StoreError> {
        self.noting(self.context.store.apply(changes).await)
    }

    /// One record.
    pub async fn record<T: DeserializeOwned>(
        &self,
        space: &str,
        key: &str,
    ) -> Result<Option<T>, StoreError> {
        self.noting(self.context.store.record(space, key).await)
    }

    /// Every record of a space, in the order of their keys.
    pub async fn records<T: DeserializeOwned>(
        &self,
        space: &str,
    ) -> Result<Vec<(String, T)>, StoreError> {
        self.noting(self.context.store.records(space).await)
    }

    /// Signs a claim with the agent's key, for anyone to verify.
    pub fn sign<C: Claim>(&self, claim: &C) -> Result<Statement, Error> {
        Statement::sign(&self.context.agent, claim, UnixTime::now())
    }

    /// A caller is told only that the disk failed, so the cause goes on the status page.
    pub(crate) fn noting<T>(&self, result: Result<T, StoreError>) -> Result<T, StoreError> {
        result.inspect_err(|error| _ = self.context.warnings.check_store::<()>(Err(error.clone())))
    }
}

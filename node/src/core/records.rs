//! What a service needs of a node besides calls: a place on disk, and the agent's signature.

use std::sync::Arc;
use std::time::Duration;

use kith_identity::{AgentId, PublicKey};
use kith_store::{Changes, StoreError};
use kith_xprotocol::{Claim, Error, Sealed, Signed, Statement};
use serde::de::DeserializeOwned;
use zeroize::Zeroizing;

use super::Core;

/// One scrub serves all the changes of this long, so that a busy node pays little for it.
const SCRUB_PAUSE: Duration = Duration::from_secs(10);

impl Core {
    /// Changes records in the node's database, all or none, and syncs them to disk.
    ///
    /// Name a space after your own namespace. Those that begin with `kith.` or `xp.` are taken, and
    /// those that end in `.secrets` are left out of backups. What it deletes or replaces leaves the
    /// database's files in about ten seconds, or sooner with [`scrub`](Self::scrub).
    pub async fn apply(&self, changes: Changes) -> Result<(), StoreError> {
        if changes.is_empty() {
            return Ok(());
        }
        self.store.apply(changes).await?;
        self.scrub_soon();
        Ok(())
    }

    /// The record under `key` in `space`, if there is one.
    pub async fn record<T: DeserializeOwned>(
        &self,
        space: &str,
        key: &str,
    ) -> Result<Option<T>, StoreError> {
        self.store.record(space, key).await
    }

    /// Every record of a space, in the order of their keys.
    pub async fn records<T: DeserializeOwned>(
        &self,
        space: &str,
    ) -> Result<Vec<(String, T)>, StoreError> {
        self.store.records(space).await
    }

    /// Signs a claim with the agent's key, for anyone to verify.
    pub fn sign<C: Claim>(&self, claim: &C) -> Result<Statement, Error> {
        Statement::sign(&self.agent, claim, self.now())
    }

    /// Signs a claim, and seals it to one reader.
    pub fn seal<C: Claim>(&self, reader: &PublicKey<AgentId>, claim: &C) -> Result<Sealed, Error> {
        Sealed::new(&self.agent, reader, claim, self.now())
    }

    /// Reads a claim that was sealed to this agent.
    pub fn open<C: Claim>(&self, sealed: &Sealed) -> Result<Signed<C>, Error> {
        sealed.open(&self.agent)
    }

    /// A secret for a service to encrypt with, which depends on the agent's key and on `purpose`
    /// alone.
    pub fn derive_secret(&self, purpose: &str) -> Zeroizing<[u8; 32]> {
        let root = self.agent.derive_secret("kith/v1/services");
        Zeroizing::new(blake3::keyed_hash(&root, purpose.as_bytes()).into())
    }

    /// Waits until the database's files hold nothing of what has been deleted or replaced so far,
    /// and have given its room back to the disk.
    ///
    /// Call it after [`apply`](Self::apply) has removed something private. Deleting from the inbox
    /// or the history does this by itself.
    pub async fn scrub(&self) -> Result<(), StoreError> {
        self.store.scrub().await
    }

    /// Has the database's log emptied soon, for a change that nobody waits to see gone from the
    /// disk.
    pub(crate) fn scrub_soon(&self) {
        self.scrub_wanted.notify_one();
    }

    /// Scrubs whenever that is asked for, and at the start for a process that was killed before it
    /// could.
    pub(crate) async fn keep_scrubbing(self: Arc<Self>) {
        loop {
            let _ = self.scrub().await;
            self.scrub_wanted.notified().await;
            tokio::time::sleep(SCRUB_PAUSE).await;
        }
    }
}

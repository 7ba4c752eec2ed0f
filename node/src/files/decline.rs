//! Telling a sender that its file will not be fetched, so that it can give the file up.

use std::collections::HashSet;
use std::sync::Arc;

use kith_identity::AgentId;
use kith_store::StoreError;
use kith_xprotocol::blob::{BlobHash, FileDeclined};
use kith_xprotocol::{Error, Kind, Payload};

use super::{Files, attempt};
use crate::mail::Outgoing;

/// The files that this node could still fetch at some moment. Take it before anything is deleted.
pub(crate) struct Awaited(HashSet<(AgentId, BlobHash)>);

impl Awaited {
    pub(crate) async fn now(files: &Files) -> Result<Self, StoreError> {
        Ok(Self(files.core.store.awaited_files().await?))
    }

    /// Declines each of the files that has been deleted since, and has its mailboxes let go of it.
    pub(crate) async fn decline_deleted(self, files: &Arc<Files>) -> Result<(), StoreError> {
        if self.0.is_empty() {
            return Ok(());
        }
        let remaining = files.core.store.awaited_files().await?;
        let mut deleted = Vec::new();
        for &(sender, hash) in self.0.difference(&remaining) {
            // It may have arrived in the meantime.
            if !files.core.store.is_blob_needed(hash).await? {
                deleted.push((sender, hash));
            }
        }
        // A stranger's keys may have to be looked for, which must not hold up the deletion.
        files.core.spawn(decline(files.clone(), deleted));
        Ok(())
    }
}

async fn decline(files: Arc<Files>, deleted: Vec<(AgentId, BlobHash)>) {
    for (sender, hash) in deleted {
        // If the disk or the outbox is full, the sender gives up in its own time.
        let _ = notify(&files, sender, hash).await;
        // Another agent may have announced the same blob.
        if files.core.store.is_blob_awaited(hash).await == Ok(false) {
            attempt::release(&files, hash).await;
        }
    }
}

async fn notify(files: &Arc<Files>, sender: AgentId, hash: BlobHash) -> Result<(), Error> {
    let payload = Payload::new(&FileDeclined::new(hash))?;
    let mut notice = Outgoing::new(sender, Kind::new(FileDeclined::KIND), payload);
    notice.is_turn = false;
    notice.is_watched = false;
    files.outbox.send(notice).await?;
    Ok(())
}

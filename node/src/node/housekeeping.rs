//! Work that time alone calls for.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::builder::Parts;
use crate::core::{Concern, Core, every};
use crate::mail::Notice;

const WATCH_CONTACTS: Duration = Duration::from_secs(1);
const SWEEP: Duration = Duration::from_secs(30);
/// Saving sightings rewrites the whole file, so the pause between saves grows with it.
const SAVE_PAUSE_PER_CONTACT: Duration = Duration::from_millis(10);

pub(super) async fn run(parts: Arc<Parts>) {
    let Parts { core, mesh, contacts, .. } = &*parts;
    let mut watch = every(WATCH_CONTACTS);
    let mut sweep = every(SWEEP.min(core.config.heartbeat));
    // The file may have gained contacts while the node was down.
    contacts.apply_to_all().await;
    let mut saved_at = Instant::now();
    loop {
        tokio::select! {
            _ = watch.tick() => {
                mesh.linked().iter().for_each(|peer| _ = peer.check_clock(core));
                let edited = core.blocking(|core| core.contacts.reload()).await;
                if core.warnings.check(Concern::ContactsFile, edited) == Some(true) {
                    contacts.apply_to_all().await;
                }
            }
            _ = sweep.tick() => {
                mesh.discovery.prune(core);
                // A sweep that fails may have expired some events first.
                if !matches!(core.store.sweep(core.clock.earliest()).await, Ok(0)) {
                    parts.mail.notices.tell(Notice::Settled);
                }
                let _ = core.store.note_time(core.clock.believed()).await;
                let _ = parts.mail.channels.tidy().await;
                let count = core.contacts.read().iter().len() as u32;
                if saved_at.elapsed() >= SAVE_PAUSE_PER_CONTACT * count {
                    save_sightings(core).await;
                    saved_at = Instant::now();
                }
                parts.host.quotas.tidy();
                parts.server.tidy();
                mesh.trim(parts.topics.needed_peers().await);
            }
        }
    }
}

pub(super) async fn save_sightings(core: &Arc<Core>) {
    if let Err(error) = core.blocking(|core| core.contacts.save_sightings()).await {
        core.warnings.raise(Concern::ContactsFile, error);
    }
}

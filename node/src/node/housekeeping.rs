//! Work that no peer or caller asks for: it falls due, or follows an edit of `contacts.json`.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

use super::builder::Parts;
use crate::core::{Concern, Core, every, watch_files};
use crate::mail::Notice;

/// Nothing tells a process that the wall clock has leapt, so this takes a timer.
const CHECK_CLOCK: Duration = Duration::from_secs(1);
const SWEEP: Duration = Duration::from_secs(30);
/// Saving sightings rewrites the whole file, so the pause between saves grows with it.
const SAVE_PAUSE_PER_CONTACT: Duration = Duration::from_millis(10);

pub(super) async fn run(parts: Arc<Parts>) {
    // The file may have gained contacts while the node was down.
    parts.contacts.apply_to_all().await;
    tokio::join!(adopt_edits(&parts), check_clock(&parts), sweep(&parts));
}

async fn adopt_edits(Parts { core, contacts, .. }: &Parts) {
    // The file system's notices would come in real time, and a simulation would not repeat.
    while !core.config.platform.is_simulated() {
        let watch = core.blocking(|core| watch_files(&[core.home.contacts_path()])).await;
        let edited = core.blocking(|core| core.contacts.reload()).await;
        let edited = core.warnings.check(Concern::ContactsFile, edited);
        if edited == Some(true) {
            contacts.apply_to_all().await;
        }
        let watch = watch.map_err(|cause| format!("edits of contacts.json are seen late: {cause}"));
        // Nothing reports an edit from another machine, over a network file system. Looking again
        // also retries what has failed, which keeps its warning from lapsing.
        match core.warnings.check(Concern::ContactsWatch, watch) {
            Some(change) => _ = timeout(SWEEP, change).await,
            None => sleep(SWEEP).await,
        }
    }
}

async fn check_clock(Parts { core, mesh, .. }: &Parts) {
    loop {
        mesh.wait_until(|| mesh.linked().pop()).await;
        sleep(CHECK_CLOCK).await;
        mesh.linked().iter().for_each(|peer| _ = peer.check_clock(core));
    }
}

/// Drops what has expired, and notes the time that is believed.
async fn sweep(parts @ Parts { core, mesh, .. }: &Parts) {
    let mut due = every(SWEEP.min(core.config.heartbeat));
    let mut saved_at = Instant::now();
    loop {
        due.tick().await;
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

pub(super) async fn save_sightings(core: &Arc<Core>) {
    if let Err(error) = core.blocking(|core| core.contacts.save_sightings()).await {
        tracing::warn!("{error}");
    }
}

//! Work that time alone calls for.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::time::{Interval, MissedTickBehavior};

use crate::context::Context;
use crate::status::Concern;
use crate::{channel, contacts, mesh};

const WATCH_CONTACTS: Duration = Duration::from_secs(1);
const SWEEP: Duration = Duration::from_secs(30);
/// Saving sightings rewrites the whole file, so the pause between saves grows with it.
const SAVE_PAUSE_PER_CONTACT: Duration = Duration::from_millis(10);

pub(crate) async fn run(context: Arc<Context>) {
    let (mut watch, mut sweep) =
        (every(WATCH_CONTACTS), every(SWEEP.min(context.config.heartbeat)));
    // The file may have gained contacts while the node was down.
    contacts::apply_to_all(&context).await;
    let mut saved_at = Instant::now();
    loop {
        tokio::select! {
            _ = watch.tick() => {
                context.mesh.peers().iter().for_each(|peer| _ = peer.check_clock(&context));
                let edited = context.blocking(|context| context.contacts.reload()).await;
                if context.warnings.check(Concern::ContactsFile, edited) == Some(true) {
                    contacts::apply_to_all(&context).await;
                }
            }
            _ = sweep.tick() => {
                context.discovery.prune(&context.contacts);
                context.warnings.check_store(context.store.sweep(context.clock.earliest()).await);
                context.warnings.check_store(context.store.note_time(context.clock.believed()).await);
                context.warnings.check_store(channel::tidy(&context).await);
                let contacts = context.contacts.read().iter().len() as u32;
                if saved_at.elapsed() >= SAVE_PAUSE_PER_CONTACT * contacts {
                    save_sightings(&context).await;
                    saved_at = Instant::now();
                }
                context.calls.tidy();
                context.door.tidy();
                mesh::trim(&context).await;
            }
        }
    }
}

pub(crate) async fn save_sightings(context: &Arc<Context>) {
    if let Err(error) = context.blocking(|context| context.contacts.save_sightings()).await {
        context.warnings.raise(Concern::ContactsFile, error);
    }
}

pub(crate) fn every(period: Duration) -> Interval {
    let mut interval = tokio::time::interval(period);
    interval.set_missed_tick_behavior(MissedTickBehavior::Delay);
    interval
}

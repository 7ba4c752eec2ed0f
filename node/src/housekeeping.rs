//! Work that time alone calls for.

use std::sync::Arc;
use std::time::Duration;

use kith_identity::UnixTime;
use tokio::time::{Interval, MissedTickBehavior};

use crate::context::Context;
use crate::status::Concern;
use crate::{contacts, mesh};

const WATCH_CONTACTS: Duration = Duration::from_secs(1);
const SWEEP: Duration = Duration::from_secs(30);

pub(crate) async fn run(context: Arc<Context>) {
    let (mut watch, mut sweep) =
        (every(WATCH_CONTACTS), every(SWEEP.min(context.config.heartbeat)));
    // The file may have gained contacts while the node was down.
    contacts::apply_to_all(&context).await;
    loop {
        tokio::select! {
            _ = watch.tick() => {
                let edited = context.blocking(|context| context.contacts.reload()).await;
                if context.warnings.check(Concern::ContactsFile, edited) == Some(true) {
                    contacts::apply_to_all(&context).await;
                }
            }
            _ = sweep.tick() => {
                context.discovery.prune(&context.contacts);
                context.warnings.check_store(context.store.sweep(UnixTime::now()).await);
                save_sightings(&context).await;
                context.calls.tidy();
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

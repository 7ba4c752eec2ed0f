//! The task that gives each peer's files to a [`Queue`] of their own, and deletes unneeded blobs.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use kith_store::MovingFile;
use kith_xprotocol::blob::BlobHash;
use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use super::queue::{Queue, QueueId};
use super::{Files, discard};
use crate::core::every;

/// How often blobs are looked over.
const TIDY: Duration = Duration::from_secs(600);
/// The pause after listing the files, as a multiple of the time that it took. So a long list that
/// keeps changing does not hold up other reads.
const LISTING_PAUSE: u32 = 4;
const LONGEST_LISTING_PAUSE: Duration = Duration::from_secs(1);

pub(super) async fn keep_moving(files: Arc<Files>) {
    let mut queues = HashMap::new();
    let mut spent = Vec::new();
    let mut tidy = every(TIDY);
    let mut changes = files.changes.subscribe();
    loop {
        tokio::select! {
            _ = changes.changed() => {}
            () = files.blobs.any_unclaimed(&spent) => {}
            _ = tidy.tick() => files.tidy().await,
        }
        let began = Instant::now();
        if let Ok(moving) = files.core.store.moving_files().await {
            spent.extend(track(&files, &moving));
            distribute(&files, &moving, &mut queues);
        }
        let pause = (began.elapsed() * LISTING_PAUSE).min(LONGEST_LISTING_PAUSE);

        for hash in std::mem::take(&mut spent) {
            let is_being_written = files.blobs.claim(hash).is_none();
            match is_being_written {
                true => spent.push(hash),
                false => discard(&files, hash).await,
            }
        }
        sleep(pause).await;
    }
}

/// Keeps a record of progress for each `moving` file, and gives the blobs that have stopped moving.
fn track(files: &Files, moving: &[MovingFile]) -> Vec<BlobHash> {
    let moving: HashSet<_> = moving.iter().map(|file| file.hash).collect();
    let mut progress = files.progress.lock();
    for hash in &moving {
        progress.entry(*hash).or_default();
    }
    progress.extract_if(|hash, _| !moving.contains(hash)).map(|(hash, _)| hash).collect()
}

/// Tells each queue which files it has. A queue with none ends.
fn distribute(
    files: &Arc<Files>,
    moving: &[MovingFile],
    queues: &mut HashMap<QueueId, watch::Sender<BTreeSet<u64>>>,
) {
    let mut places = HashMap::<QueueId, BTreeSet<u64>>::new();
    for file in moving {
        let id = QueueId { peer: file.peer, is_sent: file.is_sent };
        places.entry(id).or_default().insert(file.place);
    }
    queues.retain(|id, _| places.contains_key(id));
    for (id, places) in places {
        let queue = queues.entry(id).or_insert_with(|| {
            let (sender, receiver) = watch::channel(BTreeSet::new());
            files.core.spawn(Queue::new(files.clone(), id).run(receiver));
            sender
        });
        queue.send_replace(places);
    }
}

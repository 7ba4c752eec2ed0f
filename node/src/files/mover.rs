//! The task that gives each peer's files to a [`Queue`] of their own, and deletes unneeded blobs.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use kith_store::MovingFile;
use kith_xprotocol::blob::BlobHash;
use tokio::sync::watch;
use tokio::time::sleep;

use super::discard;
use super::queue::{Queue, QueueId};
use crate::context::Context;
use crate::housekeeping::every;

/// How often blobs are looked over.
const TIDY: Duration = Duration::from_secs(600);
/// Time for a transfer that has been stopped to let go of its blob.
const CLAIM_PAUSE: Duration = Duration::from_millis(500);
/// The pause after listing the files, as a multiple of the time that it took. So a long list that keeps
/// changing does not hold up other reads.
const LISTING_PAUSE: u32 = 4;
const LONGEST_LISTING_PAUSE: Duration = Duration::from_secs(1);

pub(crate) async fn keep_moving(context: Arc<Context>) {
    let mut queues = HashMap::new();
    let mut spent = Vec::new();
    let mut tidy = every(TIDY);
    loop {
        tokio::select! {
            () = context.files.changes.notified() => {}
            () = sleep(CLAIM_PAUSE), if !spent.is_empty() => {}
            _ = tidy.tick() => super::tidy(&context).await,
        }
        let began = Instant::now();
        let Some(files) = context.warnings.check_store(context.store.moving_files().await) else {
            continue;
        };
        spent.extend(track(&context, &files));
        distribute(&context, &files, &mut queues);
        let pause = (began.elapsed() * LISTING_PAUSE).min(LONGEST_LISTING_PAUSE);

        for hash in std::mem::take(&mut spent) {
            let is_being_written = context.files.blobs.claim(hash).is_none();
            match is_being_written {
                true => spent.push(hash),
                false => discard(&context, hash).await,
            }
        }
        sleep(pause).await;
    }
}

/// Keeps a record of progress for each of `files`, and gives the blobs that have stopped moving.
fn track(context: &Context, files: &[MovingFile]) -> Vec<BlobHash> {
    let moving: HashSet<_> = files.iter().map(|file| file.hash).collect();
    let mut motions = context.files.motions.lock();
    for hash in &moving {
        motions.entry(*hash).or_default();
    }
    motions.extract_if(|hash, _| !moving.contains(hash)).map(|(hash, _)| hash).collect()
}

/// Tells each queue which files it has. A queue with none ends.
fn distribute(
    context: &Arc<Context>,
    files: &[MovingFile],
    queues: &mut HashMap<QueueId, watch::Sender<BTreeSet<u64>>>,
) {
    let mut places = HashMap::<QueueId, BTreeSet<u64>>::new();
    for file in files {
        let id = QueueId { peer: file.peer, is_sent: file.is_sent };
        places.entry(id).or_default().insert(file.place);
    }
    queues.retain(|id, _| places.contains_key(id));
    for (id, places) in places {
        let queue = queues.entry(id).or_insert_with(|| {
            let (sender, receiver) = watch::channel(BTreeSet::new());
            context.spawn(Queue::new(context.clone(), id).run(receiver));
            sender
        });
        queue.send_replace(places);
    }
}

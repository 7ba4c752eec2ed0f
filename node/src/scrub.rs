//! Empties the database's log, which is the last place to hold what has been deleted or replaced.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;

use crate::Node;
use crate::context::Context;

/// One scrub serves all the changes of this long, so that a busy node pays little for it.
const PAUSE: Duration = Duration::from_secs(10);

impl Context {
    /// Has the log emptied soon, for a change that nobody waits to see gone from the disk.
    pub(crate) fn scrub_soon(&self) {
        self.scrub_wanted.notify_one();
    }
}

/// Scrubs whenever that is asked for, and at the start for a process that was killed before it could.
pub(crate) async fn run(context: Arc<Context>) {
    loop {
        let _ = Node::of(&context).scrub().await;
        context.scrub_wanted.notified().await;
        sleep(PAUSE).await;
    }
}

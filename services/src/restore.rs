//! What a service does once after its home was restored from a backup.

use kith_node::{Changes, Node, UnixTime};

use crate::Error;

/// The key under which a service keeps the time of the last restore that it has dealt with.
const LAST_RESTORE: &str = "last";

/// Runs `work` at the first start after each restore, and notes in `space` that it has. If the
/// node stops before that, it runs again at the next start.
pub(crate) async fn after_restore(
    node: &Node,
    space: &str,
    work: impl Future<Output = Result<(), Error>>,
) -> Result<(), Error> {
    let restore = node.restore().time().await?.map(UnixTime::as_millis);
    if restore.is_none() || node.core().record(space, LAST_RESTORE).await? == restore {
        return Ok(());
    }
    work.await?;
    Ok(node.core().apply(Changes::default().put(space, LAST_RESTORE, &restore)).await?)
}

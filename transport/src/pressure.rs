//! Tells whether a write had to wait, for code that owns a [`Stream`](crate::Stream) and will not.
//!
//! Gossipsub's handler takes only a bare stream, which cannot be wrapped, and keeps the length of
//! its queue to itself. So the muxers leave word on the thread that polls them.

use std::cell::Cell;
use std::task::Poll;

thread_local! {
    static HAS_WAITED: Cell<bool> = const { Cell::new(false) };
}

/// Calls `poll`, and says whether it found a stream too full to write to.
pub fn with_pressure<T>(poll: impl FnOnce() -> T) -> (T, bool) {
    HAS_WAITED.set(false);
    (poll(), HAS_WAITED.get())
}

/// Passes on the result of a write.
pub(crate) fn note<T>(write: Poll<T>) -> Poll<T> {
    if write.is_pending() {
        HAS_WAITED.set(true);
    }
    write
}

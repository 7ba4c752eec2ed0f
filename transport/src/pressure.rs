//! Tells whether a write had to wait, for code that owns a [`Stream`](crate::Stream) and will not.
//!
//! Gossipsub's handler takes only a bare stream, which cannot be wrapped, and keeps the length of
//! its queue to itself. So the muxers leave word on the thread that polls them.

use std::cell::Cell;
use std::io;
use std::task::Poll;

/// What some writes came to.
#[derive(Debug, Clone, Copy, Default)]
#[non_exhaustive]
pub struct Pressure {
    /// The bytes that streams took.
    pub written: usize,
    /// Whether one was too full to take more.
    pub has_waited: bool,
}

thread_local! {
    static SO_FAR: Cell<Pressure> = Cell::default();
}

/// Calls `poll`, and says how its writes fared.
pub fn with_pressure<T>(poll: impl FnOnce() -> T) -> (T, Pressure) {
    SO_FAR.take();
    (poll(), SO_FAR.take())
}

/// Passes on the result of a write.
pub(crate) fn note(write: Poll<io::Result<usize>>) -> Poll<io::Result<usize>> {
    let mut pressure = SO_FAR.get();
    match write {
        Poll::Ready(Ok(len)) => pressure.written = pressure.written.saturating_add(len),
        Poll::Ready(Err(_)) => {}
        Poll::Pending => pressure.has_waited = true,
    }
    SO_FAR.set(pressure);
    write
}

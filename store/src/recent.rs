//! The rows that a table has just gained, for the reader that is waiting for them.
//!
//! Asking SQLite would take two trips between threads, and pages that the reading connection has
//! to load afresh after every commit.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

/// Larger runs are not kept, since the trips are then a small part of their cost.
const MAX_BYTES: usize = 128 * 1024;

pub(crate) trait Row: Clone {
    /// Its place in a table that numbers its rows without gaps.
    fn seq(&self) -> u64;
    fn bytes(&self) -> usize;
}

/// Every transaction that changes the table calls [`stage`](Self::stage) or [`clear`](Self::clear)
/// before it commits, so whatever this gives is what the table would.
#[derive(Debug)]
pub(crate) struct Recent<R>(Mutex<Option<Arc<Staged<R>>>>);

#[derive(Debug)]
pub(crate) struct Staged<R> {
    rows: Vec<R>,
    is_on_disk: AtomicBool,
}

impl<R: Row> Recent<R> {
    pub(crate) fn new() -> Arc<Self> {
        Arc::new(Self(Mutex::new(None)))
    }

    /// No reader is given the rows until they are [confirmed](Staged::confirm).
    pub(crate) fn stage(&self, rows: Vec<R>) -> Arc<Staged<R>> {
        let is_small = rows.iter().map(Row::bytes).sum::<usize>() <= MAX_BYTES;
        let staged = Arc::new(Staged { rows, is_on_disk: AtomicBool::new(false) });
        *self.0.lock() = is_small.then(|| staged.clone());
        staged
    }

    pub(crate) fn clear(&self) {
        *self.0.lock() = None;
    }

    /// Every row after place `seq`, if they are all here.
    pub(crate) fn after(&self, seq: u64) -> Option<Vec<R>> {
        let staged = self.0.lock().clone().filter(|s| s.is_on_disk.load(Ordering::Acquire))?;
        let later = staged.rows.iter().filter(|row| row.seq() > seq);
        (staged.rows.first()?.seq() - 1 <= seq).then(|| later.cloned().collect())
    }
}

impl<R> Staged<R> {
    /// Their transaction has been synced.
    pub(crate) fn confirm(&self) {
        self.is_on_disk.store(true, Ordering::Release);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    impl Row for (u64, usize) {
        fn seq(&self) -> u64 {
            self.0
        }

        fn bytes(&self) -> usize {
            self.1
        }
    }

    #[test]
    fn it_answers_only_with_all_that_is_on_disk() {
        let recent = Recent::new();
        let first = recent.stage(vec![(4, 1), (5, 1)]);
        assert_eq!(recent.after(3), None);
        first.confirm();
        assert_eq!(recent.after(2), None);
        assert_eq!(recent.after(3), Some(vec![(4, 1), (5, 1)]));
        assert_eq!(recent.after(5), Some(vec![]));

        let overtaken = recent.stage(vec![(6, 1)]);
        recent.stage(vec![(7, MAX_BYTES + 1)]).confirm();
        overtaken.confirm();
        assert_eq!([5, 6].map(|seq| recent.after(seq)), [None, None]);
    }
}

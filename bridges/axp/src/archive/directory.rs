//! Reading a ZIP's directory in bounded memory. The `zip` crate sets room aside for as many files as
//! an archive claims, and reads them all before it can be asked how many there are.

use std::io::{self, Read, Seek, SeekFrom};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use zip::ZipArchive;

use super::damaged;
use crate::Error;

/// Twice what the most files with the longest names need.
const MAX_DIRECTORY_LEN: u64 = 8 << 20;
const ZIP64_LOCATOR: &[u8] = b"PK\x06\x07";
const ZIP64_LOCATOR_LEN: usize = 20;
const END: &[u8] = b"PK\x05\x06";

/// Without ZIP64, which no archive within our bounds needs, one can claim only 65,535 files.
pub(super) fn read<R: Read + Seek>(mut inner: R) -> Result<ZipArchive<LimitedReader<R>>, Error> {
    let size = inner.seek(SeekFrom::End(0))?;
    let mut tail = Vec::new();
    let start = size.saturating_sub(MAX_DIRECTORY_LEN + ZIP64_LOCATOR_LEN as u64);
    inner.seek(SeekFrom::Start(start))?;
    inner.read_to_end(&mut tail)?;
    let is_zip64 = |it: &[u8]| it.starts_with(ZIP64_LOCATOR) && it.ends_with(END);
    if tail.windows(ZIP64_LOCATOR_LEN + END.len()).any(is_zip64) {
        let words = "it is in ZIP64, which is for more than a bundle may hold; pack it without";
        return Err(Error::invalid(words));
    }
    let left = Arc::new(AtomicU64::new(MAX_DIRECTORY_LEN));
    let zip = ZipArchive::new(LimitedReader { inner, left: left.clone() }).map_err(damaged)?;
    left.store(u64::MAX, Ordering::Relaxed);
    Ok(zip)
}

pub(super) struct LimitedReader<R> {
    pub(super) inner: R,
    left: Arc<AtomicU64>,
}

impl<R: Read> Read for LimitedReader<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.inner.read(buffer)?;
        let left = self.left.load(Ordering::Relaxed).checked_sub(count as u64);
        self.left.store(left.unwrap_or(0), Ordering::Relaxed);
        left.map(|_| count)
            .ok_or_else(|| io::Error::other("its directory is missing, or too large"))
    }
}

impl<R: Seek> Seek for LimitedReader<R> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.inner.seek(to)
    }
}

//! Bundles that wait to be read. Their files have no names, so nothing is left behind.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::time::{Duration, Instant};

use kith_node::{AgentId, Home, UnixTime};
use parking_lot::Mutex;

use super::rate_limit::exceeded;
use super::tools::Export;
use crate::model::to_the_second;
use crate::{Catalogue, Code, Error, Keyring, archive, catalogue};

const LIFETIME: Duration = Duration::from_secs(15 * 60);
const MAX_EXPORTS: usize = 8;
/// Making one reads the whole catalogue, so an agent may hold only this many.
const MAX_PER_AGENT: usize = 2;

#[derive(Default)]
pub(super) struct Exports {
    /// The bundles that can be read, oldest first.
    held: Mutex<Vec<Held>>,
    making: Mutex<()>,
}

struct Held {
    /// The catalogue's revision, the signing key, and the `since`.
    contents: (u64, String, Option<UnixTime>),
    payer: Option<AgentId>,
    ends: Instant,
    export: Export,
    file: File,
}

impl Exports {
    /// Makes a bundle, or gives an identical one that is held already. It counts against the quota
    /// of `payer`, which is `None` for the node's own agent. Blocks.
    pub(super) fn make(
        &self,
        home: &Home,
        payer: Option<AgentId>,
        since: Option<UnixTime>,
    ) -> Result<Export, Error> {
        let wait = Duration::from_secs(10);
        let busy = || exceeded(1, "at once").retry_in(wait);
        let _turn = self.making.try_lock_for(wait).ok_or_else(busy)?;
        let catalogue = Catalogue::existing(home)?;
        let contents =
            (catalogue.revision()?, Keyring::open(home)?.signer()?.kid().to_owned(), since);
        {
            let mut held = self.held.lock();
            let now = Instant::now();
            if let Some(same) = held.iter_mut().find(|it| it.contents == contents) {
                same.ends = now + LIFETIME;
                same.export.expires_at = to_the_second(UnixTime::now() + LIFETIME);
                return Ok(same.export.clone());
            }
            // What the catalogue's own change has outdated is not held against anyone.
            let is_current =
                |it: &&Held| (it.contents.0, &it.contents.1) == (contents.0, &contents.1);
            let is_own =
                |it: &&Held| payer.is_some() && it.payer == payer && it.contents.2.is_some();
            let own = Vec::from_iter(held.iter().filter(is_current).filter(is_own));
            // The whole catalogue is always to be had.
            if since.is_some() && own.len() >= MAX_PER_AGENT {
                return Err(exceeded(MAX_PER_AGENT as u32, "15m").retry_in(own[0].ends - now));
            }
            if held.len() >= MAX_EXPORTS {
                let outdated =
                    held.iter().position(|it| !is_current(&it)).or(since.is_none().then_some(0));
                let outdated = outdated.ok_or_else(|| {
                    exceeded(MAX_EXPORTS as u32, "15m").retry_in(held[0].ends - now)
                })?;
                held.remove(outdated);
            }
        }
        let file = tempfile::tempfile_in(catalogue::folder(home))?;
        catalogue.export(&file, since)?;
        let (checksum_sha256, size) = archive::measure(&file)?;
        let bundle_uri = format!("axp://export/{checksum_sha256}.zip");
        let expires_at = to_the_second(UnixTime::now() + LIFETIME);
        let export = Export { bundle_uri, checksum_sha256, expires_at, size };
        let ends = Instant::now() + LIFETIME;
        self.held.lock().push(Held { contents, payer, ends, export: export.clone(), file });
        Ok(export)
    }

    /// Reads part of a bundle, and gives it with the size of the whole. Blocks.
    pub(super) fn read(&self, uri: &str, offset: u64, count: u64) -> Result<(Vec<u8>, u64), Error> {
        let mut held = self.held.lock();
        let mut bytes = Vec::new();
        let found = held.iter_mut().find(|it| it.export.bundle_uri == uri);
        let expired = || Error::new(Code::NotFound, "that export has expired; ask for another");
        let Held { file, export, .. } = found.ok_or_else(expired)?;
        file.seek(SeekFrom::Start(offset.min(export.size)))?;
        file.take(count).read_to_end(&mut bytes)?;
        Ok((bytes, export.size))
    }

    /// Drops those that have expired, and gives the moment at which the next one does.
    pub(super) fn sweep(&self) -> Option<Instant> {
        let mut held = self.held.lock();
        held.retain(|it| it.ends > Instant::now());
        held.iter().map(|it| it.ends).min()
    }
}

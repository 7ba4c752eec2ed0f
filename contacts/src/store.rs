use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::SystemTime;
use std::{fs, io};

use kith_identity::file::{self, Staged};
use kith_identity::{AgentId, MachineId, UnixTime};
use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};

use crate::book::relabel;
use crate::{Contact, ContactBook, Edit, EditError, IdentityType, Revocation};

const VERSION: u32 = 1;

/// A [`ContactBook`] that lives in a JSON file, which a person may edit at any time.
///
/// Reading never waits for the disk. The methods that say so block on it.
#[derive(Debug)]
pub struct ContactStore {
    book: RwLock<ContactBook>,
    /// Held for the whole of a change, so that changes reach the disk and the book in one order.
    file: Mutex<ContactFile>,
    unsaved_sightings: AtomicBool,
    capacity: usize,
}

impl ContactStore {
    /// Reads `path`, which need not exist yet. No more than `capacity` contacts can be added.
    pub fn open(path: &Path, capacity: usize) -> Result<Self, ContactFileError> {
        let mut file = ContactFile { path: path.to_owned(), stamp: None, edited: false };
        Ok(Self {
            book: RwLock::new(file.read_if_changed()?.unwrap_or_default()),
            file: Mutex::new(file),
            unsaved_sightings: AtomicBool::new(false),
            capacity,
        })
    }

    /// The book as it stands. Changes wait while the guard is held.
    pub fn read(&self) -> impl Deref<Target = ContactBook> + '_ {
        self.book.read()
    }

    /// Syncs a change to disk and then puts it into effect. Blocks.
    pub fn update(
        &self,
        agent: AgentId,
        edit: &Edit,
        now: UnixTime,
    ) -> Result<Arc<Contact>, UpdateError> {
        let mut file = self.file.lock();
        loop {
            self.adopt_outside_edit(&mut file)?;
            let mut draft = self.book.read().clone();
            draft.apply(agent, edit, self.capacity, now)?;
            if file.write_unless_changed(&draft)? {
                break;
            }
        }
        // Applied again, not swapped in, to keep the sightings made while the disk was busy.
        Ok(self.book.write().apply(agent, edit, self.capacity, now)?)
    }

    /// Notes that a contact was heard from on `machine`. It is saved with the next write.
    pub fn observe(&self, agent: AgentId, machine: MachineId, now: UnixTime) {
        let is_contact = self.book.read().get(agent).is_some();
        if is_contact && self.book.write().observe(agent, machine, now) {
            self.unsaved_sightings.store(true, Ordering::Relaxed);
        }
    }

    /// Adopts the file if someone else has changed it, and says whether such a change has been
    /// adopted since the last call. Blocks.
    ///
    /// While the file is damaged the book stays as it was, and nothing is written.
    pub fn reload(&self) -> Result<bool, ContactFileError> {
        let mut file = self.file.lock();
        self.adopt_outside_edit(&mut file)?;
        Ok(std::mem::take(&mut file.edited))
    }

    /// Writes what [`observe`](Self::observe) noted, if anything. Blocks.
    pub fn save_sightings(&self) -> Result<(), ContactFileError> {
        let mut file = self.file.lock();
        if file.current_stamp()? != file.stamp
            || !self.unsaved_sightings.swap(false, Ordering::Relaxed)
        {
            return Ok(());
        }
        let snapshot = self.book.read().clone();
        file.write_unless_changed(&snapshot).map(drop)
    }

    /// Writes the file if there is none, so that its absence can later be taken for a loss. Blocks.
    pub fn save_if_missing(&self) -> Result<(), ContactFileError> {
        let mut file = self.file.lock();
        if file.current_stamp()?.is_some() {
            return Ok(());
        }
        let snapshot = self.book.read().clone();
        file.write_unless_changed(&snapshot).map(drop)
    }

    fn adopt_outside_edit(&self, file: &mut ContactFile) -> Result<(), ContactFileError> {
        if let Some(book) = file.read_if_changed()? {
            *self.book.write() = book;
            file.edited = true;
        }
        Ok(())
    }
}

#[derive(Debug)]
struct ContactFile {
    path: PathBuf,
    /// The file as it was last read or written here.
    stamp: Option<Stamp>,
    /// Whether an outside edit has been adopted and not yet reported.
    edited: bool,
}

type Stamp = (SystemTime, u64);

fn stamp(file: fs::Metadata) -> io::Result<Stamp> {
    Ok((file.modified()?, file.len()))
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Document {
    #[serde(default)]
    version: u32,
    contacts: Vec<Arc<Contact>>,
    #[serde(default)]
    revocations: Vec<Revocation>,
}

impl ContactFile {
    /// A file that has vanished counts as unchanged: editors remove a file before they save it,
    /// and that must not lift every block for a moment.
    fn read_if_changed(&mut self) -> Result<Option<ContactBook>, ContactFileError> {
        let stamp = self.current_stamp()?;
        if stamp.is_none() || stamp == self.stamp {
            return Ok(None);
        }
        let text = file::read_text(&self.path).map_err(|cause| match cause.kind() {
            io::ErrorKind::InvalidData => self.damaged(cause),
            _ => self.io(cause),
        })?;
        let book = self.parse(&text)?;
        self.stamp = stamp;
        Ok(Some(book))
    }

    fn parse(&self, text: &str) -> Result<ContactBook, ContactFileError> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u32,
        }

        let document = serde_json::from_str::<Document>(text);
        let version = match &document {
            Ok(document) => document.version,
            Err(_) => serde_json::from_str(text).map_or(VERSION, |file: Versioned| file.version),
        };
        if version > VERSION {
            return Err(ContactFileError::TooNew { path: self.path.clone(), version });
        }
        let Document { mut contacts, revocations, .. } =
            document.map_err(|cause| self.damaged(cause))?;
        contacts.sort_by_key(|contact| contact.agent_id);
        if let Some([twin, _]) = contacts.array_windows().find(|[a, b]| a.agent_id == b.agent_id) {
            let id = twin.agent_id.to_string();
            let lines =
                (1..).zip(text.lines()).filter(|(_, line)| line.to_lowercase().contains(&id));
            let lines = Vec::from_iter(lines.map(|(n, _)| format!("line {n}"))).join(", ");
            return Err(self.damaged(format!("contact {id} is listed twice; see {lines}")));
        }
        for contact in contacts.iter_mut().map(Arc::make_mut) {
            if contact.machines.iter().any(|machine| machine.pinned) {
                contact.identity_type = IdentityType::Pinned;
            }
            let written = contact.label.take();
            relabel(&mut contact.label, &written);
        }
        Ok(ContactBook {
            contacts: contacts.into_iter().map(|contact| (contact.agent_id, contact)).collect(),
            revocations: revocations.into_iter().map(|it| (it.agent_id, it)).collect(),
            ..ContactBook::default()
        })
    }

    /// A large book takes a while to write, and a person may save the file meanwhile.
    fn write_unless_changed(&mut self, book: &ContactBook) -> Result<bool, ContactFileError> {
        let document = Document {
            version: VERSION,
            contacts: book.iter().cloned().collect(),
            revocations: book.revocations.values().cloned().collect(),
        };
        let mut text = serde_json::to_vec_pretty(&document).expect("contacts are plain data");
        text.push(b'\n');
        let staged = Staged::with(&self.path, &text).map_err(|cause| self.io(cause))?;
        let written = staged.file().metadata().and_then(stamp).map_err(|cause| self.io(cause))?;
        if self.current_stamp()?.is_some_and(|found| Some(found) != self.stamp) {
            return Ok(false);
        }
        staged.replace().map_err(|cause| self.io(cause))?;
        self.stamp = Some(written);
        Ok(true)
    }

    fn current_stamp(&self) -> Result<Option<Stamp>, ContactFileError> {
        match fs::metadata(&self.path).and_then(stamp) {
            Ok(stamp) => Ok(Some(stamp)),
            // A link to nowhere is a file that is missing, not one that was never made.
            Err(cause) if cause.kind() == io::ErrorKind::NotFound && !self.path.is_symlink() => {
                Ok(None)
            }
            Err(cause) => Err(self.io(cause)),
        }
    }

    fn damaged(&self, cause: impl ToString) -> ContactFileError {
        ContactFileError::Damaged { path: self.path.clone(), cause: cause.to_string() }
    }

    fn io(&self, cause: io::Error) -> ContactFileError {
        ContactFileError::Io { path: self.path.clone(), cause }
    }
}

/// Why `contacts.json` could not be read or written.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum ContactFileError {
    #[error(
        "{path} is damaged: {cause}. It was left as it is. Correct it, or restore it from a backup"
    )]
    Damaged { path: PathBuf, cause: String },
    #[error("{path} has format version {version}, from a later Kith. Upgrade Kith to read it")]
    TooNew { path: PathBuf, version: u32 },
    #[error("cannot use {path}: {}", file::explain(cause))]
    Io { path: PathBuf, cause: io::Error },
}

/// Why a change to a contact did not happen.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum UpdateError {
    /// The change itself is not allowed.
    #[error(transparent)]
    Refused(#[from] EditError),
    /// It could not be saved.
    #[error(transparent)]
    File(#[from] ContactFileError),
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::TrustLevel;

    const NOW: UnixTime = UnixTime::from_secs(1000);

    fn by_hand(level: &str) -> String {
        let id = "AB".repeat(32);
        format!("\u{feff}{{\"contacts\": [\r\n{{\"agent_id\": \"{id}\", {level}}}]}}")
    }

    #[test]
    fn an_edit_by_hand_is_adopted_and_kept() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("contacts.json");
        let store = ContactStore::open(&path, 10).unwrap();
        fs::write(&path, by_hand(r#""trust_level": " Blocked""#)).unwrap();
        store.update([1; 32].into(), &Edit::trust(TrustLevel::Trusted), NOW).unwrap();

        let reopened = ContactStore::open(&path, 10).unwrap();
        assert_eq!(reopened.read().trust_level([0xab; 32].into()), TrustLevel::Blocked);
        assert_eq!(reopened.read().trust_level([1; 32].into()), TrustLevel::Trusted);
    }

    #[test]
    fn an_edit_that_comes_during_a_write_is_not_overwritten() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("contacts.json");
        let mut file = ContactFile { path: path.clone(), stamp: None, edited: false };
        assert!(file.write_unless_changed(&ContactBook::default()).unwrap());
        let edit = by_hand(r#""trust_level": "blocked""#);
        fs::write(&path, &edit).unwrap();
        assert!(!file.write_unless_changed(&ContactBook::default()).unwrap());
        assert_eq!(fs::read_to_string(&path).unwrap(), edit);
    }

    #[test]
    fn a_pin_written_by_hand_holds_by_itself() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let pin = format!(r#"{{"machine_id": "{}", "pinned": true}}"#, "01".repeat(32));
        fs::write(&file, by_hand(&format!(r#""trust_level": "trusted", "machines": [{pin}]"#)))
            .unwrap();
        let store = ContactStore::open(file.path(), 10).unwrap();
        assert!(store.read().evaluate([0xab; 32].into(), [2; 32].into()).is_rejected());
    }

    #[test]
    fn a_damaged_file_is_named_and_never_overwritten() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("contacts.json");
        let store = ContactStore::open(&path, 10).unwrap();
        let agent = [1; 32].into();
        store.update(agent, &Edit::trust(TrustLevel::Blocked), NOW).unwrap();

        for (text, cause) in [
            (String::new(), "EOF"),
            ("{}".to_owned(), "missing field `contacts`"),
            (by_hand(r#""trust_level": "friend""#), "not a trust level"),
            (by_hand(r#""trust_levle": "blocked""#), "line 2"),
            (r#"{"version": 2, "people": []}"#.to_owned(), "later Kith"),
        ] {
            fs::write(&path, &text).unwrap();
            let error = ContactStore::open(&path, 10).unwrap_err().to_string();
            assert!(error.contains("contacts.json") && error.contains(cause), "{error}");

            assert!(store.update(agent, &Edit::Remove, NOW).is_err());
            store.observe(agent, [2; 32].into(), NOW);
            store.save_sightings().unwrap();
            assert_eq!(fs::read_to_string(&path).unwrap(), text);
            assert_eq!(store.read().trust_level(agent), TrustLevel::Blocked);
        }
    }
}

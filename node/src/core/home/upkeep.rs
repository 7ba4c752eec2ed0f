//! Looking after a home from outside its node, which may or may not be running.

use kith_xprotocol::EventId;
use std::fs;
use std::path::Path;

use kith_contacts::{ContactFileError, ContactStore};
use kith_identity::{AgentKey, MachineId, MachineKey};
use kith_store::StoreError;

use super::{Home, HomeError, if_present};

impl Home {
    /// Reads each key and certificate that is here, and makes none.
    pub fn check_keys(&self) -> Result<(), HomeError> {
        if_present(MachineKey::load(&self.machine_key_path()))?;
        let agent = if_present(AgentKey::load(&self.agent_key_path()))?;
        agent.map_or(Ok(()), |agent| self.user(&agent).map(drop))
    }

    /// Reads `contacts.json`, and counts the contacts.
    pub fn check_contacts(&self) -> Result<usize, ContactFileError> {
        Ok(ContactStore::open(&self.contacts_path(), 0)?.read().iter().len())
    }

    /// Reads every page of the database, and gives the bytes in use, or `None` if there is none
    /// yet.
    pub fn check_database(&self) -> Result<Option<u64>, StoreError> {
        kith_store::examine(&self.database_path(), self.is_in_use())
    }

    /// Copies the database, as it stands at one moment, to a new file. Says whether there is one.
    pub fn copy_database(&self, to: &Path) -> Result<bool, StoreError> {
        kith_store::snapshot(&self.database_path(), self.is_in_use(), to)
    }

    /// What an event says, as JSON, if it is in the history of this home.
    pub fn read_payload(&self, id: EventId) -> Result<Option<String>, StoreError> {
        kith_store::read_payload(&self.database_path(), id)
    }

    /// Discards `machine.key` for a new one, as a cloned machine must. No node may be running here.
    pub fn renew_machine_key(&self) -> Result<MachineId, HomeError> {
        let _lock = self.lock()?;
        let path = self.machine_key_path();
        if path.exists() {
            fs::remove_file(&path).map_err(|cause| HomeError::Io { path, cause })?;
        }
        Ok(self.machine_key()?.id())
    }
}

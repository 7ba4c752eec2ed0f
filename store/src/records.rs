//! JSON values under text keys, in named spaces.

use rusqlite::Connection;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::inbox::PAGE_BYTES;
use crate::rows::Statements;
use crate::threads::Durability;
use crate::{Store, StoreError, database};

const PUT: &str = "INSERT OR REPLACE INTO records VALUES (?, ?, ?)";
const DELETE: &str = "DELETE FROM records WHERE space = ? AND key = ?";

/// Changes to records, which reach the disk together or not at all.
#[derive(Debug, Clone, Default)]
pub struct Changes(Vec<(String, String, Option<String>)>);

impl Changes {
    /// Sets a record.
    ///
    /// # Panics
    ///
    /// If `value` is of a type that cannot be JSON, such as a map whose keys are lists.
    pub fn put(mut self, space: &str, key: impl ToString, value: &impl Serialize) -> Self {
        let value = serde_json::to_string(value).expect("a record is JSON");
        self.0.push((space.to_owned(), key.to_string(), Some(value)));
        self
    }

    /// Removes a record, if it is there.
    pub fn delete(mut self, space: &str, key: impl ToString) -> Self {
        self.0.push((space.to_owned(), key.to_string(), None));
        self
    }

    /// Removes several records of one space.
    pub fn delete_all(self, space: &str, keys: impl IntoIterator<Item: ToString>) -> Self {
        keys.into_iter().fold(self, |all, key| all.delete(space, key))
    }

    /// Whether nothing is changed.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// These changes, and then `later`.
    pub fn and(mut self, later: Self) -> Self {
        self.0.retain(|old| later.0.iter().all(|new| (&old.0, &old.1) != (&new.0, &new.1)));
        self.0.extend(later.0);
        self
    }

    pub(crate) fn write(self, connection: &Connection) -> rusqlite::Result<()> {
        for (space, key, value) in self.0 {
            match value {
                Some(value) => connection.run(PUT, (space, key, value))?,
                None => connection.run(DELETE, (space, key))?,
            };
        }
        Ok(())
    }
}

impl Store {
    /// Makes changes, in order, and syncs them to disk.
    pub async fn apply(&self, changes: Changes) -> Result<(), StoreError> {
        if changes.is_empty() {
            return Ok(());
        }
        let deletions = changes.0.iter().filter(|(.., value)| value.is_none()).count();
        let frees_room = 2 * deletions >= changes.0.len();
        let write = move |connection: &Connection| changes.write(connection);
        match frees_room {
            true => self.write_with_reserve(Durability::Synced, write).await,
            false => self.write(Durability::Synced, write).await,
        }
    }

    /// Whether the database has more than `limit` bytes in use.
    pub async fn is_larger_than(&self, limit: u64) -> Result<bool, StoreError> {
        self.read(move |connection| Ok(database::size(connection)? > limit)).await
    }

    /// One record.
    pub async fn record<T: DeserializeOwned>(
        &self,
        space: &str,
        key: &str,
    ) -> Result<Option<T>, StoreError> {
        let query = "SELECT value FROM records WHERE space = ? AND key = ?";
        let place = (space.to_owned(), key.to_owned());
        let text = self.read(move |connection| connection.value::<String>(query, place));
        text.await?.map(|text| self.decode(space, key, &text)).transpose()
    }

    /// Every record of a space, in the order of their keys.
    pub async fn records<T: DeserializeOwned>(
        &self,
        space: &str,
    ) -> Result<Vec<(String, T)>, StoreError> {
        let mut all: Vec<(String, T)> = Vec::new();
        loop {
            let page = self.page(space.to_owned(), all.last().map(|(key, _)| key.clone())).await?;
            if page.is_empty() {
                return Ok(all);
            }
            for (key, text) in page {
                let value = self.decode(space, &key, &text)?;
                all.push((key, value));
            }
        }
    }

    /// The keys of a space, in the order in which they were last put.
    pub async fn record_keys(&self, space: &str) -> Result<Vec<String>, StoreError> {
        let query = "SELECT key FROM records WHERE space = ? ORDER BY rowid";
        let space = space.to_owned();
        self.read(move |c| c.column(query, [space])).await
    }

    /// Pages keep the text of a large space out of memory, and let other reads in between.
    async fn page(
        &self,
        space: String,
        after: Option<String>,
    ) -> Result<Vec<(String, String)>, StoreError> {
        self.read(move |connection| {
            let query = "SELECT key, value FROM records
                         WHERE space = ?1 AND key >= coalesce(?2, '') AND key IS NOT ?2 ORDER BY key";
            let mut statement = connection.prepare_cached(query)?;
            let mut found = statement.query((space, after))?;
            let mut page = Vec::new();
            let mut bytes = 0;
            while bytes < PAGE_BYTES
                && let Some(row) = found.next()?
            {
                bytes += page.push_mut((row.get(0)?, row.get::<_, String>(1)?)).1.len();
            }
            Ok(page)
        })
        .await
    }

    fn decode<T: DeserializeOwned>(
        &self,
        space: &str,
        key: &str,
        text: &str,
    ) -> Result<T, StoreError> {
        let explain = |cause| format!("the record {key:?} of {space:?}: {cause}");
        serde_json::from_str(text).map_err(|cause| StoreError::damaged(&self.path, explain(cause)))
    }
}

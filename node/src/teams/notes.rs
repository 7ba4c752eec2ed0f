//! A team's notes: keys and values that any member can write, online or not.

use std::sync::Arc;

use kith_teams::{Content, Note, NoteVersion, Record};
use kith_xprotocol::Error;

use super::team::Team;

impl Team {
    /// The versions of a note, newest first. There are several if members wrote it without having
    /// seen each other's writes, and none if it is not set.
    pub async fn note(&self, key: &str) -> Result<Vec<NoteVersion>, Error> {
        let mut versions = self.core().store.note(self.id(), key.to_owned()).await?;
        versions.retain(|it| self.core().gate.shows(it.author, it.machine));
        Ok(versions)
    }

    /// The versions of up to `limit` notes whose keys come after one, in the order of their keys.
    /// Only an empty page means the end.
    pub async fn notes(&self, after: &str, limit: usize) -> Result<Vec<NoteVersion>, Error> {
        let mut after = after.to_owned();
        loop {
            let mut page = self.core().store.notes(self.id(), after, limit).await?;
            let Some(last) = page.last() else { return Ok(page) };
            after = last.key.clone();
            page.retain(|it| self.core().gate.shows(it.author, it.machine));
            if !page.is_empty() {
                return Ok(page);
            }
        }
    }

    /// Sets a note, or with no value deletes it, and gives the versions that this replaced.
    pub async fn set_note(
        self: &Arc<Self>,
        key: String,
        value: Option<String>,
    ) -> Result<Vec<NoteVersion>, Error> {
        let mut replaced = self.note(&key).await?;
        replaced.truncate(Note::MAX_REPLACED);
        let replaces = replaced.iter().map(|version| version.id).collect();
        self.write(vec![Content::Record(Record::Note(Note { key, value, replaces }))]).await?;
        Ok(replaced)
    }
}

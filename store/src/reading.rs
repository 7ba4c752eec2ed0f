//! Which events have been read, as against only stored.

use kith_identity::AgentId;
use kith_xprotocol::EventId;

use crate::history::{LATEST, is_message};
use crate::threads::Durability;
use crate::{Origin, Store, StoreError, rows};

impl Store {
    /// Notes that the events at these places of the inbox have been given to a reader.
    pub async fn mark_read(&self, places: Vec<u64>) -> Result<(), StoreError> {
        self.write(Durability::Lazy, move |connection| {
            let change = "INSERT OR IGNORE INTO read SELECT seq FROM inbox WHERE seq = ?";
            let mut statement = connection.prepare_cached(change)?;
            places.into_iter().try_for_each(|seq| statement.execute([seq]).map(drop))
        })
        .await
    }

    /// Those of `ids` that came from `sender`, and are in the inbox with no reader given them yet.
    pub async fn unread(
        &self,
        sender: AgentId,
        ids: Vec<EventId>,
    ) -> Result<Vec<EventId>, StoreError> {
        self.read(move |connection| {
            let query = "SELECT 1 FROM events JOIN inbox ON event = events.seq
                         WHERE id = ? AND sender = ? AND inbox.seq NOT IN read";
            let mut statement = connection.prepare_cached(query)?;
            let mut unread = Vec::new();
            for id in ids {
                unread.extend(statement.exists((id.as_bytes(), sender.as_bytes()))?.then_some(id));
            }
            Ok(unread)
        })
        .await
    }

    /// As [`mark_read`](Self::mark_read), for what [`count_unread`](Self::count_unread) counts from one sender.
    pub async fn mark_read_from(&self, sender: AgentId) -> Result<(), StoreError> {
        let change =
            format!("INSERT INTO read SELECT seq FROM {} AND sender = ?", unread_messages());
        self.write(Durability::Lazy, move |c| c.execute(&change, [sender.as_bytes()]).map(drop))
            .await
    }

    /// How many of the latest messages from each origin no reader has been given.
    pub async fn count_unread(&self) -> Result<Vec<(Origin, u64)>, StoreError> {
        self.read(|connection| {
            let query = format!(
                "SELECT sender, machine, count(*) FROM {} GROUP BY sender, machine",
                unread_messages()
            );
            let mut statement = connection.prepare_cached(&query)?;
            let counts = statement.query_map([], |row| {
                Ok((Origin { sender: rows::id(row, 0)?, machine: rows::id(row, 1)? }, row.get(2)?))
            });
            counts?.collect()
        })
        .await
    }

    /// Whether the recipient of an event from here is known to have read it.
    pub async fn was_read(&self, id: EventId) -> Result<bool, StoreError> {
        let query = "SELECT 1 FROM outbox WHERE id = ? AND was_read";
        self.read(move |connection| connection.prepare_cached(query)?.exists([id.as_bytes()])).await
    }

    /// Notes that it is.
    pub async fn set_was_read(&self, id: EventId) -> Result<(), StoreError> {
        let change = "UPDATE outbox SET was_read = 1 WHERE id = ?";
        self.write(Durability::Lazy, move |c| c.execute(change, [id.as_bytes()]).map(drop)).await
    }
}

fn unread_messages() -> String {
    format!(
        "(SELECT seq, sender, machine, kind FROM inbox ORDER BY seq DESC LIMIT {LATEST})
         WHERE seq NOT IN read AND {}",
        is_message()
    )
}

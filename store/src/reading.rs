//! Which events have been read, as against only stored.

use kith_identity::AgentId;
use kith_xprotocol::EventId;
use rusqlite::Row;

use crate::history::{LATEST, is_message};
use crate::rows::Statements;
use crate::threads::Durability;
use crate::{Origin, Store, StoreError, rows};

impl Store {
    /// Notes that the events at these places of the inbox have been given to a reader.
    pub async fn mark_read(&self, places: Vec<u64>) -> Result<(), StoreError> {
        let change = "DELETE FROM unread WHERE seq IN (SELECT value FROM json_each(?))";
        self.execute(Durability::Lazy, change, [rows::to_json(&places)]).await
    }

    /// Those of `ids` that came from `sender`, and are in the inbox with no reader given them yet.
    pub async fn unread(
        &self,
        sender: AgentId,
        ids: Vec<EventId>,
    ) -> Result<Vec<EventId>, StoreError> {
        self.read(move |connection| {
            let query = "SELECT 1 FROM events JOIN inbox ON event = events.seq
                         WHERE id = ? AND sender = ? AND inbox.seq IN unread";
            let mut unread = Vec::new();
            for id in ids {
                if connection.exists(query, (id.as_bytes(), sender.as_bytes()))? {
                    unread.push(id);
                }
            }
            Ok(unread)
        })
        .await
    }

    /// As [`mark_read`](Self::mark_read), for what [`count_unread`](Self::count_unread) counts from one sender.
    pub async fn mark_read_from(&self, sender: AgentId) -> Result<(), StoreError> {
        let change = format!(
            "DELETE FROM unread WHERE seq IN (SELECT seq FROM {} AND sender = ?)",
            unread_messages()
        );
        self.write(Durability::Lazy, move |c| c.run(&change, [sender.as_bytes()]).map(drop)).await
    }

    /// How many of the latest messages from each origin no reader has been given.
    pub async fn count_unread(&self) -> Result<Vec<(Origin, u64)>, StoreError> {
        let unread = unread_messages();
        let query =
            format!("SELECT sender, machine, count(*) FROM {unread} GROUP BY sender, machine");
        let read = |row: &Row<'_>| {
            Ok((Origin { sender: rows::id(row, 0)?, machine: rows::id(row, 1)? }, row.get(2)?))
        };
        self.read(move |connection| connection.all(&query, [], read)).await
    }

    /// Whether the recipient of an event from here is known to have read it.
    pub async fn was_read(&self, id: EventId) -> Result<bool, StoreError> {
        let query = "SELECT 1 FROM outbox WHERE id = ? AND was_read";
        self.read(move |connection| connection.exists(query, [id.as_bytes()])).await
    }

    /// Notes that the recipient of an event from here has read it.
    pub async fn set_was_read(&self, id: EventId) -> Result<(), StoreError> {
        let change = "UPDATE outbox SET was_read = 1 WHERE id = ?";
        self.execute(Durability::Lazy, change, [*id.as_bytes()]).await
    }
}

fn unread_messages() -> String {
    format!(
        "(SELECT seq, sender, machine, kind FROM inbox ORDER BY seq DESC LIMIT {LATEST})
         WHERE seq IN unread AND {}",
        is_message()
    )
}

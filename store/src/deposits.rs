//! What this node has left with other agents' mailboxes.

use kith_identity::{AgentId, UnixTime};
use kith_xprotocol::{Address, EventId};
use rusqlite::{Result, Row};

use crate::outbox::{second, settle};
use crate::rows::{self, Statements, millis};
use crate::threads::Durability;
use crate::{Delivery, Store, StoreError};

/// Where receipts will come: to which mailbox, and whether under this agent's own key.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs, reason = "the type says it")]
pub struct DepositTarget {
    pub holder: Address,
    pub is_named: bool,
}

impl Store {
    /// The last place in the queue for `recipient` that `holder` still has, or 0, and the last
    /// event up to there that is still to be delivered, with its expiry.
    pub async fn deposited(
        &self,
        holder: Address,
        (sender, recipient): (AgentId, AgentId),
        now: UnixTime,
    ) -> Result<(u64, Option<(EventId, UnixTime)>), StoreError> {
        self.read(move |connection| {
            let query = "SELECT coalesce(max(through), 0) FROM deposits WHERE holder = ? AND recipient = ? AND until > ?";
            let values = (holder.to_string(), recipient.as_bytes(), millis(now));
            let through = connection.value(query, values)?.unwrap_or(0);
            let query = "SELECT id, expires FROM queue CROSS JOIN events ON events.seq = event
                WHERE sender = ? AND recipient = ? AND queue.seq <= ? AND expires >= ? ORDER BY queue.seq DESC";
            let values = (sender.as_bytes(), recipient.as_bytes(), through, second(now));
            let last = connection.first(query, values, |row| Ok((rows::id(row, 0)?, rows::time(row, 1)?)))?;
            Ok((through, last))
        })
        .await
    }

    /// Notes that a mailbox has the events at these places, and will keep them `until` then.
    ///
    /// This is not synced. If it is lost they are left again, and the recipient knows them.
    pub async fn note_deposit(
        &self,
        DepositTarget { holder, is_named }: DepositTarget,
        recipient: AgentId,
        places: Vec<u64>,
        (now, until): (UnixTime, UnixTime),
    ) -> Result<(), StoreError> {
        self.write(Durability::Lazy, move |connection| {
            let change = "INSERT INTO deposits VALUES (?1, ?2, ?3, ?4, ?5)
                          ON CONFLICT DO UPDATE SET through = ?4, until = iif(until > ?6, until, ?5)";
            let through = places.last().copied().unwrap_or(0);
            let row = (holder.to_string(), recipient.as_bytes(), is_named, through, millis(until), millis(now));
            connection.run(change, row)?;
            let change = "UPDATE outbox SET state = 'mailboxed' WHERE seq = ? AND state = 'queued'";
            places.iter().try_for_each(|seq| connection.run(change, [seq]).map(drop))
        })
        .await
    }

    /// Records what `recipient` says became of events, and syncs that, since the receipts are about
    /// to be removed. Gives those that were news. A receipt overrules this node's own clock.
    pub async fn settle_receipts(
        &self,
        recipient: AgentId,
        receipts: Vec<(EventId, Delivery)>,
    ) -> Result<Vec<(EventId, Delivery)>, StoreError> {
        self.write_queue(Durability::Synced, move |connection| {
            let query = "SELECT seq FROM outbox
                WHERE id = ? AND recipient = ? AND state NOT IN ('delivered', 'refused')";
            let mut news = Vec::new();
            for (id, delivery) in receipts {
                if let Some(seq) = connection.value(query, (id.as_bytes(), recipient.as_bytes()))? {
                    settle(connection, seq, &delivery)?;
                    news.push((id, delivery));
                }
            }
            Ok(news)
        })
        .await
    }

    /// Forgets what `holder` was given for `recipient`.
    pub async fn forget_deposits(
        &self,
        holder: Address,
        recipient: AgentId,
    ) -> Result<(), StoreError> {
        let change = "UPDATE deposits SET until = 0 WHERE holder = ? AND recipient = ?";
        self.execute(Durability::Lazy, change, (holder.to_string(), *recipient.as_bytes())).await
    }

    /// The mailboxes that may have receipts.
    pub async fn deposit_targets(&self) -> Result<Vec<DepositTarget>, StoreError> {
        let read = |row: &Row<'_>| {
            Ok(DepositTarget { holder: rows::parsed(row, 0)?, is_named: row.get(1)? })
        };
        self.read(move |c| c.all("SELECT DISTINCT holder, is_named FROM deposits", [], read)).await
    }

    /// Forgets the deposits at a target that have all been settled, files too, and says whether any
    /// are left.
    pub async fn close_deposits(
        &self,
        target: DepositTarget,
        sender: AgentId,
    ) -> Result<bool, StoreError> {
        self.write(Durability::Lazy, move |connection| {
            let change = "DELETE FROM deposits WHERE holder = ? AND is_named = ? AND NOT EXISTS (
                SELECT 1 FROM queue WHERE sender = ? AND recipient = deposits.recipient AND seq <= through)
                AND recipient NOT IN (SELECT peer FROM files WHERE state IN ('waiting', 'mailboxed') AND is_sent)";
            let holder = target.holder.to_string();
            connection.run(change, (&holder, target.is_named, sender.as_bytes()))?;
            let query = "SELECT 1 FROM deposits WHERE holder = ? AND is_named = ?";
            connection.exists(query, (holder, target.is_named))
        })
        .await
    }
}

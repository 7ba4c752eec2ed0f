//! The hash chains that wrap events' keys on their way through mailboxes.

use kith_identity::{AgentId, MachineId, UnixTime};
use kith_xprotocol::Binary;
use kith_xprotocol::secret::Secret;
use rusqlite::{Connection, Result};
use serde::{Deserialize, Serialize};

use crate::rows::Statements;
use crate::threads::Durability;
use crate::{Changes, Store, StoreError, rows};

// Backups leave out spaces that are named so.
const SENDING: &str = "kith.chains.sending.secrets";
const RECEIVING: &str = "kith.chains.receiving.secrets";

/// A series of keys that two nodes share. Each is used once, and none can be had from a later one.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Chain {
    /// Tells it from other chains. It is never 0.
    pub id: u64,
    /// The position of the next key.
    pub position: u64,
    /// What that key and all later ones come from.
    pub secret: Secret,
}

impl Chain {
    /// Gives the next key, and forgets it.
    pub fn advance(&mut self) -> Secret {
        let key = self.secret.derive(b"message");
        self.secret = self.secret.derive(b"next");
        self.position += 1;
        key
    }
}

/// The chain for the events that go to one agent.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SendingChain {
    /// The chain's present position and secret.
    pub chain: Chain,
    /// The machine that has its other end.
    pub machine: MachineId,
    /// When that machine was given it.
    pub since: UnixTime,
    /// The place in the queue of the last event whose key it wrapped, or 0.
    pub through: u64,
}

/// An event's key, encrypted under one key of a chain.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ChainedKey {
    /// The chain's id.
    pub chain: u64,
    /// Which of its keys.
    pub position: u64,
    /// The event's key, encrypted.
    pub wrapped: Binary,
}

impl Changes {
    /// Sets the chain for the events that go to an agent.
    #[doc(hidden)]
    pub fn put_sending_chain(self, agent: AgentId, chain: &SendingChain) -> Self {
        self.put(SENDING, agent, chain)
    }

    /// Sets the chain for the events that come from an agent.
    #[doc(hidden)]
    pub fn put_receiving_chain(self, agent: AgentId, chain: &Chain) -> Self {
        self.put(RECEIVING, agent, chain)
    }

    /// Erases the chains for the events to and from an agent.
    #[doc(hidden)]
    pub fn delete_chains(self, agent: AgentId) -> Self {
        self.delete(SENDING, agent).delete(RECEIVING, agent)
    }
}

impl Store {
    /// The chain for the events that go to an agent.
    pub async fn sending_chain(&self, agent: AgentId) -> Result<Option<SendingChain>, StoreError> {
        self.record(SENDING, &agent.to_string()).await
    }

    /// The chain for the events that come from an agent.
    pub async fn receiving_chain(&self, agent: AgentId) -> Result<Option<Chain>, StoreError> {
        self.record(RECEIVING, &agent.to_string()).await
    }

    /// The keys of the events at these places in the queue, as the recipient's chain wraps them.
    ///
    /// A key is wrapped once, so that every mailbox is given the same. Positions rise with places,
    /// so that the recipient never has to keep a key that it has passed. An event that cannot have
    /// such a position gets `None`.
    pub async fn chain_keys(
        &self,
        recipient: AgentId,
        places: Vec<u64>,
    ) -> Result<Vec<Option<ChainedKey>>, StoreError> {
        self.write(Durability::Synced, move |connection| {
            let Some(mut sending) = sending_chain(connection, recipient)? else {
                return Ok(vec![None; places.len()]);
            };
            let keys = places.into_iter().map(|seq| chain_key(connection, &mut sending, seq));
            let keys = keys.collect::<Result<_>>()?;
            Changes::default().put_sending_chain(recipient, &sending).write(connection)?;
            Ok(keys)
        })
        .await
    }

    /// Erases the chain for the events that go to an agent, and says whether it did. It does not
    /// while any queued event may need keys that the recipient would drop for a new chain.
    pub async fn retire_chain(
        &self,
        (sender, recipient): (AgentId, AgentId),
    ) -> Result<bool, StoreError> {
        self.write(Durability::Synced, move |connection| {
            let query = "SELECT 1 FROM queue
                WHERE sender = ? AND recipient = ? AND (chained_key IS NOT NULL OR key IS NULL)";
            if connection.exists(query, (sender.as_bytes(), recipient.as_bytes()))? {
                return Ok(false);
            }
            Changes::default().delete(SENDING, recipient).write(connection)?;
            Ok(true)
        })
        .await
    }

    /// Forgets the chain with this id, if it is the one in use, and has all that mailboxes were given
    /// for its recipient count as lost from the time `when`.
    pub async fn abandon_chain(
        &self,
        (sender, recipient): (AgentId, AgentId),
        id: u64,
        when: UnixTime,
    ) -> Result<(), StoreError> {
        self.write(Durability::Synced, move |connection| {
            let change = "UPDATE deposits SET until = min(until, ?) WHERE recipient = ?";
            connection.run(change, (rows::millis(when), recipient.as_bytes()))?;
            if sending_chain(connection, recipient)?.is_none_or(|sending| sending.chain.id != id) {
                return Ok(());
            }
            let change = "UPDATE queue SET chained_key = NULL WHERE sender = ? AND recipient = ?";
            connection.run(change, (sender.as_bytes(), recipient.as_bytes()))?;
            Changes::default().delete(SENDING, recipient).write(connection)
        })
        .await
    }
}

fn sending_chain(connection: &Connection, agent: AgentId) -> Result<Option<SendingChain>> {
    let query = "SELECT value FROM records WHERE space = ? AND key = ?";
    connection.json(query, (SENDING, agent.to_string()))
}

fn chain_key(
    connection: &Connection,
    sending: &mut SendingChain,
    seq: u64,
) -> Result<Option<ChainedKey>> {
    if seq <= sending.through {
        let query = "SELECT chained_key FROM queue WHERE seq = ? AND chained_key NOTNULL";
        return connection.json(query, [seq]);
    }
    let query = "SELECT key FROM queue WHERE seq = ? AND key NOTNULL";
    let Some(key) = connection.value(query, [seq])?.map(Secret) else { return Ok(None) };
    let chained = ChainedKey {
        chain: sending.chain.id,
        position: sending.chain.position,
        wrapped: sending.chain.advance().encrypt(b"", &key.0),
    };
    sending.through = seq;
    let change = "UPDATE queue SET chained_key = ? WHERE seq = ?";
    connection.run(change, (rows::to_json(&chained), seq))?;
    Ok(Some(chained))
}

//! The keys and addresses of the agents that this node has met.

use std::str::FromStr;

use kith_identity::{AgentId, PublicKey, UnixTime};
use kith_transport::{Relay, Route};
use kith_xprotocol::Address;
use rusqlite::{Connection, Result, Row};

use crate::rows::{self, Statements, millis};
use crate::threads::Durability;
use crate::{Store, StoreError};

/// How many agents are remembered that were only met, and are not kept.
const MAX_STRANGERS: usize = 256;

/// What is needed to write to an agent while it is away, and to look for it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct KnownAgent {
    /// Its keys, which its own signature vouched for.
    pub key: PublicKey<AgentId>,
    /// The machine that it last announced, and where to try that.
    pub route: Route,
    /// The keys that hold its mail.
    pub mailboxes: Vec<Address>,
    /// Its latest prekey, if it has announced one.
    pub prekey: Option<Vec<u8>>,
    /// When it announced all that.
    pub announced_at: UnixTime,
    /// When there was last a link to it, or the epoch.
    pub linked_at: UnixTime,
}

macro_rules! select {
    ($rest:literal) => {
        concat!(
            "SELECT public_key, machine, announced_at, addresses, linked_at, relays, mailboxes, prekey FROM agents ",
            $rest
        )
    };
}

impl Store {
    /// How many rows name an agent: in each space of records, and in the tables `agents`, `held`,
    /// `history`, `outbox`, `teams` and `team_entries`. It reads every record.
    pub async fn mentions(&self, agent: AgentId) -> Result<Vec<(String, usize)>, StoreError> {
        let query = "SELECT * FROM (
                SELECT space, count(*) AS n FROM records WHERE instr(key, ?2) OR instr(value, ?2) GROUP BY space
                UNION ALL SELECT 'agents', count(*) FROM agents WHERE id = ?1
                UNION ALL SELECT 'held', count(*) FROM held WHERE sender = ?1 OR recipient = ?1
                UNION ALL SELECT 'history', count(*) FROM history WHERE sender = ?1 OR recipient = ?1
                UNION ALL SELECT 'outbox', count(*) FROM outbox WHERE recipient = ?1
                UNION ALL SELECT 'teams', count(*) FROM team_changes WHERE instr(signed, ?2)
                UNION ALL SELECT 'team_entries', count(*) FROM team_entries WHERE author = ?1
            ) WHERE n > 0";
        self.catch_up().await?;
        let names = (*agent.as_bytes(), agent.to_string());
        self.read(move |connection| connection.all(query, names, |row| row.try_into())).await
    }

    /// Remembers an agent: for good if `keep` is ever set, and otherwise until others crowd it out.
    ///
    /// An older announcement never replaces a newer one, and no addresses leave a machine's as
    /// they were. One that is dated after `latest` is not believed, whether it is new or was stored.
    pub async fn remember(
        &self,
        agent: KnownAgent,
        keep: bool,
        latest: UnixTime,
    ) -> Result<(), StoreError> {
        if agent.announced_at > latest {
            return Ok(());
        }
        self.write(Durability::Lazy, move |connection| {
            let change = "UPDATE agents SET announced_at = 0 WHERE id = ? AND announced_at > ?";
            connection.run(change, (agent.key.id().as_bytes(), millis(latest)))?;
            let relay = |relay: &Relay| format!("{} {}\n", relay.machine, write_addresses(&relay.addresses));
            let relays: String = agent.route.relays.iter().map(relay).collect();
            let change = "INSERT INTO agents VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?8, ?9, ?7, ?10) ON CONFLICT DO UPDATE SET
                kept = max(kept, ?2),
                linked_at = max(linked_at, ?5),
                addresses = iif(?4 < announced_at OR (?6 = '' AND ?3 = machine), addresses, ?6),
                relays = iif(?4 < announced_at, relays, ?8),
                mailboxes = iif(?4 < announced_at, mailboxes, ?9),
                prekey = iif(?4 < announced_at, prekey, ?10),
                machine = iif(?4 < announced_at, machine, ?3),
                public_key = iif(?4 < announced_at, public_key, ?7),
                announced_at = max(announced_at, ?4)";
            let row = (
                *agent.key.id().as_bytes(),
                keep,
                agent.route.machine.as_bytes(),
                millis(agent.announced_at),
                millis(agent.linked_at),
                write_addresses(&agent.route.addresses),
                agent.key.to_bytes(),
                relays,
                write_addresses(&agent.mailboxes),
                &agent.prekey,
            );
            connection.run(change, row)?;
            let trim = "DELETE FROM agents WHERE rowid IN (
                SELECT rowid FROM agents WHERE kept = 0 ORDER BY linked_at DESC LIMIT -1 OFFSET ?)";
            connection.run(trim, [MAX_STRANGERS]).map(drop)
        })
        .await
    }

    /// Keeps for good those of the remembered agents and correspondents that are `wanted`.
    pub async fn keep_agents(
        &self,
        wanted: impl Fn(AgentId) -> bool + Send + 'static,
    ) -> Result<(), StoreError> {
        self.write(Durability::Lazy, move |connection| {
            for table in ["agents", "correspondents"] {
                let query = format!("SELECT id FROM {table} WHERE kept = 0");
                let change = format!("UPDATE {table} SET kept = 1 WHERE id = ?");
                for id in connection.column::<[u8; 32]>(&query, [])? {
                    if wanted(id.into()) {
                        connection.run(&change, [id])?;
                    }
                }
            }
            Ok(())
        })
        .await
    }

    /// A remembered agent.
    pub async fn known_agent(&self, id: AgentId) -> Result<Option<KnownAgent>, StoreError> {
        self.read(move |c| match c.first(select!("WHERE id = ?"), [id.as_bytes()], read)? {
            Some(agent) if agent.key.id() != id => Err(rows::invalid("a key is not its agent's")),
            found => Ok(found),
        })
        .await
    }

    /// The `count` most lately linked of the kept agents, and as many of the others.
    pub async fn recent_agents(&self, count: usize) -> Result<Vec<KnownAgent>, StoreError> {
        let query = select!("WHERE kept = ? AND linked_at > 0 ORDER BY linked_at DESC LIMIT ?");
        let of =
            move |connection: &Connection, kept: bool| connection.all(query, (kept, count), read);
        self.read(move |connection| Ok([of(connection, true)?, of(connection, false)?].concat()))
            .await
    }

    /// The port that was last chosen to listen on.
    pub async fn port(&self) -> Result<Option<u16>, StoreError> {
        let query = "SELECT value FROM settings WHERE name = 'port'";
        self.read(|connection| connection.value(query, [])).await
    }

    /// Remembers the port, so that peers find this node in the same place after a restart.
    pub async fn set_port(&self, port: u16) -> Result<(), StoreError> {
        let change = "INSERT OR REPLACE INTO settings VALUES ('port', ?)";
        self.execute(Durability::Lazy, change, [port]).await
    }
}

fn read(row: &Row<'_>) -> Result<KnownAgent> {
    let relay = |line: &str| {
        let (machine, addresses) = line.split_once(' ')?;
        Some(Relay::new(machine.parse().ok()?, read_addresses(addresses)))
    };
    let relays = row.get_ref(5)?.as_str()?.lines().filter_map(relay).collect();
    Ok(KnownAgent {
        key: PublicKey::from_bytes(row.get_ref(0)?.as_blob()?).map_err(rows::invalid)?,
        route: Route::new(rows::id(row, 1)?, read_addresses(row.get_ref(3)?.as_str()?)).via(relays),
        mailboxes: read_addresses(row.get_ref(6)?.as_str()?),
        prekey: row.get(7)?,
        announced_at: rows::time(row, 2)?,
        linked_at: rows::time(row, 4)?,
    })
}

fn write_addresses(addresses: &[impl ToString]) -> String {
    addresses.iter().map(ToString::to_string).collect::<Vec<_>>().join(" ")
}

fn read_addresses<A: FromStr>(text: &str) -> Vec<A> {
    text.split_whitespace().filter_map(|address| address.parse().ok()).collect()
}

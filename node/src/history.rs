//! What this node's agent has sent and received.

use std::sync::Arc;

use kith_identity::AgentId;
use kith_store::{Entry, Found, Partner, StoreError, Viewer};
use kith_teams::RoomMessage;
use kith_xprotocol::query::Filter;
use kith_xprotocol::store::{Direction, Query, Sort, Subscribe};
use kith_xprotocol::{CorrelationId, Error, EventId, Kind, Payload};
use serde_json::{Value, json};

use crate::core::Core;
use crate::event_store::{EventStore, StoreFeed};
use crate::files::{Awaited, Files};

/// Searches and deletes what a node's agent has sent and received.
///
/// ```
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let folder = tempfile::tempdir()?;
/// # use kith_node::{Config, Home, Node};
/// # let node = Node::start(Home::at(folder.path()), Config::loopback()).await?;
/// # use kith_node::{Outgoing, Payload};
/// # let note = Outgoing::new(node.agent_id(), "acme.note.create".parse()?, Payload::new(&"hi")?);
/// let mut sent = node.send(note).await?;
/// sent.settled().await;
/// assert!(node.history().event(sent.id()).await?.is_some());
/// # node.shutdown().await; Ok(()) }
/// ```
pub struct History {
    pub(crate) core: Arc<Core>,
    pub(crate) event_store: Arc<EventStore>,
    pub(crate) files: Arc<Files>,
}

impl History {
    /// A page of what this agent and the keys under it have sent and received.
    pub async fn search(&self, query: Query) -> Result<Found, Error> {
        self.core.store.history(self.viewer(), query).await?
    }

    /// As [`search`](Self::search), among the messages whose text or file's name has all of `words`.
    /// Case, accents and punctuation make no difference. It sorts only by `stored_at`, and by default
    /// gives the newest first.
    pub async fn grep(&self, words: &str, query: Query) -> Result<Found, Error> {
        self.core.store.grep(self.viewer(), words, query).await?
    }

    /// One event of that history.
    pub async fn event(&self, id: EventId) -> Result<Option<Entry>, Error> {
        let mut query = Query::default();
        query.filter = Some(Filter::parse(&json!({"field": "id", "op": "eq", "value": id}))?);
        Ok(self.search(query).await?.entries.pop())
    }

    /// Those with whom this agent has a [conversation](Self::conversation) among the last 10,000
    /// events, latest first.
    pub async fn partners(&self) -> Result<Vec<Partner>, Error> {
        self.core.store.partners(self.viewer()).await?
    }

    /// A page of the messages, files and events outside `xp` that have passed between this agent
    /// and another, newest first. None of them counts as read for it.
    pub async fn conversation(
        &self,
        agent: AgentId,
        cursor: Option<String>,
    ) -> Result<Found, Error> {
        let own = self.core.addresses().map(|own| own.id());
        let between = |from: &[AgentId], to: &[AgentId]| {
            json!({"and": [
                {"field": "sender", "op": "in", "value": from},
                {"field": "recipient", "op": "in", "value": to},
            ]})
        };
        let filter = json!({"and": [
            {"or": [between(&own, &[agent]), between(&[agent], &own)]},
            {"or": [
                {"not": {"field": "kind", "op": "starts_with", "value": "xp."}},
                {"field": "kind", "op": "in", "value": Kind::MESSAGES},
            ]},
        ]});
        self.latest(&filter, cursor).await
    }

    /// A page of the messages in a team's room, newest first, given the room's
    /// [correlation id](crate::team::Room::correlation_id). None of them counts as read for it.
    pub async fn room(&self, room: CorrelationId, cursor: Option<String>) -> Result<Found, Error> {
        let filter = json!({"and": [
            {"field": "correlation_id", "op": "eq", "value": room},
            {"field": "kind", "op": "eq", "value": RoomMessage::KIND},
        ]});
        self.latest(&filter, cursor).await
    }

    async fn latest(&self, filter: &Value, cursor: Option<String>) -> Result<Found, Error> {
        let mut query = Query::default();
        query.filter = Some(Filter::parse(filter)?);
        query.cursor = cursor;
        query.sort = vec![Sort::new("stored_at", Direction::Desc)];
        self.search(query).await
    }

    /// Deletes what matches from this agent's history and inbox, but for events that are still to
    /// be delivered, and says how many there were.
    pub async fn delete(&self, filter: Filter) -> Result<usize, Error> {
        let awaited = Awaited::now(&self.files).await?;
        let deleted = self.core.store.delete_history(self.viewer(), filter).await??;
        awaited.decline_deleted(&self.files).await?;
        self.files.tidy().await;
        Ok(deleted)
    }

    /// Deletes the events in the inbox up to and including place `through`, from one sender or from
    /// all, and says how many there were. That includes those that trust hides.
    pub async fn delete_inbox(
        &self,
        through: u64,
        sender: Option<AgentId>,
    ) -> Result<usize, StoreError> {
        let awaited = Awaited::now(&self.files).await?;
        let deleted = self.core.store.delete_inbox(through, sender).await?;
        awaited.decline_deleted(&self.files).await?;
        self.files.tidy().await;
        Ok(deleted)
    }

    /// How many rows of the database name an agent: in each space of records, and in the tables
    /// `agents`, `held`, `history`, `outbox`, `teams` and `team_entries`. It reads every record.
    pub async fn mentions(&self, agent: AgentId) -> Result<Vec<(String, usize)>, StoreError> {
        self.core.store.mentions(agent).await
    }

    /// Drops the answers to calls that name an agent, which are otherwise kept a while for repeats.
    pub async fn forget_answers_about(&self, agent: AgentId) -> Result<(), StoreError> {
        self.core.store.forget_outcomes_about(agent).await
    }

    /// Answers an `xp.store.*` or `xp.graph.*` request of this node's own agent. One that changes
    /// something is signed and kept, as another's would be.
    pub async fn ask(&self, kind: Kind, payload: Payload) -> Result<Payload, Error> {
        self.core.limits().events().check(&kind, &payload)?;
        self.event_store
            .answer(self.core.origin(), None, (kind, payload), self.whole_events())
            .await
    }

    /// Follows the events that match, as `xp.store.subscribe` does.
    pub async fn follow(&self, request: Subscribe) -> Result<StoreFeed, Error> {
        StoreFeed::open(&self.event_store, self.core.origin(), request, self.whole_events()).await
    }

    fn viewer(&self) -> Viewer {
        self.event_store.viewer(self.core.origin())
    }

    /// A size of page from which no event need be left out.
    fn whole_events(&self) -> usize {
        self.core.limits().events().enclosing().body_bytes()
    }
}

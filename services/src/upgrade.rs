//! Moves into the outbox the events that earlier versions kept in records on their way there.

use kith_node::{
    AgentId, Changes, CorrelationId, EventId, Kind, Node, Outgoing, Payload, StoreError,
};
use serde::Deserialize;

const SPACE: &str = "xp.letters";

#[derive(Deserialize)]
struct Stored {
    letter: Event,
    /// Its idempotency key, under which it may be in the outbox already.
    key: String,
}

#[derive(Deserialize)]
struct Event {
    to: AgentId,
    kind: Kind,
    payload: Payload,
    correlation_id: Option<CorrelationId>,
    #[serde(default)]
    is_lasting: bool,
    #[serde(default)]
    is_watched: bool,
    retries: Option<EventId>,
}

/// Queues those events in their order, and deletes the records in the same write.
pub(crate) async fn queue_leftovers(node: &Node) -> Result<(), StoreError> {
    let mut changes = Changes::default();
    let mut events = Vec::new();
    for (place, Stored { letter, key }) in node.core().records(SPACE).await? {
        changes = changes.delete(SPACE, place);
        let mut outgoing = Outgoing::new(letter.to, letter.kind, letter.payload);
        outgoing.correlation_id = letter.correlation_id;
        outgoing.idempotency_key = Some(letter.retries.map_or(key, |id| format!("retry {id}")));
        outgoing.is_turn = false;
        outgoing.wants_bounce = letter.is_watched;
        if letter.is_lasting {
            outgoing.expires_in = Outgoing::LONGEST_LIFETIME;
        }
        events.push(outgoing);
    }
    // A restore by an earlier version has not told the outbox to hold these events back.
    let restore = node.restore().suspended().await?.filter(|it| it.is_restored);
    if restore.is_none_or(|held| events.iter().all(|it| held.recipients.contains(&it.to))) {
        return node.outbox().commit(changes, events).await;
    }
    let handle = node.clone();
    node.spawn(async move {
        handle.restore().confirmed().await;
        // If this fails, the records are still there at the next start.
        let _ = handle.outbox().commit(changes, events).await;
    });
    Ok(())
}

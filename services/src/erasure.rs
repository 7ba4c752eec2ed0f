//! Erasing what a node has filed under one key, and finding out what is left.

use std::collections::BTreeMap;

use kith_node::{AgentId, Filter, Node};
use serde_json::json;

use crate::delegation::Delegations;
use crate::group::Groups;
use crate::introduction::Introductions;
use crate::lock::Holder;
use crate::negotiation::Negotiations;
use crate::privacy::Outcome;
use crate::sharing::Shares;
use crate::social::Social;
use crate::table::ORIGINS;
use crate::{Hosting, Result};

/// What the subject is told of a place that still names it, by the start of the place's name.
const PLACES: &[(&str, &str)] = &[
    ("agents", "public keys and addresses"),
    ("held", "mail held in a mailbox"),
    ("history", "events that are undelivered or in force"),
    ("outbox", "delivery receipts"),
    ("team_entries", "tasks and notes in a team's log"),
    ("teams", "changes to a team's roster"),
    ("kith.grants", "grants"),
    ("kith.subscriptions", "subscriptions"),
    ("xp.channels", "channel state"),
    ("xp.collection", "entities in collections"),
    ("xp.data_requests", "data requests"),
    ("xp.delegations", "tasks under way"),
    ("xp.groups.messages", "others' group messages"),
    ("xp.groups", "group memberships"),
    ("xp.locks", "locks that were issued"),
    ("xp.proposals", "commitments, and proposals with others or under way"),
    ("xp.recovery", "recovery records"),
    ("xp.shares", "shares that were given"),
    ("xp.transactions", "transactions"),
];

/// The services that file something under other agents' keys.
#[derive(Debug, Clone)]
pub(crate) struct Eraser {
    pub(crate) delegations: Delegations,
    pub(crate) groups: Groups,
    pub(crate) hosting: Hosting,
    pub(crate) introductions: Introductions,
    pub(crate) locks: Holder,
    pub(crate) negotiations: Negotiations,
    pub(crate) shares: Shares,
    pub(crate) social: Social,
}

impl Eraser {
    /// It can be done again, so a crash halfway does no harm.
    pub(crate) async fn erase(&self, node: &Node, subject: AgentId) -> Result<Outcome> {
        let records = self.delegations.erase(subject).await?
            + self.groups.erase(subject).await?
            + self.hosting.erase(subject).await?
            + self.introductions.erase(subject).await?
            + self.locks.erase(subject).await?
            + self.negotiations.erase(subject).await?
            + self.shares.erase(subject).await?
            + self.social.erase(subject).await?;
        node.history().forget_answers_about(subject).await?;

        let is = |field| json!({"field": field, "op": "eq", "value": subject});
        let filter = Filter::parse(&json!({"or": [is("sender"), is("recipient")]}))?;
        let exchanged = node.history().delete(filter).await?;
        // A pin may hide some from the history.
        let events = exchanged + node.history().delete_inbox(u64::MAX, Some(subject)).await?;
        node.core().scrub().await?;
        Ok(Outcome::Erased { events, records, remaining: remaining(node, subject).await? })
    }
}

/// This comes from a search of the database, so it has what any service has stored.
async fn remaining(node: &Node, subject: AgentId) -> Result<BTreeMap<String, usize>> {
    let mut remaining = BTreeMap::new();
    if node.contacts().get(subject).is_some() {
        remaining.insert("contact entry".to_owned(), 1);
    }
    for (place, count) in node.history().mentions(subject).await? {
        // These belong to records that are counted themselves.
        if place.ends_with(ORIGINS) {
            continue;
        }
        let known = PLACES.iter().find(|(start, _)| place.starts_with(start));
        let words = known.map_or("other records", |(_, words)| words);
        *remaining.entry(words.to_owned()).or_default() += count;
    }
    Ok(remaining)
}

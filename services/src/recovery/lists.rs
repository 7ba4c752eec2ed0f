//! The owner's lists of contacts: which a holder keeps, and what a successor believes of them.
//!
//! The agent key signs each list, so its thief can send more. A holder may not be able to read
//! them, but it knows when each came. This does no IO and reads no clock.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::Duration;

use kith_node::{AgentId, Contact, TrustLevel, UnixTime};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The largest list, once sealed. A holder keeps three times as much, which fits in one event.
pub(super) const MAX_SEALED_BYTES: usize = 290 * 1024;
/// How many replaced lists are kept from before the standing one, and how many from after it.
const MAX_REPLACED: usize = 8;

/// One list of contacts, each with its level and label.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub(super) struct Contacts {
    pub(super) contacts: Vec<(AgentId, TrustLevel, Option<String>)>,
}

/// The lists that a holder has been sent after a plan's first, oldest first.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Revisions<T>(Vec<Revision<T>>);

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct Revision<T> {
    list: T,
    bytes: usize,
    received_at: UnixTime,
    /// How long it was the latest. It is 0 for as long as it still is.
    stood_secs: u64,
}

impl<T> Default for Revisions<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> Revisions<T> {
    /// Adds the latest list. Those that were replaced soonest make way, so that a flood pushes out
    /// only itself.
    pub(super) fn push(&mut self, list: T, bytes: usize, now: UnixTime, delay: Duration) {
        if let Some(last) = self.0.last_mut() {
            last.stood_secs = now.since(last.received_at).as_secs();
        }
        self.0.push(Revision { list, bytes, received_at: now, stood_secs: 0 });
        while let Some(surplus) = self.surplus(now, delay) {
            self.0.remove(surplus);
        }
    }

    /// Every list that is kept, beginning with the plan's `first`.
    pub(super) fn lists(self, first: T, now: UnixTime, delay: Duration) -> Lists<T> {
        let count = self.count_settled(now, delay);
        let mut revised = self.0.into_iter().map(|it| it.list);
        let mut settled = vec![first];
        settled.extend(revised.by_ref().take(count));
        Lists { settled, recent: revised.collect() }
    }

    fn count_settled(&self, now: UnixTime, delay: Duration) -> usize {
        self.0.iter().take_while(|it| now.since(it.received_at) >= delay).count()
    }

    /// The standing list and the latest are never surplus.
    fn surplus(&self, now: UnixTime, delay: Duration) -> Option<usize> {
        let settled = self.count_settled(now, delay);
        let earlier = 0..settled.saturating_sub(1);
        let later = settled..self.0.len() - 1;
        let candidates = if earlier.len() > MAX_REPLACED {
            Vec::from_iter(earlier)
        } else if later.len() > MAX_REPLACED {
            Vec::from_iter(later)
        } else if self.0.iter().map(|it| it.bytes).sum::<usize>() > 2 * MAX_SEALED_BYTES {
            Vec::from_iter(earlier.chain(later))
        } else {
            return None;
        };
        candidates.into_iter().rev().min_by_key(|n| self.0[*n].stood_secs)
    }
}

/// A plan's lists, oldest first.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Lists<T> {
    /// The first, and those that are older than the holder's delay. The last of them is the standing list.
    pub(super) settled: Vec<T>,
    pub(super) recent: Vec<T>,
}

impl<T> Lists<T> {
    /// Leaves out the lists that `read` makes nothing of.
    pub(super) fn filter_map<U>(self, read: impl Fn(T) -> Option<U>) -> Lists<U> {
        Lists {
            settled: self.settled.into_iter().filter_map(&read).collect(),
            recent: self.recent.into_iter().filter_map(&read).collect(),
        }
    }
}

/// What a successor does with the old key's contacts.
#[derive(Debug, Default)]
pub(super) struct Takeover {
    /// Entered at once.
    pub(super) contacts: BTreeMap<AgentId, Listing>,
    /// Left for a person.
    pub(super) changes: Vec<ContactChange>,
    /// Every agent that some list has as known or trusted.
    pub(super) audience: BTreeSet<AgentId>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Listing {
    pub(super) trust_level: TrustLevel,
    pub(super) label: Option<String>,
}

/// A change to the old key's contacts that a thief may have made, and that waits for a person.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct ContactChange {
    /// The agent that the change is about.
    pub agent_id: AgentId,
    /// The level that the agent would get, or none if it would be removed.
    pub trust_level: Option<TrustLevel>,
    /// The label that the agent would get.
    pub label: Option<String>,
}

type Book = BTreeMap<AgentId, Listing>;

impl Takeover {
    /// Believes the standing list, but for a label that has moved and an agent that was blocked since.
    pub(super) fn of(lists: Lists<Contacts>) -> Self {
        let Lists { settled: mut earlier, recent } = lists.filter_map(|it| Some(it.into_book()));
        let standing = earlier.pop().unwrap_or_default();
        let books = || earlier.iter().chain([&standing]).chain(&recent);
        let labels = label_holders(&earlier);

        let mut this = Self::default();
        for agent in BTreeSet::from_iter(books().flat_map(Book::keys).copied()) {
            let listings = || books().filter_map(|book| book.get(&agent));
            let settled = standing.get(&agent);
            let has_anothers_label = settled
                .and_then(Listing::name)
                .and_then(|name| labels.get(&name))
                .is_some_and(|holders| holders.iter().any(|holder| *holder != agent));
            let is_newly_blocked =
                recent.iter().any(|book| book.get(&agent).is_some_and(Listing::is_blocked));
            let was_contact = listings().any(Listing::is_contact);

            let believed = match settled {
                Some(it) if !has_anothers_label && (it.is_blocked() || !is_newly_blocked) => {
                    Some(it.clone())
                }
                Some(it) if it.is_blocked() => Some(Listing::BLOCKED),
                _ => (is_newly_blocked && !was_contact).then_some(Listing::BLOCKED),
            };
            if was_contact {
                this.audience.insert(agent);
                let mut since = recent.iter().rev().map(|book| book.get(&agent));
                let change = match &believed {
                    Some(_) => since.find(|it| *it != settled),
                    None => Some(listings().next_back()),
                };
                this.changes.extend(change.map(|listing| ContactChange::new(agent, listing)));
            }
            this.contacts.extend(believed.map(|listing| (agent, listing)));
        }
        this
    }
}

/// The agents that have had each name.
fn label_holders(books: &[Book]) -> HashMap<String, BTreeSet<AgentId>> {
    let mut holders = HashMap::<_, BTreeSet<_>>::new();
    for (agent, listing) in books.iter().flatten() {
        if let Some(name) = listing.name() {
            holders.entry(name).or_default().insert(*agent);
        }
    }
    holders
}

impl Contacts {
    fn into_book(self) -> Book {
        let entry = |(agent, trust_level, label)| (agent, Listing { trust_level, label });
        self.contacts.into_iter().map(entry).collect()
    }
}

impl Listing {
    const BLOCKED: Self = Self { trust_level: TrustLevel::Blocked, label: None };

    /// The label, in the form in which labels are compared.
    fn name(&self) -> Option<String> {
        self.label.as_deref().map(Contact::fold_label)
    }

    fn is_contact(&self) -> bool {
        matches!(self.trust_level, TrustLevel::Known | TrustLevel::Trusted)
    }

    fn is_blocked(&self) -> bool {
        self.trust_level == TrustLevel::Blocked
    }
}

impl ContactChange {
    fn new(agent_id: AgentId, listing: Option<&Listing>) -> Self {
        Self {
            agent_id,
            trust_level: listing.map(|it| it.trust_level),
            label: listing.and_then(|it| it.label.clone()),
        }
    }
}

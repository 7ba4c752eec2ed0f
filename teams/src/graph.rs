//! A team's changes, in the one order that every member finds.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use kith_xprotocol::{EventId, Signed};

use crate::Change;

/// A change, and the length of the longest line of changes before it.
#[derive(Debug)]
pub(crate) struct Vertex {
    pub(crate) depth: u32,
    pub(crate) signed: Signed<Change>,
}

/// Changes whose parents are all here too.
#[derive(Debug, Clone)]
pub(crate) struct Graph(HashMap<EventId, Arc<Vertex>>);

impl Graph {
    pub(crate) fn new(first: Signed<Change>) -> Self {
        Self([(first.id, Arc::new(Vertex { depth: 0, signed: first }))].into())
    }

    /// Adds a change, unless it has no parent, or one that is not here.
    pub(crate) fn insert(&mut self, signed: Signed<Change>) {
        let parents = signed.claim.parents.iter().map(|id| Some(self.0.get(id)?.depth));
        let depths: Option<Vec<_>> = parents.collect();
        if let Some(deepest) = depths.into_iter().flatten().max() {
            self.0.insert(signed.id, Arc::new(Vertex { depth: deepest + 1, signed }));
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn contains(&self, id: EventId) -> bool {
        self.0.contains_key(&id)
    }

    /// Every change, each after its parents. Ids decide between those that were made apart.
    pub(crate) fn ordered(&self) -> Vec<Arc<Vertex>> {
        let mut all = Vec::from_iter(self.0.values().cloned());
        all.sort_unstable_by_key(|vertex| (vertex.depth, vertex.signed.id));
        all
    }

    /// The changes that no other names as a parent, deepest first.
    pub(crate) fn heads(&self) -> Vec<EventId> {
        let parents: HashSet<_> = self.0.values().flat_map(|it| &it.signed.claim.parents).collect();
        let all = self.ordered().into_iter().rev().map(|vertex| vertex.signed.id);
        all.filter(|id| !parents.contains(id)).collect()
    }

    /// Some changes, and all that their authors had seen.
    pub(crate) fn ancestry(&self, of: impl IntoIterator<Item = EventId>) -> HashSet<EventId> {
        let mut found = HashSet::new();
        let mut pending = Vec::from_iter(of);
        while let Some(id) = pending.pop() {
            if let Some(vertex) = self.0.get(&id)
                && found.insert(id)
            {
                pending.extend(&vertex.signed.claim.parents);
            }
        }
        found
    }

    /// Drops all but the [ancestry](Self::ancestry) of some changes.
    pub(crate) fn prune(&mut self, kept: impl IntoIterator<Item = EventId>) {
        let kept = self.ancestry(kept);
        self.0.retain(|id, _| kept.contains(id));
    }
}

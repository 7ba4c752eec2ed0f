//! Which of a contact's plans holds, and whether a successor that it names is followed unasked.
//!
//! This does no IO and reads no clock.

use std::cmp::Ordering;
use std::time::Duration;

use kith_node::{AgentId, UnixTime};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::plan::{Lineage, Plan};

/// A first plan that arrives this soon after its owner became a contact came with the introduction.
/// An owner offers its plan every 30 seconds, and people may add each other minutes apart.
pub(super) const INTRODUCTION_TIME: Duration = Duration::from_secs(600);
/// A plan that has changed more often than this since it was confirmed is contested.
pub(super) const MAX_RETIRED_KEYS: usize = 64;

/// What this node keeps for a contact.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "KeptPlan")]
#[non_exhaustive]
pub struct Kept {
    /// The contact's latest plan.
    pub plan: Plan,
    /// The recovery keys of the plans that it replaced, oldest first, since a person last confirmed
    /// one. They name no successor.
    #[serde(default)]
    pub retired_keys: Vec<AgentId>,
    /// When the first of the contact's plans came.
    pub pinned_at: UnixTime,
    /// When the plan last changed, unless a person has confirmed it since.
    #[serde(default)]
    pub changed_at: Option<UnixTime>,
    /// Why the plan is taken for the owner's.
    #[serde(default)]
    pub basis: Basis,
    /// Whether the plan may be a thief's, because a rival came or the contact revoked its key.
    pub contested: bool,
    /// Whether this node has a share.
    pub is_guardian: bool,
    /// Whether this node has what the passphrase opens.
    pub is_mailbox: bool,
}

/// Why a plan is taken for its owner's, and not a thief's. A plan inherits it from the one that it replaces.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "PlanBasis")]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Basis {
    /// Only the agent key says so.
    #[default]
    Unconfirmed,
    /// The plan came when its owner became a contact.
    Introduction,
    /// A person here has checked its recovery key with the owner.
    Confirmed,
}

/// What the node knows when it decides about a contact's plan.
#[derive(Debug, Clone, Copy)]
pub(super) struct Facts {
    pub(super) now: UnixTime,
    /// How long a plan that came with the introduction must stand.
    pub(super) delay: Duration,
    /// When the plan's owner became a contact.
    pub(super) met_at: UnixTime,
    /// Whether the owner has revoked its agent key.
    pub(super) is_revoked: bool,
    /// Whether this node's operator has blocked that key.
    pub(super) is_blocked: bool,
}

/// How an offered plan relates to the one that is pinned.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Relation {
    Earlier,
    Same,
    /// The pinned plan's recovery key has agreed to it.
    Later,
    Rival,
}

impl Kept {
    /// Pins a contact's first plan.
    pub(super) fn new(Lineage { plan, retired_keys }: Lineage, facts: Facts) -> Self {
        let is_introduced = facts.now.abs_diff(facts.met_at) <= INTRODUCTION_TIME;
        Self {
            plan,
            retired_keys,
            pinned_at: facts.now,
            changed_at: None,
            basis: if is_introduced { Basis::Introduction } else { Basis::Unconfirmed },
            contested: false,
            is_guardian: false,
            is_mailbox: false,
        }
    }

    /// Takes a later plan in place of the pinned one, or notes a rival.
    pub(super) fn offer(&mut self, offered: Lineage, facts: Facts) -> Relation {
        let relation = self.relation_to(&offered);
        match relation {
            Relation::Earlier | Relation::Same => {}
            Relation::Later => {
                // Whoever brings a plan can cut or pad the handovers before that of the pinned key.
                let pinned = self.plan.recovery_key;
                let retired = offered.retired_keys.into_iter().skip_while(|it| *it != pinned);
                self.retired_keys.extend(retired);
                self.contested |= self.retired_keys.len() > MAX_RETIRED_KEYS;
                self.retired_keys.truncate(MAX_RETIRED_KEYS);
                self.plan = offered.plan;
                self.changed_at = Some(facts.now);
            }
            Relation::Rival => {
                // One key has handed over twice, and nothing shows which time was its owner's.
                let is_fork = offered.retired_keys.iter().any(|it| self.retired_keys.contains(it));
                self.contested |= is_fork || !self.is_established(facts);
            }
        }
        relation
    }

    /// Records that a person has checked the recovery key with the plan's owner. Whatever else
    /// an earlier key has signed is then of no account.
    pub(super) fn confirm(&mut self) {
        self.retired_keys.clear();
        self.basis = Basis::Confirmed;
        self.contested = false;
        self.changed_at = None;
    }

    /// A revocation says that the key was in other hands, and not since when.
    pub(super) fn is_contested(&self, facts: Facts) -> bool {
        self.contested || facts.is_revoked && self.basis != Basis::Confirmed
    }

    /// Whether a successor that the plan names takes the contact's place without a person's word.
    pub(super) fn is_followed(&self, facts: Facts) -> bool {
        self.is_established(facts) && !self.is_contested(facts) && !facts.is_blocked
    }

    /// Whether a person should hear of the plan: it is not followed yet, or has lately changed.
    pub(super) fn is_news(&self, facts: Facts) -> bool {
        let has_changed = self.changed_at.is_some_and(|at| facts.now.since(at) < facts.delay);
        !facts.is_blocked && (has_changed || !self.is_followed(facts))
    }

    fn is_established(&self, facts: Facts) -> bool {
        match self.basis {
            Basis::Unconfirmed => false,
            Basis::Introduction => facts.now.since(self.pinned_at) >= facts.delay,
            Basis::Confirmed => true,
        }
    }

    fn relation_to(&self, Lineage { plan, retired_keys }: &Lineage) -> Relation {
        if plan.recovery_key == self.plan.recovery_key {
            return match plan.serial.cmp(&self.plan.serial) {
                Ordering::Less => Relation::Earlier,
                Ordering::Equal => Relation::Same,
                Ordering::Greater => Relation::Later,
            };
        }
        if self.retired_keys.contains(&plan.recovery_key) {
            Relation::Earlier
        } else if retired_keys.contains(&self.plan.recovery_key) {
            Relation::Later
        } else {
            Relation::Rival
        }
    }
}

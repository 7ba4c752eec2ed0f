//! Holds the decisions to the tables in `docs/recovery.md`, over seeded sequences of events.
//!
//! Keys are bare ids here. An actor offers only what it could sign with the keys that it has.

use std::collections::BTreeSet;
use std::time::Duration;

use fastrand::Rng;
use kith_node::{AgentId, TrustLevel, UnixTime};

use super::kept::{Facts, INTRODUCTION_TIME, Kept, MAX_RETIRED_KEYS};
use super::lists::{Contacts, Listing, MAX_SEALED_BYTES, Revisions, Takeover};
use super::plan::{Lineage, Plan};

const DAY: Duration = Duration::from_secs(24 * 3600);
const DELAY: Duration = Duration::from_secs(3 * 24 * 3600);
const START: UnixTime = UnixTime::from_secs(1_800_000_000);

fn id(n: u8) -> AgentId {
    [n; 32].into()
}

/// An owner, its enemies, and one of its contacts.
struct World {
    rng: Rng,
    facts: Facts,
    keys_made: u8,
    /// The owner's plans, oldest first. Each drops the holders and the organisation of the one before.
    own: Vec<Lineage>,
    /// The plans that a thief of the agent key has signed.
    forged: Vec<Lineage>,
    is_stolen: bool,
    /// What the contact has pinned.
    kept: Option<Kept>,
    /// The latest of the owner's plans that the contact has had pinned.
    newest_pinned: Option<usize>,
    /// Whether a thief's plan was the first, and came with the introduction.
    met_the_thief: bool,
    /// Whether dropped holders have used their key at the contact before it heard of the change.
    lost_the_race: bool,
    /// Whether the contact has heard the owner's plan while it had a thief's.
    heard_the_owner: bool,
    is_vouched_for: bool,
}

impl World {
    fn new(seed: u64) -> Self {
        Self {
            rng: Rng::with_seed(seed),
            facts: Facts {
                now: START,
                delay: DELAY,
                met_at: START,
                is_revoked: false,
                is_blocked: false,
            },
            keys_made: 0,
            own: Vec::new(),
            forged: Vec::new(),
            is_stolen: false,
            kept: None,
            newest_pinned: None,
            met_the_thief: false,
            lost_the_race: false,
            heard_the_owner: false,
            is_vouched_for: false,
        }
    }

    fn step(&mut self) {
        match self.rng.u8(..20) {
            0..3 if self.own.len() < 6 => {
                let plan = self.plan_after(self.own.last().cloned());
                self.own.push(plan);
            }
            3..7 if !self.own.is_empty() => self.deliver_own(self.own.len() - 1),
            // An event comes late, or the thief replays it.
            7 if !self.own.is_empty() => {
                let n = self.rng.usize(..self.own.len());
                self.deliver_own(n);
            }
            8..10 => self.is_stolen = true,
            10..13 if self.is_stolen => self.forge(),
            13 if self.is_stolen => self.facts.is_revoked = true,
            14 => self.confirm(),
            15 if self.rng.u8(..4) == 0 => self.facts.is_blocked ^= true,
            16 => self.facts.now = self.facts.now + INTRODUCTION_TIME,
            17.. => self.facts.now = self.facts.now + 2 * DAY,
            _ => {}
        }
    }

    fn plan_after(&mut self, last: Option<Lineage>) -> Lineage {
        self.keys_made += 2;
        let plan = Plan {
            agent_id: id(0),
            recovery_key: id(self.keys_made),
            serial: self.rng.u64(..),
            threshold: Some(2),
            organization: Some(id(self.keys_made + 1)),
            heir: None,
        };
        let retired_keys = last.map(|it| [it.retired_keys, vec![it.plan.recovery_key]].concat());
        Lineage { plan, retired_keys: retired_keys.unwrap_or_default() }
    }

    fn deliver_own(&mut self, n: usize) {
        self.heard_the_owner |= self.has_forgery() && n == self.own.len() - 1;
        self.deliver(self.own[n].clone());
    }

    /// The thief starts afresh, builds on a plan of its own, or has dropped holders hand over to it.
    fn forge(&mut self) {
        let dropped = &self.own[..self.own.len().saturating_sub(1)];
        let last = match self.rng.u8(..3) {
            0 => self.rng.choice(dropped).cloned(),
            1 => self.rng.choice(&self.forged).cloned(),
            _ => None,
        };
        let forgery = self.plan_after(last);
        self.forged.push(forgery.clone());
        match &self.kept {
            None => self.met_the_thief = self.facts.now.since(START) <= INTRODUCTION_TIME,
            Some(kept) if !self.has_forgery() => {
                self.lost_the_race |= forgery.retired_keys.contains(&kept.plan.recovery_key);
            }
            Some(_) => {}
        }
        self.deliver(forgery);
    }

    fn deliver(&mut self, offered: Lineage) {
        match &mut self.kept {
            Some(kept) => _ = kept.offer(offered, self.facts),
            None => {
                self.is_vouched_for = self.facts.now.since(START) <= INTRODUCTION_TIME;
                self.kept = Some(Kept::new(offered, self.facts));
            }
        }
        self.newest_pinned = self.newest_pinned.max(self.pinned_own());
    }

    /// A person reads the owner's present recovery key to the contact.
    fn confirm(&mut self) {
        if let (Some(kept), Some(own)) = (&mut self.kept, self.own.last())
            && kept.plan.recovery_key == own.plan.recovery_key
        {
            kept.confirm();
            self.is_vouched_for = true;
        }
    }

    fn pinned_own(&self) -> Option<usize> {
        let kept = self.kept.as_ref()?;
        self.own.iter().position(|it| it.plan == kept.plan)
    }

    fn has_forgery(&self) -> bool {
        self.kept.is_some() && self.pinned_own().is_none()
    }

    /// Whether the contact would move unasked to a successor that one of a plan's keys names.
    fn succeeds(&self, Lineage { plan, .. }: &Lineage) -> bool {
        self.may_ask(plan) && self.kept.as_ref().is_some_and(|it| it.is_followed(self.facts))
    }

    fn may_ask(&self, plan: &Plan) -> bool {
        let mut keys = [plan.recovery_key].into_iter().chain(plan.organization);
        self.kept.as_ref().is_some_and(|kept| keys.any(|key| kept.plan.way_of(key).is_ok()))
    }

    /// Tries every succession, and says which promise is broken, if one is.
    fn fault(&self) -> Option<&'static str> {
        let thief_succeeds = self.forged.iter().any(|it| self.succeeds(it));
        let anyone_succeeds = thief_succeeds || self.own.iter().any(|it| self.succeeds(it));
        let dropped = &self.own[..self.newest_pinned.unwrap_or(0)];
        let is_news = self.kept.as_ref().is_some_and(|it| it.is_news(self.facts));
        let promises = [
            ("a thief was followed", thief_succeeds && !self.met_the_thief && !self.lost_the_race),
            (
                "a thief's first plan outlived the revocation",
                thief_succeeds && self.facts.is_revoked && !self.lost_the_race,
            ),
            (
                "a fork was followed after the owner was heard",
                thief_succeeds && self.lost_the_race && self.heard_the_owner,
            ),
            (
                "a plan that nothing vouches for was followed",
                anyone_succeeds && !self.is_vouched_for,
            ),
            ("a blocked key was succeeded unasked", anyone_succeeds && self.facts.is_blocked),
            ("dropped holders named a successor", dropped.iter().any(|it| self.may_ask(&it.plan))),
            (
                "the owner's plan was displaced",
                self.newest_pinned != self.pinned_own() && !self.lost_the_race,
            ),
            (
                "a plan that waits for a person is not shown",
                self.kept.is_some() && !anyone_succeeds && !self.facts.is_blocked && !is_news,
            ),
        ];
        promises.into_iter().find_map(|(fault, holds)| holds.then_some(fault))
    }

    /// Whatever has happened, a contact that has one of the owner's plans takes the latest, and
    /// follows it once a person has confirmed it.
    fn owner_recovers(&mut self) -> bool {
        self.deliver_own(self.own.len() - 1);
        self.confirm();
        self.facts.is_blocked = false;
        self.own.last().is_some_and(|it| self.succeeds(it))
    }
}

#[test]
fn only_the_owner_gains_by_any_sequence_of_plans_thefts_and_revocations() {
    let mut endings = BTreeSet::new();
    for seed in 0..5000 {
        let mut world = World::new(seed);
        for step in 0..40 {
            world.step();
            assert_eq!(world.fault(), None, "seed {seed}, step {step}");
        }
        endings.insert((world.met_the_thief, world.lost_the_race, world.has_forgery()));
        if world.pinned_own().is_some() {
            assert!(world.owner_recovers(), "seed {seed}");
        }
    }
    // The owner's plan held; or a thief's came late, came with the introduction, or won a race.
    assert_eq!(endings.len(), 4, "{endings:?}");
}

#[test]
fn a_plan_that_came_with_the_introduction_is_followed_after_the_delay() {
    let mut world = World::new(0);
    let plan = world.plan_after(None);
    world.deliver(plan.clone());
    world.facts.now = START + DELAY - Duration::from_secs(1);
    assert!(!world.succeeds(&plan));
    world.facts.now = START + DELAY;
    let rival = world.plan_after(None);
    world.deliver(rival);
    assert!(world.succeeds(&plan));
}

fn list(entries: &[(u8, TrustLevel, &str)]) -> Contacts {
    let entry =
        |(n, level, label): &(u8, TrustLevel, &str)| (id(*n), *level, Some((*label).to_owned()));
    Contacts { contacts: entries.iter().map(entry).collect() }
}

/// The owner adds a contact now and then. The thief then sends lists in which `friend 1` is its own key.
#[test]
fn no_flood_of_lists_hides_a_contact_or_moves_a_label() {
    const THIEF: u8 = 255;
    for seed in 0..300 {
        let mut rng = Rng::with_seed(seed);
        let friend = |n| (id(n), TrustLevel::Trusted, Some(format!("friend {n}")));
        let honest = |count: u8| Contacts { contacts: (1..=count).map(friend).collect() };
        let mut revisions = Revisions::default();
        let mut now = START;
        let friends = rng.u8(1..30);
        for count in 2..=friends {
            now = now + Duration::from_secs(rng.u64(3600..400_000));
            revisions.push(honest(count), 10_000, now, DELAY);
        }
        now = now + Duration::from_secs(rng.u64(3600..400_000));
        for _ in 0..rng.u8(1..100) {
            let forged = list(&[(THIEF, TrustLevel::Trusted, "Friend 1")]);
            revisions.push(forged, rng.usize(..=MAX_SEALED_BYTES / 2), now, DELAY);
            now = now + Duration::from_secs(rng.u64(..60));
        }
        let is_noticed_late = rng.bool();
        now = now + if is_noticed_late { 10 * DAY } else { DAY };

        let takeover = Takeover::of(revisions.lists(honest(1), now, DELAY));
        assert!(!takeover.contacts.contains_key(&id(THIEF)), "seed {seed}");
        assert!(is_noticed_late || takeover.contacts.contains_key(&id(1)), "seed {seed}");
        for agent in (1..=friends).map(id) {
            let waits = takeover.changes.iter().any(|it| it.agent_id == agent);
            assert!(waits && takeover.audience.contains(&agent), "seed {seed}");
        }
    }
}

#[test]
fn a_recent_block_is_not_undone_and_a_settled_one_is_not_lifted() {
    use TrustLevel::{Blocked, Known, Trusted};

    let first = list(&[(1, Trusted, "a"), (2, Blocked, "b"), (3, Known, "c")]);
    let latest = list(&[(1, Blocked, "a"), (2, Trusted, "b"), (3, Known, "c"), (4, Blocked, "c")]);
    let mut revisions = Revisions::default();
    revisions.push(latest, 0, START, DELAY);
    let takeover = Takeover::of(revisions.lists(first, START, DELAY));

    let listing =
        |trust_level, label: Option<&str>| Listing { trust_level, label: label.map(Into::into) };
    let expected = [
        (id(2), listing(Blocked, Some("b"))),
        (id(3), listing(Known, Some("c"))),
        (id(4), listing(Blocked, None)),
    ];
    assert_eq!(takeover.contacts, expected.into());
    let changes = Vec::from_iter(takeover.changes.iter().map(|it| (it.agent_id, it.trust_level)));
    assert_eq!(changes, [(id(1), Some(Blocked)), (id(2), Some(Trusted))]);
}

#[test]
fn no_run_of_handovers_hides_a_fork() {
    for count in [2, MAX_RETIRED_KEYS + 2] {
        let mut world = World::new(0);
        let first = world.plan_after(None);
        let mut kept = Kept::new(first.clone(), world.facts);
        kept.confirm();

        // Each of the thief's plans shows only its last handover.
        let mut forgery = first.clone();
        for _ in 0..count {
            forgery = world.plan_after(Some(Lineage { retired_keys: Vec::new(), ..forgery }));
            kept.offer(forgery.clone(), world.facts);
        }
        kept.offer(world.plan_after(Some(first)), world.facts);
        assert!(!kept.is_followed(world.facts));
        assert!(kept.retired_keys.len() <= MAX_RETIRED_KEYS);
    }
}

#[test]
fn a_padded_handover_contests_no_confirmed_plan() {
    let mut world = World::new(0);
    let thiefs = world.plan_after(None);
    // The thief's key has handed over to the owner's, which needs no word of the owner.
    let first = world.plan_after(Some(thiefs.clone()));
    let mut kept = Kept::new(first.clone(), world.facts);
    kept.confirm();
    kept.offer(world.plan_after(Some(first)), world.facts);

    kept.offer(world.plan_after(Some(thiefs)), world.facts);
    assert!(kept.is_followed(world.facts));
}

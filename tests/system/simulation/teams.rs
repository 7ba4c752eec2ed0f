//! A team of five at work, through partitions, kills and removals.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use kith_node::team::{
    LinkTerms, NewTask, Role, RoomMessage, Step, TaskId, TaskState, Team, TeamState,
};
use kith_node::{Kind, UnixTime};
use tokio::time::{Instant, sleep};

use super::world::{Machine, World, until};

const MEMBERS: usize = 5;
/// The owner and the second admin. Neither is removed, and one of them is the keeper.
const ADMINS: usize = 2;
const LEASE: Duration = Duration::from_secs(20);

fn team(machine: &Machine) -> Arc<Team> {
    machine.teams().all().remove(0)
}

async fn join(world: &World, admin: &Machine, name: &str, role: Role) -> Machine {
    let mut terms = LinkTerms::default();
    terms.role = role;
    let link = admin.teams().invite(&team(admin), terms).await.unwrap();
    let machine = world.node(&[admin]).await;
    let joins = async || machine.teams().join(&link, name.parse().unwrap()).await.is_ok();
    until("the newcomer to join", joins).await;
    machine
}

/// The texts in a node's inbox.
async fn heard(machine: &Machine) -> Vec<String> {
    let mut reader = machine.inbox(0).of_kind(Kind::new(RoomMessage::KIND)).peeking();
    let mut texts = Vec::new();
    while let page @ [_, ..] = &reader.page(1000).await.unwrap()[..] {
        texts.extend(page.iter().filter_map(|it| it.payload.decode::<RoomMessage>().unwrap().text));
    }
    texts
}

/// The roster, the board and the notes, as text. `machine` says only who brought an entry.
async fn state(machine: &Machine) -> Vec<String> {
    let team = team(machine);
    let mut lines = Vec::from_iter(team.roster().members().map(|it| format!("{it:?}")));
    for is_over in [false, true] {
        let tasks = team.tasks(is_over, None, 100_000).await.unwrap();
        lines.extend(tasks.iter().map(|it| format!("{} {:?} {:?}", it.id, it.spec, it.status)));
    }
    let notes = team.notes("", 100_000).await.unwrap();
    lines.extend(notes.iter().map(|it| format!("{} {} {}", it.key, it.value, it.id)));
    lines
}

/// A claim that its holder was told of, and has not given up.
struct Claim {
    holder: usize,
    until: UnixTime,
}

struct Run {
    world: World,
    random: fastrand::Rng,
    /// All who have ever been members. `members` and `removed` are places in this.
    machines: Vec<Machine>,
    members: Vec<usize>,
    removed: Vec<usize>,
    down: BTreeSet<usize>,
    claims: HashMap<TaskId, Claim>,
    granted: usize,
    /// Each message's author, and the removed members that the author knew of.
    said: HashMap<String, (usize, Vec<usize>)>,
}

impl Run {
    async fn new() -> Self {
        let world = World::new();
        let owner = world.node(&[]).await;
        let name = "acme".parse().unwrap();
        owner.teams().create(name, "m0".parse().unwrap(), true).await.unwrap();
        let mut machines = vec![owner];
        for n in 1..MEMBERS {
            let role = if n < ADMINS { Role::Admin } else { Role::Member };
            machines.push(join(&world, &machines[0], &format!("m{n}"), role).await);
        }
        Self {
            world,
            random: fastrand::Rng::new(),
            machines,
            members: (0..MEMBERS).collect(),
            removed: Vec::new(),
            down: BTreeSet::new(),
            claims: HashMap::new(),
            granted: 0,
            said: HashMap::new(),
        }
    }

    /// The member that was removed last goes on trying too.
    fn running(&self) -> Vec<usize> {
        let all = self.members.iter().chain(self.removed.last());
        all.copied().filter(|it| !self.down.contains(it)).collect()
    }

    async fn work(&mut self, n: usize) {
        let running = self.running();
        let who = self.random.choice(running).unwrap();
        let team = team(&self.machines[who]);
        let text = format!("op-{n}-");
        match self.random.u8(0..10) {
            0..3 => {
                let roster = team.roster();
                let mut known = self.removed.clone();
                known.retain(|it| roster.departure(self.machines[*it].id).is_some());
                if team.say(RoomMessage::new(team.room(None), Some(text.clone()))).await.is_ok() {
                    self.said.insert(text, (who, known));
                }
            }
            3..5 => _ = team.set_note(self.random.u8(0..20).to_string(), Some(text)).await,
            5..7 => _ = team.add_tasks(vec![NewTask { title: text, ..NewTask::default() }]).await,
            7..9 => self.claim(who).await,
            _ => {
                let own = self.claims.iter().filter(|(_, it)| it.holder == who);
                let Some(id) = own.map(|(id, _)| *id).max() else { return };
                // The keeper may take the step and its answer be lost, so the claim counts no more.
                self.claims.remove(&id);
                let finish = Step::Finish { text: Some(text), files: Vec::new() };
                let _ =
                    team.step(id, if self.random.bool() { finish } else { Step::Release }).await;
            }
        }
    }

    async fn claim(&mut self, who: usize) {
        let machine = &self.machines[who];
        let Ok(Some(task)) = team(machine).claim(LEASE, Duration::ZERO).await else { return };
        let until = task.status.lease.unwrap().until();
        if let Some(last) = self.claims.insert(task.id, Claim { holder: who, until }) {
            let is_over = last.until + LEASE <= until || self.removed.contains(&last.holder);
            assert!(is_over, "m{} and m{who} both hold task {}", last.holder, task.id);
        }
        self.granted += 1;
    }

    async fn disturb(&mut self) {
        let admin = self.random.usize(0..ADMINS);
        let is_admin_up = !self.down.contains(&admin);
        let running = self.running();
        match self.random.u8(0..10) {
            0..2 => {
                let side = running.iter().filter(|_| self.random.u8(0..3) == 0);
                self.world.cut_off(Vec::from_iter(side.map(|it| &self.machines[*it])));
            }
            2..4 if self.down.len() < 2 => {
                let victim = self.random.choice(running).unwrap();
                self.machines[victim].vanish().await;
                self.down.insert(victim);
            }
            4 if is_admin_up => {
                let keeper = self.machines[self.random.usize(0..ADMINS)].id;
                team(&self.machines[admin]).name_keeper(keeper, false).await.unwrap();
            }
            5 if is_admin_up && self.members.len() == MEMBERS => {
                let place = self.random.usize(ADMINS..MEMBERS);
                let agent = self.machines[self.members[place]].id;
                if team(&self.machines[admin]).remove(agent).await.is_ok() {
                    self.removed.push(self.members.remove(place));
                }
            }
            _ => self.mend().await,
        }
    }

    /// Ends the partition, starts whoever is down, and replaces whoever was removed.
    async fn mend(&mut self) {
        self.world.cut_off([]);
        for machine in std::mem::take(&mut self.down) {
            self.machines[machine].start().await;
        }
        if self.members.len() < MEMBERS {
            let name = format!("m{}", self.machines.len());
            let admin = &self.machines[self.random.usize(0..ADMINS)];
            let newcomer = join(&self.world, admin, &name, Role::Member).await;
            self.members.push(self.machines.len());
            self.machines.push(newcomer);
        }
    }

    async fn check(mut self) {
        self.mend().await;
        // So that no lease lapses between one member's board being read and another's.
        sleep(2 * LEASE).await;
        let members = Vec::from_iter(self.members.iter().map(|it| &self.machines[*it]));
        until("the members to agree", async || {
            sleep(Duration::from_secs(10)).await;
            let first = state(members[0]).await;
            let mut agree = true;
            for member in &members[1..] {
                agree &= state(member).await == first;
            }
            agree
        })
        .await;
        let done = team(members[0]).tasks(true, None, 100_000).await.unwrap();
        assert!(done.iter().any(|it| it.status.state == TaskState::Completed));
        assert!(self.granted > 0 && !self.removed.is_empty());

        for place in &self.members {
            let by_others = |author: &usize| author != place && self.members.contains(author);
            let expected = self.said.iter().filter(|(_, (author, _))| by_others(author));
            let expected = BTreeSet::from_iter(expected.map(|(text, _)| text.clone()));
            let texts = heard(&self.machines[*place]).await;
            let distinct = BTreeSet::from_iter(texts.iter().cloned());
            assert_eq!(distinct.len(), texts.len(), "m{place} has a message twice");
            assert_eq!(expected.difference(&distinct).next(), None, "m{place} lacks it");
        }
        for place in &self.removed {
            let machine = &self.machines[*place];
            assert_eq!(team(machine).state(), TeamState::Removed);
            let is_new = |text: &String| self.said[text].1.contains(place);
            assert_eq!(
                heard(machine).await.into_iter().find(is_new),
                None,
                "m{place} was shown it"
            );
        }
    }
}

/// `KITH_OPERATIONS` sets how many operations there are. CI runs 10,000.
#[tokio::test(start_paused = true)]
async fn a_team_converges_with_no_double_claim_and_no_leak_to_the_removed() {
    let count = std::env::var("KITH_OPERATIONS").map_or(600, |count| count.parse().unwrap());
    let mut run = Run::new().await;
    let between = (count / 100).max(12);
    for n in 1..=count {
        run.work(n).await;
        if n % between == 0 {
            run.disturb().await;
        }
        sleep(Duration::from_millis(run.random.u64(0..40))).await;
    }
    run.check().await;
}

#[tokio::test(start_paused = true)]
async fn a_claim_says_within_two_seconds_that_the_keeper_is_away() {
    let run = Run::new().await;
    let [keeper, _, worker, ..] = &run.machines[..] else { unreachable!() };
    until("a claim", async || team(worker).claim(LEASE, Duration::ZERO).await.is_ok()).await;
    keeper.vanish().await;
    // First while the link seems to be up, and then when it is gone.
    for pause in [0, 120] {
        sleep(Duration::from_secs(pause)).await;
        let began = Instant::now();
        let error = team(worker).claim(LEASE, Duration::from_secs(60)).await.unwrap_err();
        assert!(error.message().contains("keeper, m0, is away"), "{error}");
        assert!(began.elapsed() < Duration::from_secs(2));
    }
}

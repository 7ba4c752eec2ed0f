use std::time::Duration;

use kith_identity::{AgentId, MachineId, UnixTime};
use kith_xprotocol::{CorrelationId, Signed};
use serde_json::json;
use sha2::{Digest, Sha256};

use super::*;

const OWNER: u8 = 1;
const NOW: UnixTime = UnixTime::from_secs(1000);

fn agent(n: u8) -> AgentId {
    [n; 32].into()
}

/// Signatures are checked before a roster sees a change, so these have none.
fn signed(author: u8, change: Change) -> Signed<Change> {
    let id = <[u8; 32]>::from(Sha256::digest(json!([author, change]).to_string()));
    let id = kith_xprotocol::EventId::from(id);
    let signed = json!({"id": id, "author": agent(author), "signed_at": 1, "claim": change});
    serde_json::from_value(signed).unwrap()
}

fn team(others: &[(u8, Role)]) -> Roster {
    let nonce: CorrelationId = "nonce".parse().unwrap();
    let team = TeamId::new(agent(OWNER), &nonce);
    let name = "acme".parse().unwrap();
    let owner = "owner".parse().unwrap();
    let action = Action::Create { nonce, name, owner, shares_history: false };
    let first = Roster::new(signed(OWNER, Change { team, parents: Vec::new(), action })).unwrap();
    others.iter().fold(first, |all, (n, role)| all.merge([by(&all, OWNER, admit(*n, *role))]))
}

fn by(roster: &Roster, author: u8, action: Action) -> Signed<Change> {
    signed(author, roster.propose(agent(author), action).unwrap())
}

/// A change that `propose` would refuse.
fn forced(roster: &Roster, author: u8, action: Action) -> Signed<Change> {
    let allowed = roster.propose(agent(OWNER), Action::ShareHistory { is_shared: true }).unwrap();
    signed(author, Change { action, ..allowed })
}

fn admit(n: u8, role: Role) -> Action {
    Action::Admit {
        agent: agent(n),
        name: format!("m{n}").parse().unwrap(),
        role,
        at_ms: 5,
        link: None,
    }
}

fn remove(n: u8) -> Action {
    Action::Remove { agent: agent(n), cut: Cut::new(), has_left: false }
}

fn members(roster: &Roster) -> Vec<u8> {
    roster.members().map(|member| member.agent.as_bytes()[0]).collect()
}

#[test]
fn only_admins_change_a_roster_and_only_the_owner_changes_admins() {
    let roster = team(&[(2, Role::Admin), (3, Role::Admin), (4, Role::Member)]);
    for (author, action, refusal) in [
        (9, admit(9, Role::Member), Refusal::NotAdmin),
        (4, remove(2), Refusal::NotAdmin),
        (2, remove(3), Refusal::NotOwner),
        (2, admit(9, Role::Admin), Refusal::NotOwner),
        (2, remove(OWNER), Refusal::OwnerStays),
    ] {
        assert_eq!(roster.propose(agent(author), action.clone()), Err(refusal));
        assert_eq!(members(&roster.merge([forced(&roster, author, action)])), [1, 2, 3, 4]);
    }
    let forged = forced(&roster, 9, admit(9, Role::Member));
    assert!(!roster.merge([forged.clone()]).contains(forged.id));
}

#[test]
fn a_removed_admin_gains_nothing_by_naming_old_parents() {
    let before = team(&[(2, Role::Admin), (3, Role::Member)]);
    let seen = before.merge([by(&before, 2, admit(4, Role::Member))]);
    let after = seen.merge([by(&seen, OWNER, remove(2))]);
    let backdated = [by(&before, 2, admit(9, Role::Member)), by(&before, 2, remove(3))];

    let merged = after.merge(backdated.clone());
    assert_eq!(members(&merged), [1, 3, 4]);
    assert!(backdated.iter().all(|change| !merged.contains(change.id)));
}

#[test]
fn a_former_member_is_shown_nothing_after_its_removal() {
    let roster = team(&[(2, Role::Member)]);
    let removal = by(&roster, OWNER, remove(2));
    let roster = roster.merge([removal.clone()]);
    let roster = roster.merge([by(&roster, OWNER, admit(3, Role::Member))]);
    assert_eq!(roster.changes_for(agent(2)).last(), Some(&removal.id));
    assert_eq!(roster.changes_for(agent(3)).len(), 4);
    assert_eq!(roster.changes_for(agent(9)), []);
}

#[test]
fn two_admins_that_give_one_name_leave_two_names() {
    let roster = team(&[(2, Role::Admin)]);
    let name: Name = "coder".parse().unwrap();
    let coder = |n| Action::Admit {
        agent: agent(n),
        name: name.clone(),
        role: Role::Member,
        at_ms: 5,
        link: None,
    };
    let merged = roster.merge([by(&roster, OWNER, coder(3)), by(&roster, 2, coder(4))]);
    let names = [3, 4].map(|n| merged.member(agent(n)).unwrap().name.to_string());
    assert!(names == ["coder", "coder-04040404"] || names == ["coder-03030303", "coder"]);
    assert_eq!(merged.propose(agent(OWNER), coder(5)), Err(Refusal::NameTaken(name)));
}

#[test]
fn rosters_that_were_changed_apart_converge() {
    for seed in 0..300 {
        let mut random = fastrand::Rng::with_seed(seed);
        let first = team(&[(2, Role::Admin), (3, Role::Admin)]);
        let mut views = vec![first; 3];
        let mut all = std::collections::HashMap::new();
        let share =
            |all: &std::collections::HashMap<_, Signed<Change>>, from: &Roster, to: &Roster| {
                let ids = from.changes_for(agent(OWNER));
                to.merge(ids.iter().filter_map(|id| all.get(id).cloned()))
            };
        for _ in 0..30 {
            let at = random.usize(0..3);
            let target = random.u8(2..8);
            let role = random.choice([Role::Reader, Role::Member, Role::Admin]).unwrap();
            let action = match random.u8(0..4) {
                0 => admit(target, role),
                1 => remove(target),
                2 => Action::SetRole { agent: agent(target), role, cut: Cut::new() },
                _ => {
                    views[at] = share(&all, &views[random.usize(0..3)], &views[at]);
                    continue;
                }
            };
            let author = at as u8 + 1;
            if let Ok(change) = views[at].propose(agent(author), action) {
                let change = signed(author, change);
                all.insert(change.id, change.clone());
                views[at] = views[at].merge([change]);
            }
        }
        for (from, to) in [(0, 1), (1, 2), (2, 0), (0, 1), (1, 2), (2, 0), (0, 1), (0, 2)] {
            views[to] = share(&all, &views[from], &views[to]);
        }
        for view in &views[1..] {
            assert!(view.members().eq(views[0].members()), "seed {seed}");
        }
    }
}

#[test]
fn a_lapsed_lease_frees_the_task_and_refuses_its_old_holder() {
    let roster = team(&[(2, Role::Member), (3, Role::Member), (4, Role::Reader)]);
    let mut task = Task {
        id: TaskId::from_number(7),
        author: agent(OWNER),
        machine: MachineId::UNKNOWN,
        added_at: NOW,
        spec: NewTask::default(),
        waits_for: Vec::new(),
        status: Status::default(),
    };
    let lease = Duration::from_secs(10);
    let claim = Step::Claim { lease };
    let finish = Step::Finish { text: Some("ok".into()), files: Vec::new() };
    assert_eq!(task.after(agent(4), &claim, &roster, NOW), Err(Refusal::ReadOnly));

    task.status = task.after(agent(2), &claim, &roster, NOW).unwrap();
    let held = Err(Refusal::HeldBy("m2".parse().unwrap()));
    assert_eq!(task.after(agent(3), &claim, &roster, NOW), held);
    assert_eq!(task.after(agent(3), &finish, &roster, NOW), held);

    let later = NOW + lease;
    assert_eq!(task.after(agent(2), &finish, &roster, later), Err(Refusal::LeaseLapsed));
    task.status = task.after(agent(3), &claim, &roster, later).unwrap();
    task.status = task.after(agent(3), &finish, &roster, later).unwrap();
    assert_eq!(task.after(agent(3), &finish, &roster, later).as_ref(), Ok(&task.status));
    let over = Err(Refusal::TaskOver(TaskState::Completed));
    assert_eq!(task.after(agent(2), &finish, &roster, later), over);
}

#[test]
fn patterns_overlap_when_one_path_could_match_both() {
    for (ours, theirs, overlap) in [
        ("src/auth/**", "src/auth/login.rs", true),
        ("src/auth/**", "./src", true),
        ("src\\Auth", "src/auth/a/b", true),
        ("**/*.rs", "docs/notes", true),
        ("src/*.rs", "src/ma*", true),
        ("src/{a,b}.rs", "src/a.rs", true),
        ("src/auth/**", "src/author/**", false),
        ("src/*.rs", "src/*.md", false),
        ("src/a*", "src/b.rs", false),
    ] {
        let ours: PathPattern = ours.parse().unwrap();
        let theirs: PathPattern = theirs.parse().unwrap();
        assert_eq!(ours.overlaps(&theirs), overlap, "{ours} and {theirs}");
        assert_eq!(theirs.overlaps(&ours), overlap, "{theirs} and {ours}");
    }
    for outside in ["/etc", "src/../..", ""] {
        assert_eq!(outside.parse::<PathPattern>(), Err(Refusal::InvalidPattern));
    }
}

#[test]
fn an_address_is_no_mention() {
    let names = Name::mentioned_in("@Coder, ask (@b-2) or me@example.com.");
    assert_eq!(Vec::from_iter(names.map(|name| name.to_string())), ["coder", "b-2"]);
}

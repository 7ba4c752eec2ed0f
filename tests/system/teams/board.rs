//! A team's board.

use std::time::{Duration, Instant};

use serde_json::json;

use super::{acme, refused, task};
use crate::daemon::{Daemon, list, text, until};

fn add(daemon: &Daemon, args: &[&str]) -> String {
    daemon.run(&[&["tasks", "add", "acme"], args].concat()).trim().to_owned()
}

fn claim(daemon: &Daemon, args: &[&str]) -> String {
    daemon.run(&[&["tasks", "claim", "acme"], args].concat()).trim().to_owned()
}

#[test]
fn each_task_is_claimed_once() {
    let (lead, workers) = acme(["one", "two", "three"]);
    let tasks = Vec::from_iter((0..60).map(|n| json!({"title": n.to_string()})));
    let mut ids = list(&lead.ok("POST /teams/acme/tasks/batch", json!({"tasks": tasks}))["ids"]);
    let work = |worker: &Daemon| {
        let next = || worker.ok("POST /teams/acme/claims", json!({}))["task"].get("id").cloned();
        Vec::from_iter(std::iter::from_fn(next))
    };
    let mut claimed: Vec<_> = std::thread::scope(|scope| {
        let threads =
            Vec::from_iter(workers.iter().chain([&lead]).map(|it| scope.spawn(|| work(it))));
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    });
    claimed.sort_by_key(text);
    ids.sort_by_key(text);
    assert_eq!(claimed, ids);
}

#[test]
fn a_task_goes_through_a_question_to_a_result_that_frees_the_next() {
    let (lead, [coder, reviewer]) = acme(["coder", "reviewer"]);
    let fix = add(&reviewer, &["fix", "--details", "the login\nform"]);
    let review = add(&reviewer, &["review", "--needs", &fix[..6]]);
    assert_eq!(claim(&coder, &["--wait", "60"]), fix);
    assert_eq!(claim(&reviewer, &[]), "");
    refused(&reviewer, &["tasks", "claim", "acme", "--id", &review], "until task");
    refused(&reviewer, &["tasks", "finish", &fix], "coder holds the task");

    coder.run(&["tasks", "progress", &fix, "half"]);
    coder.run(&["tasks", "ask", &fix, "which branch?"]);
    let notice = text(&reviewer.await_inbox(1)[0]["payload"]["text"]);
    assert_eq!(notice, format!("Task {fix} (fix) needs input: which branch?"));
    reviewer.run(&["tasks", "answer", &fix, "main"]);
    assert_eq!(coder.await_inbox(1)[0]["payload"]["task"], fix);

    std::thread::scope(|scope| {
        let waiting = scope.spawn(|| claim(&reviewer, &["--wait", "60"]));
        coder.run(&["tasks", "finish", &fix, "done"]);
        assert_eq!(waiting.join().unwrap(), review);
    });
    coder.run(&["tasks", "finish", &fix, "done"]);
    refused(&coder, &["tasks", "fail", &fix], "completed already");
    let done = task(&lead, &fix);
    assert_eq!(
        (&done["state"], &done["result"]),
        (&json!("completed"), &json!({"by": "coder", "text": "done"}))
    );
    assert_eq!(
        (&done["progress"]["text"], &done["answer"]["by"]),
        (&json!("half"), &json!("reviewer"))
    );

    refused(&coder, &["tasks", "cancel", &review], "can cancel it");
    lead.run(&["tasks", "cancel", &review]);
    assert_eq!(list(&lead.get("/teams/acme/tasks?over=true")["tasks"]).len(), 2);
    assert_eq!(lead.run(&["tasks", "list", "acme"]), "no tasks\n");
}

#[test]
fn a_lapsed_lease_frees_the_task_and_its_old_holder_is_refused() {
    let (lead, [slow, quick]) = acme(["slow", "quick"]);
    let id = add(&lead, &["job"]);
    assert_eq!(claim(&slow, &["--lease", "1"]), id);
    lead.await_value(&format!("/tasks/{id}"), "/state", "submitted");
    refused(&slow, &["tasks", "finish", &id, "late"], "has lapsed");

    assert_eq!(claim(&slow, &["--lease", "2"]), id);
    assert_eq!(claim(&quick, &["--wait", "60"]), id);
    refused(&slow, &["tasks", "finish", &id, "late"], "quick holds the task");
    quick.run(&["tasks", "release", &id]);
    assert_eq!(task(&quick, &id)["state"], "submitted");
}

#[test]
fn while_the_keeper_is_away_only_claims_wait() {
    let (mut lead, [coder, reviewer]) = acme(["coder", "reviewer"]);
    let first = add(&lead, &["first"]);
    assert_eq!(claim(&coder, &[]), first);
    lead.kill();

    let second = add(&coder, &["second"]);
    reviewer.await_value("/teams/acme/tasks", "/tasks/1/id", &*second);
    let began = Instant::now();
    let (status, reply) = reviewer.call("POST /teams/acme/claims", json!({"wait_ms": 30_000}));
    assert!(status == 503 && text(&reply["error"]).contains("keeper, lead, is away"), "{reply}");
    assert!(began.elapsed() < Duration::from_secs(10));

    // The keeper has forgotten no claim.
    lead.start();
    until("the keeper", || {
        coder.call(&format!("POST /tasks/{first}/steps"), json!({"action": "finish"})).0 == 200
    });
}

#[test]
fn a_new_keeper_waits_for_the_last_to_hand_over() {
    let (mut lead, [mut server, coder]) = acme(["server", "coder"]);
    let ids = ["a", "b", "c"].map(|title| add(&lead, &[title]));
    assert_eq!(claim(&coder, &[]), ids[0]);
    lead.run(&["team", "keeper", "acme", "server"]);
    let claims =
        |daemon: &Daemon| daemon.call("POST /teams/acme/claims", json!({})).1["task"]["id"].clone();
    until("the handover", || claims(&server) == ids[1]);
    coder.await_value("/teams/acme", "/keeper", "server");
    lead.kill();
    coder.run(&["tasks", "finish", &ids[0]]);

    lead.start();
    lead.await_value(&format!("/tasks/{}", ids[0]), "/state", "completed");
    server.kill();
    lead.run(&["team", "keeper", "acme", "lead"]);
    refused(&lead, &["tasks", "claim", "acme"], "has yet to hand over");
    lead.run(&["team", "keeper", "acme", "lead", "--force"]);
    until("the takeover", || claims(&lead) == ids[2]);
}

#[test]
fn reserved_paths_are_one_members_until_the_lease_ends() {
    let (lead, [coder, reviewer]) = acme(["coder", "reviewer"]);
    coder.run(&["tasks", "reserve", "acme", "src/auth/**"]);
    refused(
        &reviewer,
        &["tasks", "reserve", "acme", "docs", "src/auth/a.rs"],
        "coder has reserved src/auth/**",
    );
    refused(&reviewer, &["tasks", "unreserve", "acme", "src/auth/**"], "coder has reserved");
    refused(&reviewer, &["tasks", "reserve", "acme", "../x"], "relative to the project");
    assert_eq!(list(&lead.get("/teams/acme/reservations")["reservations"]).len(), 1);

    coder.run(&["tasks", "unreserve", "acme"]);
    reviewer.run(&["tasks", "reserve", "acme", "src", "--lease", "1"]);
    until("the lease to end", || {
        coder.call("POST /teams/acme/reservations", json!({"paths": ["src/a"]})).0 == 200
    });
}

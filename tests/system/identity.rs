//! The three layers, consent, and announcements.

use std::fs;

use serde_json::json;

use crate::daemon::{Daemon, failure, kith, succeeded, until};

#[test]
fn a_user_is_named_only_with_consent_which_lasts_until_a_restart() {
    let bob = Daemon::new(&[]);
    let mut alice = Daemon::configured(&[&bob], "heartbeat_secs = 1");
    let consent = json!({"include_user_identity": true, "human_consent": true});
    assert_eq!(alice.call("POST /announce", &consent).1["code"], "NO_USER");
    assert!(!alice.file("user.key").exists());

    let user = alice.run(&["user", "create"]).trim().to_owned();
    assert!(failure(&mut alice.command(&["user", "create"])).contains("already exists"));
    assert_eq!(alice.call("POST /announce", json!({"include_user_identity": true})).0, 400);
    let id = alice.id.clone();
    let next_heartbeat = || {
        let announced_at = || bob.discovered(&id)["announced_at"].as_u64().unwrap_or(0);
        let now = kith_identity::UnixTime::now().as_secs();
        until("a heartbeat", || announced_at() > now);
        bob.discovered(&id)["user_id"].clone()
    };
    assert_eq!(next_heartbeat(), json!(null));

    alice.ok("POST /announce", &consent);
    assert_eq!(next_heartbeat(), user);
    let agents = bob.get(&format!("/users/{user}/agents"));
    assert_eq!(
        (&agents["agents"][0]["agent_id"], &agents["claimed_agent_ids"]),
        (&json!(id), &json!([id]))
    );
    assert_eq!(
        bob.get(&format!("/machines/discovered/{}", alice.machine))["machine"]["user_ids"],
        json!([user])
    );

    alice.restart();
    assert_eq!(next_heartbeat(), json!(null));
}

#[test]
fn a_certificate_is_checked_at_each_announcement() {
    let alice = Daemon::new(&[]);
    let other = Daemon::prepare(&[]);
    let user = alice.run(&["user", "create"]);
    assert!(alice.run(&["announce", "--disclose-user"]).contains(&user));

    other.run(&["user", "certify", "--key", alice.file("user.key").to_str().unwrap()]);
    fs::copy(other.file("agent.cert"), alice.file("agent.cert")).unwrap();
    assert_eq!(alice.run(&["announce"]), "announced\n");
    assert!(alice.warnings().contains("agent.cert"));

    alice.run(&["user", "certify"]);
    assert!(alice.run(&["announce"]).contains(&user));
    assert_eq!(alice.warnings(), "[]");
}

#[test]
fn an_agent_moves_with_its_key_and_its_mail_follows() {
    let (bob, mut alice) = Daemon::pair();
    alice.kill();
    bob.send_within(&alice.id, json!("wherever you are"), 0);

    let mut moved = Daemon::prepare(&[&bob]);
    fs::copy(alice.file("agent.key"), moved.file("agent.key")).unwrap();
    moved.start();
    assert!(moved.id == alice.id && moved.machine != alice.machine);
    until("the event", || moved.payloads() == ["wherever you are"]);
    assert_eq!(bob.discovered(&alice.id)["machine_id"], moved.machine);
}

#[test]
fn a_silent_agent_expires_from_the_cache() {
    let bob = Daemon::configured(&[], "heartbeat_secs = 1");
    let mut alice = Daemon::configured(&[&bob], "heartbeat_secs = 1");
    until("discovery", || bob.discovered(&alice.id).is_object());
    alice.kill();
    until("expiry", || bob.discovered(&alice.id).is_null());
}

#[test]
fn only_global_addresses_are_announced_and_they_are_dialled() {
    let hub = Daemon::new(&[]);
    let private = Daemon::new(&[&hub]);
    let [observer, public] =
        [(); 2].map(|()| Daemon::configured(&[&hub], "public_range = '127.0.0.0/8'"));
    until("discovery", || observer.discovered(&public.id)["addresses"] == json!([public.address]));
    until("discovery", || observer.discovered(&private.id)["addresses"] == json!([]));
    until("a link", || observer.is_linked_to(&public.machine));
}

#[test]
fn named_instances_have_their_own_keys() {
    let data = tempfile::tempdir().unwrap();
    let id = |args: &[&str]| {
        let mut command = kith();
        command
            .env("HOME", data.path())
            .env_remove("XDG_DATA_HOME")
            .args(args)
            .args(["id", "--quiet"]);
        succeeded(command.output().unwrap())
    };
    let ids = [id(&[]), id(&["--name", "alice"]), id(&["--name", "bob"])];
    assert!(ids[0] != ids[1] && ids[1] != ids[2]);
    assert_eq!(id(&["--name", "alice"]), ids[1]);
    assert!(failure(kith().args(["--name", "../x", "id"])).contains("cannot name an instance"));
}

#[test]
fn a_cloned_machine_is_warned_of_and_causes_no_storm() {
    // The machine with the lower id settles a link, so each order is a different path.
    for hub_is_lower in [true, false] {
        let mut both = [Daemon::new(&[]), Daemon::new(&[])];
        both.sort_by_key(|it| it.machine.clone());
        let [low, high] = both;
        let (hub, mut source) = if hub_is_lower { (low, high) } else { (high, low) };
        source.kill();
        let mut twins = [source.copy(&[&hub]), source.copy(&[&hub])];
        twins.iter_mut().for_each(Daemon::start);
        let is_warned = |twin: &Daemon| twin.warnings().contains("--renew-machine");
        crate::daemon::until("the warnings", || is_warned(&hub) && twins.iter().any(is_warned));

        let links = |daemon: &Daemon| daemon.log().matches(" linked").count();
        let refused = twins.iter().position(is_warned).unwrap();
        let before = links(&hub);
        // The pause before an eighth try is 1.6 s or more.
        let began = std::time::Instant::now();
        let tries = 8.max(links(&twins[refused]) + 2);
        crate::daemon::until("more tries", || links(&twins[refused]) >= tries);
        assert!(began.elapsed().as_secs() >= 1, "the refused twin does not slow down");
        assert_eq!(links(&hub), before);

        twins[refused].kill();
        twins[refused].run(&["id", "--renew-machine"]);
        twins[refused].start();
        crate::daemon::until("both links", || {
            twins.iter().all(|twin| hub.is_linked_to(&twin.machine))
        });
    }
}

//! Finding agents and subscribers. What needs a router is in `tests/lab`.

use serde_json::json;

use crate::daemon::{Daemon, failure, text, until};

#[test]
fn a_ping_shows_its_path_or_says_why_there_is_none() {
    let (alice, mut bob) = Daemon::pair();
    let replies = alice.run(&["ping", &bob.id, "--count", "2"]);
    assert_eq!(replies.matches(&format!("direct to {} in", bob.address)).count(), 2, "{replies}");
    assert!(alice.run(&["peers"]).contains("direct"));
    assert!(alice.run(&["netcheck"]).contains("no peer is on the internet"));

    let reason = |id: &str| failure(&mut alice.command(&["ping", id]));
    assert!(reason(&"ab".repeat(32)).contains("not found"));
    bob.trust(&alice.id, "blocked");
    assert!(reason(&bob.id).contains("refused"));
    alice.trust(&bob.id, "blocked");
    assert!(reason(&bob.id).contains("blocked here"));
    alice.trust(&bob.id, "known");
    bob.kill();
    assert!(reason(&bob.id).contains("does not answer"));
}

/// A hub and a peer that it blocks. The hub neither introduces that peer nor passes on what it
/// says, so only the DHT can lead others to it.
fn hub_and_outcast() -> (Daemon, Daemon) {
    let hub = Daemon::new(&[]);
    let outcast = Daemon::new(&[&hub]);
    hub.trust(&outcast.id, "blocked");
    (hub, outcast)
}

fn newcomer(hub: &Daemon, outcast: &Daemon) -> Daemon {
    let newcomer = Daemon::new(&[hub]);
    until("the hub", || newcomer.is_linked_to(&hub.machine));
    assert!(newcomer.discovered(&outcast.id).is_null());
    newcomer
}

#[test]
fn an_agent_a_machine_and_a_user_are_found_by_their_shards() {
    let (hub, target) = hub_and_outcast();
    target.run(&["user", "create"]);
    let consent = json!({"include_user_identity": true, "human_consent": true});
    let user = text(&target.ok("POST /announce", consent)["user_id"]);

    for (route, sign) in [
        (format!("POST /agents/find/{}", target.id), &target.address),
        (format!("POST /machines/find/{}", target.machine), &target.address),
        (format!("GET /users/{user}/agents"), &target.id),
    ] {
        let seeker = newcomer(&hub, &target);
        until(&route, || seeker.ok(&route, "").to_string().contains(sign));
    }
}

#[test]
fn two_subscribers_find_each_other_past_a_node_that_is_not_one() {
    let (hub, bob) = hub_and_outcast();
    let alice = newcomer(&hub, &bob);
    let heard = bob.stream("/events?topic=niche");
    until("a listener", || alice.publish("niche", "hello") == 1);
    heard.expect("hello");
}

#[test]
fn a_full_node_gives_a_strangers_place_to_a_contact() {
    let full = Daemon::configured(&[], "limits.connections = 1");
    let stranger = Daemon::new(&[&full]);
    until("the stranger's link", || full.is_linked_to(&stranger.machine));
    let friend = Daemon::new(&[&full]);
    until("it to be turned away", || friend.log().contains("link ended"));
    assert!(full.is_linked_to(&stranger.machine));

    full.trust(&friend.id, "known");
    until("the contact's link", || full.is_linked_to(&friend.machine));
    assert_eq!(full.get("/health")["peers"], 1);
}

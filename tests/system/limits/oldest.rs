//! Limits past which the oldest makes way.

use serde_json::{Value, json};

use super::check_memory;
use crate::daemon::{Daemon, list, text, until};
use crate::mock::Mock;

fn has(items: &[Value], field: &str, value: &Value) -> bool {
    items.iter().any(|it| it[field] == *value)
}

#[test]
fn of_posts() {
    let alice = Daemon::new(&[]);
    let post = |n: usize| alice.ok("POST /xp/social/posts", json!({"text": n.to_string()}));
    let kept = || {
        let posts = list(&alice.get("/xp/social/feed?limit=300")["posts"]);
        (posts.len(), has(&posts, "text", &json!("0")))
    };
    (0..200).for_each(|n| drop(post(n)));
    assert_eq!(kept(), (200, true));
    post(200);
    assert_eq!(kept(), (200, false));
    check_memory(&[&alice]);
}

#[test]
fn of_data_requests() {
    let (shop, alice) = Daemon::pair();
    let ask = || {
        let request = json!({"to": shop.id, "action": "export"});
        text(&alice.ok("POST /xp/data-requests", request)["request_id"])
    };
    let asked_at = |id: &String| {
        let (status, reply) = shop.call(&format!("GET /xp/data-requests/{id}"), "");
        (status == 200).then(|| reply["asked_at"].as_u64().unwrap())
    };
    let asked = Vec::from_iter((0..100).map(|_| ask()));
    shop.await_value("/waiting", "/data_requests", 100);
    let times = Vec::from_iter(asked.iter().map(|id| asked_at(id).unwrap()));

    let last = ask();
    until("the last request", || asked_at(&last).is_some());
    // Several may be the oldest, since times are in seconds.
    let gone = asked.iter().zip(&times).filter(|(id, _)| asked_at(id).is_none());
    assert_eq!(Vec::from_iter(gone.map(|(_, time)| time)), [times.iter().min().unwrap()]);
    check_memory(&[&shop]);
}

#[tokio::test(flavor = "multi_thread")]
async fn of_agents_heard_of() {
    let alice = Daemon::configured(&[], "limits.discovered_agents = 3");
    let is_known = |mock: &Mock| !alice.discovered(&mock.agent.id().to_string()).is_null();
    let mut mocks = Vec::new();
    for expected in [&[true][..], &[true; 2], &[true; 3], &[true, false, true, true]] {
        let mock = Mock::connect(&alice).await;
        until("its announcement", || is_known(&mock));
        mocks.push(mock);
        // The first is a contact, so it is the second that makes way.
        alice.trust(&mocks[0].agent.id().to_string(), "known");
        assert_eq!(Vec::from_iter(mocks.iter().map(is_known)), expected);
    }
    check_memory(&[&alice]);
}

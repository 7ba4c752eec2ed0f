//! Limits past which the oldest makes way.

use serde_json::{Value, json};

use super::check_memory;
use crate::daemon::{Daemon, list, until};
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

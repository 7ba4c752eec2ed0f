//! Mail for an agent that is away.

use std::time::Duration;

use kith_node::Delivery;
use tokio::time::advance;

use super::world::{DAY, World, until, within};

const MINUTE: Duration = Duration::from_secs(60);

#[tokio::test(start_paused = true)]
async fn an_event_waits_thirty_days_and_no_longer() {
    let world = World::new();
    let (alice, mut bob) = world.pair().await;
    bob.shutdown().await;
    let before = alice.post_for(60 * DAY, &bob, "before").await;
    let mut usual = alice.post(&bob, "usual").await;
    let after = alice.post_for(60 * DAY, &bob, "after").await;

    advance(30 * DAY - MINUTE).await;
    assert_eq!(alice.delivery(usual.id()).await, Delivery::Queued);
    assert_eq!(alice.outbox().failures(9).await.unwrap().count, 0);
    advance(MINUTE).await;
    assert_eq!(within("the expiry", usual.settled()).await, Delivery::Expired);

    bob.start().await;
    alice.await_receipt(before.id()).await;
    alice.await_receipt(after.id()).await;
    assert_eq!(bob.notes().await, ["first", "before", "after"]);
    let failures = alice.outbox().failures(9).await.unwrap().latest;
    assert_eq!(Vec::from_iter(failures.iter().map(|failure| failure.id)), [usual.id()]);
}

#[tokio::test(start_paused = true)]
async fn a_second_mailbox_takes_over_and_nothing_comes_twice() {
    let world = World::new();
    let mut first = world.mailbox(&[]).await;
    let second = world.mailbox(&[&first]).await;
    let mut alice = world.node(&[&first, &second]).await;
    let mut bob = world.node(&[&first, &second]).await;
    alice.befriend(&bob).await;
    bob.use_mailbox(&first, &[&alice]).await;
    bob.use_mailbox(&second, &[&alice]).await;

    bob.vanish().await;
    let mut sent = vec![alice.leave(&bob, "with both").await];
    for mailbox in [&first, &second] {
        until("it to be held", async || mailbox.waiting_bytes().await > 0).await;
    }
    first.vanish().await;
    sent.push(alice.leave(&bob, "with the second").await);
    alice.vanish().await;
    bob.start().await;
    until("the second's mail", async || bob.notes().await.len() >= 2).await;
    bob.vanish().await;

    // The first still has its copy, which Bob has to pass to get to the last event.
    second.vanish().await;
    first.start().await;
    alice.start().await;
    sent.push(alice.leave(&bob, "with the first").await);
    alice.vanish().await;
    bob.start().await;
    until("the first's mail", async || bob.notes().await.len() >= 3).await;
    alice.start().await;
    for id in sent {
        alice.await_receipt(id).await;
    }
    assert_eq!(bob.notes().await, ["with both", "with the second", "with the first"]);
}

#[tokio::test(start_paused = true)]
async fn a_queue_reaches_the_mailbox_after_a_slow_start() {
    let world = World::new();
    let mut mailbox = world.mailbox(&[]).await;
    let mut alice = world.node(&[&mailbox]).await;
    let bob = world.node(&[&mailbox]).await;
    alice.befriend(&bob).await;
    bob.use_mailbox(&mailbox, &[&alice]).await;
    bob.vanish().await;
    mailbox.vanish().await;
    let id = alice.post(&bob, "queued").await.id();
    alice.vanish().await;

    mailbox.start().await;
    alice.start_slowly().await;
    until("the mailbox", async || alice.delivery(id).await == Delivery::Mailboxed).await;
}

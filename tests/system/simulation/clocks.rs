//! A wrong clock delays mail and is named. It loses no mail, and changes no order.

use std::time::Duration;

use kith_node::Delivery;

use super::world::{Clock, DAY, World, until};

const LEAP: Duration = DAY.saturating_mul(40);

#[tokio::test(start_paused = true)]
async fn a_clock_that_leaps_on_a_live_link_is_named_and_loses_nothing() {
    let world = World::new();
    let (alice, bob) = world.pair().await;
    let mut said = vec!["first"];
    for (clock, way) in [(Clock::Ahead(LEAP), "ahead of"), (Clock::Behind(LEAP), "behind")] {
        alice.set_clock(clock);
        let sent = alice.post(&bob, way).await;
        let warning = format!("s {way} that of the peer");
        until("a warning", async || alice.warnings().await.contains(&warning)).await;
        assert_eq!(alice.delivery(sent.id()).await, Delivery::Queued);
        assert_eq!(bob.notes().await, said);

        alice.set_clock(Clock::RIGHT);
        alice.deliver(&bob, "put right").await;
        said.extend([way, "put right"]);
        assert_eq!(bob.notes().await, said);
    }
    assert_eq!(alice.history_notes().await, said);
    assert_eq!(bob.history_notes().await, said);
}

#[tokio::test(start_paused = true)]
async fn a_leap_forward_does_not_drop_the_queue() {
    let world = World::new();
    let (mut alice, mut bob) = world.pair().await;
    bob.shutdown().await;
    let queued = alice.post(&bob, "queued").await.id();
    let brief = alice.post_for(Duration::from_secs(2), &bob, "brief").await.id();
    alice.set_clock(Clock::Ahead(LEAP));
    // The brief one expires by the time that Alice still believes, which shows that she has swept.
    let state = format!("SELECT state FROM outbox WHERE id = x'{brief}'");
    until("a sweep", async || alice.select::<String>(&state) == "expired").await;

    alice.shutdown().await;
    alice.start().await;
    assert_eq!(alice.outbox().dismiss(None).await.unwrap(), 1);
    assert_eq!(alice.delivery(queued).await, Delivery::Queued);
    alice.set_clock(Clock::RIGHT);
    bob.start().await;
    alice.await_receipt(queued).await;
    assert_eq!(bob.notes().await, ["first", "queued"]);
}

#[tokio::test(start_paused = true)]
async fn starts_with_a_clock_that_is_behind_lose_no_mail_and_no_prekey() {
    const PREKEYS: &str = "SELECT value FROM records WHERE space = 'kith.prekeys.secrets'";

    let world = World::new();
    let (mut alice, mut bob) = world.pair().await;
    bob.shutdown().await;
    let before: String = alice.select(PREKEYS);

    for _ in 0..2 {
        alice.restart_with(Clock::Behind(LEAP)).await;
        // The paused clock moves only once the work of the start is done.
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
    let sent = alice.post(&bob, "behind").await;
    alice.set_clock(Clock::RIGHT);
    bob.start().await;
    alice.await_receipt(sent.id()).await;
    assert_eq!(alice.select::<String>(PREKEYS), before);
}

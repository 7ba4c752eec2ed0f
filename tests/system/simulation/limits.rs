//! Rows of `docs/limits.md` that take a clock to reach.

use std::time::Duration;

use futures::future::join_all;
use kith_node::{AgentId, Call, Config, Delivery, ErrorCode, Kind, MailboxConfig, Payload};
use tokio::time::{Instant, sleep, sleep_until};

use super::world::{Clock, DAY, World, until, within};

const SECOND: Duration = Duration::from_secs(1);

#[tokio::test(start_paused = true)]
async fn clocks_may_differ_by_600_seconds() {
    // The margin covers the time that a hello takes, even if it has to be sent again.
    for (skew_ms, is_allowed) in [(599_500, true), (600_500, false)] {
        let wrong = Clock::Ahead(Duration::from_millis(skew_ms));
        for is_dialler_ahead in [true, false] {
            let world = World::new();
            let clock = |is_ahead| if is_ahead { wrong } else { Clock::RIGHT };
            let bob = world.start(Config::default(), clock(!is_dialler_ahead), &[]).await;
            let alice = world.start(Config::default(), clock(is_dialler_ahead), &[&bob]).await;
            let (ahead, behind) = if is_dialler_ahead { (&alice, &bob) } else { (&bob, &alice) };
            if is_allowed {
                alice.befriend(&bob).await;
                alice.deliver(&bob, "hello").await;
                bob.deliver(&alice, "hello").await;
                assert!(!(alice.warnings().await + &bob.warnings().await).contains("clock"));
                continue;
            }
            let began = Instant::now();
            for (node, words) in
                [(ahead, "clock is 600 s ahead"), (behind, "clock is 600 s behind")]
            {
                until("a warning", async || node.warnings().await.contains(words)).await;
            }
            assert!(began.elapsed() < 10 * SECOND);
            assert!(!alice.is_linked_to(&bob) && !bob.is_linked_to(&alice));
        }
    }
}

/// Bob and the mailbox agree on a time that is two hours ahead, so his parcels reach Alice with no
/// link on which to compare clocks.
#[tokio::test(start_paused = true)]
async fn a_parcel_from_the_future_brings_its_events_but_no_receipt_or_announcement() {
    let world = World::new();
    let mut mailbox = world.mailbox(&[]).await;
    let mut alice = world.node(&[&mailbox]).await;
    let mut bob = world.node(&[&mailbox]).await;
    alice.befriend(&bob).await;
    alice.use_mailbox(&mailbox, &[&bob]).await;
    bob.use_mailbox(&mailbox, &[&alice]).await;
    bob.shutdown().await;
    let sent = alice.leave(&bob, "to the future").await;
    alice.shutdown().await;

    let ahead = Clock::Ahead(7200 * SECOND);
    mailbox.restart_with(ahead).await;
    bob.restart_with(ahead).await;
    let receipts =
        format!("held WHERE waiting AND recipient NOT IN (x'{}', x'{}')", alice.id, bob.id);
    let count = format!("SELECT count(*) FROM {receipts}");
    until("Bob's receipt", async || mailbox.select::<i64>(&count) > 0).await;
    let last: i64 = mailbox.select(&format!("SELECT max(rowid) FROM {receipts}"));
    bob.leave(&alice, "from the future").await;
    bob.shutdown().await;

    mailbox.restart_with(Clock::RIGHT).await;
    alice.start().await;
    until("Bob's event", async || alice.notes().await == ["from the future"]).await;
    let uncollected = format!("{count} AND rowid <= {last}");
    until("Alice to collect", async || mailbox.select::<i64>(&uncollected) == 0).await;
    assert_eq!(alice.delivery(sent).await, Delivery::Mailboxed);
    let announced_at: i64 =
        alice.select(&format!("SELECT announced_at FROM agents WHERE id = x'{}'", bob.id));
    assert!(announced_at as u64 <= alice.core().now().as_millis());
}

/// Two senders leave mail a second apart, and are gone before they could leave it again.
#[tokio::test(start_paused = true)]
async fn a_mailbox_holds_mail_for_thirty_days_to_the_second() {
    let world = World::new();
    let start = Clock::StoppedAfter(Duration::ZERO);
    let mut config = Config::default();
    config.mailbox = Some(MailboxConfig::default());
    // Sweeps come as often as heartbeats.
    config.heartbeat = 2 * SECOND;
    let mut mailbox = world.start(config, start, &[]).await;
    let mut bob = world.start(Config::default(), start, &[&mailbox]).await;
    let early = world.start(Config::default(), start, &[&mailbox]).await;
    let late = world.start(Config::default(), start, &[&mailbox]).await;
    bob.use_mailbox(&mailbox, &[&early, &late]).await;
    bob.shutdown().await;
    for (sender, time, text) in [(early, Duration::ZERO, "early"), (late, SECOND, "late")] {
        mailbox.set_clock(Clock::StoppedAfter(time));
        let mut sent = sender.post_for(90 * DAY, &bob, text).await;
        assert_eq!(within("a mailbox", sent.handed_over()).await, Delivery::Mailboxed);
        sender.shutdown().await;
    }
    let both = mailbox.waiting_bytes().await;

    // A node deletes nothing after such a leap until a peer's clock agrees.
    let end = Clock::StoppedAfter(30 * DAY);
    mailbox.restart_with(end).await;
    let _witness = world.start(Config::default(), end, &[&mailbox]).await;
    let began = Instant::now();
    until("the first to go", async || mailbox.waiting_bytes().await < both).await;
    assert!(began.elapsed() < 10 * SECOND);
    bob.restart_with(end).await;
    until("the second", async || !bob.notes().await.is_empty()).await;
    assert_eq!(bob.notes().await, ["late"]);
}

/// They are offered in order, so one that is taken later shows that those before it were passed over.
#[tokio::test(start_paused = true)]
async fn a_stranger_passes_on_128_revocations_and_then_six_a_minute() {
    let world = World::new();
    let bob = world.node(&[]).await;
    let alice = world.node(&[&bob]).await;
    until("a link", async || alice.is_linked_to(&bob)).await;
    let key = |n: u8| AgentId::from([n; 32]);
    let held = || Vec::from_iter(bob.authority().revoked_keys().iter().map(|it| it.key));

    let began = Instant::now();
    for n in 0..129 {
        alice.authority().revoke_key(key(n), "").await.unwrap();
    }
    until("the first 128", async || held().len() >= 128).await;
    let taken_by = Instant::now();
    sleep_until(began + 8 * SECOND).await;
    alice.authority().revoke_key(key(129), "too soon").await.unwrap();
    sleep_until(taken_by + 10 * SECOND).await;
    alice.authority().revoke_key(key(130), "in time").await.unwrap();
    alice.authority().revoke_key(key(131), "too soon").await.unwrap();
    sleep(5 * SECOND).await;
    assert_eq!(held(), Vec::from_iter((0..128).chain([130]).map(key)));
}

/// Each of twelve strangers keeps to its own rate.
#[tokio::test(start_paused = true)]
async fn all_strangers_together_may_call_ten_times_as_often_as_one() {
    let world = World::new();
    let mut config = Config::default();
    config.limits.stranger_calls_per_second = 1;
    let bob = world.start(config, Clock::RIGHT, &[]).await;
    // Links between the strangers would only cost time.
    let mut config = Config::default();
    config.limits.connections = 1;
    let mut strangers = Vec::new();
    for _ in 0..12 {
        let stranger = world.start(config.clone(), Clock::RIGHT, &[&bob]).await;
        until("a link", async || stranger.is_linked_to(&bob)).await;
        strangers.push(stranger);
    }

    let payload = Payload::parse(r#"{"chains": []}"#).unwrap();
    let mut call = Call::new(bob.id, Kind::new("xp.key.present"), payload);
    call.retries = 0;
    until("calls that come close enough together", async || {
        // Every allowance is whole again after a second.
        sleep(SECOND).await;
        let began = Instant::now();
        let answers = join_all(strangers.iter().map(|it| it.call(call.clone()))).await;
        let took = began.elapsed();
        let refusals = Vec::from_iter(answers.into_iter().filter_map(Result::err));
        let answered = (strangers.len() - refusals.len()) as u128;
        assert!((10..=10 + took.as_millis() / 100).contains(&answered), "{refusals:?}");
        assert!(took < 10 * SECOND);
        for refusal in &refusals {
            assert_eq!(refusal.code(), ErrorCode::RateLimitExceeded);
            assert!(refusal.message().contains("limits.stranger_calls_per_second"));
        }
        !refusals.is_empty()
    })
    .await;
}

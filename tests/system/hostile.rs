//! What a peer that breaks the protocol can and cannot do.

use std::slice;
use std::time::Duration;

use kith_discovery::QUERY_PROTOCOL;
use kith_gossip::{CREDENTIAL_PROTOCOL, GOSSIP_PROTOCOL, Layer};
use kith_identity::{AgentKey, MachineKey, UnixTime};
use serde_json::json;

use crate::daemon::Daemon;
use crate::mock::{EVENTS, HOUR, Mock, announcement, hijacked};

/// A daemon's honest friend is unharmed.
fn assert_healthy(daemon: &Daemon, friend: &Daemon) {
    friend.deliver(daemon, json!("still here"));
    assert_eq!(daemon.payloads(), [json!("still here")]);
    assert_eq!(friend.log().matches("link ended").count(), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_machine_cannot_claim_anothers_agent() {
    let (daemon, victim) = Daemon::pair();
    let witness = Mock::connect(&victim).await;
    let stolen = witness.their_announcement();

    // It shows the victim's true announcement, which names another machine.
    if let Some(mock) = Mock::greeting(&daemon, |_, _| stolen.clone()).await {
        mock.assert_expelled().await;
    }
    // It signs an announcement of its own machine with the victim's agent in it.
    if let Some(mock) = Mock::greeting(&daemon, |_, machine| hijacked(&stolen, machine)).await {
        mock.assert_expelled().await;
    }
    let mut mock = Mock::connect(&daemon).await;
    mock.gossip(Layer::Agent.broadcast_topic())
        .say(hijacked(&stolen, &MachineKey::generate()))
        .await;
    mock.assert_expelled().await;

    // It passes on a true event that another agent signed.
    let mock = Mock::connect(&daemon).await;
    let now = UnixTime::now();
    assert!(mock.send(&[mock.event(&witness.agent, now, now + HOUR)]).await.is_empty());
    mock.assert_expelled().await;

    assert_eq!(daemon.discovered(&victim.id)["machine_id"], victim.machine);
    victim.deliver(&daemon, json!(1));
    assert_eq!(daemon.payloads(), [json!(1)]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_machine_that_an_agent_left_long_ago_gets_no_link() {
    let daemon = Daemon::new(&[]);
    let stale = |agent: &_, machine: &_| announcement(agent, machine, UnixTime::now() - 2 * HOUR);
    if let Some(mock) = Mock::greeting(&daemon, stale).await {
        mock.assert_expelled().await;
    }
    assert!(!daemon.log().contains("linked"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_replayed_old_announcement_changes_nothing_and_goes_no_further() {
    let daemon = Daemon::new(&[]);
    let mut sender = Mock::connect(&daemon).await;
    let mut observer = Mock::connect(&daemon).await;
    let [said, mut heard] =
        [&mut sender, &mut observer].map(|m| m.gossip(Layer::Agent.broadcast_topic()));
    let fresh = || announcement(&AgentKey::generate(), &MachineKey::generate(), UnixTime::now());
    // Nothing is forwarded to the observer until the daemon has taken it into its mesh.
    heard.await_forwarding(&said, fresh).await;
    // Whatever was forwarded before a marker has arrived by the time that the marker does.
    let mut forwarded = async || {
        let marker = fresh();
        said.say(marker.clone()).await;
        heard.hear_until(&marker).await
    };
    forwarded().await;

    let agent = AgentKey::generate();
    let old = MachineKey::generate();
    let new = MachineKey::generate();
    let now = UnixTime::now();
    let expired = AgentKey::generate();
    let blocked = AgentKey::generate();
    daemon.trust(&blocked.id().to_string(), "blocked");
    let messages = [
        announcement(&agent, &new, now),
        announcement(&agent, &old, now - Duration::from_secs(1)),
        announcement(&expired, &old, now - 2 * HOUR),
        announcement(&blocked, &old, now),
    ];
    for message in &messages {
        said.say(message.clone()).await;
    }
    let passed = forwarded().await;
    assert_eq!(messages.map(|message| passed.contains(&message)), [true, false, false, false]);
    assert_eq!(daemon.discovered(&agent.id().to_string())["machine_id"], new.id().to_string());
    assert_eq!(daemon.call(&format!("GET /machines/discovered/{}", old.id()), "").0, 404);
    assert!(!sender.link.is_closed(), "none of that is the forwarder's fault");

    let mut forged = announcement(&AgentKey::generate(), &old, now).to_vec();
    *forged.last_mut().unwrap() ^= 1;
    said.say(forged.clone()).await;
    sender.assert_expelled().await;
    let mut honest = Mock::connect(&daemon).await;
    let marker = announcement(&expired, &old, now);
    honest.gossip(Layer::Agent.broadcast_topic()).say(marker.clone()).await;
    assert!(!heard.hear_until(&marker).await.contains(&forged.into()));
}

#[tokio::test(flavor = "multi_thread")]
async fn replayed_and_expired_events_are_refused_and_a_postdated_one_keeps_its_place() {
    let mut daemon = Daemon::new(&[]);
    let mock = Mock::connect(&daemon).await;
    let now = UnixTime::now();
    let good = mock.event(&mock.agent, now, now + HOUR);
    let expired = mock.event(&mock.agent, now - HOUR, now - Duration::from_secs(2));
    let postdated = mock.event(&mock.agent, now + 24 * HOUR, now + 25 * HOUR);

    let receipts = mock.send(&[good.clone(), good.clone(), expired, postdated.clone()]).await;
    let codes: Vec<_> = receipts.iter().map(|receipt| &receipt.code).collect();
    assert_eq!(codes, ["", "EVENT_DUPLICATE", "EVENT_EXPIRED", ""]);
    assert_eq!(daemon.inbox()[1]["id"], postdated.id.to_string());

    assert_eq!(daemon.run(&["inbox", "delete", "--through", "2"]), "deleted 2\n");
    daemon.restart();
    let again = Mock::greeting(&daemon, |_, machine| announcement(&mock.agent, machine, now))
        .await
        .unwrap();
    assert_eq!(again.send(&[good]).await[0].code, "EVENT_DUPLICATE");
    assert!(daemon.inbox().is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sender_that_lost_its_receipt_learns_that_the_event_was_stored() {
    let daemon = Daemon::new(&[]);
    let mock = Mock::connect(&daemon).await;
    let now = UnixTime::now();
    let [stored, fresh] = [(); 2].map(|()| mock.event(&mock.agent, now, now + HOUR));
    assert_eq!(mock.send(slice::from_ref(&stored)).await[0].code, "");
    daemon.trust(&mock.agent.id().to_string(), "blocked");
    let mock = Mock::connect_as(&daemon, mock.agent).await;
    let receipts = mock.send(&[stored, fresh]).await;
    assert_eq!(receipts[0].code, "EVENT_DUPLICATE");
    assert!(!["", "EVENT_DUPLICATE"].contains(&receipts[1].code.as_str()));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_bad_frame_costs_its_sender_the_link_and_nothing_else() {
    let daemon = Daemon::configured(&[], "");
    let friend = Daemon::configured(&[&daemon], "limits.connections = 1");
    daemon.befriend(&friend);
    daemon.ok("POST /subscribe", json!({"topic": "news"}));

    let malformed = &b"\0\0\0\x03\xff\xff\xff"[..];
    let oversized = &b"\x7f\xff\xff\xff"[..];
    let endless = [&b"\0\xff\xff\xff\x7f"[..], &vec![0; 2 << 20]].concat();
    let mut cases =
        vec![(GOSSIP_PROTOCOL, &b"\0\x03\xff\xff\xff"[..]), (GOSSIP_PROTOCOL, &endless)];
    for protocol in [EVENTS, QUERY_PROTOCOL, CREDENTIAL_PROTOCOL] {
        cases.extend([(protocol.clone(), malformed), (protocol, oversized)]);
    }
    for (protocol, bytes) in cases {
        let mock = Mock::connect(&daemon).await;
        let _stream = mock.write(protocol, bytes).await;
        mock.assert_expelled().await;
    }

    for half in ["Ed25519", "ML-DSA"] {
        let mock = Mock::connect(&daemon).await;
        let now = UnixTime::now();
        let mut event = mock.event(&mock.agent, now, now + HOUR);
        match half {
            "Ed25519" => event.signature[0] ^= 1,
            _ => event.pq.as_mut().unwrap().signature = vec![1; 3309].into(),
        }
        assert!(mock.send(&[event]).await.is_empty(), "{half}");
        mock.assert_expelled().await;
    }

    let mut mock = Mock::connect(&daemon).await;
    mock.gossip("news".parse().unwrap()).say("unsigned").await;
    mock.assert_expelled().await;

    assert_eq!(daemon.log().matches("disconnecting a peer").count(), 11);
    assert_healthy(&daemon, &friend);
}

use std::fs;
use std::sync::LazyLock;
use std::time::Duration;

use kith_identity::{AgentKey, UnixTime};
use kith_transport::{Relay, Route};
use kith_xprotocol::{CompactEvent, CorrelationId, Draft, Event, Limits, Payload, Verifier, sign};
use tempfile::TempDir;

use crate::*;

const NOW: UnixTime = UnixTime::from_secs(1_800_000_000);
const LATER: UnixTime = UnixTime::from_secs(1_800_000_060);
const ROOMY: InboxQuota = InboxQuota {
    database_bytes: u64::MAX,
    stranger_events: u64::MAX,
    stranger_bytes: u64::MAX,
    all_strangers_bytes: u64::MAX,
    file_bytes: u64::MAX,
};
static KEY: LazyLock<AgentKey> = LazyLock::new(AgentKey::generate);

fn open() -> (TempDir, Store) {
    let folder = tempfile::tempdir().unwrap();
    let store = Store::open(&folder.path().join("kith.db")).unwrap();
    (folder, store)
}

fn events(count: usize) -> Vec<CompactEvent> {
    let seal = |n| {
        let draft = Draft::new("a.b".parse().unwrap(), Payload::new(&n).unwrap(), NOW, LATER);
        draft.seal(KEY.id(), KEY.public_key(), &Limits::default()).unwrap()
    };
    sign(&KEY, (0..count).map(seal).collect())
}

fn outgoing(event: &CompactEvent, idempotency: Option<Idempotency>) -> Outgoing {
    let sender = KEY.id();
    let recipient = KEY.id();
    let correlation_id = CorrelationId::random();
    let metadata = Metadata {
        key: None,
        kind: "a.b".parse().unwrap(),
        payload: Payload::empty(),
        sender,
        recipient,
        correlation_id,
        expires: LATER,
        idempotency,
        is_watched: true,
        wants_bounce: false,
        is_provisional: false,
    };
    Outgoing { event: event.clone(), metadata, has_room: true }
}

async fn enqueue(store: &Store, events: Vec<Outgoing>) -> Vec<Enqueued> {
    store.enqueue(vec![Batch { events, ..Batch::default() }], NOW).await.unwrap().remove(0)
}

async fn receive(
    store: &Store,
    sender: u8,
    stranger: bool,
    events: &[CompactEvent],
    quota: InboxQuota,
) -> Vec<Stored> {
    let arrival = |event: &CompactEvent| {
        let event = Event::from_compact(event.clone(), &Limits::default()).unwrap();
        let event = Verifier::default().verify(event).unwrap();
        Arrival { payload: event.open(&KEY, &Limits::default()).unwrap(), event, is_request: false }
    };
    let origin = Origin { sender: [sender; 32].into(), machine: [0; 32].into() };
    store.receive(origin, stranger, events.iter().map(arrival).collect(), quota, NOW).await.unwrap()
}

async fn signatures(store: &Store) -> u64 {
    store
        .read(|db| db.query_row("SELECT count(*) FROM pq_signatures", [], |row| row.get(0)))
        .await
        .unwrap()
}

#[tokio::test]
async fn queued_events_come_back_whole_and_stay_as_history() {
    let (_folder, store) = open();
    let events = events(3);
    let pair = (KEY.id(), KEY.id());
    enqueue(&store, events.iter().map(|event| outgoing(event, None)).collect()).await;
    assert_eq!(signatures(&store).await, 1);

    let queued = store.queued(pair, 0, (10, usize::MAX), LATER).await.unwrap();
    assert_eq!(queued.iter().map(|q| q.event.clone()).collect::<Vec<_>>(), events);
    assert_eq!(store.queued(pair, 0, (10, 1), NOW).await.unwrap().len(), 1);

    store.settle(vec![(queued[0].seq, Delivery::Delivered)]).await.unwrap();
    assert_eq!(store.backlog(KEY.id(), NOW).await.unwrap(), [(KEY.id(), 2)]);
    let too_late = LATER + Duration::from_secs(1);
    assert_eq!(store.delivery(events[1].id, LATER).await, Ok(Some((KEY.id(), Delivery::Queued))));
    assert_eq!(
        store.delivery(events[1].id, too_late).await,
        Ok(Some((KEY.id(), Delivery::Expired)))
    );
    assert!(store.queued(pair, 0, (10, usize::MAX), too_late).await.unwrap().is_empty());

    store.sweep(too_late).await.unwrap();
    assert_eq!(
        store.delivery(events[0].id, too_late).await,
        Ok(Some((KEY.id(), Delivery::Delivered)))
    );
    assert_eq!((store.backlog(KEY.id(), NOW).await, signatures(&store).await), (Ok(vec![]), 1));
}

#[tokio::test]
async fn an_idempotency_key_names_one_event() {
    let (_folder, store) = open();
    let named = |(event, says)| {
        outgoing(event, Some(Idempotency { key: "k".into(), fingerprint: [says; 32] }))
    };
    let events = events(3);
    let sent: Vec<_> = events.iter().zip([1, 1, 2]).map(named).collect();
    let repeat = Enqueued::Repeat {
        id: events[0].id,
        correlation_id: sent[0].metadata.correlation_id.clone(),
        expires: LATER,
    };
    assert_eq!(enqueue(&store, sent).await, [Enqueued::New, repeat, Enqueued::Conflict]);
}

#[tokio::test]
async fn a_batch_that_fails_halfway_leaves_neither_records_nor_events() {
    let (_folder, store) = open();
    let events = events(2);
    let batch = |order: [usize; 2]| Batch {
        changes: Changes::default().put("acme", "state", &1),
        events: order.map(|n| outgoing(&events[n], None)).into(),
        ..Batch::default()
    };
    // The database refuses a second event with one id.
    store.enqueue(vec![batch([0, 0])], NOW).await.unwrap_err();
    assert_eq!(store.record::<u8>("acme", "state").await, Ok(None));
    assert_eq!(store.backlog(KEY.id(), NOW).await, Ok(vec![]));

    store.enqueue(vec![batch([0, 1])], NOW).await.unwrap();
    assert_eq!(store.record::<u8>("acme", "state").await, Ok(Some(1)));
    assert_eq!(store.backlog(KEY.id(), NOW).await, Ok(vec![(KEY.id(), 2)]));
}

#[tokio::test]
async fn an_expired_event_bounces_until_that_is_acknowledged() {
    let (_folder, store) = open();
    let events = events(2);
    let mut sent = Vec::from_iter(events.iter().map(|event| outgoing(event, None)));
    sent[1].metadata.wants_bounce = true;
    enqueue(&store, sent).await;
    assert_eq!(store.oldest_bounce().await, Ok(None));

    assert_eq!(store.sweep(LATER + Duration::from_secs(1)).await, Ok(2));
    store.dismiss(None, LATER).await.unwrap();
    let bounce = store.oldest_bounce().await.unwrap().unwrap();
    assert_eq!((bounce.id, &bounce.delivery), (events[1].id, &Delivery::Expired));
    store.acknowledge_bounce(bounce.id).await.unwrap();
    assert_eq!(store.oldest_bounce().await, Ok(None));
}

#[tokio::test]
async fn an_event_is_stored_once_even_after_it_is_deleted() {
    let (_folder, store) = open();
    let events = events(3);
    assert_eq!(receive(&store, 1, false, &events[..2], ROOMY).await, [Stored::New; 2]);
    let page = store.inbox(0, InboxFilter::default(), 10, |_, _| Some(())).await.unwrap();
    assert_eq!((&page.events[1].0.event, page.events[1].0.payload.as_str()), (&events[1], "1"));

    assert_eq!(store.delete_inbox(u64::MAX, None).await, Ok(2));
    assert_eq!(signatures(&store).await, 0);
    let again = receive(&store, 1, false, &events, ROOMY).await;
    assert_eq!(again, [Stored::Duplicate, Stored::Duplicate, Stored::New]);
    assert_eq!(
        store.inbox(0, InboxFilter::default(), 10, |_, _| Some(())).await.unwrap().events[0].0.seq,
        3
    );
}

#[tokio::test]
async fn quotas_stop_a_run_at_the_first_that_does_not_fit() {
    use Stored::*;

    let (_folder, store) = open();
    let quota = InboxQuota { stranger_events: 2, all_strangers_bytes: 28_000, ..ROOMY };
    assert_eq!(receive(&store, 1, true, &events(4), quota).await, [New, New, StrangerQuota]);
    assert_eq!(receive(&store, 2, true, &events(2), quota).await, [New, AllStrangersQuota]);
    store.release_quota(|sender| sender == [1; 32].into()).await.unwrap();
    let tiny = InboxQuota { stranger_bytes: 100, ..ROOMY };
    assert_eq!(receive(&store, 3, true, &events(2), tiny).await, [TooLarge; 2]);
    assert_eq!(receive(&store, 1, false, &events(3), quota).await, [New; 3]);
    assert_eq!(receive(&store, 2, true, &events(1), quota).await, [New]);
    let small = InboxQuota { database_bytes: 4096, ..ROOMY };
    assert_eq!(receive(&store, 1, false, &events(2), small).await, [Full]);
}

#[tokio::test]
async fn an_agent_is_remembered_at_its_newest() {
    let (_folder, store) = open();
    let sighting = |machine, announced_at, addresses: &[&str]| KnownAgent {
        key: KEY.public_key().clone(),
        route: Route::new(
            [machine; 32].into(),
            addresses.iter().map(|a| a.parse().unwrap()).collect(),
        )
        .via(vec![Relay::new([machine; 32].into(), vec!["11.0.0.1:1".parse().unwrap()])]),
        mailboxes: vec![kith_xprotocol::Address::Classical([machine; 32])],
        prekey: Some(vec![machine]),
        announced_at,
        linked_at: NOW,
    };
    let newest = sighting(2, LATER, &["[::1]:2"]);
    let ahead = sighting(3, LATER + Duration::from_secs(1), &[]);
    // One that got in while this node's own clock was ahead too does not shut out the rest.
    store.remember(ahead.clone(), false, ahead.announced_at).await.unwrap();
    let older = sighting(1, NOW, &["127.0.0.1:1"]);
    for seen in [newest.clone(), older, ahead, sighting(2, LATER, &[])] {
        store.remember(seen, false, LATER).await.unwrap();
    }
    assert_eq!(store.known_agent(KEY.id()).await, Ok(Some(newest)));
}

#[tokio::test]
async fn a_damaged_database_is_named_and_left_untouched() {
    let (folder, store) = open();
    receive(&store, 1, false, &events(20), ROOMY).await;
    store.close().await;
    let path = folder.path().join("kith.db");
    let whole = fs::read(&path).unwrap();
    let garbled = |range: std::ops::Range<usize>| {
        let mut bytes = whole.clone();
        bytes[range].fill(0x5a);
        bytes
    };
    let half = whole.len() / 2;
    for damaged in [vec![], whole[..half].to_vec(), garbled(0..50), garbled(4096..half)] {
        fs::write(&path, &damaged).unwrap();
        let error = Store::open(&path).unwrap_err().to_string();
        assert!(error.contains("kith.db is damaged"), "{error}");
        assert!(fs::read(&path).unwrap() == damaged);
    }
}

#[tokio::test]
async fn a_log_that_has_lost_events_is_noticed() {
    let (folder, store) = open();
    receive(&store, 1, false, &events(5), ROOMY).await;
    // The files as a crash would leave them.
    let crashed = tempfile::tempdir().unwrap();
    for name in ["kith.db", "kith.db-wal", "kith.db-mark"] {
        fs::copy(folder.path().join(name), crashed.path().join(name)).unwrap();
    }
    let path = crashed.path().join("kith.db");
    let log = crashed.path().join("kith.db-wal");
    let mut bytes = fs::read(&log).unwrap();
    bytes[100] ^= 1;
    fs::write(&log, &bytes).unwrap();
    assert_eq!(
        Store::open(&path).unwrap_err(),
        StoreError::LogDamaged { path: path.clone(), events: 5 }
    );
    assert!(fs::read(&log).unwrap() == bytes);

    bytes[100] ^= 1;
    fs::write(&log, &bytes).unwrap();
    assert_eq!(Store::open(&path).unwrap().inbox_end().await, Ok(5));
}

#[tokio::test]
async fn keys_come_back_in_the_order_in_which_they_were_put() {
    let (_folder, store) = open();
    let changes = ["b", "c", "a"].iter().fold(Changes::default(), |all, it| all.put("s", it, &()));
    store.apply(changes).await.unwrap();
    assert_eq!(store.record_keys("s").await.unwrap(), ["b", "c", "a"]);
}

#[tokio::test]
async fn memory_and_disk_give_the_same_events() {
    let (_folder, store) = open();
    let pair = (KEY.id(), KEY.id());
    let events = events(3);
    enqueue(&store, events.iter().map(|event| outgoing(event, None)).collect()).await;
    receive(&store, 1, false, &events, ROOMY).await;
    let read = async || {
        let mut answers = Vec::new();
        for (after, count, bytes, now) in
            [(0, 9, 9999, NOW), (1, 1, 9999, LATER), (0, 9, 1, NOW), (7, 0, 0, NOW)]
        {
            let queued = store.queued(pair, after, (count, bytes), now).await.unwrap();
            let page =
                store.inbox(after, InboxFilter::default(), count, |_, _| Some(())).await.unwrap();
            answers.push(format!("{queued:?} {page:?}"));
        }
        answers
    };
    assert!(store.arrived.after(0).is_some() && store.enqueued.after(0).is_some());
    let from_memory = read().await;
    store.arrived.clear();
    store.enqueued.clear();
    assert_eq!(read().await, from_memory);
}

#[tokio::test]
async fn a_changed_payload_is_not_served() {
    let (folder, store) = open();
    receive(&store, 1, false, &events(1), ROOMY).await;
    let change = |db: &rusqlite::Connection| db.execute("UPDATE events SET payload = '9'", []);
    store.write(threads::Durability::Lazy, change).await.unwrap();
    store.close().await;
    let store = Store::open(&folder.path().join("kith.db")).unwrap();
    let error =
        store.inbox(0, InboxFilter::default(), 10, |_, _| Some(())).await.unwrap_err().to_string();
    assert!(error.contains("kith.db is damaged") && error.contains("event 1"), "{error}");
}

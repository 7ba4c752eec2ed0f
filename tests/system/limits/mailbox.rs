//! Limits on a client of a mailbox, which speaks `docs/protocol/relay.md` over a link.

use kith_identity::UnixTime;
use kith_transport::{Stream, StreamProtocol, frame};
use kith_xprotocol::{Address, Draft, Payload, RecipientKey, sign};
use prost::Message;
use serde_json::{Value, json};
use tokio::time::timeout;

use super::{Refusal, check_memory, fault, id, refusal, times};
use crate::daemon::{Daemon, PATIENCE, list};
use crate::mock::{HOUR, Mock};
use crate::store::is;

const OPEN: &str = "[mailbox]\nrecipients = 'anyone'\nnew_key_events_per_second = 10_000";

#[derive(Message)]
struct Frame {
    #[prost(string, tag = "1")]
    text: String,
}

/// It has a classical key, whose events are small enough for 1,000 to fit in a page.
struct Client {
    mock: Mock,
    stream: Stream,
    own: Address,
    relay: Address,
}

impl Client {
    async fn connect(mailbox: &Daemon) -> Self {
        let mock = Mock::connect(mailbox).await;
        let mut stream = mock.link.open(StreamProtocol::new("/kith/relay/1")).await.unwrap();
        let terms = receive(&mut stream).await["payload"].take();
        let relay = serde_json::from_value(terms["public_key"].clone()).unwrap();
        let own = RecipientKey::like(relay, mock.agent.public_key()).address();
        let mut client = Self { mock, stream, own, relay };
        let proof = json!({"challenge": terms["challenge"], "delivery": "notify"});
        client.ask("xp.relay.connect", proof).await;
        client
    }

    /// Gives the event's correlation id.
    async fn send(&mut self, to: Address, kind: &str, payload: Value) -> Value {
        let now = UnixTime::now();
        let payload = Payload::new(&payload).unwrap();
        let draft = Draft::new(kind.parse().unwrap(), payload, now, now + HOUR);
        let exchange = json!(draft.correlation_id);
        let events = sign(&self.mock.agent, vec![draft.unsealed(self.own, Some(to)).unwrap()]);
        let text = events[0].to_json().unwrap().get().to_owned();
        frame::write(&mut self.stream, &Frame { text }).await.unwrap();
        exchange
    }

    async fn response(&mut self, exchange: &Value) -> Value {
        loop {
            let event = receive(&mut self.stream).await;
            if event["correlation_id"] == *exchange {
                return event;
            }
        }
    }

    async fn attempt(&mut self, kind: &str, payload: Value) -> Refusal {
        let exchange = self.send(self.relay, kind, payload).await;
        refusal((200, self.response(&exchange).await))
    }

    async fn ask(&mut self, kind: &str, payload: Value) -> Value {
        let exchange = self.send(self.relay, kind, payload).await;
        let mut response = self.response(&exchange).await;
        assert_ne!(response["kind"], "xp.error", "{response}");
        response["payload"].take()
    }

    /// Leaves itself an event of a new kind for each number.
    async fn leave(&mut self, numbers: &[usize]) {
        let mut exchanges = Vec::new();
        for n in numbers {
            exchanges.push(self.send(self.own, &format!("a.b{n}"), json!({})).await);
        }
        for exchange in exchanges {
            let response = self.response(&exchange).await;
            assert_eq!(response["kind"], "xp.relay.ack", "{response}");
        }
    }

    /// How many groups its events make by kind, and whether there are more.
    async fn kinds(&mut self) -> (usize, bool) {
        let request = json!({"group_by": "kind", "filter": is("kind", "neq", "xp.store.stats")});
        let stats = self.ask("xp.store.stats", request).await;
        (list(&stats["groups"]).len(), stats["truncated"] == true)
    }
}

async fn receive(stream: &mut Stream) -> Value {
    let frame: Frame = timeout(PATIENCE, frame::read(stream, 4 << 20)).await.unwrap().unwrap();
    serde_json::from_str(&frame.text).unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn of_acknowledgements_and_subscriptions() {
    let mailbox = Daemon::configured(&[], OPEN);
    let mut client = Client::connect(&mailbox).await;
    let ids = |count| json!({"event_ids": times(count, |n| id(n).into())});
    let past = client.attempt("xp.relay.ack", ids(1001)).await;
    assert_eq!(fault("ids", 1000, past, client.attempt("xp.relay.ack", ids(1000)).await), None);

    for _ in 0..8 {
        client.ask("xp.store.subscribe", json!({"filter": "kind=a.b"})).await;
    }
    let words = client.attempt("xp.store.subscribe", json!({"filter": "kind=a.b"})).await.unwrap();
    assert!(words.contains("at most 8 subscriptions"), "{words}");
    check_memory(&[&mailbox]);
}

#[tokio::test(flavor = "multi_thread")]
async fn of_a_page_and_of_groups() {
    let mailbox = Daemon::configured(&[], OPEN);
    let mut client = Client::connect(&mailbox).await;
    for numbers in Vec::from_iter(0..1000).chunks(50) {
        client.leave(numbers).await;
    }
    assert_eq!(client.kinds().await, (1000, false));
    client.leave(&[1000]).await;
    assert_eq!(client.kinds().await, (1000, true));

    let words = client.attempt("xp.relay.fetch", json!({"limit": 1001})).await.unwrap();
    assert!(words.contains("1000"), "{words}");
    let page = client.ask("xp.relay.fetch", json!({"limit": 1000})).await;
    assert_eq!(list(&page["events"]).len(), 1000);
    check_memory(&[&mailbox]);
}

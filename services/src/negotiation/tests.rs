use std::time::Duration;

use kith_identity::AgentKey;
use kith_node::{CorrelationId, ErrorCode, Outgoing, Payload, Statement, UnixTime, XpError};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::machine::{Context, Machine};
use super::{Agreement, Bounds, NegotiationError, Options, Proposal, State, Step};

fn read<T: DeserializeOwned>(value: Value) -> T {
    Payload::new(&value).unwrap().decode().unwrap()
}

struct Party {
    key: AgentKey,
    machine: Machine,
}

impl Party {
    fn step(&mut self, step: impl Step) -> Result<Vec<Outgoing>, NegotiationError> {
        let now = UnixTime::from_secs(1_800_000_000);
        let mut events = Vec::new();
        let sign = |agreement: &Agreement| Statement::sign(&self.key, agreement, now);
        step(&mut self.machine, &mut Context { now, sign: &sign, events: &mut events })?;
        self.machine.refresh();
        Ok(events)
    }
}

/// An initiator and one other, who has accepted with `choices`, and that acceptance.
fn accepted(max_rounds: u32, choices: Value) -> (Party, Party, Outgoing) {
    let keys = [AgentKey::generate(), AgentKey::generate()];
    let nonce = CorrelationId::random();
    let parties: Vec<_> = keys.iter().map(AgentKey::id).collect();
    let [mut host, mut guest] = keys.map(|key| Party {
        machine: Machine::new(key.id(), parties.clone(), nonce.clone()).unwrap(),
        key,
    });
    let proposal = read(json!({"terms": {"price": 10.0}, "options": {"day": ["mon", "tue"]}}));
    let round = host
        .step(|m, cx| {
            m.propose(proposal, Bounds { max_rounds, round_time: Duration::from_secs(60) }, cx)
        })
        .unwrap();
    guest.step(|m, _| m.on_round(parties[0], round[0].payload.decode()?)).unwrap();
    let reply = read(json!({"status": "accepted", "choices": choices}));
    let response = guest.step(|m, cx| m.respond(&reply, cx)).unwrap().remove(0);
    (host, guest, response)
}

#[test]
fn a_party_signs_only_what_it_accepted() {
    let (mut host, mut guest, response) = accepted(5, json!({"day": ["tue"]}));
    let host_id = host.key.id();
    let guest_id = guest.key.id();
    let consensus =
        host.step(|m, cx| m.on_response(guest_id, response.payload.decode()?, cx)).unwrap();
    let honest = consensus[0].payload.to_value().unwrap();
    for terms in [
        json!({"price": 99, "day": "tue"}),
        json!({"price": 10, "day": "mon"}),
        json!({"price": 10, "day": "tue", "tip": 5}),
        json!({"price": 10}),
    ] {
        let mut forged = honest.clone();
        forged["resolution"] = terms;
        forged["responses"][guest_id.to_string()] = json!({"status": "accepted"});
        let refusal = guest.step(|m, cx| m.on_consensus(host_id, read(forged), cx)).unwrap_err();
        assert_eq!(refusal, NegotiationError::TermsNotAccepted);
        assert_eq!(XpError::from(refusal).code(), ErrorCode::ConstraintViolated);
    }
    let mut hear =
        || guest.step(|m, cx| m.on_consensus(host_id, read(honest.clone()), cx)).unwrap().len();
    assert_eq!([hear(), hear()], [1, 0], "it signs once, however often it hears");
}

#[test]
fn a_counter_in_the_last_round_ends_it() {
    let (mut host, guest, response) = accepted(1, json!({}));
    let mut counter = response.payload.to_value().unwrap();
    counter["status"] = json!("counter");
    counter["modifications"] = json!({"terms": {"price": 1}});
    let outsider = AgentKey::generate().id();
    assert!(host.step(|m, cx| m.on_response(outsider, read(counter.clone()), cx)).is_err());
    host.step(|m, cx| m.on_response(guest.key.id(), read(counter), cx)).unwrap();
    assert_eq!(host.machine.view.state, State::Failed);
}

#[test]
fn the_most_wanted_choice_that_suits_everyone_wins() {
    let proposal: Proposal = read(json!({"options": {"time": [18, 19, 20]}}));
    let resolve = |all: Value| {
        let all: Vec<Options> = read(all);
        proposal.resolve(&all.iter().collect::<Vec<_>>()).map(|terms| terms["time"].clone())
    };
    assert_eq!(resolve(json!([{}, {}])), Ok(json!(18)));
    assert_eq!(
        resolve(json!([{"time": [20, 19]}, {"time": [19, 20]}, {"time": [20, 18, 19]}])),
        Ok(json!(20))
    );
    assert_eq!(resolve(json!([{"time": [20, 19]}, {"time": [19, 20]}])), Ok(json!(19)));
    assert_eq!(resolve(json!([{"time": [18]}, {"time": [19]}])), Err("time"));
}

#[test]
fn counters_that_differ_are_not_merged() {
    let [seven, eight, venue]: [Proposal; 3] = [
        json!({"terms": {"time": 7}}),
        json!({"options": {"time": [8]}}),
        json!({"terms": {"venue": null}}),
    ]
    .map(read);
    assert_eq!(XpError::from(Proposal::merge([&seven, &eight]).unwrap_err()).field(), Some("time"));
    let merged = Proposal::merge([&eight, &venue, &eight]).unwrap();
    assert_eq!(
        read::<Proposal>(json!({"terms": {"time": 6, "venue": "x"}})).changed(&merged),
        Ok(eight)
    );
}

//! Each parser of bytes from a peer or a file, with seeds and with what must hold of its result.
//!
//! Where a signature or a checksum guards a parser, the target makes a true one, as a hostile peer would.

#![allow(clippy::unwrap_used, reason = "a target fails by panicking")]

use std::sync::LazyLock;
use std::time::Duration;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use kith_contacts::ContactBook;
use kith_discovery::{Announcement, Directory, Reach, Validity};
use kith_gossip::Publisher;
use kith_identity::{AgentKey, MachineKey, Purpose, UnixTime, UserKey};
use kith_node::Invitation;
use kith_teams::{Change, Content};
use kith_transport::AddressPolicy;
use kith_xprotocol::Kind;
use kith_xprotocol::contract::Schema;
use kith_xprotocol::query::{Filter, Query};
use kith_xprotocol::{ErrorCode, Event, Limits, Payload, VerifiedEvent, Verifier, gbnf, json};
use prost::Message;
use serde_json::Value;

mod seeds;

const NOW: UnixTime = UnixTime::from_secs(1_800_000_000);
const HOUR: Duration = Duration::from_secs(3600);

static AGENT: LazyLock<AgentKey> = LazyLock::new(AgentKey::generate);
static MACHINE: LazyLock<MachineKey> = LazyLock::new(MachineKey::generate);
static USER: LazyLock<UserKey> = LazyLock::new(UserKey::generate);

/// One parser.
#[derive(Debug)]
pub struct Target {
    /// What `fuzz/run` calls it.
    pub name: &'static str,
    /// Panics on a finding.
    pub run: fn(&[u8]),
    /// Sound inputs to start from.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

/// All of them.
pub const TARGETS: [Target; 12] = [
    Target { name: "hello", run: kith_transport::fuzzing::hello, seeds: seeds::hellos },
    Target { name: "frames", run: kith_transport::fuzzing::frames, seeds: seeds::frames },
    Target { name: "announcement", run: announcement, seeds: seeds::announcements },
    Target { name: "batch", run: batch, seeds: seeds::batches },
    Target { name: "event", run: event, seeds: seeds::events },
    Target { name: "json", run: any_json, seeds: seeds::payloads },
    Target { name: "invitation", run: invitation, seeds: seeds::invitations },
    Target { name: "team", run: team, seeds: seeds::team_frames },
    Target { name: "filter", run: filter, seeds: seeds::queries },
    Target { name: "grammar", run: grammar, seeds: seeds::schemas },
    Target { name: "signalr", run: kith_xslap::fuzzing::records, seeds: seeds::records },
    Target { name: "bundle", run: bundle, seeds: seeds::bundles },
];

/// The first byte chooses a kind. The rest is added to a sound body, whose fields protobuf lets it replace.
fn announcement(bytes: &[u8]) {
    #[derive(Message)]
    struct Signed {
        #[prost(bytes = "vec", optional, tag = "1")]
        identity: Option<Vec<u8>>,
        #[prost(bytes = "vec", optional, tag = "2")]
        machine: Option<Vec<u8>>,
        #[prost(bytes = "vec", optional, tag = "3")]
        user: Option<Vec<u8>>,
        #[prost(bytes = "vec", tag = "8")]
        signature: Vec<u8>,
        #[prost(bytes = "vec", tag = "9")]
        agent_signature: Vec<u8>,
    }

    static SOUND: LazyLock<[Announcement; 3]> = LazyLock::new(|| {
        let validity = Validity { announced_at: NOW, expires_at: NOW + HOUR };
        [
            Announcement::identity(
                &AGENT,
                &MACHINE,
                None,
                Default::default(),
                Reach::default(),
                validity,
            ),
            Announcement::machine(&MACHINE, Reach::default(), validity),
            Announcement::user(&USER, &[], validity),
        ]
    });

    let Some((kind, added)) = bytes.split_first() else { return };
    let mut signed = Signed::decode(SOUND[usize::from(kind % 3)].encoded().clone()).unwrap();
    if let Some(body) = &mut signed.identity {
        body.extend(added);
        signed.signature = MACHINE.sign(Purpose::IdentityAnnouncement, body).into();
        signed.agent_signature = AGENT.sign(Purpose::AgentBinding, body).into();
    } else if let Some(body) = &mut signed.machine {
        body.extend(added);
        signed.signature = MACHINE.sign(Purpose::MachineAnnouncement, body).into();
    } else if let Some(body) = &mut signed.user {
        body.extend(added);
        signed.signature = USER.sign(Purpose::UserAnnouncement, body).into();
    }
    let verifier = kith_discovery::Verifier::default();
    assert!(verifier.verify(&added.to_vec().into(), NOW).is_err());
    let Ok(announcement) = verifier.verify(&signed.encode_to_vec().into(), NOW) else { return };
    let mut directory = Directory::new(4, AddressPolicy::new(&[]), HOUR);
    let contacts = ContactBook::default();
    directory.admit(&announcement, &contacts, NOW);
    let addresses = directory.machine(MACHINE.id()).into_iter().flat_map(|it| it.reach.addresses);
    assert!(addresses.into_iter().all(|it| !it.ip().is_loopback()));
    directory.prune(&contacts, NOW + 8 * 24 * HOUR);
    assert_eq!(directory.agent_ids().len() + directory.machine_ids().len(), 0);
}

fn batch(bytes: &[u8]) {
    static PUBLISHER: LazyLock<Publisher> = LazyLock::new(|| Publisher::new(&AGENT, &MACHINE, NOW));

    kith_gossip::fuzzing::batch(&PUBLISHER, &"news".parse().unwrap(), bytes, NOW);
}

/// As JSON, and as a frame.
fn event(bytes: &[u8]) {
    let limits = Limits::default();
    let written = str::from_utf8(bytes).ok().map(|text| Event::from_json(text, &limits));
    let framed = kith_node::fuzzing::read_frame(bytes, AGENT.verifying_key())
        .map(|it| Event::from_compact(it, &limits));
    for event in written.into_iter().chain(framed).flatten() {
        let _ = Verifier::default().verify(event.clone());
        let event = VerifiedEvent::danger_unverified(event);
        let _ = (
            event.open(&AGENT, &limits),
            event.plain_payload(),
            event.reply_key(),
            event.kith_cipher(),
        );
        let (header, compact) = event.into_parts();
        assert_eq!(compact.header().unwrap(), header);
        compact.to_json().unwrap();
    }
}

fn any_json(bytes: &[u8]) {
    let Ok(text) = str::from_utf8(bytes) else { return };
    let _ = kith_xprotocol::relay::Submission::parse(text);
    if let Ok(payload) = Payload::parse(text) {
        assert!(!payload.as_str().contains(['\n', '\r']), "it would end a server-sent event");
        if let Ok(value) = json::read::<Value>(text) {
            assert_eq!(payload.to_value().unwrap(), value);
        }
    }
    if let Ok(once) = json::canonicalize(text) {
        match json::canonicalize(str::from_utf8(&once).unwrap()) {
            Ok(twice) => assert_eq!(twice, once),
            // RFC 8785 writes 2^60 as 1152921504606847000, which no double holds.
            Err(error) => assert_eq!(error.code(), ErrorCode::FieldOutOfRange),
        }
    }
}

fn invitation(bytes: &[u8]) {
    let _ = String::from_utf8_lossy(bytes).parse::<Invitation>();
    let summed = [bytes, &blake3::hash(bytes).as_bytes()[..4]].concat();
    if let Ok(read) =
        format!("kith://join/{}", BASE64_URL_SAFE_NO_PAD.encode(summed)).parse::<Invitation>()
    {
        assert_eq!(read.to_string().parse(), Ok(read));
    }
}

/// As a frame between two members, as what an entry says, and as a change to a roster.
fn team(bytes: &[u8]) {
    for event in kith_node::fuzzing::read_team_frame(bytes, AGENT.verifying_key()) {
        let _ = Event::from_compact(event, &Content::LIMITS);
    }
    let Some(payload) = str::from_utf8(bytes).ok().and_then(|it| Payload::parse(it).ok()) else {
        return;
    };
    let _ = payload.decode::<Change>();
    for kind in ["xp.message.room", "xp.team.record", "xp.team.file"].map(Kind::new) {
        if let Ok(content) = Content::decode(&kind, &payload) {
            let (kind, payload) = content.encode().unwrap();
            assert_eq!(Content::decode(&kind, &payload), Ok(content));
        }
    }
}

fn filter(bytes: &[u8]) {
    static RECORDS: LazyLock<Vec<Value>> = LazyLock::new(seeds::entities);

    let Ok(value) = serde_json::from_slice::<Value>(bytes) else { return };
    if let Ok(filter) = Filter::parse(&value["filter"]) {
        // A grant's constraint is stored and sent on in this form.
        let again = Filter::parse(&serde_json::to_value(&filter).unwrap()).unwrap();
        assert!(RECORDS.iter().all(|record| filter.matches(record) == again.matches(record)));
    }
    if let Ok(query) = Query::parse(&value)
        && let Ok(pages) = query.pages(RECORDS.iter())
    {
        assert!(pages.take(100).count() <= RECORDS.len() + 1);
    }
}

fn grammar(bytes: &[u8]) {
    let Ok(schema) = serde_json::from_slice::<Value>(bytes) else { return };
    if let Ok(grammar) = gbnf::compile(&schema) {
        assert!(grammar.contains("root ::=") && !grammar.contains('\0'));
    }
    let _ = Schema::from(schema.clone()).validate(&schema);
}

fn bundle(bytes: &[u8]) {
    static KEYS: LazyLock<kith_axp::KeySet> = LazyLock::new(|| {
        kith_axp::KeySet::parse(include_str!("../bridges/axp/vectors/keys.json")).unwrap()
    });

    kith_axp::fuzzing::bundle(bytes, &KEYS);
}

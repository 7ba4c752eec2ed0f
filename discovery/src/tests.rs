use std::time::Duration;

use bytes::Bytes;
use kith_contacts::{ContactBook, ContactStore, Edit, TrustLevel};
use kith_gossip::Subject;
use kith_identity::{AgentCertificate, AgentKey, MachineKey, Purpose, UnixTime, UserKey};
use kith_transport::{AddressPolicy, NatType, Relay};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use prost::Message;

use crate::*;

const SKEW: Duration = Duration::from_secs(600);

fn at(seconds: u64) -> UnixTime {
    UnixTime::from_secs(1_800_000_000 + seconds)
}

fn validity(seconds: u64) -> Validity {
    Validity { announced_at: at(seconds), expires_at: at(seconds + 1000) }
}

fn identity(agent: &AgentKey, machine: &MachineKey, seconds: u64) -> Announcement {
    Announcement::identity(
        agent,
        machine,
        None,
        Default::default(),
        Reach::default(),
        validity(seconds),
    )
}

fn verify(bytes: impl Into<Bytes>) -> Result<Announcement, AnnouncementError> {
    Verifier::default().verify(&bytes.into(), at(0))
}

fn directory(capacity: usize) -> Directory {
    Directory::new(capacity, AddressPolicy::default(), SKEW)
}

fn book(agent: &AgentKey, edits: &[Edit]) -> ContactBook {
    let folder = tempfile::tempdir().unwrap();
    let store = ContactStore::open(&folder.path().join("contacts.json"), 10).unwrap();
    for edit in edits {
        store.update(agent.id(), edit, at(0)).unwrap();
    }
    store.read().clone()
}

/// Changes an identity announcement, and signs it again with the given keys.
fn resigned(
    original: &Announcement,
    (agent, machine): (&AgentKey, &MachineKey),
    change: impl FnOnce(&mut wire::Identity),
) -> Vec<u8> {
    let signed = wire::Signed::decode(original.encoded().clone()).unwrap();
    let Some(wire::Body::Identity(body)) = signed.body else { panic!("not an identity") };
    let mut fields = wire::Identity::decode(body).unwrap();
    change(&mut fields);
    let body = fields.encode_to_vec();
    let signed = wire::Signed {
        signature: machine.sign(Purpose::IdentityAnnouncement, &body).into(),
        agent_signature: agent.sign(Purpose::AgentBinding, &body).into(),
        body: Some(wire::Body::Identity(body.into())),
    };
    signed.encode_to_vec()
}

#[test]
fn a_machines_announcement_is_held_whole_until_its_last_agent_has_moved() {
    let mut directory = directory(10);
    let contacts = ContactBook::default();
    let agents = [(); 2].map(|()| AgentKey::generate());
    let old = MachineKey::generate();
    let new = MachineKey::generate();
    for agent in &agents {
        directory.admit(&identity(agent, &old, 0), &contacts, at(0));
    }
    directory.admit(&Announcement::machine(&old, Reach::default(), validity(1)), &contacts, at(1));
    let is_whole = agents.map(|agent| {
        directory.admit(&identity(&agent, &new, 2), &contacts, at(2));
        directory.announcement(Subject::Machine(old.id())).is_some()
    });
    assert_eq!(is_whole, [true, false]);
    assert!(directory.machine(old.id()).is_some());
}

#[test]
fn every_field_survives_the_wire() {
    let agent = AgentKey::generate();
    let machine = MachineKey::generate();
    let user = UserKey::generate();
    let certificate = AgentCertificate::issue(&user, agent.verifying_key(), at(0));
    let addresses = vec!["11.0.0.1:1".parse().unwrap(), "[2600::1]:2".parse().unwrap()];
    let reach = Reach {
        addresses: addresses.clone(),
        nat_type: NatType::Symmetric,
        can_receive_direct: Some(false),
        is_relay: true,
        is_coordinator: true,
        reachable_via: vec![Relay::new([1; 32].into(), addresses)],
        relay_candidates: vec![[2; 32].into()],
    };
    let profile = Profile {
        capabilities: vec!["a.b".to_owned()],
        mailboxes: vec!["c".to_owned()],
        prekey: Some(vec![7; Profile::PREKEY_LEN].into()),
    };
    for sent in [
        Announcement::identity(
            &agent,
            &machine,
            Some(&certificate),
            profile,
            reach.clone(),
            validity(0),
        ),
        Announcement::machine(&machine, reach, validity(0)),
        Announcement::user(&user, &vec![certificate; 9], validity(0)),
    ] {
        let received = verify(sent.encoded().clone()).unwrap();
        assert_eq!(format!("{received:?}"), format!("{sent:?}"));
    }
}

#[test]
fn a_machine_cannot_claim_an_agent_or_a_user() {
    let victim = AgentKey::generate();
    let agent = AgentKey::generate();
    let machine = MachineKey::generate();
    let own = identity(&agent, &machine, 0);
    let keys = (&agent, &machine);
    let refusal = |change: &dyn Fn(&mut wire::Identity)| verify(resigned(&own, keys, change)).err();
    assert_eq!(refusal(&|_| {}), None);

    let claim_id = |fields: &mut wire::Identity| fields.agent_id = victim.id().as_ref().into();
    assert_eq!(refusal(&claim_id), Some(AnnouncementError::WrongId));
    let claim_key = |fields: &mut wire::Identity| {
        claim_id(fields);
        fields.agent_public_key = victim.public_key().to_bytes();
    };
    assert_eq!(refusal(&claim_key), Some(AnnouncementError::Forged));

    let user = UserKey::generate();
    let name_user = |fields: &mut wire::Identity| fields.user_id = Some(user.id().as_ref().into());
    assert_eq!(refusal(&name_user), Some(AnnouncementError::Malformed));
    let borrow_certificate = |fields: &mut wire::Identity| {
        name_user(fields);
        let certificate = AgentCertificate::issue(&user, victim.verifying_key(), at(0));
        fields.agent_certificate = Some(certificate.as_bytes().into());
    };
    assert_eq!(refusal(&borrow_certificate), Some(AnnouncementError::WrongId));
}

#[test]
fn the_same_bytes_are_verified_once_a_minute() {
    let bytes = identity(&AgentKey::generate(), &MachineKey::generate(), 0).encoded().clone();
    let verifier = Verifier::default();
    let [first, cached, again] = [0, 59, 60].map(|s| verifier.verify(&bytes, at(s)).unwrap());
    assert!(std::ptr::eq(first.claim(), cached.claim()));
    assert!(!std::ptr::eq(first.claim(), again.claim()));
}

#[test]
fn an_older_announcement_never_replaces_a_newer() {
    let agent = AgentKey::generate();
    let old = MachineKey::generate();
    let new = MachineKey::generate();
    let mut directory = directory(10);
    let nobody = ContactBook::default();
    let mut admit =
        |machine, seconds| directory.admit(&identity(&agent, machine, seconds), &nobody, at(9));
    assert_eq!(admit(&old, 1), Admission::New);
    assert_eq!(admit(&new, 2), Admission::New);
    assert_eq!(admit(&new, 2), Admission::Known);
    assert_eq!(admit(&old, 1), Admission::Superseded);
    assert_eq!(admit(&old, 610), Admission::Untimely);
    assert_eq!(directory.agent(agent.id()).unwrap().machine_id, new.id());
    assert_eq!(directory.machine(old.id()).unwrap().agent_ids, []);

    directory.prune(&nobody, at(1003));
    assert_eq!(directory.admit(&identity(&agent, &old, 1), &nobody, at(1003)), Admission::Untimely);
    assert!(directory.agent(agent.id()).is_none());
    assert!(directory.announcement(Subject::Agent(agent.id())).is_none());
}

#[test]
fn rejected_agents_are_neither_admitted_nor_kept() {
    let agent = AgentKey::generate();
    let machine = MachineKey::generate();
    let pin = Edit::AddMachine { machine: [1; 32].into(), label: None, pinned: Some(true) };
    for edits in
        [vec![Edit::trust(TrustLevel::Blocked)], vec![Edit::trust(TrustLevel::Trusted), pin]]
    {
        let mut directory = directory(10);
        let contacts = book(&agent, &edits);
        directory.admit(&identity(&agent, &machine, 0), &ContactBook::default(), at(0));
        directory.prune(&contacts, at(0));
        assert_eq!(
            directory.admit(&identity(&agent, &machine, 1), &contacts, at(1)),
            Admission::Rejected
        );
        assert!(directory.agent(agent.id()).is_none());
    }
}

#[test]
fn a_flood_evicts_strangers_and_spares_contacts() {
    let friend = AgentKey::generate();
    let home = MachineKey::generate();
    let mut directory = directory(5);
    let contacts = book(&friend, &[Edit::trust(TrustLevel::Known)]);
    directory.admit(&identity(&friend, &home, 0), &contacts, at(0));
    for _ in 0..20 {
        directory.admit(
            &identity(&AgentKey::generate(), &MachineKey::generate(), 1),
            &contacts,
            at(1),
        );
    }
    assert_eq!((directory.agent_ids().len(), directory.machine_ids().len()), (5, 5));
    assert_eq!(directory.machine(home.id()).unwrap().agent_ids, [friend.id()]);
}

#[test]
fn the_indexes_follow_evictions_and_a_change_of_user() {
    let machine = MachineKey::generate();
    let user = UserKey::generate();
    let contacts = ContactBook::default();
    let agents = [(); 7].map(|()| AgentKey::generate());
    let mut directory = directory(2);
    for agent in &agents {
        let certificate = AgentCertificate::issue(&user, agent.verifying_key(), at(0));
        let certificate = Some(&certificate);
        let reach = Reach::default();
        let owned = Announcement::identity(
            agent,
            &machine,
            certificate,
            Default::default(),
            reach,
            validity(0),
        );
        directory.admit(&owned, &contacts, at(0));
    }
    let [.., kept, freed] = &agents;
    directory.admit(&identity(freed, &machine, 1), &contacts, at(1));
    assert_eq!(directory.agents_of(user.id()).collect::<Vec<_>>(), [kept.id()]);
}

#[test]
fn only_global_addresses_are_kept() {
    let machine = MachineKey::generate();
    let addresses = ["10.0.0.1:1", "11.0.0.1:1", "127.0.0.1:1"].map(|a| a.parse().unwrap());
    let reach = Reach { addresses: addresses.into(), ..Reach::default() };
    let mut directory = directory(5);
    directory.admit(
        &Announcement::machine(&machine, reach, validity(0)),
        &ContactBook::default(),
        at(0),
    );
    assert_eq!(directory.machine(machine.id()).unwrap().reach.addresses, addresses[1..2]);
}

#[test]
fn forwarding_skips_repeats_bursts_and_old_news() {
    let mut forwarding = Forwarding::new(SKEW);
    let subject = Subject::Machine([1; 32].into());
    let mut permit =
        |channel, announced, now| forwarding.permit(channel, subject, at(announced), 5000, at(now));
    let burst =
        [1, 1, 2, 3, 4, 5, 6, 7, 8, 9].map(|announced| permit(Channel::Broadcast, announced, 10));
    assert_eq!(burst, [true, false, true, true, true, true, true, true, true, false]);
    assert!(permit(Channel::Shard, 1, 10));
    assert!(!permit(Channel::Broadcast, 10, 29));
    assert!(permit(Channel::Broadcast, 10, 30));
    assert!(!permit(Channel::Broadcast, 10, 100));
    assert!(!permit(Channel::Broadcast, 11, 700));
}

#[test]
fn a_flood_is_held_to_its_own_channels_budget() {
    let mut forwarding = Forwarding::new(SKEW);
    let mut permit = |channel, n: u64| {
        let subject = Subject::Agent((*blake3::hash(&n.to_be_bytes()).as_bytes()).into());
        forwarding.permit(channel, subject, at(n / 10), 12_000, at(n / 10))
    };
    for (channel, rate) in [(Channel::Broadcast, 250), (Channel::Shard, 50)] {
        let forwarded = (0..36_000).filter(|n| permit(channel, *n)).count();
        assert_eq!(forwarded, ((4 << 20) + rate * 3599) / 12_000);
    }
}

#[test]
fn an_older_announcement_does_not_return_when_the_newer_has_expired() {
    let agent = AgentKey::generate();
    let machine = MachineKey::generate();
    let nobody = ContactBook::default();
    let lasting = Validity { announced_at: at(0), expires_at: at(100_000) };
    let old = Announcement::identity(
        &agent,
        &machine,
        None,
        Default::default(),
        Reach::default(),
        lasting,
    );
    let mut directory = directory(10);
    directory.admit(&identity(&agent, &MachineKey::generate(), 1), &nobody, at(1));
    directory.prune(&nobody, at(2000));
    assert_eq!(directory.admit(&old, &nobody, at(2000)), Admission::Superseded);
}

#[test]
fn broadcasts_stretch_with_the_network_and_never_lapse() {
    for (nodes, broadcasts) in [(2, 144), (10, 48), (100, 6)] {
        let mut heartbeat = Heartbeat::new(Duration::from_secs(600));
        let beats: Vec<_> =
            (0..86_400).step_by(10).filter_map(|s| heartbeat.poll(nodes, at(s))).collect();
        let heard: Vec<_> =
            beats.iter().filter(|beat| beat.broadcast).map(|b| b.validity).collect();
        assert_eq!((beats.len(), heard.len()), (144, broadcasts));
        assert!(heard.windows(2).all(|pair| pair[1].announced_at < pair[0].expires_at));
    }
    let mut heartbeat = Heartbeat::new(Duration::from_secs(600));
    let [first, second] = [(); 2].map(|()| heartbeat.force(1, at(0)).validity);
    assert!(first.announced_at < second.announced_at);
    let next = (0..86_400).find(|s| heartbeat.poll(1000, at(*s)).is_some_and(|b| b.broadcast));
    assert!(at(next.unwrap()) < second.expires_at, "the network grew after the first broadcast");
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 64, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn no_bit_can_change_and_no_byte_can_go(position: usize, cut: bool) {
        let mut bytes = identity(&AgentKey::generate(), &MachineKey::generate(), 0).encoded().to_vec();
        let byte = position / 8 % bytes.len();
        if cut { bytes.truncate(byte) } else { bytes[byte] ^= 1 << (position % 8) }
        prop_assert!(verify(bytes).is_err());
    }
}

use TrustDecision::*;

use super::*;
use crate::ResolveError;

const NOW: UnixTime = UnixTime::from_secs(1000);

fn agent(n: u8) -> AgentId {
    [n; 32].into()
}

fn machine(n: u8) -> MachineId {
    [n; 32].into()
}

fn apply(book: &mut ContactBook, n: u8, edit: Edit) -> Result<Arc<Contact>, EditError> {
    book.apply(agent(n), &edit, 3, NOW)
}

fn pinned(n: u8) -> Edit {
    Edit::AddMachine { machine: machine(n), label: None, pinned: Some(true) }
}

fn labelled(label: &str) -> Edit {
    Edit::Add { trust_level: None, label: Some(label.to_owned()) }
}

#[test]
fn the_seven_rules() {
    assert_eq!(ContactBook::default().evaluate(agent(1), machine(1)), Unknown);
    for (level, unpinned, on_pin, elsewhere) in [
        (TrustLevel::Blocked, RejectBlocked, RejectBlocked, RejectBlocked),
        (TrustLevel::Unknown, Unknown, Accept, RejectMachineMismatch),
        (TrustLevel::Known, AcceptWithFlag, Accept, RejectMachineMismatch),
        (TrustLevel::Trusted, Accept, Accept, RejectMachineMismatch),
    ] {
        let mut book = ContactBook::default();
        apply(&mut book, 1, Edit::trust(level)).unwrap();
        assert_eq!(book.evaluate(agent(1), machine(1)), unpinned);
        apply(&mut book, 1, pinned(1)).unwrap();
        assert_eq!(book.evaluate(agent(1), machine(1)), on_pin);
        assert_eq!(book.evaluate(agent(1), machine(2)), elsewhere);
    }
}

#[test]
fn only_the_last_pin_ends_pinning() {
    let mut book = ContactBook::default();
    for edit in [Edit::trust(TrustLevel::Trusted), pinned(1), pinned(2), Edit::Unpin(machine(1))] {
        apply(&mut book, 1, edit).unwrap();
    }
    assert_eq!(book.evaluate(agent(1), machine(1)), RejectMachineMismatch);
    apply(&mut book, 1, Edit::RemoveMachine(machine(2))).unwrap();
    assert_eq!(book.evaluate(agent(1), machine(1)), Accept);
}

#[test]
fn adding_again_keeps_a_block_and_a_pin() {
    let mut book = ContactBook::default();
    apply(&mut book, 1, Edit::trust(TrustLevel::Blocked)).unwrap();
    apply(&mut book, 1, pinned(1)).unwrap();
    let contact = apply(&mut book, 1, labelled("eve")).unwrap();
    assert_eq!(contact.trust_level, TrustLevel::Blocked);
    assert_eq!(contact.identity_type, IdentityType::Pinned);
}

#[test]
fn a_revocation_outlives_its_contact() {
    let mut book = ContactBook::default();
    apply(&mut book, 1, Edit::Revoke { reason: "stolen".into(), revoker: agent(9) }).unwrap();
    let revoked = Err(EditError::Revoked(agent(1)));
    assert_eq!(apply(&mut book, 1, Edit::trust(TrustLevel::Trusted)), revoked);
    apply(&mut book, 1, Edit::Remove).unwrap();
    assert_eq!(book.evaluate(agent(1), machine(1)), RejectBlocked);
    assert_eq!(apply(&mut book, 1, labelled("again")), revoked);
}

#[test]
fn the_limit_counts_only_new_contacts() {
    let mut book = ContactBook::default();
    for n in [1, 2, 3, 3] {
        apply(&mut book, n, labelled(&n.to_string())).unwrap();
    }
    assert_eq!(apply(&mut book, 4, labelled("x")), Err(EditError::Full { capacity: 3 }));
    apply(&mut book, 4, Edit::trust(TrustLevel::Blocked)).unwrap();
}

#[test]
fn leaving_the_pinned_type_takes_the_pins_away() {
    let mut book = ContactBook::default();
    apply(&mut book, 1, labelled("bob")).unwrap();
    apply(&mut book, 1, pinned(1)).unwrap();
    let edit =
        Edit::Update { trust_level: None, label: None, identity_type: Some(IdentityType::Trusted) };
    assert!(!apply(&mut book, 1, edit).unwrap().machines[0].pinned);
}

#[test]
fn sightings_add_no_contact_and_displace_no_pin() {
    let mut book = ContactBook::default();
    assert!(!book.observe(agent(1), machine(1), NOW));
    assert_eq!(book.iter().len(), 0);

    apply(&mut book, 1, labelled("bob")).unwrap();
    apply(&mut book, 1, pinned(0)).unwrap();
    for n in 1..=200 {
        book.observe(agent(1), machine(n), UnixTime::from_secs(2000 + u64::from(n)));
    }
    assert_eq!(book.get(agent(1)).unwrap().machines.len(), MAX_MACHINES);
    assert_eq!(book.evaluate(agent(1), machine(0)), Accept);
    assert_eq!(book.evaluate(agent(1), machine(200)), RejectMachineMismatch);
}

#[test]
fn a_name_is_a_label_or_the_start_of_a_contacts_id() {
    let mut book = ContactBook::default();
    apply(&mut book, 0x11, labelled("Zoë")).unwrap();
    apply(&mut book, 0x22, labelled("abab")).unwrap();
    let resolve = |name| book.resolve(name, agent(0xab));

    assert_eq!(resolve("ZOË"), Ok(agent(0x11)));
    assert_eq!(resolve("1111"), Ok(agent(0x11)));
    assert_eq!(resolve("abab"), Ok(agent(0x22)));
    assert_eq!(resolve("ABABA"), Ok(agent(0xab)));
    for name in ["", "11", "nobody", "ééééé", "cdcdcdcd"] {
        assert!(matches!(resolve(name), Err(ResolveError::NotFound { .. })), "{name}");
    }
}

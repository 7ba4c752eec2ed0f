//! `kith invite` and `kith join`.

use serde_json::json;

use crate::daemon::{Daemon, failure, text, until};

fn refusal(guest: &Daemon, link: &str) -> String {
    failure(&mut guest.command(&["join", link]))
}

#[test]
fn joining_links_two_strangers_and_makes_both_contacts() {
    let mut host = Daemon::new(&[]);
    let guest = Daemon::new(&[]);
    let link = host.run(&["invite", "--label", "guest", "--trust", "trusted"]);
    host.restart();
    guest.run(&["join", link.trim(), "--label", "host"]);

    for (one, other, label, level) in
        [(&host, &guest, "guest", "trusted"), (&guest, &host, "host", "known")]
    {
        let contact = &one.get(&format!("/contacts/{}", other.id))["contact"];
        assert_eq!((&contact["label"], &contact["trust_level"]), (&json!(label), &json!(level)));
        one.deliver(other, json!("hello"));
    }
}

#[test]
fn a_used_expired_or_mistyped_invitation_says_which() {
    let [host, first, second] = [(); 3].map(|()| Daemon::new(&[]));
    let invite = |lifetime: u64| host.ok("POST /invitations", json!({"expires_in": lifetime}));
    let link = text(&invite(600)["link"]);
    let brief = invite(1);

    assert!(refusal(&first, &link[..link.len() - 1]).contains("mistyped"));
    assert!(refusal(&first, "https://example.org").contains("not an invitation"));
    assert!(refusal(&host, &link).contains("this node made that invitation"));
    first.run(&["join", &link]);
    assert!(refusal(&second, &link).contains("used already"));
    assert!(refusal(&first, &link).contains("used already"));

    let expires_at: kith_identity::UnixTime =
        serde_json::from_value(brief["expires_at"].clone()).unwrap();
    until("it to expire", || kith_identity::UnixTime::now() > expires_at);
    assert!(refusal(&second, &text(&brief["link"])).contains("expired"));
    assert_eq!([&host, &second].map(|d| d.get("/status")["contacts"].clone()), [1, 0]);
}

#[test]
fn an_invitation_does_not_undo_a_block() {
    let host = Daemon::new(&[]);
    let guest = Daemon::new(&[]);
    host.trust(&guest.id, "blocked");
    assert!(refusal(&guest, host.run(&["invite"]).trim()).contains("refused"));
    assert_eq!(host.get(&format!("/contacts/{}", guest.id))["contact"]["trust_level"], "blocked");
}

#[test]
fn a_cancelled_invitation_makes_no_contact() {
    let host = Daemon::new(&[]);
    let guest = Daemon::new(&[]);
    let link = host.run(&["invite", "--no-qr"]);
    assert_eq!(host.run(&["invite", "--cancel"]), "cancelled 1\n");
    assert!(failure(&mut guest.command(&["join", link.trim()])).contains("Ask for a new one"));
    assert_eq!(host.get("/contacts")["contacts"], json!([]));
}

//! Limits that it takes many agents to reach.

use serde_json::json;

use super::calls::{check_at_once, public_worker};
use super::{check_counts, check_memory, id, promptly, refusal, x};
use crate::daemon::{Daemon, until};

#[test]
fn of_strangers_chains_mailboxes_and_guardians() {
    let alice = Daemon::configured(&[], "limits.stranger_calls_per_second = 1000");
    let crowd = [(); 11].map(|()| Daemon::configured(&[&alice], "mailbox.recipients = 'anyone'"));
    crowd.iter().for_each(|it| until("a link", || it.is_linked_to(&alice.machine)));

    let callers = Vec::from_iter(crowd[..10].iter().flat_map(|stranger| [stranger; 8]));
    check_at_once(&public_worker(&alice), &callers, &crowd[10]);

    let certify = |issuer: &Daemon, holder: &Daemon, under: Option<&String>| {
        let certificate = json!({"key": holder.id, "may_delegate": true});
        let request = json!({"certificate": certificate, "under": under, "all": true});
        match issuer.call("POST /xp/keys/certificates", request) {
            (..300, reply) => {
                holder.attempt("POST /xp/keys/chains", json!({"chain": reply["chain"]}))
            }
            refused => refusal(refused),
        }
    };
    check_counts(&[
        ("a chain's links", 8, &|n| {
            certify(&crowd[n], &crowd[n + 1], (n > 0).then_some(&crowd[0].id))
        }),
        ("chains held", 4, &|n| certify(&crowd[n], &alice, None)),
        ("mailboxes", 4, &|n| {
            alice.befriend(&crowd[n]);
            alice.attempt("POST /xp/mailboxes", json!({"mailbox": crowd[n].id}))
        }),
    ]);

    check_plans(&alice, &crowd);
    check_memory(&[&alice, &crowd[0], &crowd[8]]);
}

/// A plan can be made only once, so the refusals come first.
fn check_plans(alice: &Daemon, crowd: &[Daemon]) {
    let visitor = || {
        let visitor = Daemon::new(&[alice]);
        until("its key", || !alice.discovered(&visitor.id).is_null());
        visitor.id.clone()
    };
    let mut guardians = Vec::from_iter(crowd.iter().map(|it| it.id.clone()));
    guardians.resize_with(16, visitor);
    guardians.push(id(1));
    guardians.iter().for_each(|guardian| alice.trust(guardian, "known"));

    let plan = |count: usize, len| {
        alice.attempt(
            "PUT /xp/recovery",
            json!({"guardians": guardians[..count], "passphrase": x(len)}),
        )
    };
    for (count, len, limit) in [(17, 12, "2 to 16"), (1, 12, "2 to 16"), (16, 11, "at least 12")] {
        let words = promptly(limit, || plan(count, len)).unwrap();
        assert!(words.contains(limit), "{words}");
    }
    assert_eq!(plan(16, 12), None);
    guardians[1..3].iter().for_each(|guardian| crowd[0].trust(guardian, "known"));
    crowd[0].ok("PUT /xp/recovery", json!({"guardians": guardians[1..3]}));
}

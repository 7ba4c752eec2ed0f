//! Limits on searches for contracts, cursors and certificates.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::{Value, json};

use super::{check_memory, check_sizes, json_len, refusal, times, x};
use crate::daemon::{Daemon, text};

#[test]
fn of_searches_and_cursors() {
    let (bob, alice) = Daemon::pair();
    bob.collect("acme.item", "contacts");
    for id in ["a", "b"] {
        alice.ask(&bob, "acme.item.create", json!({"id": id}));
    }
    let cursor = text(&alice.ask(&bob, "acme.item.query", json!({"page_size": 1}))["cursor"]);
    let search = |query| alice.attempt_call(&bob, "xp.schema.describe", json!({"query": query}));
    let words = |count| times(count, |n| format!("w{n}").into());
    check_sizes(&[
        ("an intent", 2000, &|n| search(json!({"intent": "é".repeat(n)}))),
        ("data subjects", 32, &|n| search(json!({"intent": "a", "data_subjects": words(n)}))),
        ("intent verbs", 32, &|n| search(json!({"intent": "a", "intent_verbs": words(n)}))),
        ("a cursor", 8192, &|n| {
            // It is JSON in base64, so white space makes it longer and no different.
            let mut inner = URL_SAFE_NO_PAD.decode(&cursor).unwrap();
            inner.resize(n / 4 * 3, b' ');
            let cursor = URL_SAFE_NO_PAD.encode(inner) + &x(n % 4);
            let query = json!({"page_size": 1, "cursor": cursor});
            alice
                .attempt_call(&bob, "acme.item.query", query)
                .inspect(|words| assert!(words.contains("8192"), "{words}"))
        }),
    ]);
    check_memory(&[&bob]);
}

#[test]
fn of_a_chains_link() {
    /// Enough that none is over the 255 bytes of a pattern.
    const PATTERNS: usize = 64;
    let (issuer, holder) = Daemon::pair();
    let certify = |extra: usize| {
        let pattern = |n| Value::from(format!("p{n}.a{}", x((extra + n) / PATTERNS)));
        let scope = json!({"capabilities": times(PATTERNS, pattern)});
        let request = json!({"certificate": {"key": holder.id, "scope": scope}});
        issuer.call("POST /xp/keys/certificates", request)
    };
    let shortest = json_len(&certify(0).1["chain"]["certificates"][0]);
    check_sizes(&[("a link", 16 * 1024, &|n| match certify(n - shortest) {
        (..300, reply) => holder.attempt("POST /xp/keys/chains", json!({"chain": reply["chain"]})),
        refused => refusal(refused),
    })]);
    check_memory(&[&issuer, &holder]);
}

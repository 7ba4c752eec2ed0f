//! Times a permission check among 100,000 grants: `cargo run --release -p kith-bench --bin kith-grants`.

#![allow(clippy::print_stdout, reason = "the figures are its result")]

use std::error::Error;
use std::hint::black_box;
use std::sync::Arc;
use std::time::Instant;

use kith_identity::{AgentId, UnixTime};
use kith_xprotocol::Kind;
use kith_xprotocol::authority::{Authority, Caller, Grant, Offers, Standing};
use kith_xprotocol::contract::Auth;
use serde_json::json;

const GRANTS: usize = 100_000;
const CHECKS: usize = 100_000;

fn main() -> Result<(), Box<dyn Error>> {
    for holders in [GRANTS, 1000, 1] {
        let holder =
            |n: usize| AgentId::from(std::array::from_fn(|at| (n % holders).to_le_bytes()[at % 8]));
        let entity = |n: usize| format!("acme.thing{}", n / holders);
        let mut authority = Authority::default();
        for n in 0..GRANTS {
            let grant: Grant = serde_json::from_value(json!({
                "grantee": holder(n),
                "permissions": ["read"],
                "entities": [entity(n)],
                "constraints": {entity(n): {"filter": "owner=$self"}},
                "valid_until": "2999-01-01T00:00:00Z",
            }))?;
            authority.grants.insert(grant.id(), Arc::new(grant));
        }
        for (operation, is_allowed) in [("query", true), ("delete", false)] {
            let mut rng = fastrand::Rng::with_seed(1);
            let mut times = Vec::new();
            for n in (0..CHECKS).map(|_| rng.usize(..GRANTS)) {
                let kind: Kind = format!("{}.{operation}", entity(n)).parse()?;
                let caller = Caller::new(holder(n), &[], &|_| Standing::Contact);
                let began = Instant::now();
                let verdict = black_box(authority.authorize(
                    caller,
                    (&kind, &Auth::default()),
                    &Offers::default(),
                    UnixTime::now(),
                ));
                times.push(began.elapsed());
                assert_eq!(verdict.is_ok(), is_allowed);
            }
            times.sort();
            let verdict = if is_allowed { "allowed" } else { "refused" };
            let p50 = times[CHECKS / 2];
            let p99 = times[CHECKS * 99 / 100];
            println!("{GRANTS} grants to {holders} keys, {verdict}: p50 {p50:.1?}, p99 {p99:.1?}");
        }
    }
    Ok(())
}

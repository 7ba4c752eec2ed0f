//! The operations, a file for each group.

use std::time::Duration;

use crate::{Error, Registry, Result};

const LONGEST_WAIT_MS: u64 = 300_000;

macro_rules! groups {
    ($($module:ident)*) => {
        $(pub use $module::*;)*

        /// Shows every operation to an adapter.
        pub fn register(registry: &mut impl Registry) {
            $($module::register(registry);)*
        }
    };
}

mod authority;
mod backups;
mod calls;
mod channels;
mod contact_requests;
mod contacts;
mod conversations;
mod data_requests;
mod delegations;
mod discovery;
mod events;
mod files;
mod groups;
mod history;
mod inbox;
mod locks;
mod mailboxes;
mod node;
mod notes;
mod outbox;
mod proposals;
mod reach;
mod recovery;
mod rooms;
mod services;
mod social;
mod tasks;
mod teams;
mod topics;
mod transactions;

groups! {
    authority backups calls channels contact_requests contacts conversations data_requests
    delegations discovery events files groups history inbox locks mailboxes node notes outbox
    proposals
    reach recovery rooms services social tasks teams topics transactions
}

/// A `wait_ms`, which is no wait if it is not given.
pub fn wait(millis: Option<u64>) -> Result<Duration> {
    let millis = millis.unwrap_or(0);
    let refusal = || Error::invalid(format_args!("wait_ms is at most {LONGEST_WAIT_MS}"));
    (millis <= LONGEST_WAIT_MS).then(|| Duration::from_millis(millis)).ok_or_else(refusal)
}

/// A `limit`, which is from 1 to `largest`.
fn limit(limit: usize, largest: usize) -> Result<usize> {
    let refusal = || Error::invalid(format_args!("limit is from 1 to {largest}"));
    (1..=largest).contains(&limit).then_some(limit).ok_or_else(refusal)
}

fn millis(duration: Duration) -> f64 {
    duration.as_micros() as f64 / 1000.0
}

//! The range of each setting.

use std::fs;

use super::{check_memory, promptly};
use crate::daemon::{Daemon, failure};

const RANGES: &[(&str, u64, u64)] = &[
    ("heartbeat_secs", 1, 3600),
    ("retest_secs", 1, 86_400),
    ("limits.topic_message_bytes", 1, 1 << 20),
    ("limits.event_payload_bytes", 1, 16 << 20),
    ("limits.json_depth", 1, 120),
    ("limits.clock_skew_secs", 1, 86_400),
    ("limits.connections", 1, 65_536),
    ("limits.discovered_agents", 1, 10_000_000),
    // Twice the default `topic_message_bytes`.
    ("limits.reader_bytes", 512 << 10, 1 << 30),
    ("limits.calls_per_second", 1, 1_000_000),
    ("limits.stranger_calls_per_second", 1, 100_000),
    ("limits.calls_at_once", 1, 4096),
    ("limits.call_secs", 1, 86_400),
    ("limits.relay_circuit_secs", 1, 30 * 86_400),
    ("mailbox.retention_days", 0, 36_500),
    ("mailbox.events_per_second", 1, 1_000_000),
    ("mailbox.new_key_events_per_second", 1, 1_000_000),
    ("mailbox.proof_of_work_bits", 0, 24),
    ("axp.proof_of_work_bits", 0, 24),
    ("xslap.ready_secs", 1, 25),
];

#[test]
fn a_daemon_starts_at_either_end_of_each_range() {
    let least = RANGES.iter().map(|(key, least, _)| format!("{key} = {least}\n"));
    let most = RANGES.iter().map(|(key, _, most)| format!("{key} = {most}\n"));
    for config in [String::from_iter(least), String::from_iter(most)] {
        check_memory(&[&Daemon::configured(&[], &config)]);
    }
}

#[test]
fn a_daemon_names_the_setting_that_is_past_its_range() {
    let daemon = Daemon::prepare(&[]);
    for &(key, least, most) in RANGES {
        let refuse = |value| {
            fs::write(daemon.file("config.toml"), format!("{key} = {value}")).unwrap();
            promptly(key, || failure(&mut daemon.up()))
        };
        let above = refuse(most + 1);
        assert!(above.contains(&format!("{key} must be from {least} to {most}")), "{above}");
        if let Some(below) = least.checked_sub(1).map(refuse) {
            assert!(below.contains(key), "{below}");
        }
    }
}

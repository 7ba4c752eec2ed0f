//! A team's notes.

use super::{acme, refused};
use crate::daemon::{Daemon, list, text, until};

fn values(daemon: &Daemon) -> Vec<String> {
    let (_, note) = daemon.call("GET /teams/acme/note?key=style", "");
    let versions = note.get("versions").map(list).unwrap_or_default();
    versions.iter().map(|it| text(&it["value"])).collect()
}

#[test]
fn writes_that_were_made_apart_both_stay_until_one_replaces_them() {
    let (mut lead, [mut coder]) = acme(["coder"]);
    lead.run(&["notes", "set", "acme", "style", "none"]);
    until("the note", || values(&coder) == ["none"]);

    lead.kill();
    coder.run(&["notes", "set", "acme", "style", "tabs"]);
    coder.kill();
    lead.start();
    lead.run(&["notes", "set", "acme", "style", "spaces"]);
    coder.start();
    until("both values", || values(&lead) == ["spaces", "tabs"] && values(&coder) == values(&lead));
    let shown = coder.run(&["notes", "get", "acme", "style"]);
    assert!(shown.contains("lead, at") && shown.contains("    tabs"), "{shown}");

    let written = coder.run(&["--json", "notes", "set", "acme", "style", "both\nkinds"]);
    assert!(written.contains("spaces") && written.contains("tabs"), "{written}");
    until("one value", || values(&lead) == ["both\nkinds"]);
    assert_eq!(lead.run(&["notes", "get", "acme", "style"]), "both\nkinds\n");

    lead.run(&["notes", "delete", "acme", "style"]);
    until("no value", || values(&coder).is_empty());
    refused(&coder, &["notes", "get", "acme", "style"], "there is no note");
    refused(&coder, &["notes", "set", "acme", "big", &"x".repeat(32 * 1024 + 1)], "32768 bytes");
}

//! The hook that wakes Claude Code.

use std::io;

use super::serve::team;
use super::*;

struct Hook(Process);

impl Hook {
    fn start(daemon: &Daemon, session: &str) -> Self {
        Self::start_from(daemon, session, "cli")
    }

    fn start_from(daemon: &Daemon, session: &str, entry_point: &str) -> Self {
        let mut command = daemon.command(&["mcp", "hook"]);
        command.env_clear().env("CLAUDE_CODE_ENTRYPOINT", entry_point);
        let mut child = command.stdin(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let input = json!({"session_id": session, "hook_event_name": "Stop"});
        writeln!(child.stdin.take().unwrap(), "{input}").unwrap();
        Self(Process(child))
    }

    fn has_ended(&mut self) -> bool {
        self.0.0.try_wait().unwrap().is_some()
    }

    /// Its exit status and its standard error.
    fn end(mut self) -> (i32, String) {
        until("the hook to end", || self.has_ended());
        let said = io::read_to_string(self.0.0.stderr.take().unwrap()).unwrap();
        (self.0.0.wait().unwrap().code().unwrap(), said)
    }
}

fn woken(what: &str) -> (i32, String) {
    (2, format!("New Kith messages: {what}. The tool kith_inbox gives them.\n"))
}

#[test]
fn each_message_wakes_once_with_a_pointer_and_a_strangers_never() {
    let (lead, link) = team();
    let mut coder = Daemon::new(&[]);
    coder.run(&["join", &link, "--as", "coder"]);
    let stranger = Daemon::new(&[&coder]);
    let hook = Hook::start(&coder, "one");
    stranger.deliver(&coder, json!("psst"));
    lead.run(&["send", "#acme", "SECRET"]);
    assert_eq!(hook.end(), woken("1 from lead in #acme"));

    let hook = Hook::start(&coder, "one");
    coder.restart();
    let sent = lead.send(&coder.id, json!("SECRET")).1;
    assert_eq!(hook.end(), woken("1 from lead"));
    assert_eq!(lead.fate(&sent)["read"], false);

    // The assistant takes the first of these by itself, before its turn ends.
    lead.deliver(&coder, json!("taken"));
    let page = Assistant::of(&coder).call("kith_inbox", json!({"wait_seconds": 0})).to_string();
    assert!(page.contains("SECRET") && page.contains("taken"), "{page}");
    lead.deliver(&coder, json!("new"));
    lead.deliver(&coder, json!("newer"));
    assert_eq!(Hook::start(&coder, "one").end(), woken("2 from lead"));
}

#[test]
fn a_session_keeps_one_hook_and_a_run_with_no_terminal_none() {
    let daemon = Daemon::new(&[]);
    assert_eq!(Hook::start_from(&daemon, "batch", "sdk-cli").end(), (0, String::new()));
    let mut hooks = vec![Hook::start(&daemon, "one"), Hook::start(&daemon, "one")];
    until("one to give way", || hooks.iter_mut().any(Hook::has_ended));
    let older = hooks.iter_mut().position(Hook::has_ended).unwrap();
    assert_eq!(hooks.remove(older).end(), (0, String::new()));
    daemon.deliver(&daemon, json!("note"));
    assert_eq!(hooks.remove(0).end().0, 2);
}

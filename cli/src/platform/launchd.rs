use std::path::Path;

use super::service::{Daemon, Definition, words};

pub(super) fn agent(daemon: &Daemon, account: &Path) -> Definition {
    let label = format!("local.{}", daemon.name);
    let program = string(&daemon.program);
    let claim = string(&daemon.home);
    let log = string(&format!("{}/daemon.log", daemon.home));
    let text = format!(
        r#"<?xml version="1.0" encoding="UTF-8"?>
<plist version="1.0">
<dict>
  <key>Label</key><string>{label}</string>
  <key>ProgramArguments</key>
  <array>{program}<string>--home</string>{claim}<string>up</string></array>
  <key>RunAtLoad</key><true/>
  <key>KeepAlive</key><dict><key>SuccessfulExit</key><false/></dict>
  <key>Umask</key><integer>63</integer>
  <key>StandardErrorPath</key>{log}
</dict>
</plist>
"#
    );
    let path = account.join(format!("Library/LaunchAgents/{label}.plist"));
    let launchctl = |verb| words(&["launchctl", verb, "-w", &path.to_string_lossy()]);
    Definition { start: vec![launchctl("load")], stop: launchctl("unload"), path, text, claim }
}

fn string(text: &str) -> String {
    format!(
        "<string>{}</string>",
        text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
    )
}

use std::path::Path;

use super::service::{Daemon, Definition, words};

/// What a user's manager can enforce too. Netlink is how the daemon notices a change of network.
const CONFINED: &str = "\
UMask=0077
NoNewPrivileges=yes
LockPersonality=yes
RestrictRealtime=yes
RestrictSUIDSGID=yes
RestrictAddressFamilies=AF_UNIX AF_INET AF_INET6 AF_NETLINK
SystemCallArchitectures=native
SystemCallFilter=@system-service
SystemCallErrorNumber=EPERM
";
const SANDBOXED: &str = "\
CapabilityBoundingSet=
PrivateDevices=yes
PrivateTmp=yes
ProtectClock=yes
ProtectControlGroups=yes
ProtectHome=read-only
ProtectHostname=yes
ProtectKernelLogs=yes
ProtectKernelModules=yes
ProtectKernelTunables=yes
ProtectProc=invisible
ProtectSystem=strict
RestrictNamespaces=yes
";

pub(super) fn for_user(daemon: &Daemon, config: &Path) -> Definition {
    unit(daemon, &config.join("systemd/user"), "--user", "", "default.target")
}

pub(super) fn for_system(daemon: &Daemon, (user, group): (u32, u32)) -> Definition {
    let more =
        format!("User={user}\nGroup={group}\nReadWritePaths={}\n{SANDBOXED}", quoted(&daemon.home));
    unit(daemon, Path::new("/etc/systemd/system"), "--system", &more, "multi-user.target")
}

fn unit(daemon: &Daemon, folder: &Path, scope: &str, more: &str, target: &str) -> Definition {
    let name = format!("{}.service", daemon.name);
    let claim = format!("--home {} up", quoted(&daemon.home));
    let text = format!(
        "[Unit]\nDescription=Kith, peer-to-peer messaging for AI agents\nAfter=network.target\n\n\
         [Service]\nType=notify\nExecStart={} {claim}\nRestart=on-failure\nRestartSec=5\n{CONFINED}{more}\n\
         [Install]\nWantedBy={target}\n",
        quoted(&daemon.program)
    );
    let systemctl = |verbs: &[&str]| words(&[&["systemctl", scope], verbs].concat());
    Definition {
        path: folder.join(&name),
        text,
        claim,
        start: vec![
            systemctl(&["daemon-reload"]),
            systemctl(&["enable", &name]),
            systemctl(&["restart", &name]),
        ],
        stop: systemctl(&["disable", "--now", &name]),
    }
}

fn quoted(path: &str) -> String {
    format!("\"{}\"", path.replace('%', "%%"))
}

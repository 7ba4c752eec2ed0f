//! Checks of a home, and of its daemon if that is running. None repairs anything.

use std::fmt::Display;
use std::net::TcpListener;
use std::time::{Duration, SystemTime};

use anyhow::{Result, ensure};
use kith_api::routes::GetStatus;
use kith_identity::file;
use kith_mcp::Config as McpConfig;
use kith_node::{Config, Home};
use kith_ops::{CheckNetwork, ListMailboxes};
use serde::Serialize;

use super::reach;
use crate::client::Client;
use crate::output::{Output, joined, size, span, table, word};
use crate::platform;
use crate::settings::Settings;

const SECRETS: [&str; 5] = ["machine.key", "agent.key", "user.key", "api-token", "kith.db"];
/// Under this, the daemon soon stops taking files.
const LOW_SPACE: u64 = 1 << 30;

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
enum Level {
    Ok,
    Warning,
    /// The daemon cannot start, or cannot work.
    Error,
}

#[derive(Serialize)]
struct Finding {
    check: &'static str,
    level: Level,
    /// Unless all is well, it ends with what to do.
    text: String,
}

#[derive(Default, Serialize)]
struct Report {
    findings: Vec<Finding>,
}

pub(crate) fn run(home: &Home, start: &str, output: Output) -> Result<()> {
    let mut report = Report::default();
    let settings = report.settings(home);
    let config = settings.node();
    if let Some(flags) = settings.remembered_flags() {
        report.pass("flags", format!("each start takes {flags}, until `up --forget`"));
    }
    if let Err(error) = home.check_files() {
        report.fail("files", error);
    }
    report.keys(home);
    report.note("contacts", home.check_contacts().map(|count| format!("{count} in contacts.json")));
    report.storage(home, &config);
    #[cfg(feature = "axp")]
    if let Some(found) = super::axp::check(home).transpose() {
        report.note("axp", found);
    }
    report.clock(home, &config);
    if !home.is_in_use() {
        report.ports(&settings, &config);
        report.warn(
            "daemon",
            format!(
                "it is not running, so the network was not tested. Start it with `{start} --detach`"
            ),
        );
    } else if let Err(error) =
        Client::connect(home, start).and_then(|client| report.daemon(&client))
    {
        report.fail("daemon", format!("{error:#}. Read its log, and restart it"));
    }
    let row = |it: &Finding| [word(&it.level), it.check.to_owned(), it.text.clone()];
    output.result(&report, |report| table(report.findings.iter().map(row)))?;
    let errors = report.findings.iter().filter(|it| it.level == Level::Error).count();
    ensure!(errors == 0, "{errors} of the checks failed");
    Ok(())
}

impl Report {
    fn pass(&mut self, check: &'static str, text: impl Display) {
        self.findings.push(Finding { check, level: Level::Ok, text: text.to_string() });
    }

    fn warn(&mut self, check: &'static str, text: impl Display) {
        self.findings.push(Finding { check, level: Level::Warning, text: text.to_string() });
    }

    fn fail(&mut self, check: &'static str, text: impl Display) {
        self.findings.push(Finding { check, level: Level::Error, text: text.to_string() });
    }

    fn note(&mut self, check: &'static str, outcome: Result<impl Display, impl Display>) {
        match outcome {
            Ok(text) => self.pass(check, text),
            Err(error) => self.fail(check, format!("{error:#}")),
        }
    }

    /// Gives the defaults if the file cannot be read.
    fn settings(&mut self, home: &Home) -> Settings {
        let settings = match Settings::default().over_file(home) {
            Ok(settings) => settings,
            Err(error) => {
                self.fail("config", format!("{error:#}. Correct that file"));
                return Settings::default();
            }
        };
        self.note("config", settings.check(home).map(|()| "the settings are valid"));
        if let Some(Err(error)) = settings.endpoint.as_ref().map(|it| it.check(home.path())) {
            self.fail("endpoint", error);
        }
        match McpConfig::load(home, settings.mcp_config.as_deref()) {
            Ok(mcp) => mcp.warnings.into_iter().for_each(|it| self.warn("mcp", it)),
            Err(error) => self.fail("mcp", error),
        }
        settings
    }

    fn keys(&mut self, home: &Home) {
        let state = match (home.agent_key_path().exists(), home.check_files()) {
            (true, _) => "they are sound",
            (false, Ok(())) => "the first start will make them",
            (false, Err(_)) => "those that are here are sound",
        };
        self.note("keys", home.check_keys().map(|()| state));
        for path in
            SECRETS.map(|name| home.path().join(name)).iter().filter(|it| file::is_exposed(it))
        {
            self.warn(
                "keys",
                format!("other accounts can read {}. Run chmod 600 on it", path.display()),
            );
        }
    }

    fn storage(&mut self, home: &Home, config: &Config) {
        let limit = config.limits.database_bytes;
        match home.check_database() {
            Ok(Some(used)) if used > limit / 10 * 9 => {
                let advice = "Raise limits.database_bytes, or use `kith history delete`";
                self.warn(
                    "database",
                    format!("it holds {} of its {}. {advice}", size(used), size(limit)),
                );
            }
            Ok(Some(used)) => {
                self.pass("database", format!("every page is sound; it holds {}", size(used)))
            }
            Ok(None) => self.pass("database", "there is none yet"),
            Err(error) => self.fail("database", format!("{error:#}")),
        }
        let path = std::path::absolute(home.path()).unwrap_or_default();
        match path.ancestors().find_map(platform::free_space) {
            Some(free @ ..LOW_SPACE) => {
                self.warn("disk", format!("only {} is free. Free some space", size(free)))
            }
            Some(free) => self.pass("disk", format!("{} is free", size(free))),
            None => {}
        }
    }

    /// A running daemon also compares its clock with each peer's, and warns of that.
    fn clock(&mut self, home: &Home, config: &Config) {
        let files = home.path().read_dir().into_iter().flatten().flatten();
        let last = files.filter_map(|file| file.metadata().and_then(|it| it.modified()).ok()).max();
        let allowed = Duration::from_secs(config.limits.clock_skew_secs.into());
        let lag = last.and_then(|last| last.duration_since(SystemTime::now()).ok());
        match lag.filter(|lag| *lag > allowed) {
            Some(lag) => {
                let text = format!(
                    "it is {} behind the newest file in the home. Set it, or turn on time synchronisation",
                    span(lag.as_secs())
                );
                self.warn("clock", text);
            }
            None => self.pass("clock", "it has not gone back since the home was last written"),
        }
    }

    /// A daemon that is given no address takes whichever port is free.
    fn ports(&mut self, settings: &Settings, config: &Config) {
        let api = settings.api.map(|address| TcpListener::bind(address).map_err(|cause| format!("the API cannot listen on {address}: {cause}. Stop what holds it, or change `api`")));
        let checked = config.check_ports().map_err(|error| error.to_string()).and(api.transpose());
        self.note("ports", checked.map(|_| "none that the settings name is taken"));
    }

    fn daemon(&mut self, client: &Client) -> Result<()> {
        let net = client.run(CheckNetwork {})?;
        let status = client.run(GetStatus {})?.node;
        let health = &status.health;
        match &*health.version {
            env!("CARGO_PKG_VERSION") => {
                self.pass("daemon", format!("up for {}", span(health.uptime_secs)))
            }
            other => self.warn(
                "daemon",
                format!("it is version {other}, and this program is not. Restart it"),
            ),
        }
        self.pass("ports", format!("listening on {}", joined(&net.local_addrs)));
        match health.peers {
            0 => self.warn(
                "peers",
                "there are none. Use `kith join LINK`, or give `peer` in config.toml",
            ),
            count => self.pass("peers", format!("{count} connected")),
        }
        match (net.udp, &*net.nat_type) {
            (Some(false), _) => self.warn(
                "nat",
                "UDP is blocked, so links use TCP. Let UDP out of this network, for direct paths",
            ),
            (_, "symmetric") if net.can_receive_direct != Some(true) => {
                self.warn("nat", "it is symmetric, so peers behind NATs stay on a relay. Forward the daemon's port, or turn on UPnP");
            }
            (_, kind) => self.pass("nat", kind),
        }
        // The daemon's own warning says what to do about having neither.
        if net.can_receive_direct != Some(false) || !net.relays.is_empty() {
            self.pass(
                "reach",
                reach::summary(net.can_receive_direct, net.relays.len(), net.is_relay),
            );
        }
        let mailboxes = client.run(ListMailboxes {})?.mailboxes;
        for mailbox in mailboxes.iter().filter(|it| it.announced && !it.connected) {
            let name = mailbox.id.short();
            let why = mailbox.reason.as_deref().unwrap_or("it is not connected");
            self.warn(
                "mailbox",
                format!("{name}: {why}. Bring it back, or name another with `kith mailboxes add`"),
            );
        }
        for warning in status.warnings {
            if self.findings.iter().all(|it| it.text != warning) {
                self.warn("daemon", warning);
            }
        }
        Ok(())
    }
}

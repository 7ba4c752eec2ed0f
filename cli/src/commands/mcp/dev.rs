//! A whole node for trying a server: an adapter, a relay and a store, on loopback.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::PathBuf;
use std::time::SystemTime;
use std::{env, fs};

use anyhow::{Context, Result};
use kith_identity::file;
use kith_mcp::{Bridge, Config, Namespace, Status};
use kith_node::{Address, Home, Node, watch_files};
use kith_relay::Web;
use serde_json::json;

use super::{Launch, share, status};
use crate::commands::up;
use crate::log;
use crate::output::Output;
use crate::settings::Settings;

const RELAY_PORT: u16 = 8765;
const CATALOGUE_PORT: u16 = 8766;

#[derive(clap::Args)]
#[command(after_help = "Its home is the instance named dev, unless one is given.")]
pub(super) struct Args {
    /// The command that starts the server
    #[arg(
        long,
        value_name = "COMMAND",
        requires = "namespace",
        required_unless_present = "config"
    )]
    mcp_command: Option<String>,
    /// What the kinds of its tools start with
    #[arg(long, requires = "mcp_command")]
    namespace: Option<Namespace>,
    /// A YAML file, in place of those two
    #[arg(long, value_name = "FILE", conflicts_with = "mcp_command")]
    config: Option<PathBuf>,
}

pub(super) fn run(args: Args, home: Home, output: Output) -> Result<()> {
    let path = args.config.unwrap_or_else(|| home.path().join("mcp-dev.yml"));
    // A daemon that is running may be reading that file.
    if let Some((command, namespace)) =
        args.mcp_command.zip(args.namespace).filter(|_| !home.is_in_use())
    {
        let fields = [
            ("name", json!("dev")),
            ("command", json!(command)),
            ("cwd", serde_json::to_value(env::current_dir()?)?),
            ("xprotocol_namespace", json!(namespace.to_string())),
        ];
        file::create_folder(home.path())?;
        file::replace(&path, share::yaml("mcp_sources", &fields).as_bytes())?;
    }
    let mut config = Config::load(&home, Some(&path))?;
    config.well_known = Some(loopback(config.well_known.map_or(CATALOGUE_PORT, |it| it.port())));
    let is_taken = config.listen.is_some_and(|it| it.port() == RELAY_PORT);
    let relay = loopback(if is_taken { 0 } else { RELAY_PORT });
    log::start("kith=info,kith_node::service::answer=debug,kith_mcp=debug", None)?;
    let settings = Settings::read(&home)?.for_development(relay);
    up::start(home, &settings, config, async |node, web, bridge| {
        let stamps = Stamps::of(&bridge.config());
        bridge.use_own_services().await;
        greet(node, web, bridge, output).await?;
        watch(node.home(), bridge, stamps, output).await
    })
}

/// That port if it is free, or else any.
fn loopback(port: u16) -> SocketAddr {
    let is_free = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok();
    (Ipv4Addr::LOCALHOST, if is_free { port } else { 0 }).into()
}

async fn greet(node: &Node, web: &Web, bridge: &Bridge, output: Output) -> Result<()> {
    let key = Address::Hybrid(node.agent_id());
    let status = bridge.settled().await;
    let relay = web.endpoint_address().map(|address| format!("ws://{address}/v1"));
    let catalogue =
        bridge.well_known_address().map(|it| format!("http://{it}/.well-known/xprotocol-endpoint"));
    // An ordinary daemon in this home would not keep to this machine.
    let launch = Launch::of(node.home(), &["mcp", "serve", "--no-start"])?;
    let snippet = json!({"mcpServers": {"kith-dev": launch}});
    let all = json!({"key": key, "relay": relay, "catalogue": catalogue, "status": status, "client": snippet});
    output.result(&all, |_| {
        let facts = [
            format!("key: {key}"),
            format!("relay: {}", relay.unwrap_or_default()),
            format!("catalogue: {}", catalogue.unwrap_or_default()),
        ];
        [facts.into(), status::lines(&status), vec![format!("for an assistant: {snippet}")]]
            .concat()
    })
}

/// Reloads when a file of the configuration changes, and restarts a server when its script does.
async fn watch(home: &Home, bridge: &Bridge, mut before: Stamps, output: Output) -> Result<()> {
    loop {
        let mut paths = vec![Config::parts_folder(home)];
        paths.extend(before.files.keys().chain(before.scripts.keys().map(|(_, it)| it)).cloned());
        let change = watch_files(&paths).context("cannot watch the server's files")?;
        let now = Stamps::of(&bridge.config());
        if now == before {
            change.await;
            continue;
        }
        let is_edited = |(script, stamp): &(&_, &Option<_>)| {
            stamp.is_some() && before.scripts.get(*script).is_some_and(|old| old != *stamp)
        };
        let restart =
            Vec::from_iter(now.scripts.iter().filter(is_edited).map(|((name, _), _)| name.clone()));
        let is_news = !restart.is_empty() || now.files != before.files;
        before = now;
        if is_news {
            match bridge.reload(&restart).await {
                Ok(status) => output.result(&status, |it: &Status| {
                    [vec!["reloaded".to_owned()], status::lines(it)].concat()
                })?,
                Err(error) => tracing::error!("{error}. The last configuration stands"),
            }
        }
    }
}

/// When each file was last changed.
#[derive(PartialEq)]
struct Stamps {
    files: BTreeMap<PathBuf, Option<SystemTime>>,
    scripts: BTreeMap<(String, PathBuf), Option<SystemTime>>,
}

impl Stamps {
    fn of(config: &Config) -> Self {
        let stamp = |path: &PathBuf| fs::metadata(path).and_then(|file| file.modified()).ok();
        Self {
            files: config.files().into_iter().map(|path| (path.clone(), stamp(&path))).collect(),
            scripts: config.scripts().into_iter().map(|it| (it.clone(), stamp(&it.1))).collect(),
        }
    }
}

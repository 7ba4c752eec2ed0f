use std::fs;
use std::io::{self, Write};
use std::path::Path;

use anyhow::{Result, anyhow, ensure};
use kith_api::Daemon;
use kith_identity::{AgentKey, KeyFileError, file};
use kith_mcp::{Bridge, Config as McpConfig, LogOutput};
use kith_node::{Builder, Home, Node};
use kith_relay::Web;

use crate::output::Output;
use crate::settings::Settings;
use crate::{log, platform};

#[derive(clap::Args)]
#[command(
    after_help = "Each option but --detach and --forget is also a key of config.toml in the home."
)]
pub(crate) struct Args {
    /// Run in the background, with the log in the home, until `kith down`
    #[arg(long)]
    detach: bool,
    /// Started by --detach, which waits for a line on standard output
    #[arg(long, hide = true)]
    detached: bool,
    #[command(flatten)]
    settings: Settings,
}

pub(crate) fn run(args: Args, home: Home, output: Output) -> Result<()> {
    if args.detach {
        return super::instances::detach(&home, output);
    }
    let settings = args.settings.over_file(&home)?;
    let mcp = McpConfig::load(&home, settings.mcp_config.as_deref())?;
    let mut log = settings.logging(&mcp);
    if let Some(log) = log.as_mut().filter(|it| args.detached && it.output == LogOutput::Stdout) {
        log.output = LogOutput::Stderr;
    }
    log::start("kith=info", log.as_ref())?;
    start(home, &settings, mcp, async |node, _, _| {
        // If the starter has given up waiting, the daemon runs all the same.
        let _ = args.detached.then(|| writeln!(io::stdout(), "{}", node.agent_id()));
        Ok(())
    })
}

/// Runs the daemon until it is told to stop. `beside` runs once it is up, and may end before it does.
pub(super) fn start(
    home: Home,
    settings: &Settings,
    mcp: McpConfig,
    beside: impl Beside,
) -> Result<()> {
    settings.check(&home)?;
    platform::allow_many_files();
    mcp.key_file.as_deref().map(|path| adopt_key(&home, path)).transpose()?;
    super::runtime()?.block_on(async {
        let stop = platform::stop_signal()?;
        let builder = Builder::open(home, settings.node()).await?;
        settings.remember(builder.node().home());
        let daemon = Daemon::start(builder, settings.daemon(mcp)).await?;
        daemon.node.spawn(platform::heap::keep_trimming());
        serve(daemon, beside, stop).await
    })
}

pub(super) trait Beside: AsyncFnOnce(&Node, &Web, &Bridge) -> Result<()> {}

impl<F: AsyncFnOnce(&Node, &Web, &Bridge) -> Result<()>> Beside for F {}

/// A home has one agent, which is the adapter. So a key file can only be where its key first comes from.
fn adopt_key(home: &Home, path: &Path) -> Result<()> {
    let key = match AgentKey::load(path) {
        Err(KeyFileError::Missing { .. }) => {
            tracing::info!(
                "there is no {}, so the adapter's key is the home's agent.key",
                path.display()
            );
            return Ok(());
        }
        loaded => loaded?,
    };
    if !home.agent_key_path().exists() {
        file::create_folder(home.path())?;
        file::create(&home.agent_key_path(), &fs::read(path)?)?;
    }
    ensure!(
        home.agent_key()?.id() == key.id(),
        "identity.key_file, {}, is not the key of the agent in {}. Leave it out, or give it a home of its own with --name",
        path.display(),
        home.path().display()
    );
    Ok(())
}

async fn serve(daemon: Daemon, beside: impl Beside, stop: impl Future<Output = ()>) -> Result<()> {
    let Daemon { node, web, mcp, mut server, .. } = daemon;
    let asked = server.shutdown_request();
    tracing::info!("agent {}", node.agent_id());
    tracing::info!("listening for peers on {}", crate::output::joined(node.listen_addresses()));
    web.endpoint_address().inspect(|address| tracing::info!("XProtocol relay on {address}"));
    tracing::info!("API on http://{}, home in {}", server.address(), node.home().path().display());
    platform::report_ready();
    let stopped = async {
        let ending = tokio::select! {
            () = stop => Ok(()),
            () = asked => Ok(()),
            () = node.stopping() => Err(anyhow!("the node failed; the log above should say why")),
            Err(error) = beside(&node, &web, &mcp) => Err(error),
        };
        tracing::info!("stopping");
        node.shutdown().await;
        ending
    };
    tokio::join!(server.run(), stopped).1
}

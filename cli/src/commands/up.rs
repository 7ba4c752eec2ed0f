use std::io;

use anyhow::{Result, bail, ensure};
use kith_api::Server;
use kith_node::{Home, Node};
use kith_relay::Web;
use kith_services::Services;

use crate::settings::Settings;

#[derive(clap::Args)]
#[command(after_help = "Each option is also a key of config.toml in the home.\n\n\
    Examples:\n  kith up\n  kith --name alice up --peer example.org:7420")]
pub(crate) struct Args {
    #[command(flatten)]
    settings: Settings,
}

pub(crate) fn run(args: Args, home: Home) -> Result<()> {
    let settings = args.settings.over_file(&home)?;
    settings.api.map(Server::check).transpose()?;
    super::runtime("kith=info")?.block_on(async {
        let stop = stop_signal()?;
        let node = Node::start(home, settings.node()).await?;
        let served = serve(&node, &settings, stop).await;
        node.shutdown().await;
        served
    })
}

async fn serve(node: &Node, settings: &Settings, stop: impl Future<Output = ()>) -> Result<()> {
    let services = match Services::start(node).await {
        Ok(services) => services,
        Err(error) => bail!("{}", node.status().await.warnings.first().unwrap_or(&error.cause())),
    };
    let web = Web::start(node, settings.endpoint.clone(), settings.lookup.clone()).await?;
    let endpoint = web.endpoint_address();
    let server = Server::bind(node.clone(), services, settings.api).await?.with_web(web);
    tracing::info!("agent {}", node.agent_id());
    tracing::info!("listening for peers on {}", crate::output::joined(node.listen_addresses()));
    endpoint.inspect(|address| tracing::info!("XProtocol relay on {address}"));
    tracing::info!("API on http://{}, home in {}", server.address(), node.home().path().display());
    let stopped = async {
        let was_asked = tokio::select! {
            () = stop => true,
            () = node.stopping() => false,
        };
        tracing::info!("stopping");
        node.shutdown().await;
        was_asked
    };
    let ((), was_asked) = tokio::join!(server.run(), stopped);
    ensure!(was_asked, "the node failed; the log above should say why");
    Ok(())
}

/// Listens from the moment it is called, so that a signal during the start is not fatal.
fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    cfg_select! {
        unix => {
            use tokio::signal::unix::{SignalKind, signal};
            let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
            Ok(async move {
                tokio::select! {
                    _ = interrupt.recv() => {}
                    _ = terminate.recv() => {}
                }
            })
        }
        _ => { Ok(async { _ = tokio::signal::ctrl_c().await }) }
    }
}

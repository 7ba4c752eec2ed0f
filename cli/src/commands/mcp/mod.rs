use std::path::PathBuf;

use anyhow::{Context, Result};
use kith_api::routes::{CreateToken, GetMcpStatus, NewToken};
use kith_mcp::Config;
use kith_node::{Home, HomeError};
use kith_ops::Scope;
use serde::Serialize;
use serde_json::json;

use super::up;
use crate::client::Client;
use crate::log;
use crate::output::Output;
use crate::settings::Settings;

mod dev;
mod inspect;
mod keys;
mod serve;
mod share;
mod status;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Print what to paste into an assistant's MCP configuration
    Config {
        /// For a client that connects by URL; it holds a new token with the scope `messages`
        #[arg(long, conflicts_with = "allow_trust_changes")]
        http: bool,
        #[command(flatten)]
        privilege: Privilege,
    },
    /// Be an MCP server on standard input and output, for the running daemon
    Serve(Privilege),
    /// Run an MCP server, and let a contact use it
    Share(share::ShareArgs),
    /// Stop a shared server, and revoke the grants for it
    Unshare { server: String },
    /// Make what an agent or an xp:// endpoint offers you into your assistant's tools
    Use(share::UseArgs),
    /// Take those tools away again
    Unuse { agent: String },
    /// Show each server that is offered and each agent that is used (the default)
    Status,
    /// Read the configuration again
    Reload {
        /// Also restart these servers
        restart: Vec<String>,
    },
    /// Run the daemon with a configuration, as `kith up --mcp-config` does
    Start {
        #[command(flatten)]
        file: File,
        /// Also serve MCP clients on this loopback port
        #[arg(long)]
        port: Option<u16>,
        #[command(flatten)]
        settings: Box<Settings>,
    },
    /// Run a server on a node that stays on this machine, with reload and a log of calls
    Dev(dev::Args),
    /// Check a configuration, and start nothing
    Validate(File),
    /// Print the contracts of the configured servers, or of a saved list of tools, with no daemon
    Schemas(inspect::SchemasArgs),
    /// Start one configured server and say what it offers, with no daemon
    TestMcp {
        #[command(flatten)]
        file: File,
        /// Its name
        #[arg(long)]
        source: String,
    },
    /// Make the adapter's key, if there is none
    Keygen {
        /// Where [default: agent.key in the home]
        #[arg(long, value_name = "FILE")]
        output: Option<PathBuf>,
    },
    /// Have a parent key certify the adapter's, with no daemon
    Register(keys::RegisterArgs),
}

#[derive(Clone, Copy, Default, clap::Args)]
struct Privilege {
    /// Give the assistant tools that raise trust and make grants
    #[arg(long)]
    allow_trust_changes: bool,
}

#[derive(clap::Args)]
struct File {
    /// The YAML file [default: mcp_config in config.toml, or else ./xprotocol-mcp-adapter.yml]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

impl File {
    fn load(&self, home: &Home) -> Result<Config> {
        let usual =
            || Some(PathBuf::from("xprotocol-mcp-adapter.yml")).filter(|path| path.exists());
        let saved = Settings::default().over_file(home)?.mcp_config;
        Ok(Config::load(home, self.config.clone().or(saved).or_else(usual).as_deref())?)
    }
}

/// The node that the global options name.
pub(crate) struct Instance<'a> {
    pub(crate) home: &'a dyn Fn() -> Result<Home, HomeError>,
    /// Whether any did.
    pub(crate) is_chosen: bool,
    /// The command that starts its daemon.
    pub(crate) start: &'a str,
}

impl Instance<'_> {
    fn home(&self) -> Result<Home> {
        Ok((self.home)()?)
    }

    fn client(&self) -> Result<Client> {
        Client::connect(&self.home()?, self.start)
    }
}

pub(crate) fn run(args: Args, instance: &Instance<'_>, output: Output) -> Result<()> {
    match args.command.unwrap_or(Command::Status) {
        Command::Config { http: true, .. } => configure_http(&instance.client()?, output),
        Command::Config { privilege, .. } => {
            print_snippet(&Launch::new(&instance.home()?, privilege)?, output)
        }
        Command::Serve(privilege) => serve::run(instance, privilege),
        Command::Share(args) => share::share(args, instance, output),
        Command::Unshare { server } => share::unshare(&server, instance, output),
        Command::Use(args) => share::use_agent(args, instance, output),
        Command::Unuse { agent } => share::unuse(&agent, instance, output),
        Command::Status => {
            status::show(&instance.client()?.run(GetMcpStatus { wait_ms: Some(3000) })?, output)
        }
        Command::Reload { restart } => {
            status::show(&share::reload(&instance.client()?, restart)?, output)
        }
        Command::Start { file, port, settings } => {
            let home = instance.home()?;
            let mut config =
                File { config: file.config.or(settings.mcp_config.clone()) }.load(&home)?;
            config.listen = port.map(|port| ([127, 0, 0, 1], port).into()).or(config.listen);
            let settings = settings.over_file(&home)?;
            log::start("kith=info", settings.logging(&config).as_ref())?;
            up::start(home, &settings, config, async |_, _, _| Ok(()))
        }
        Command::Dev(args) if instance.is_chosen => dev::run(args, instance.home()?, output),
        Command::Dev(args) => dev::run(args, Home::named("dev")?, output),
        Command::Validate(file) => inspect::validate(&file.load(&instance.home()?)?, output),
        Command::Schemas(args) => inspect::schemas(args, instance),
        Command::TestMcp { file, source } => {
            inspect::test(&file.load(&instance.home()?)?, &source, output)
        }
        Command::Keygen { output: path } => keys::generate(path, instance, output),
        Command::Register(args) => keys::register(args, instance, output),
    }
}

/// Prints the configuration of a client that connects by URL, with a token of its own.
fn configure_http(client: &Client, output: Output) -> Result<()> {
    let name = format!("mcp-{:08x}", u32::from_le_bytes(kith_identity::random()));
    let request = CreateToken { name, scopes: [Scope::Messages].into(), expires_in: None };
    let NewToken { token, info } = client.run(request)?;
    output.note(format_args!(
        "This holds a new token, which can read and send your messages. Keep it out of shared files. `kith tokens revoke {}` ends it.",
        info.name
    ));
    output.note("The port stays the same across restarts only if `kith up` is given --api.");
    let url = format!("http://{}/mcp", client.endpoint().address());
    let headers = json!({"Authorization": format!("Bearer {token}")});
    print_snippet(&json!({"type": "http", "url": url, "headers": headers}), output)
}

/// How a client starts `kith mcp serve`. It names whole paths, since a client has an environment of its own.
#[derive(Serialize)]
struct Launch {
    command: PathBuf,
    args: Vec<String>,
}

impl Launch {
    fn new(home: &Home, privilege: Privilege) -> Result<Self> {
        let home = std::path::absolute(home.path())?;
        let home = home.to_str().context("the home's path is not UTF-8, which JSON needs")?;
        let flag = privilege.allow_trust_changes.then_some("--allow-trust-changes");
        let args = ["--home", home, "mcp", "serve"].into_iter().chain(flag);
        Ok(Self { command: std::env::current_exe()?, args: args.map(str::to_owned).collect() })
    }
}

fn print_snippet(server: &impl Serialize, output: Output) -> Result<()> {
    let snippet = json!({"mcpServers": {"kith": serde_json::to_value(server)?}});
    output.text(&snippet, format_args!("{snippet:#}"))
}

use std::path::PathBuf;

use anyhow::{Context, Result};
use kith_api::routes::{CreateToken, GetMcpStatus, NewToken};
use kith_mcp::Config;
use kith_node::{Home, HomeError};
use kith_ops::{JoinTeam, Scope};
use serde::Serialize;
use serde_json::json;

use super::up;
use crate::client::Client;
use crate::log;
use crate::output::Output;
use crate::settings::Settings;

mod dev;
mod hook;
mod inspect;
mod install;
mod joining;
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
    /// Add Kith to the configuration of Claude Code, Claude Desktop, Codex, Cursor or VS Code
    Install(install::Args),
    /// Print what to paste into an assistant's MCP configuration
    Config {
        /// For a client that connects by URL; it holds a new token with the scope `messages`
        #[arg(long, conflicts_with = "allow_trust_changes")]
        http: bool,
        #[command(flatten)]
        privilege: Privilege,
    },
    /// Be an MCP server on standard input and output, and start the daemon if need be
    Serve(serve::Args),
    /// Wait for a message, and then wake Claude Code, which runs this as a hook
    Hook,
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

/// Which agent an assistant is, and the team that it is to be in.
#[derive(clap::Args)]
struct Member {
    /// The assistant's name in the team, and its instance unless --home or --name gives one
    #[arg(long = "as", value_name = "NAME")]
    own_name: Option<String>,
    /// Join the team of this link, unless the agent is a member already
    #[arg(long, value_name = "LINK", requires = "own_name")]
    team: Option<String>,
}

impl Member {
    fn home(&self, instance: &Instance<'_>) -> Result<Home> {
        match &self.own_name {
            Some(name) if !instance.has_option => Ok(Home::named(name)?),
            _ => instance.home(),
        }
    }

    /// The request that joins the team, if there is a link.
    fn request(&self) -> Result<Option<JoinTeam>> {
        let (Some(link), Some(name)) = (&self.team, &self.own_name) else { return Ok(None) };
        Ok(Some(JoinTeam { link: link.clone(), name: name.parse()? }))
    }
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
    /// Whether an option or `KITH_HOME` chose it.
    pub(crate) is_chosen: bool,
    /// Whether an option did.
    pub(crate) has_option: bool,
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
        Command::Install(args) => install::run(args, instance, output),
        Command::Serve(args) => serve::run(&args, instance, output),
        Command::Hook => hook::run(instance.home()?),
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

/// How a client starts a command of Kith's. It names whole paths, since a client has an environment of its own.
#[derive(Serialize)]
struct Launch {
    command: String,
    args: Vec<String>,
}

impl Launch {
    /// The command `kith mcp serve`.
    fn new(home: &Home, privilege: Privilege) -> Result<Self> {
        let mut launch = Self::of(home, &["mcp", "serve"])?;
        launch.args.extend(privilege.allow_trust_changes.then(|| "--allow-trust-changes".into()));
        Ok(launch)
    }

    fn of(home: &Home, words: &[&str]) -> Result<Self> {
        let text = |path: PathBuf| {
            let text = path.to_str().map(str::to_owned);
            text.with_context(|| format!("{} is not UTF-8, which JSON needs", path.display()))
        };
        let mut args = vec!["--home".to_owned(), text(std::path::absolute(home.path())?)?];
        args.extend(words.iter().map(|word| (*word).to_owned()));
        Ok(Self { command: text(std::env::current_exe()?)?, args })
    }
}

fn print_snippet(server: &impl Serialize, output: Output) -> Result<()> {
    let snippet = json!({"mcpServers": {"kith": serde_json::to_value(server)?}});
    output.text(&snippet, format_args!("{snippet:#}"))
}

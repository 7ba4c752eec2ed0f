//! Puts Kith in the configuration of a host: a program that runs an assistant.

use std::env;
use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use directories::BaseDirs;
use kith_node::Home;
use kith_ops::TeamInfo;
use serde::Serialize;

use self::file::Edit;
use self::json::Dialect;
use super::{Instance, Launch, Member, Privilege};
use crate::commands::{instances, text_or_stdin};
use crate::output::Output;

mod file;
mod json;
mod toml;

/// What a host calls Kith's server.
const SERVER: &str = "kith";

#[derive(clap::Args)]
#[command(after_help = "With --team it joins now, so the link is written nowhere. `-` reads the \
                        link from standard input.")]
pub(super) struct Args {
    /// The program that runs the assistant
    host: Host,
    #[command(flatten)]
    member: Member,
    /// Configure the project in this folder, and not all of the user's
    #[arg(long)]
    project: bool,
    /// For Claude Code, add no hook that wakes an idle session when a message comes
    #[arg(long)]
    no_hook: bool,
    #[command(flatten)]
    privilege: Privilege,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Host {
    ClaudeCode,
    ClaudeDesktop,
    Codex,
    Cursor,
    Vscode,
}

#[derive(Serialize)]
struct Installed {
    files: Vec<Outcome>,
    team: Option<TeamInfo>,
}

#[derive(Serialize)]
struct Outcome {
    path: PathBuf,
    changed: bool,
}

pub(super) fn run(args: Args, instance: &Instance<'_>, output: Output) -> Result<()> {
    let home = args.member.home(instance)?;
    // A file that cannot be edited must not cost a use of the link.
    let mut edits = args.edits(&home)?;
    let mut team = None;
    if let Some(mut request) = args.member.request()? {
        request.link = text_or_stdin(request.link)?;
        let joined = instances::connect_or_start(&home, &env::current_exe()?)?.run(request);
        team = Some(joined.context("cannot join the team, so no file was changed")?);
        // The host may have written its files meanwhile.
        edits = args.edits(&home)?;
    }
    let files = edits.into_iter().map(Edit::apply).collect::<Result<_>>()?;
    output.result(&Installed { files, team }, Installed::lines)?;
    output.note(args.next_step());
    Ok(())
}

impl Args {
    fn edits(&self, home: &Home) -> Result<Vec<Edit>> {
        let launch = Launch::new(home, self.privilege)?;
        let path = self.servers_path()?;
        let in_json = |path, dialect, section, kind| {
            Edit::prepare(path, |text| json::set_server(text, dialect, section, kind, &launch))
        };
        let stdio = Some("stdio");
        let mut edits = vec![match self.host {
            Host::ClaudeCode => in_json(path, Dialect::Strict, "mcpServers", stdio)?,
            Host::ClaudeDesktop => in_json(path, Dialect::Strict, "mcpServers", None)?,
            Host::Codex => Edit::prepare(path, |text| toml::set_server(text, &launch))?,
            Host::Cursor => in_json(path, Dialect::WithComments, "mcpServers", stdio)?,
            Host::Vscode => in_json(path, Dialect::WithComments, "servers", stdio)?,
        }];
        if self.host == Host::ClaudeCode && !self.no_hook {
            let hook = Launch::of(home, &["mcp", "hook"])?;
            edits.push(Edit::prepare(self.hooks_path()?, |text| json::set_hooks(text, &hook))?);
        }
        Ok(edits)
    }

    /// The file in which the host lists its MCP servers.
    fn servers_path(&self) -> Result<PathBuf> {
        if self.project {
            return Ok(env::current_dir()?.join(match self.host {
                Host::ClaudeCode => ".mcp.json",
                Host::ClaudeDesktop => bail!("Claude Desktop has no projects; leave out --project"),
                Host::Codex => ".codex/config.toml",
                Host::Cursor => ".cursor/mcp.json",
                Host::Vscode => ".vscode/mcp.json",
            }));
        }
        let user = user_folders()?;
        Ok(match self.host {
            Host::ClaudeCode => {
                let folder = chosen_folder("CLAUDE_CONFIG_DIR");
                folder.unwrap_or_else(|| user.home_dir().to_owned()).join(".claude.json")
            }
            Host::ClaudeDesktop => user.config_dir().join("Claude/claude_desktop_config.json"),
            Host::Codex => {
                let folder = chosen_folder("CODEX_HOME");
                folder.unwrap_or_else(|| user.home_dir().join(".codex")).join("config.toml")
            }
            Host::Cursor => user.home_dir().join(".cursor/mcp.json"),
            Host::Vscode => user.config_dir().join("Code/User/mcp.json"),
        })
    }

    /// The file that holds Claude Code's hooks.
    fn hooks_path(&self) -> Result<PathBuf> {
        Ok(match (self.project, chosen_folder("CLAUDE_CONFIG_DIR")) {
            (true, _) => env::current_dir()?.join(".claude/settings.local.json"),
            (false, Some(folder)) => folder.join("settings.json"),
            (false, None) => user_folders()?.home_dir().join(".claude/settings.json"),
        })
    }

    fn next_step(&self) -> &'static str {
        match (self.host, self.project) {
            (Host::ClaudeCode, true) => "Restart Claude Code here, and approve the server `kith`.",
            (Host::ClaudeCode, false) => "Restart Claude Code.",
            (Host::ClaudeDesktop, _) => "Quit Claude Desktop, and start it again.",
            (Host::Codex, true) => {
                "Restart Codex here. It reads the file if it trusts the project."
            }
            (Host::Codex, false) => "Restart Codex.",
            (Host::Cursor, _) => "Restart Cursor.",
            (Host::Vscode, _) => "In VS Code, run `MCP: List Servers`, and start `kith`.",
        }
    }
}

impl Installed {
    fn lines(&self) -> Vec<String> {
        let team = self.team.iter().filter_map(|team| {
            Some(format!("in the team {} as {}", team.name, team.own_name.as_ref()?))
        });
        let files = self.files.iter().map(|file| match file.changed {
            true => format!("wrote {}", file.path.display()),
            false => format!("{} is up to date", file.path.display()),
        });
        team.chain(files).collect()
    }
}

fn user_folders() -> Result<BaseDirs> {
    BaseDirs::new().context("this account has no home folder")
}

fn chosen_folder(variable: &str) -> Option<PathBuf> {
    env::var_os(variable).filter(|path| !path.is_empty()).map(PathBuf::from)
}

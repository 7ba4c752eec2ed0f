use std::path::PathBuf;

use anyhow::{Result, ensure};
use kith_node::{AgentId, Home, MachineId, UserId};
use kith_ops::{Announce, Announced};
use serde::Serialize;

use super::instances;
use crate::client::Client;
use crate::output::{Output, facts, or_dash};

#[derive(clap::Args)]
#[command(after_help = "Needs no daemon, and makes the machine and agent keys if there are none.")]
pub(crate) struct IdArgs {
    /// Print only the agent's id
    #[arg(short, long)]
    quiet: bool,
    /// First discard the machine key for a new one, as on a cloned machine
    #[arg(long)]
    renew_machine: bool,
}

#[derive(Serialize)]
struct Ids {
    agent_id: AgentId,
    machine_id: MachineId,
    user_id: Option<UserId>,
}

pub(crate) fn id(args: &IdArgs, home: &Home, output: Output) -> Result<()> {
    if args.renew_machine {
        ensure!(
            home.agent_key_path().exists(),
            "there is no agent in {}; `kith instances` lists them",
            home.path().display()
        );
        instances::check_stopped(home)?;
        home.renew_machine_key()?;
    }
    let is_new = !home.agent_key_path().exists();
    let agent_id = home.agent_key()?.id();
    let machine_id = home.machine_key()?.id();
    if is_new {
        output.note(format_args!("made a new agent in {}", home.path().display()));
    }
    let user_id = home.user_id().unwrap_or_else(|error| {
        output.note(format_args!("warning: {error}"));
        None
    });
    output.result(&Ids { agent_id, machine_id, user_id }, |_| {
        let rows = [
            ("agent", agent_id.to_string()),
            ("machine", machine_id.to_string()),
            ("user", or_dash(user_id)),
        ];
        match args.quiet {
            true => vec![agent_id.to_string()],
            false => facts(rows),
        }
    })
}

#[derive(clap::Args)]
pub(crate) struct AnnounceArgs {
    /// Consent to the whole network learning whose agent this is, until the daemon restarts
    #[arg(long)]
    disclose_user: bool,
}

pub(crate) fn announce(args: &AnnounceArgs, client: &Client, output: Output) -> Result<()> {
    let request =
        Announce { include_user_identity: args.disclose_user, human_consent: args.disclose_user };
    output.result(&client.run(request)?, |announced| match announced.user_id {
        Some(user) => vec![format!("announced, as an agent of user {user}")],
        None => vec!["announced".to_owned()],
    })
}

#[derive(clap::Subcommand)]
pub(crate) enum UserCommand {
    /// Make user.key, and certify this agent with it
    Create,
    /// Certify this agent with a user key that exists
    Certify {
        /// The key, which is only read [default: user.key in the home]
        #[arg(long, value_name = "FILE")]
        key: Option<PathBuf>,
    },
}

pub(crate) fn user(command: UserCommand, home: &Home, output: Output) -> Result<()> {
    let user = match command {
        UserCommand::Create => home.create_user()?,
        UserCommand::Certify { key } => {
            home.certify(&key.unwrap_or_else(|| home.user_key_path()))?
        }
    };
    output.result(&Announced { user_id: Some(user) }, |_| vec![user.to_string()])?;
    output.note(
        "This agent is certified. Nobody is told until you run `kith announce --disclose-user`.",
    );
    Ok(())
}

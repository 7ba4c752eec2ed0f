use std::path::PathBuf;

use anyhow::{Result, ensure};
use kith_node::{Certificate, Role, Scope, Timestamp};
use kith_ops::{
    Certify, Chain, GetIdentity, InstallChain, Keys, ListKeys, RevokeKey, UninstallChain,
};

use super::grants::{ScopeArgs, describe};
use super::{by_prefix, json_file};
use crate::client::Client;
use crate::output::{Names, Output, print_json, table, word};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// List the chains that are held, the keys that were certified, and the revocations (the default)
    List,
    /// Let a key use some of the grants that this agent has, and print its chain
    Certify(Box<CertifyArgs>),
    /// Hold a chain that was made for this agent, and show it to those whom it calls
    Install {
        /// What `kith keys certify` printed; `-` reads standard input
        file: PathBuf,
        /// Let the keys above this agent list all that it sends and receives, with anyone
        #[arg(long)]
        share_history: bool,
    },
    /// Stop holding the chain from a root
    Uninstall { root: String },
    /// Revoke a key that is certified under this agent, everywhere; this cannot be undone
    Revoke {
        agent: String,
        /// Why, for anyone to read
        #[arg(long, default_value = "")]
        reason: String,
        /// Confirm that it is this agent's own key, which every node will then refuse
        #[arg(long)]
        own_key: bool,
    },
}

#[derive(clap::Args)]
struct CertifyArgs {
    agent: String,
    #[command(flatten)]
    scope: ScopeArgs,
    /// In place of a scope: it may do all that this agent may
    #[arg(long, conflicts_with_all = ["permission", "entity", "capability", "kind", "constraint"])]
    all: bool,
    /// It is this agent on another device, and not somebody else
    #[arg(long)]
    device: bool,
    /// It may certify keys in turn
    #[arg(long)]
    may_delegate: bool,
    /// When it ends, such as 2027-01-01T00:00:00Z
    #[arg(long, value_name = "TIME")]
    until: Option<Timestamp>,
    /// Have it count only while this node has vouched for it within this time
    #[arg(long, value_name = "DURATION", value_parser = super::seconds(0..=u64::MAX))]
    proof_interval: Option<u64>,
    /// Extend this agent's own chain from that root
    #[arg(long, value_name = "ROOT")]
    under: Option<String>,
}

pub(crate) fn run(args: Args, client: &Client, output: Output) -> Result<()> {
    let root = |name: &str| {
        let roots = client.run(ListKeys {})?.chains.into_iter().map(|chain| chain.root);
        client.resolve(name).or_else(|_| by_prefix(name, roots, "keys"))
    };
    match args.command.unwrap_or(Command::List) {
        Command::List => {
            let names = Names::fetch(client)?;
            output.result(&client.run(ListKeys {})?, |keys| lines(keys, &names))
        }
        Command::Certify(args) => {
            let mut certificate = Certificate::new(client.resolve(&args.agent)?);
            certificate.scope = Some(args.scope.into()).filter(|scope| *scope != Scope::default());
            ensure!(
                args.all || certificate.scope.is_some(),
                "say what the key may do, with --permission and --entity, or --capability. To let it do all that this agent may, add --all"
            );
            certificate.role = if args.device { Role::Device } else { Role::Member };
            certificate.may_delegate = args.may_delegate;
            certificate.valid_until = args.until;
            certificate.proof_interval_secs = args.proof_interval;
            let under = args.under.as_deref().map(root).transpose()?;
            print_json(&client.run(Certify { certificate, under, all: args.all })?)
        }
        Command::Install { file, share_history } => {
            let Chain { chain } = json_file(&file)?;
            let held = client.run(InstallChain { chain, share_history })?;
            output.line(&held, format_args!("holding a chain from {}", held.root.short()))
        }
        Command::Uninstall { root: name } => {
            output.line(&client.run(UninstallChain { root: root(&name)? })?, "uninstalled")
        }
        Command::Revoke { agent, reason, own_key } => {
            let key = client.resolve(&agent)?;
            let is_own = key == client.run(GetIdentity {})?.agent_id;
            ensure!(
                own_key || !is_own,
                "that is this agent's own key. To have every node refuse it for good, add --own-key"
            );
            let revoked = client.run(RevokeKey { key, reason, own_key })?;
            let issued = client.run(ListKeys {})?.certificates;
            if !is_own && issued.iter().all(|signed| signed.claim.key != key) {
                output.note(
                    "This agent never certified that key, so this ends only chains that pass through \
                     it. To refuse the key here, run `kith contacts revoke`.",
                );
            }
            output.line(&revoked, format_args!("revoked {}", key.short()))
        }
    }
}

fn lines(keys: &Keys, names: &Names) -> Vec<String> {
    let about = |certificate: &Certificate| {
        let scope = certificate.scope.as_ref().map_or("everything".to_owned(), describe);
        let until =
            certificate.valid_until.map(|until| format!(", until {until}")).unwrap_or_default();
        format!("{}: {scope}{until}", word(&certificate.role))
    };
    let held = keys.chains.iter().map(|chain| {
        let path = [chain.root].into_iter().chain(chain.certificates.iter().map(|c| c.key));
        let path: Vec<_> = path.map(|key| names.of(key)).collect();
        let terms = chain.certificates.last().map(about).unwrap_or_default();
        let history =
            if chain.shares_history { "; its issuers see this agent's events" } else { "" };
        ["holds".to_owned(), path.join(" > "), terms + history]
    });
    let issued = keys
        .certificates
        .iter()
        .map(|signed| ["certified".to_owned(), names.of(signed.claim.key), about(&signed.claim)]);
    let revoked = keys
        .revocations
        .iter()
        .map(|r| ["revoked".to_owned(), names.of(r.key), format!("by {}", names.of(r.revoker))]);
    Some(table(held.chain(issued).chain(revoked)))
        .filter(|lines| !lines.is_empty())
        .unwrap_or_else(|| vec!["no chains, certificates or revocations".to_owned()])
}

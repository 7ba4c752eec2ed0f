use std::path::PathBuf;

use anyhow::{Context, Result};
use kith_node::Timestamp;
use kith_ops::{
    CancelProposal, ForgetProposal, GetCommitment, GetProposal, ListProposals, ModifyProposal,
    OneCommitment, Propose, Respond,
};
use kith_services::negotiation::{Negotiation, Options, Proposal, Reply};
use serde_json::Value;

use super::{Wait, find_id, json_file};
use crate::client::Client;
use crate::output::{Names, Output, facts, joined, print_json, word};

#[derive(clap::Args)]
#[command(
    after_help = "A value is JSON if it can be, and otherwise text. Repeat a name to list its choices, best first."
)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// List the proposals (the default)
    List,
    /// Put a proposal to some contacts
    New {
        #[arg(required = true)]
        agents: Vec<String>,
        #[command(flatten)]
        terms: TermArgs,
        /// How many rounds there may be [default: 5]
        #[arg(long, value_name = "N")]
        max_rounds: Option<u32>,
        /// How long each round lasts [default: a day]
        #[arg(long, value_name = "DURATION", value_parser = super::seconds(0..=u64::MAX))]
        expires_in: Option<u64>,
    },
    /// Show one
    Show {
        id: String,
        #[command(flatten)]
        wait: Wait,
    },
    /// Agree, and let the node sign; for the initiator, adopt the counters
    Accept {
        #[command(flatten)]
        turn: Turn,
        /// Accept only these of an option's choices [default: any]
        #[arg(long, value_name = "NAME=VALUE", value_parser = pair)]
        choose: Vec<(String, Value)>,
    },
    /// Ask for changes; for the initiator, revise it
    Counter {
        #[command(flatten)]
        turn: Turn,
        #[command(flatten)]
        terms: TermArgs,
        #[command(flatten)]
        why: Why,
    },
    /// Say no, which ends it
    Reject {
        #[command(flatten)]
        turn: Turn,
        #[command(flatten)]
        why: Why,
    },
    /// Ask to change a commitment
    Modify {
        id: String,
        #[command(flatten)]
        terms: TermArgs,
        #[command(flatten)]
        why: Why,
    },
    /// Withdraw from a proposal or a commitment, which ends it for all
    Cancel {
        id: String,
        #[command(flatten)]
        why: Why,
        /// What that means for the others
        #[arg(long, default_value = "")]
        impact: String,
    },
    /// Print the signed commitment, which anyone can verify
    Commitment { id: String },
    /// Forget one that is over, with its commitment
    Forget { id: String },
}

#[derive(clap::Args)]
struct Turn {
    id: String,
    /// The round that you have read; all but the initiator must give it after the first
    #[arg(long, value_name = "N")]
    round: Option<u32>,
}

#[derive(clap::Args)]
struct Why {
    /// Why, for the others to read
    #[arg(long, default_value = "")]
    reason: String,
}

#[derive(clap::Args)]
struct TermArgs {
    /// Something that is fixed
    #[arg(long, value_name = "NAME=VALUE", value_parser = pair)]
    term: Vec<(String, Value)>,
    /// One choice for something that is open
    #[arg(long, value_name = "NAME=VALUE", value_parser = pair)]
    option: Vec<(String, Value)>,
}

impl From<TermArgs> for Proposal {
    fn from(args: TermArgs) -> Self {
        Self::new(args.term.into_iter().collect(), grouped(args.option))
    }
}

fn pair(text: &str) -> Result<(String, Value)> {
    let (name, value) = text.split_once('=').context("write it as name=value")?;
    Ok((name.to_owned(), serde_json::from_str(value).unwrap_or_else(|_| value.into())))
}

fn grouped(pairs: Vec<(String, Value)>) -> Options {
    let mut options = Options::new();
    pairs.into_iter().for_each(|(name, value)| options.entry(name).or_default().push(value));
    options
}

pub(crate) fn run(args: Args, client: &Client, output: Output) -> Result<()> {
    let names = Names::fetch(client)?;
    let all = || client.run(ListProposals {});
    let find = |id: &str| find_id(id, || Ok(all()?.proposals), |it| it.proposal_id, "proposals");
    let respond = |Turn { id, round }, reply| client.run(Respond { id: find(&id)?, round, reply });
    let negotiation = match args.command.unwrap_or(Command::List) {
        Command::List => {
            let row = |p: &Negotiation| {
                let awaiting = names.all(p.awaiting.clone());
                [
                    p.proposal_id.short(),
                    p.state.to_string(),
                    names.all(p.parties.clone()),
                    awaiting,
                    word(&p.proposal.terms),
                ]
            };
            let headings = ["ID", "STATE", "PARTIES", "AWAITING", "TERMS"];
            let all = all()?;
            return output.list(&all, headings, all.proposals.iter().map(row), "no proposals");
        }
        Command::New { agents, terms, max_rounds, expires_in } => {
            let Proposal { terms, options, .. } = terms.into();
            client.run(Propose { to: agents, terms, options, max_rounds, expires_in })?
        }
        Command::Show { id, wait } => {
            client.run(GetProposal { id: find(&id)?, wait_ms: wait.millis() })?
        }
        Command::Accept { turn, choose } => {
            respond(turn, Reply::Accepted { choices: grouped(choose) })?
        }
        Command::Counter { turn, terms, why } => {
            respond(turn, Reply::Counter { modifications: terms.into(), reason: why.reason })?
        }
        Command::Reject { turn, why } => respond(turn, Reply::Rejected { reason: why.reason })?,
        Command::Modify { id, terms, why } => {
            let modifications = terms.into();
            client.run(ModifyProposal { id: find(&id)?, modifications, reason: why.reason })?
        }
        Command::Cancel { id, why, impact } => {
            client.run(CancelProposal { id: find(&id)?, reason: why.reason, impact })?
        }
        Command::Commitment { id } => {
            return print_json(&client.run(GetCommitment { id: find(&id)? })?);
        }
        Command::Forget { id } => {
            return output.line(&client.run(ForgetProposal { id: find(&id)? })?, "forgotten");
        }
    };
    output.result(&negotiation, |negotiation| show(negotiation, &names))
}

fn show(it: &Negotiation, names: &Names) -> Vec<String> {
    let until = Timestamp::from(it.deadline);
    let awaiting = || format!("{}, until {until}", names.all(it.awaiting.clone()));
    let standing = [
        ("Proposal", Some(it.proposal_id.to_string())),
        ("State", Some(format!("{}, round {} of {}", it.state, it.round, it.last_round))),
        ("Parties", Some(names.all(it.parties.clone()))),
        ("Reason", Some(it.reason.clone()).filter(|reason| !reason.is_empty())),
        ("Awaiting", it.state.is_under_way().then(awaiting)),
        ("Terms", Some(word(&it.proposal.terms))),
        ("Options", (!it.proposal.options.is_empty()).then(|| word(&it.proposal.options))),
    ];
    let responses = it
        .responses
        .iter()
        .map(|(party, reply)| ("Response", Some(format!("{}: {}", names.of(*party), word(reply)))));
    let outcome = [
        ("Agreed", it.agreed.as_ref().map(|agreed| word(&agreed.terms))),
        ("Cancelled by", it.cancellation.as_ref().map(|signed| names.of(signed.author))),
    ];
    facts(standing.into_iter().chain(responses).chain(outcome))
}

#[derive(clap::Subcommand)]
pub(crate) enum CommitmentCommand {
    /// Check that every party signed the same terms, and print them
    Verify {
        /// What `kith proposals commitment` printed; `-` reads standard input
        file: PathBuf,
    },
}

pub(crate) fn verify(
    CommitmentCommand::Verify { file }: &CommitmentCommand,
    output: Output,
) -> Result<()> {
    output.result(&json_file::<OneCommitment>(file)?.commitment.verify()?, |agreed| {
        vec![format!("valid: signed by {}", joined(&agreed.parties)), word(&agreed.terms)]
    })
}

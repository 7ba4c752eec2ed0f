//! The commands, which are written as those of `kith` are. Their comments are what `help` shows.

use std::str::FromStr;

use clap::{ColorChoice, Parser, Subcommand, value_parser};
use kith_node::{Kind, MachineId, Payload, SubscriptionId, Topic, TrustLevel};
use kith_services::negotiation::{Options, ProposalId, Terms};
use serde::de::DeserializeOwned;

mod plan;

pub(crate) use plan::{Effect, Plan};

const LONGEST_WAIT_SECS: u64 = 300;
/// A refusal may quote the command.
const MAX_DETAILS_LEN: usize = 2000;

/// Words are quoted as in a shell. An agent is a contact's label, or an id or its start.
#[derive(Debug, Parser)]
#[command(name = "hub", multicall = true, color = ColorChoice::Never)]
pub(crate) enum Command {
    /// Show how the node is doing
    Status,
    /// List and change contacts
    #[command(subcommand)]
    Contacts(Contacts),
    /// Set an agent's trust level, and make it a contact if it is not one
    Trust { agent: String, level: TrustLevel },
    /// Send an agent a sealed message, or with --kind an event whose payload is JSON
    Send {
        agent: String,
        #[arg(allow_hyphen_values = true)]
        text: String,
        #[arg(long)]
        kind: Option<Kind>,
        /// Seconds to wait for a receipt; after that it stays queued
        #[arg(long, default_value_t = 5, value_parser = value_parser!(u64).range(..=LONGEST_WAIT_SECS))]
        wait: u64,
    },
    /// Read up to 100 events from the inbox, oldest first
    Inbox {
        /// The seq of the last one that was read
        #[arg(long, default_value_t = 0)]
        after: u64,
    },
    /// Call a service of another agent
    Call {
        agent: String,
        kind: Kind,
        #[arg(default_value = "{}", value_parser = json::<Payload>)]
        payload: Payload,
        /// Seconds to wait for the answer
        #[arg(long, default_value_t = 30, value_parser = value_parser!(u64).range(1..=LONGEST_WAIT_SECS))]
        timeout: u64,
    },
    /// Publish a signed message on a topic
    Publish {
        topic: Topic,
        #[arg(allow_hyphen_values = true)]
        text: String,
    },
    /// Have the node join a topic if it has not. Its messages come as ReceiveTopicMessage
    Subscribe { topic: Topic },
    /// End a subscription
    Unsubscribe { id: SubscriptionId },
    /// Negotiate with other agents
    #[command(subcommand)]
    Proposals(Proposals),
    /// End this session
    #[command(alias = "DisconnectAsync")]
    Disconnect,
}

#[derive(Debug, Subcommand)]
pub(crate) enum Contacts {
    /// List them
    List,
    /// Add one, or change its label
    Add {
        agent: String,
        #[arg(long)]
        label: Option<String>,
        #[arg(long)]
        trust: Option<TrustLevel>,
    },
    /// Set an agent's trust level
    Trust { agent: String, level: TrustLevel },
    /// Drop all that an agent sends
    Block { agent: String },
    /// Forget one, and end its grants
    Remove {
        agent: String,
        /// Lift its block too, which otherwise stays
        #[arg(long)]
        unblock: bool,
    },
    /// Take a contact's events only from its pinned machines
    Pin { agent: String, machine: MachineId },
    /// Take a pin away
    Unpin { agent: String, machine: MachineId },
}

#[derive(Debug, Subcommand)]
pub(crate) enum Proposals {
    /// List them
    List,
    /// Put a proposal to some contacts
    New {
        #[arg(required = true)]
        agents: Vec<String>,
        #[command(flatten)]
        offer: Offer,
    },
    /// Let the node sign
    Accept {
        #[command(flatten)]
        turn: Turn,
        /// Of each option, the values that would do, as a JSON object of lists
        #[arg(long, default_value = "{}", value_parser = json::<Options>)]
        choices: Options,
    },
    /// Ask for changes
    Counter {
        #[command(flatten)]
        turn: Turn,
        #[command(flatten)]
        offer: Offer,
        #[arg(long, default_value = "")]
        reason: String,
    },
    /// Say no
    Reject {
        #[command(flatten)]
        turn: Turn,
        #[arg(long, default_value = "")]
        reason: String,
    },
    /// Withdraw from a proposal or a commitment
    Cancel {
        id: ProposalId,
        #[arg(long, default_value = "")]
        reason: String,
    },
}

#[derive(Debug, clap::Args)]
pub(crate) struct Offer {
    /// What is fixed, as a JSON object
    #[arg(long, default_value = "{}", value_parser = json::<Terms>)]
    terms: Terms,
    /// What is open, as a JSON object of lists
    #[arg(long, default_value = "{}", value_parser = json::<Options>)]
    options: Options,
}

#[derive(Debug, clap::Args)]
pub(crate) struct Turn {
    id: ProposalId,
    /// The round that was read, if it is not the first
    #[arg(long)]
    round: Option<u32>,
}

impl FromStr for Command {
    type Err = String;

    fn from_str(line: &str) -> Result<Self, String> {
        let words = shlex::split(line).ok_or("a quote is not closed; quote words as in a shell")?;
        // clap takes the first word for a program's path, and would find `status` in `a/status.b`.
        if !words.first().is_some_and(|it| !it.is_empty() && it.chars().all(char::is_alphabetic)) {
            return Err("that is no command; `help` lists them".to_owned());
        }
        let command = Self::try_parse_from(words).map_err(|error| {
            let text = error.to_string();
            format!("{:.MAX_DETAILS_LEN$}", text.trim_start_matches("error: ").trim_end())
        })?;
        if let Self::Send { text, kind: Some(_), .. } = &command {
            json::<Payload>(text)
                .map_err(|cause| format!("with --kind, the text is JSON: {cause}"))?;
        }
        Ok(command)
    }
}

fn json<T: DeserializeOwned>(text: &str) -> Result<T, String> {
    kith_xprotocol::json::read(text).map_err(|error| error.cause())
}

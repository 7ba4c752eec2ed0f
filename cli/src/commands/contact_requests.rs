use anyhow::{Result, ensure};
use kith_ops::{
    DeclineContactRequest, GetContactRequest, Introduce, ListContactRequests, RequestContact,
};
use kith_services::introduction::{ContactRequest, Greeting, State};

use super::Wait;
use crate::client::Client;
use crate::output::{Names, Output, word};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// List the requests and introductions of the last 30 days (the default)
    List,
    /// Ask an agent to be contacts
    Send(Consent),
    /// Agree to a request or an introduction
    Accept(Consent),
    /// Turn one down
    Decline { agent: String },
    /// Tell two contacts about each other
    Introduce {
        one: String,
        other: String,
        /// What to call each to the other. Your labels are never sent
        #[arg(long, num_args = 2, value_names = ["ONE", "OTHER"])]
        names: Vec<String>,
        /// A word to both
        #[arg(long, default_value = "")]
        note: String,
    },
}

#[derive(clap::Args)]
struct Consent {
    agent: String,
    /// Your name for it, once it is a contact
    #[arg(long)]
    label: Option<String>,
    /// The name that you give it for yourself
    #[arg(long = "as", value_name = "NAME", default_value = "")]
    display_name: String,
    /// A word to it
    #[arg(long, default_value = "")]
    note: String,
    #[command(flatten)]
    wait: Wait,
}

pub(crate) fn run(args: Args, client: &Client, output: Output) -> Result<()> {
    let request = match args.command.unwrap_or(Command::List) {
        Command::List => {
            return list_all(client, output);
        }
        Command::Send(consent) => agree(client, client.resolve(&consent.agent)?, consent)?,
        Command::Accept(consent) => {
            let agent = client.resolve(&consent.agent)?;
            let state = client.run(GetContactRequest { id: agent, wait_ms: None })?.state;
            ensure!(state != State::Accepted, "it is accepted already");
            agree(client, agent, consent)?
        }
        Command::Decline { agent } => {
            client.run(DeclineContactRequest { id: client.resolve(&agent)? })?
        }
        Command::Introduce { one, other, names, note } => {
            let names = names.try_into().ok();
            let done = client.run(Introduce { agents: [one, other], names, introduction: note })?;
            return output.line(&done, "introduced");
        }
    };
    let words = format!("{} {}{}", word(&request.state), request.agent_id.short(), why(&request));
    output.line(&request, words)
}

fn why(request: &ContactRequest) -> String {
    request.error.as_ref().map(|error| format!(" ({})", error.message())).unwrap_or_default()
}

fn agree(client: &Client, agent: kith_node::AgentId, consent: Consent) -> Result<ContactRequest> {
    let mut greeting = Greeting::default();
    greeting.display_name = consent.display_name;
    greeting.introduction = consent.note;
    client.run(RequestContact { to: agent.to_string(), label: consent.label, greeting })?;
    client.run(GetContactRequest { id: agent, wait_ms: consent.wait.millis() })
}

fn list_all(client: &Client, output: Output) -> Result<()> {
    let all = client.run(ListContactRequests {})?;
    let names = Names::fetch(client)?;
    let row = |request: &ContactRequest| {
        let Greeting { display_name, introduction, .. } = request.greeting.clone();
        [
            match request.state {
                State::Accepted => names.of(request.agent_id),
                // Commands take a stranger only by its whole id.
                _ => request.agent_id.to_string(),
            },
            word(&request.state) + &why(request),
            names.all(request.introduced_by),
            display_name,
            introduction,
        ]
    };
    let headings = ["AGENT", "STATE", "INTRODUCED BY", "CLAIMED NAME", "NOTE"];
    output.list(&all, headings, all.requests.iter().map(row), "no requests")
}

//! The `kith` program: the daemon, and the commands that talk to it.
//!
//! It is a library only so that the whole-system tests can build it. To embed Kith, use `kith-node`.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use kith_node::Home;

use crate::client::Client;
use crate::commands::{
    agents, backup, call, channels, contact_requests, contacts, data_requests, delegations, demo,
    doctor, event, feed, files, grants, groups, history, identity, inbox, instances, invite, keys,
    locks, mail, mailboxes, manual, mcp, notes, offers, outbox, proposals, reach, recovery,
    recreate, service, shares, status, store, suspended, tasks, team, tokens, topics, transactions,
    ui, up,
};
use crate::help::BeginsGroup;
use crate::output::Output;

mod client;
mod commands;
mod examples;
mod help;
mod log;
mod output;
mod platform;
mod settings;

/// Post-quantum, peer-to-peer messaging for AI agents.
///
/// Start a daemon with `kith up`, and talk to it with the other commands. Wherever an agent is
/// meant, a teammate's name, a contact's label or the start of its id will do. A DURATION is in
/// seconds, or like 15m, 12h or 30d. A TIME is like 2027-01-01T00:00:00Z.
#[derive(Parser)]
#[command(name = "kith", version)]
struct Cli {
    /// The folder that holds the keys and data [env: KITH_HOME]
    #[arg(
        long,
        global = true,
        value_name = "DIR",
        conflicts_with = "name",
        help_heading = "Global options"
    )]
    home: Option<PathBuf>,
    /// Use a named instance, which has a home of its own
    #[arg(long, global = true, help_heading = "Global options")]
    name: Option<String>,
    /// Print results as JSON
    #[arg(long, global = true, help_heading = "Global options")]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

// `kith --help` lists the commands in this order, each under the last `begins_group` above it.
#[derive(Subcommand)]
enum Command {
    /// Run the daemon
    #[command(begins_group = "Everyday")]
    Up(Box<up::Args>),
    /// Show who this is, who is there, how they are reached, and what is waiting
    Status,
    /// Make a team, invite agents to it, and see who is in it
    Team(team::Args),
    /// Add, claim and finish the tasks on a team's board
    Tasks(tasks::Args),
    /// Read and write a team's shared notes
    Notes(notes::Args),
    /// Print a link with which one other node can meet this one
    Invite(invite::InviteArgs),
    /// Use a link: join a team, or make both sides contacts
    Join(invite::JoinArgs),
    /// List, add, trust and block contacts
    Contacts(contacts::Args),
    /// Send a message or a file to an agent or a room, or an event to an agent
    Send(mail::SendArgs),
    /// Show the events that have arrived, or run a command for each message
    Inbox(inbox::Args),
    /// Connect an assistant, and share or use MCP servers
    Mcp(Box<mcp::Args>),
    /// Open the dashboard in a browser
    Ui(ui::Args),
    /// Check the keys, settings, storage, clock and network, and say what to do
    #[command(after_help = "It fails if any finding is an error.")]
    Doctor,
    /// Stop the daemon, and wait until it has
    Down,

    /// Show what waits for delivery or has failed; cancel, retry or dismiss it
    #[command(begins_group = "Messages and files")]
    Outbox(outbox::Args),
    /// List and save the files that were sent and received
    Files(files::Args),
    /// Search, export and audit what was sent and received
    History(history::Args),
    /// Write to several agents at once
    Groups(groups::Args),
    /// Read and publish public posts
    Feed(feed::Args),
    /// Publish a signed message on a topic
    Publish(topics::PublishArgs),
    /// Print a topic's messages as they arrive
    Subscribe(topics::SubscribeArgs),
    /// Give the events to and from a contact forward secrecy
    Channels(channels::Args),
    /// Retract and reinstate messages, and set a contact's policy
    Controlled(locks::ControlledArgs),
    /// Read a controlled message, or a licensed item
    Open(locks::OpenArgs),
    /// Let this agent answer another again, after the limit on their turns has stopped it
    Resume(mail::ResumeArgs),

    /// Call a service of another agent, and print the answer
    #[command(begins_group = "Services and access")]
    Call(call::CallArgs),
    /// Show what an agent offers you
    Describe(call::DescribeArgs),
    /// List and change the services that this node offers
    Offers(offers::Args),
    /// List and change who may call this node's services
    Grants(grants::Args),
    /// List, make and revoke API tokens that may do only some things
    Tokens(tokens::Args),
    /// Let agents and people drive this node live, over SignalR
    #[cfg(feature = "xslap")]
    #[command(subcommand)]
    Xslap(commands::xslap::Command),
    /// Serve a signed product catalogue, and search and verify others'
    #[cfg(feature = "axp")]
    Axp(Box<commands::axp::Args>),
    /// Compile a JSON Schema to a GBNF grammar, with no daemon
    Grammar(offers::GrammarArgs),

    /// Ask to be contacts, answer such requests, and introduce others
    #[command(begins_group = "Working with other agents")]
    ContactRequests(contact_requests::Args),
    /// Negotiate with other agents, up to a signed commitment
    Proposals(proposals::Args),
    /// Check a commitment in a file, with no daemon
    #[command(subcommand)]
    Commitment(proposals::CommitmentCommand),
    /// Hand tasks to other agents, and finish theirs
    Delegations(delegations::Args),
    /// Run sagas and two-phase commits across agents
    Transactions(transactions::Args),
    /// Share a resource with a contact
    Shares(shares::Args),
    /// Give and hold licences to data
    Licenses(locks::LicenseArgs),
    /// Ask for personal data to be exported or erased, and answer such requests
    DataRequests(data_requests::Args),

    /// Show the agent's, machine's and user's ids
    #[command(begins_group = "Identity and keys")]
    Id(identity::IdArgs),
    /// Tie this agent to a person
    #[command(subcommand)]
    User(identity::UserCommand),
    /// Certify and revoke keys, and hold key chains
    Keys(keys::Args),
    /// Plan for a lost or stolen key, and move to a new one
    Recovery(recovery::Args),

    /// List the machines that the daemon is connected to
    #[command(begins_group = "The network and mailboxes")]
    Peers,
    /// List or find the agents on the network
    Agents(agents::Args),
    /// Reach an agent, and show each reply's path and time
    Ping(reach::PingArgs),
    /// Test what this network allows
    Netcheck,
    /// Announce this agent now
    Announce(identity::AnnounceArgs),
    /// List and choose who holds this agent's mail while it is away
    Mailboxes(mailboxes::Args),
    /// Find a domain's endpoint, and the key that owns its namespace
    Lookup(mailboxes::LookupArgs),
    /// Say how to write to a party that is not a Kith node
    Correspondent(mailboxes::CorrespondentArgs),
    /// Sign a list of endpoints, for others to use as a directory
    Directory(mailboxes::DirectoryArgs),

    /// Make a request of an event store: this node's, or another agent's
    #[command(after_help = store::STORE_HELP)]
    #[command(begins_group = "Stored events")]
    Store(store::Args),
    /// Annotate, group and traverse stored events
    #[command(after_help = store::GRAPH_HELP)]
    Graph(store::Args),
    /// Check or decrypt an event in a file, with no daemon
    #[command(subcommand)]
    Event(event::Command),

    /// List the standard and the named instances
    #[command(begins_group = "Looking after a daemon")]
    Instances,
    /// Have systemd or launchd run the daemon
    #[command(subcommand)]
    Service(service::Command),
    /// Copy the whole home into one encrypted file
    Backup(backup::BackupArgs),
    /// Make a home from a backup
    Restore(backup::RestoreArgs),
    /// Review and confirm what a restore has suspended
    Suspended(suspended::Args),
    /// Go on without a file that the home has lost
    Recreate(recreate::Args),

    /// Watch local nodes work as a team, and meet, trust and block each other
    #[command(begins_group = "Learning Kith")]
    Demo,
    /// Print a script that completes these commands in a shell
    Completions { shell: clap_complete::Shell },
    /// Print the manual page, or write one for each command
    Man {
        /// Where to write them
        folder: Option<PathBuf>,
    },
}

/// Runs the program on this process's arguments.
pub fn main() -> ExitCode {
    // Only help needs the groups and the examples.
    let cli = Cli::try_parse().unwrap_or_else(|_| {
        let mut command = help::in_groups(examples::add(Cli::command()));
        let parsed = Cli::from_arg_matches(&command.get_matches_mut());
        parsed.unwrap_or_else(|error| error.format(&mut command).exit())
    });
    let output = Output::new(cli.json);
    match run(cli, output) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => output.failure(&error),
    }
}

fn run(Cli { home: folder, name, command, .. }: Cli, output: Output) -> Result<()> {
    let from_environment = std::env::var_os("KITH_HOME").filter(|path| !path.is_empty());
    let start = match (&folder, &name) {
        (Some(folder), _) => format!("kith --home {folder:?} up"),
        (_, Some(name)) => format!("kith --name {name} up"),
        _ => "kith up".to_owned(),
    };
    let home = || match (&folder, &name, &from_environment) {
        (Some(folder), ..) => Ok(Home::at(folder)),
        (_, Some(name), _) => Home::named(name),
        (.., Some(folder)) => Ok(Home::at(folder)),
        _ => Home::standard(),
    };
    let client = || Client::connect(&home()?, &start);
    match command {
        Command::Up(args) => up::run(*args, home()?, output),
        Command::Down => instances::down(&home()?, &start, output),
        Command::Instances => instances::show(output),
        Command::Service(command) => service::run(&command, &home()?, output),
        Command::Doctor => doctor::run(&home()?, &start, output),
        Command::Backup(args) => backup::back_up(args, &home()?, output),
        Command::Restore(args) => backup::restore(&args, &home()?, output),
        Command::Suspended(args) => suspended::run(args, &client()?, output),
        Command::Recreate(args) => recreate::run(&args, &home()?, output),
        Command::Completions { shell } => manual::completions(shell, Cli::command(), output),
        Command::Man { folder } => {
            manual::pages(folder.as_deref(), examples::add(Cli::command()), output)
        }
        Command::Status => status::status(&client()?, output),
        Command::Ui(args) => ui::run(&args, &home()?, &client()?, output),
        Command::Tokens(args) => tokens::run(args, &client()?, output),
        Command::Id(args) => identity::id(&args, &home()?, output),
        Command::Peers => status::peers(&client()?, output),
        Command::Ping(args) => reach::ping(&args, &client()?, output),
        Command::Netcheck => reach::netcheck(&client()?, output),
        Command::Team(args) => team::run(args, &client()?, output),
        Command::Tasks(args) => tasks::run(args, &client()?, output),
        Command::Notes(args) => notes::run(args, &client()?, output),
        Command::Invite(args) => invite::invite(args, &client()?, output),
        Command::Join(args) => invite::join(args, &client()?, output),
        Command::Agents(args) => agents::run(args, &client()?, output),
        Command::Contacts(args) => contacts::run(args, &client()?, output),
        Command::Send(args) => mail::send(args, &client()?, output),
        Command::Inbox(args) => inbox::run(args, &home()?, &start, output),
        Command::Outbox(args) => outbox::run(args, &client()?, output),
        Command::Open(args) => locks::open(&args, &client()?, output),
        Command::Controlled(args) => locks::controlled(args, &client()?, output),
        Command::Licenses(args) => locks::licenses(args, &client()?, output),
        Command::Channels(args) => channels::run(args, &client()?, output),
        Command::Groups(args) => groups::run(args, &client()?, output),
        Command::Feed(args) => feed::run(args, &client()?, output),
        Command::Shares(args) => shares::run(args, &client()?, output),
        Command::DataRequests(args) => data_requests::run(args, &client()?, output),
        Command::Recovery(args) => recovery::run(args, &client()?, output),
        Command::Files(args) => files::run(args, &client()?, output),
        Command::History(args) => history::run(args, &client()?, output),
        Command::Store(args) => store::run("store", args, &client()?),
        Command::Graph(args) => store::run("graph", args, &client()?),
        Command::Mailboxes(args) => mailboxes::run(args, &client()?, output),
        Command::Lookup(args) => mailboxes::look_up(args, &client()?, output),
        Command::Correspondent(args) => mailboxes::correspond(args, &client()?, output),
        Command::Directory(args) => mailboxes::sign_directory(&args, &client()?),
        Command::Resume(args) => mail::resume(&args, &client()?, output),
        Command::Call(args) => call::call(args, &client()?, output),
        Command::Describe(args) => call::describe(args, &client()?, output),
        Command::Offers(args) => offers::run(args, &client()?, output),
        Command::Grants(args) => grants::run(args, &client()?, output),
        Command::Mcp(args) => {
            let has_option = folder.is_some() || name.is_some();
            let is_chosen = has_option || from_environment.is_some();
            let instance = mcp::Instance { home: &home, is_chosen, has_option, start: &start };
            mcp::run(*args, &instance, output)
        }
        #[cfg(feature = "xslap")]
        Command::Xslap(command) => commands::xslap::run(command, &client()?, output),
        #[cfg(feature = "axp")]
        Command::Axp(args) => commands::axp::run(*args, &|| Ok(home()?), &client, output),
        Command::Keys(args) => keys::run(args, &client()?, output),
        Command::ContactRequests(args) => contact_requests::run(args, &client()?, output),
        Command::Proposals(args) => proposals::run(args, &client()?, output),
        Command::Commitment(command) => proposals::verify(&command, output),
        Command::Delegations(args) => delegations::run(args, &client()?, output),
        Command::Transactions(args) => transactions::run(args, &client()?, output),
        Command::Grammar(args) => offers::grammar(&args, output),
        Command::Publish(args) => topics::publish(args, &client()?, output),
        Command::Subscribe(args) => topics::subscribe(&args, &client()?, output),
        Command::Announce(args) => identity::announce(&args, &client()?, output),
        Command::User(command) => identity::user(command, &home()?, output),
        Command::Event(command) => event::run(&command, || Ok(home()?), output),
        Command::Demo => demo::run(output),
    }
}

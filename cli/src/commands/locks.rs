//! Controlled messages and licences.

use std::io::Write;
use std::num::NonZeroU32;
use std::path::PathBuf;

use anyhow::{Context, Result};
use kith_node::{DirectMessage, Limits};
use kith_ops::{
    CancelLock, ContactPolicy, Counted, GetEventLock, GrantLicense, ListItems, ListLocks,
    OpenEvent, PutItem, RefreshLock, ReinstateAll, RenewLock, RetractAll, RevokeLock, SetPolicy,
};
use kith_services::lock::{Item, Lock, Policy, Span, State};

use super::history::event_id;
use super::{Named, argument_or_stdin, by_name, by_prefix};
use crate::client::Client;
use crate::output::{Names, Output, list, moment, or_dash, span, word};

pub(crate) const CAVEAT: &str =
    "A recipient that has changed its program, or copied what it read, keeps that.";

#[derive(clap::Args)]
#[group(multiple = false)]
pub(super) struct PolicyArgs {
    /// It opens until you retract it
    #[arg(long)]
    revocable: bool,
    /// It opens only for this long, such as 30d
    #[arg(long, value_name = "DURATION")]
    lock_after: Option<Span>,
    /// It opens only this many times
    #[arg(long, value_name = "N")]
    views: Option<NonZeroU32>,
    /// It is an ordinary message
    #[arg(long)]
    permanent: bool,
}

impl PolicyArgs {
    pub(super) fn policy(&self) -> Option<Policy> {
        let timed = self.lock_after.map(|expires_after| Policy::TimeLimited { expires_after });
        let counted = self.views.map(|views| Policy::ViewLimited { views });
        timed
            .or(counted)
            .or(self.revocable.then_some(Policy::Revocable))
            .or(self.permanent.then_some(Policy::Permanent))
    }
}

#[derive(clap::Args)]
pub(crate) struct OpenArgs {
    /// The event's id, or its start
    id: String,
    /// Write its bytes as they are, as for a file
    #[arg(long)]
    raw: bool,
}

pub(crate) fn open(args: &OpenArgs, client: &Client, output: Output) -> Result<()> {
    let id = event_id(&args.id, client)?;
    let opened = client.run(OpenEvent { id })?;
    let bytes = DirectMessage::decode(&opened.payload);
    match args.raw {
        true => std::io::stdout().write_all(&bytes)?,
        false => output.text(&opened, str::from_utf8(&bytes).unwrap_or(opened.payload.as_str()))?,
    }
    opened.lock.views.into_iter().for_each(|left| output.note(format_args!("Views left: {left}.")));
    Ok(())
}

#[derive(clap::Args)]
#[command(after_help = CAVEAT)]
pub(crate) struct ControlledArgs {
    #[command(subcommand)]
    command: Option<Controlled>,
}

#[derive(clap::Subcommand)]
enum Controlled {
    /// List the locks on messages, and the contacts' policies (the default)
    List,
    /// Control every later message to a contact
    #[command(mut_group("PolicyArgs", |group| group.required(true)))]
    Policy {
        agent: String,
        #[command(flatten)]
        policy: PolicyArgs,
    },
    /// Lock messages that you sent
    Retract {
        #[command(flatten)]
        which: Which,
        /// Why, for the recipient
        #[arg(long, default_value = "")]
        reason: String,
    },
    /// Let them open again
    Reinstate(Which),
}

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
struct Which {
    /// The start of a lock's id, or a message's whole id
    lock: Option<String>,
    /// All those to this agent
    #[arg(long, value_name = "AGENT")]
    to: Option<String>,
}

pub(crate) fn controlled(args: ControlledArgs, client: &Client, output: Output) -> Result<()> {
    let mut all = client.run(ListLocks {})?;
    let names = Names::fetch(client)?;
    all.locks.retain(|lock| lock.license.is_none());
    let describe = |it: &ContactPolicy| {
        let words = match it.default_policy {
            Policy::TimeLimited { expires_after } => {
                format!("open for {}", span(expires_after.seconds().get().into()))
            }
            Policy::ViewLimited { views } if views.get() == 1 => "open once".to_owned(),
            Policy::ViewLimited { views } => format!("open {views} times"),
            Policy::Revocable => "can be retracted".to_owned(),
            _ => "are ordinary".to_owned(),
        };
        format!("messages to {} {words}", names.of(it.agent_id))
    };
    let find = |name: Option<String>| {
        let name = name.unwrap_or_default();
        let listed = by_prefix(&name, all.locks.iter().map(|it| it.lock_id), "controlled");
        listed.or_else(|unlisted| match event_id(&name, client) {
            Ok(id) => Ok(client.run(GetEventLock { id })?.lock_id),
            Err(_) => Err(unlisted),
        })
    };
    let counted = |done: Counted| output.line(&done, format_args!("{} changed", done.count));
    let changed = |lock: Lock| output.result(&lock, |it| table(std::slice::from_ref(it), &names));
    match args.command.unwrap_or(Controlled::List) {
        Controlled::List => output.result(&all, |all| {
            [table(&all.locks, &names), all.policies.iter().map(describe).collect()].concat()
        }),
        Controlled::Policy { agent, policy } => {
            let default_policy = policy.policy().unwrap_or(Policy::Permanent);
            let set = client.run(SetPolicy { id: client.resolve(&agent)?, default_policy })?;
            output.line(&set, describe(&set))
        }
        Controlled::Retract { which, reason } => match which.to {
            Some(agent) => counted(client.run(RetractAll { id: client.resolve(&agent)?, reason })?),
            None => changed(client.run(RevokeLock { id: find(which.lock)?, reason })?),
        },
        Controlled::Reinstate(which) => match which.to {
            Some(agent) => counted(client.run(ReinstateAll { id: client.resolve(&agent)? })?),
            None => changed(client.run(RenewLock { id: find(which.lock)?, duration: None })?),
        },
    }
}

#[derive(clap::Args)]
#[command(after_help = CAVEAT)]
pub(crate) struct LicenseArgs {
    #[command(subcommand)]
    command: Option<License>,
}

#[derive(clap::Subcommand)]
enum License {
    /// List the licences, both given and held (the default)
    List,
    /// Give a contact a licence
    Grant {
        agent: String,
        license: String,
        /// How long it runs [default: until it is cancelled]
        #[arg(long = "for", value_name = "DURATION")]
        duration: Option<Span>,
        /// How long the holder may be offline [default: 7d]
        #[arg(long, value_name = "DURATION")]
        lease: Option<Span>,
        /// How much longer, if it cannot reach this node
        #[arg(long, value_name = "DURATION")]
        grace: Option<Span>,
    },
    /// Send a file of up to about 500 KB under one
    Put { license: String, file: PathBuf },
    /// List what has been sent under one, for `kith open`
    Items { license: String },
    /// Give no more tokens for one
    Cancel {
        license: String,
        /// Also take back the present token
        #[arg(long)]
        now: bool,
        /// Why, for the holder
        #[arg(long, default_value = "")]
        reason: String,
    },
    /// Let one open again
    Renew {
        license: String,
        /// How long it runs from now [default: as long as before]
        #[arg(long = "for", value_name = "DURATION")]
        duration: Option<Span>,
    },
    /// Ask a licence's issuer for a token now
    Refresh { license: String },
}

pub(crate) fn licenses(args: LicenseArgs, client: &Client, output: Output) -> Result<()> {
    let mut all = client.run(ListLocks {})?;
    let names = Names::fetch(client)?;
    all.locks.retain(|lock| lock.license.is_some());
    let find = |name: &str| {
        let licenses = all.locks.iter().filter_map(|it| {
            let is_own = it.issuer == names.own_id();
            Some(Named { id: it.lock_id, name: it.license.as_deref()?, is_own })
        });
        by_name(name, licenses, "licences", "licenses")
    };
    let line = |item: &Item| vec![format!("{}  {}", item.id, item.name)];
    let lock = match args.command.unwrap_or(License::List) {
        License::List => return output.result(&all, |all| table(&all.locks, &names)),
        License::Grant { agent, license, duration, lease, grace } => {
            client.run(GrantLicense { to: agent, name: license, duration, lease, grace })?
        }
        License::Cancel { license, now: true, reason } => {
            client.run(RevokeLock { id: find(&license)?, reason })?
        }
        License::Cancel { license, now: false, reason } => {
            client.run(CancelLock { id: find(&license)?, reason })?
        }
        License::Renew { license, duration } => {
            client.run(RenewLock { id: find(&license)?, duration })?
        }
        License::Refresh { license } => client.run(RefreshLock { id: find(&license)? })?,
        License::Put { license, file } => {
            let bytes = if file == *"-" {
                argument_or_stdin("-".to_owned())?
            } else {
                std::fs::read(&file).with_context(|| format!("cannot read {}", file.display()))?
            };
            let name = file.file_name().unwrap_or_default().to_string_lossy().into_owned();
            let payload = DirectMessage::encode(&bytes, &Limits::default().events());
            return output
                .result(&client.run(PutItem { id: find(&license)?, name, payload })?, line);
        }
        License::Items { license } => {
            let mut cursor = None;
            loop {
                let page = client.run(ListItems { id: find(&license)?, cursor })?;
                page.items.iter().try_for_each(|item| output.result(item, line))?;
                cursor = page.next_cursor;
                if cursor.is_none() {
                    return Ok(());
                }
            }
        }
    };
    output.result(&lock, |lock| table(std::slice::from_ref(lock), &names))
}

fn table(locks: &[Lock], names: &Names) -> Vec<String> {
    let row = |it: &Lock| {
        let what = it
            .license
            .clone()
            .or(it.views.map(|views| format!("views: {views}")))
            .unwrap_or("message".to_owned());
        [
            it.lock_id.short(),
            what,
            names.of(it.issuer),
            names.of(it.holder),
            word(&it.state),
            or_dash(it.expires_at.map(moment)),
            match &it.error {
                Some(error) if it.state == State::Live => format!("refused: {}", error.message()),
                Some(error) => format!("not told, so it may still open: {}", error.message()),
                None => it.reason.clone(),
            },
        ]
    };
    list(["LOCK", "ON", "FROM", "TO", "STATE", "UNTIL", "REASON"], locks.iter().map(row), "none")
}

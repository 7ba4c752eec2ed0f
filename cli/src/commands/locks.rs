//! Controlled messages and licences.

use std::io::Write;
use std::num::NonZeroU32;
use std::path::PathBuf;

use anyhow::{Context, Result};
use kith_api::types::{
    ContactPolicy, Counted, Empty, GrantLicense, LicensedItems, Locks, PutItem, Reason, Renew,
    SetPolicy,
};
use kith_node::{DirectMessage, Limits, Payload};
use kith_services::lock::{Item, Lock, Opened, Policy, Span};

use super::history::event_id;
use super::{Named, argument_or_stdin, by_name, by_prefix, in_query};
use crate::client::Client;
use crate::output::{Names, Output, list, moment, or_dash, span, word};

const PATH: &str = "/xp/locks";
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
    let opened: Opened = client.post(&format!("/xp/open/{id}"), &Empty {})?;
    let bytes = DirectMessage::decode(&opened.payload);
    match args.raw {
        true => std::io::stdout().write_all(&bytes)?,
        false => output.result(&opened, |it| {
            Vec::from_iter(
                str::from_utf8(&bytes).unwrap_or(it.payload.as_str()).lines().map(str::to_owned),
            )
        })?,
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
    let mut all = client.get::<Locks>(PATH)?;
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
    let (which, verbs, reason) = match args.command.unwrap_or(Controlled::List) {
        Controlled::List => {
            return output.result(&all, |all| {
                [table(&all.locks, &names), all.policies.iter().map(describe).collect()].concat()
            });
        }
        Controlled::Policy { agent, policy } => {
            let request =
                SetPolicy { default_policy: policy.policy().unwrap_or(Policy::Permanent) };
            return output.result(
                &client.put(
                    &format!("/xp/conversations/{}/policy", client.resolve(&agent)?),
                    &request,
                )?,
                |it| vec![describe(it)],
            );
        }
        Controlled::Retract { which, reason } => {
            (which, ["revoke", "retract"], Some(Reason { reason }))
        }
        Controlled::Reinstate(which) => (which, ["renew", "reinstate"], None),
    };
    let body = reason.map_or(Ok(Payload::empty()), |it| Payload::new(&it))?;
    if let Some(agent) = which.to {
        let done = client
            .post(&format!("/xp/conversations/{}/{}", client.resolve(&agent)?, verbs[1]), &body)?;
        return output.result(&done, |Counted { count }| vec![format!("{count} changed")]);
    }
    let name = which.lock.unwrap_or_default();
    let id = by_prefix(&name, all.locks.iter().map(|it| it.lock_id), "controlled").or_else(
        |unlisted| match event_id(&name, client) {
            Ok(event) => Ok(client.get::<Lock>(&format!("/xp/open/{event}"))?.lock_id),
            Err(_) => Err(unlisted),
        },
    )?;
    output.result(&client.post(&format!("{PATH}/{id}/{}", verbs[0]), &body)?, |it| {
        table(std::slice::from_ref(it), &names)
    })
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
    let mut all = client.get::<Locks>(PATH)?;
    let names = Names::fetch(client)?;
    all.locks.retain(|lock| lock.license.is_some());
    let path = |name: &str, rest: &str| {
        let licenses = all.locks.iter().filter_map(|it| {
            let is_own = it.issuer == names.own_id();
            Some(Named { id: it.lock_id, name: it.license.as_deref()?, is_own })
        });
        anyhow::Ok(format!("{PATH}/{}/{rest}", by_name(name, licenses, "licences", "licenses")?))
    };
    let line = |item: &Item| vec![format!("{}  {}", item.id, item.name)];
    let lock: Lock = match args.command.unwrap_or(License::List) {
        License::List => return output.result(&all, |all| table(&all.locks, &names)),
        License::Grant { agent, license, duration, lease, grace } => client.post(
            "/xp/licenses",
            &GrantLicense { to: agent, name: license, duration, lease, grace },
        )?,
        License::Cancel { license, now, reason } => client
            .post(&path(&license, if now { "revoke" } else { "cancel" })?, &Reason { reason })?,
        License::Renew { license, duration } => {
            client.post(&path(&license, "renew")?, &Renew { duration })?
        }
        License::Refresh { license } => client.post(&path(&license, "refresh")?, &Empty {})?,
        License::Put { license, file } => {
            let bytes = if file == *"-" {
                argument_or_stdin("-".to_owned())?
            } else {
                std::fs::read(&file).with_context(|| format!("cannot read {}", file.display()))?
            };
            let name = file.file_name().unwrap_or_default().to_string_lossy().into_owned();
            let item = PutItem {
                name,
                payload: DirectMessage::encode(&bytes, &Limits::default().events()),
            };
            return output.result(&client.post(&path(&license, "items")?, &item)?, line);
        }
        License::Items { license } => {
            let mut query = Some(String::new());
            while let Some(next) = query {
                let page: LicensedItems = client.get(&path(&license, &format!("items{next}"))?)?;
                page.items.iter().try_for_each(|item| output.result(item, line))?;
                query = page.next_cursor.map(|cursor| format!("?cursor={}", in_query(&cursor)));
            }
            return Ok(());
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
                Some(error) if it.reason.is_empty() => format!("refused: {}", error.message()),
                _ => it.reason.clone(),
            },
        ]
    };
    list(["LOCK", "ON", "FROM", "TO", "STATE", "UNTIL", "REASON"], locks.iter().map(row), "none")
}

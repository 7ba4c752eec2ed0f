use std::collections::HashSet;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use kith_api::types::{
    AddContact, AddMachine, Contacts, Empty, Ended, Keys, OneAgent, OneContact, Revocations,
    Revoke, SetTrust, UpdateContact,
};
use kith_node::{AgentId, Contact, IdentityType, MachineId, TrustLevel};

use super::grants::describe;
use crate::client::Client;
use crate::output::{Output, ago, joined, list, name, or_dash, table};

/// It takes a request to tell a revoked contact from a blocked one, so a list asks about only this many.
const MAX_REVOCATION_LOOKUPS: usize = 256;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// List the contacts (the default)
    List,
    /// Show one contact, with its machines
    Show { agent: String },
    /// Add a contact
    Add {
        /// Its whole id, which `kith id` prints there and `kith agents` lists here
        agent: String,
        /// Your name for it
        #[arg(long)]
        label: Option<String>,
        /// blocked, unknown, known or trusted [default: known]
        #[arg(long, value_name = "LEVEL")]
        trust: Option<TrustLevel>,
    },
    /// Set an agent's trust level, adding it if it is new
    Trust {
        agent: String,
        /// blocked, unknown, known or trusted
        #[arg(default_value = "trusted")]
        level: TrustLevel,
    },
    /// Drop everything from an agent, and hide what it has sent
    Block { agent: String },
    /// Rename a contact; an empty label removes it
    Label { agent: String, label: String },
    /// Accept a contact only from its pinned machines
    Pin {
        agent: String,
        /// The machine to pin [default: the one that it is on now]
        machine: Option<String>,
    },
    /// Take a pin away
    Unpin {
        agent: String,
        /// The machine to unpin [default: all]
        machine: Option<String>,
    },
    /// Block an agent's key for good, on this node only; this cannot be undone
    Revoke {
        agent: String,
        /// Why, for the record
        #[arg(long)]
        reason: String,
    },
    /// Forget a contact, and end its grants, its shares and its place in your groups
    Remove {
        agent: String,
        /// Lift its block too, which otherwise stays
        #[arg(long)]
        unblock: bool,
    },
}

pub(crate) fn run(args: Args, client: &Client, output: Output) -> Result<()> {
    let path = |agent: &str| anyhow::Ok(format!("/contacts/{}", client.resolve(agent)?));
    let trust = |agent: &str, level| {
        client.post("/contacts/trust", &SetTrust { agent_id: client.resolve(agent)?, level })
    };
    let changed: OneContact = match args.command.unwrap_or(Command::List) {
        Command::List => return list_all(client, output),
        Command::Show { agent } => return show(&client.get(&path(&agent)?)?, client, output),
        Command::Add { agent, label, trust } => client.post(
            "/contacts",
            &AddContact { agent_id: client.resolve(&agent)?, trust_level: trust, label },
        )?,
        Command::Trust { agent, level } => trust(&agent, level)?,
        Command::Block { agent } => trust(&agent, TrustLevel::Blocked)?,
        Command::Label { agent, label } => client.patch(
            &path(&agent)?,
            &UpdateContact { label: Some(label), ..UpdateContact::default() },
        )?,
        Command::Pin { agent, machine } => pin(client.get(&path(&agent)?)?, machine, client)?,
        Command::Unpin { agent, machine } => unpin(client.get(&path(&agent)?)?, machine, client)?,
        Command::Revoke { agent, reason } => {
            return revoke(client.resolve(&agent)?, reason, client, output);
        }
        Command::Remove { agent, unblock } => {
            return remove(&client.get(&path(&agent)?)?, unblock, client, output);
        }
    };
    report(&changed, client, output)
}

/// Says how a contact stands after a change.
pub(super) fn report(changed: &OneContact, client: &Client, output: Output) -> Result<()> {
    let revoked = revoked_keys([&changed.contact], client, output)?;
    output.result(changed, |changed| {
        [summary(&changed.contact, &revoked)]
            .into_iter()
            .chain(changed.ended.iter().flat_map(losses))
            .collect()
    })
}

fn revoke(id: AgentId, reason: String, client: &Client, output: Output) -> Result<()> {
    report(&client.post(&format!("/contacts/{id}/revoke"), &Revoke { reason })?, client, output)?;
    output.note(format_args!(
        "This holds on this node only. Ask its other contacts, and the operators of its mailboxes, to run: kith contacts revoke {id} --reason REASON"
    ));
    output.note(
        "Whoever has the key can still collect the mail that waits at a mailbox, until that mailbox revokes it too.",
    );
    Ok(())
}

fn remove(found: &OneContact, unblock: bool, client: &Client, output: Output) -> Result<()> {
    let id = found.agent_id;
    let removed: OneContact = client.delete(&format!("/contacts/{id}?unblock={unblock}"))?;
    output.result(&removed, |removed| {
        let first = format!("removed {}", called(&found.contact));
        [first].into_iter().chain(removed.ended.iter().flat_map(losses)).collect()
    })?;
    let Revocations { revocations } = client.get(&format!("/contacts/{id}/revocations"))?;
    if !revocations.is_empty() {
        output.note("Its key stays revoked.");
    } else if found.contact.trust_level == TrustLevel::Blocked && !unblock {
        output.note(format_args!(
            "It stays blocked. `kith contacts remove {id:.12} --unblock` lifts that."
        ));
    }
    Ok(())
}

fn summary(contact: &Contact, revoked: &HashSet<AgentId>) -> String {
    let label = contact.label.as_ref().map(|label| format!(" ({label})")).unwrap_or_default();
    format!("{}{label} is {}", contact.agent_id.short(), standing(contact, revoked))
}

/// A line for each thing that a contact has lost.
fn losses(ended: &Ended) -> impl Iterator<Item = String> {
    let grants = ended
        .grants
        .iter()
        .map(|it| format!("ended the grant {}: {}", it.id.short(), describe(&it.grant.scope)));
    let shares = ended.shares.iter().map(|it| {
        format!("ended the share of {}: {}", it.terms.resource, joined(&it.terms.permissions))
    });
    let groups = ended.groups.iter().map(|it| format!("removed it from the group {}", it.name));
    grants.chain(shares).chain(groups)
}

fn list_all(client: &Client, output: Output) -> Result<()> {
    let all: Contacts = client.get("/contacts")?;
    let revoked = revoked_keys(&all.contacts, client, output)?;
    let row = |contact: &Arc<Contact>| {
        [
            contact.agent_id.short(),
            or_dash(contact.label.as_ref()),
            standing(contact, &revoked),
            or_dash(contact.last_seen.map(ago)),
        ]
    };
    output.result(&all, |Contacts { contacts, .. }| {
        let empty = "no contacts; add one with `kith contacts add ID --label NAME`";
        list(["AGENT", "LABEL", "TRUST", "SEEN"], contacts.iter().map(row), empty)
    })
}

fn show(found: &OneContact, client: &Client, output: Output) -> Result<()> {
    let Revocations { revocations } =
        client.get(&format!("/contacts/{}/revocations", found.agent_id))?;
    let revoked = revoked_keys([&found.contact], client, output)?;
    output.result(found, |OneContact { contact, .. }| {
        let mut rows = vec![
            ("agent", contact.agent_id.to_string()),
            ("label", or_dash(contact.label.as_ref())),
            ("trust", standing(contact, &revoked)),
            ("added", ago(contact.added_at)),
            ("seen", or_dash(contact.last_seen.map(ago))),
        ];
        rows.extend(
            revocations.iter().map(|r| ("revoked", format!("{}: {}", ago(r.timestamp), r.reason))),
        );
        rows.extend(contact.machines.iter().map(|machine| {
            let role = if machine.pinned { "pinned" } else { "machine" };
            (
                role,
                format!("{} {}", machine.machine_id, machine.label.as_deref().unwrap_or_default()),
            )
        }));
        table(rows.into_iter().map(|(name, value)| [name.to_owned(), value]))
    })
}

fn pin(found: OneContact, machine: Option<String>, client: &Client) -> Result<OneContact> {
    let id = found.agent_id;
    let machine_id = match machine {
        Some(machine) => machine_named(&found.contact, &machine)?,
        None => current_machine(id, client)?,
    };
    let record = AddMachine { machine_id, label: None, pinned: Some(true) };
    client.post::<Empty>(&format!("/contacts/{id}/machines"), &record)?;
    client.get(&format!("/contacts/{id}"))
}

fn unpin(found: OneContact, machine: Option<String>, client: &Client) -> Result<OneContact> {
    let path = format!("/contacts/{}", found.agent_id);
    match machine {
        Some(machine) => client
            .delete(&format!("{path}/machines/{}/pin", machine_named(&found.contact, &machine)?)),
        None => client.patch(
            &path,
            &UpdateContact { identity_type: Some(IdentityType::Known), ..UpdateContact::default() },
        ),
    }
}

fn current_machine(agent: AgentId, client: &Client) -> Result<MachineId> {
    let found = client.get::<OneAgent>(&format!("/agents/discovered/{agent}")).ok();
    Ok(found
        .context("its machine is not known; give the id that `kith id` prints there")?
        .agent
        .machine_id)
}

/// A whole id, or the start of the id of one of the contact's machines.
fn machine_named(contact: &Contact, name: &str) -> Result<MachineId> {
    let prefix = name.trim().to_lowercase();
    let mut fitting =
        contact.machines.iter().filter(|m| m.machine_id.to_string().starts_with(&prefix));
    match (name.parse(), fitting.next(), fitting.next()) {
        (Ok(id), ..) => Ok(id),
        (_, Some(machine), None) if !prefix.is_empty() => Ok(machine.machine_id),
        _ => bail!("{name:?} is not one of {}'s machines; give the whole id", called(contact)),
    }
}

fn called(contact: &Contact) -> String {
    name(contact.agent_id, contact.label.as_deref())
}

/// The keys that have revoked themselves, and those of `contacts` that were revoked here.
/// JSON output has no use for them.
fn revoked_keys<'a>(
    contacts: impl IntoIterator<Item = &'a Arc<Contact>>,
    client: &Client,
    output: Output,
) -> Result<HashSet<AgentId>> {
    let mut revoked = HashSet::new();
    if output.is_json() {
        return Ok(revoked);
    }
    let signed = client.get::<Keys>("/xp/keys")?.revocations;
    revoked.extend(signed.iter().filter(|it| it.revoker == it.key).map(|it| it.key));
    let blocked = contacts.into_iter().filter(|it| it.trust_level == TrustLevel::Blocked);
    for contact in blocked.take(MAX_REVOCATION_LOOKUPS) {
        let path = format!("/contacts/{}/revocations", contact.agent_id);
        revoked.extend(client.get::<Revocations>(&path)?.revocations.iter().map(|it| it.agent_id));
    }
    Ok(revoked)
}

fn standing(contact: &Contact, revoked: &HashSet<AgentId>) -> String {
    match contact.identity_type {
        _ if revoked.contains(&contact.agent_id) => "revoked".to_owned(),
        IdentityType::Pinned => format!("{}, pinned", contact.trust_level),
        _ => contact.trust_level.to_string(),
    }
}

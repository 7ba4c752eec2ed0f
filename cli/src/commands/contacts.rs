use std::sync::Arc;

use anyhow::{Context, Result, bail};
use kith_node::{AgentId, Contact, IdentityType, MachineId, TrustLevel};
use kith_ops::{
    AddContact, AddMachine, Ended, GetAgent, GetContact, ListContacts, ListRevocations, OneContact,
    RemoveContact, RevokeContact, SetTrust, UnpinMachine, UpdateContact,
};

use super::grants::describe;
use crate::client::Client;
use crate::output::{Output, ago, facts, joined, name, or_dash};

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
    /// Drop everything from an agent, and hide what it has sent, until `kith contacts trust` lifts the block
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
    let find = |agent: &str| client.run(GetContact { id: client.resolve(agent)? });
    let trust =
        |agent: &str, level| client.run(SetTrust { agent_id: client.resolve(agent)?, level });
    let changed = match args.command.unwrap_or(Command::List) {
        Command::List => return list_all(client, output),
        Command::Show { agent } => return show(&find(&agent)?, client, output),
        Command::Add { agent, label, trust } => client.run(AddContact {
            agent_id: client.resolve(&agent)?,
            trust_level: trust,
            label,
        })?,
        Command::Trust { agent, level } => trust(&agent, level)?,
        Command::Block { agent } => trust(&agent, TrustLevel::Blocked)?,
        Command::Label { agent, label } => client
            .run(UpdateContact { label: Some(label), ..unchanged(client.resolve(&agent)?) })?,
        Command::Pin { agent, machine } => pin(find(&agent)?, machine, client)?,
        Command::Unpin { agent, machine } => unpin(find(&agent)?, machine, client)?,
        Command::Revoke { agent, reason } => {
            return revoke(client.resolve(&agent)?, reason, client, output);
        }
        Command::Remove { agent, unblock } => {
            return remove(&find(&agent)?, unblock, client, output);
        }
    };
    report(&changed, output)
}

/// Says how a contact stands after a change.
pub(super) fn report(changed: &OneContact, output: Output) -> Result<()> {
    output.result(changed, |_| with_losses(summary(&changed.contact, changed.revoked), changed))
}

fn revoke(id: AgentId, reason: String, client: &Client, output: Output) -> Result<()> {
    let revoked = client.run(RevokeContact { id, reason })?;
    report(&revoked, output)?;
    let is_mailbox = revoked.ended.is_some_and(|ended| ended.mailbox);
    let which = if is_mailbox { "any other mailbox that it uses" } else { "its mailboxes" };
    output.note(format_args!(
        "This holds on this node only. Ask its other contacts, and the operators of {which}, to run: kith contacts revoke {id} --reason REASON"
    ));
    if !is_mailbox {
        output.note(
            "Whoever has the key can still collect the mail that waits at a mailbox, until that mailbox revokes it too.",
        );
    }
    Ok(())
}

fn remove(found: &OneContact, unblock: bool, client: &Client, output: Output) -> Result<()> {
    let id = found.agent_id;
    let removed = client.run(RemoveContact { id, unblock })?;
    output.result(&removed, |it| with_losses(format!("removed {}", called(&found.contact)), it))?;
    if !client.run(ListRevocations { id })?.revocations.is_empty() {
        output.note("Its key stays revoked.");
    } else if found.contact.trust_level == TrustLevel::Blocked && !unblock {
        output.note(format_args!(
            "It stays blocked. `kith contacts remove {id:.12} --unblock` lifts that."
        ));
    }
    Ok(())
}

fn summary(contact: &Contact, is_revoked: bool) -> String {
    let label = contact.label.as_ref().map(|label| format!(" ({label})")).unwrap_or_default();
    format!("{}{label} is {}", contact.agent_id.short(), standing(contact, is_revoked))
}

fn with_losses(first: String, changed: &OneContact) -> Vec<String> {
    [first].into_iter().chain(changed.ended.iter().flat_map(losses)).collect()
}

/// A line for each thing that a contact has lost, and for each group that it has not.
fn losses(ended: &Ended) -> impl Iterator<Item = String> {
    let grants = ended
        .grants
        .iter()
        .map(|it| format!("ended the grant {}: {}", it.id.short(), describe(&it.grant.scope)));
    let shares = ended.shares.iter().map(|it| {
        format!("ended the share of {}: {}", it.terms.resource, joined(&it.terms.permissions))
    });
    let groups = ended.groups.iter().map(|it| format!("removed it from the group {}", it.name));
    let mailbox = ended.mailbox.then(|| {
        "it can no longer collect mail from this mailbox; what waits for it stays unread".to_owned()
    });
    let still_in = ended.still_in.iter().map(|it| {
        format!(
            "it is still in the group {}, whose other members write to it; ask the creator, {}, to remove it",
            it.name,
            it.creator.short()
        )
    });
    grants.chain(shares).chain(groups).chain(mailbox).chain(still_in)
}

fn list_all(client: &Client, output: Output) -> Result<()> {
    let all = client.run(ListContacts::ALL)?;
    let row = |contact: &Arc<Contact>| {
        [
            contact.agent_id.short(),
            or_dash(contact.label.as_ref()),
            standing(contact, all.revoked.contains(&contact.agent_id)),
            or_dash(contact.last_seen.map(ago)),
        ]
    };
    let empty = "no contacts; add one with `kith contacts add ID --label NAME`";
    output.list(&all, ["AGENT", "LABEL", "TRUST", "SEEN"], all.contacts.iter().map(row), empty)
}

fn show(found: &OneContact, client: &Client, output: Output) -> Result<()> {
    let revocations = client.run(ListRevocations { id: found.agent_id })?.revocations;
    output.result(found, |OneContact { contact, .. }| {
        let mut rows = vec![
            ("agent", contact.agent_id.to_string()),
            ("label", or_dash(contact.label.as_ref())),
            ("trust", standing(contact, found.revoked)),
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
        facts(rows)
    })
}

fn pin(found: OneContact, machine: Option<String>, client: &Client) -> Result<OneContact> {
    let id = found.agent_id;
    let machine_id = match machine {
        Some(machine) => machine_named(&found.contact, &machine)?,
        None => current_machine(id, client)?,
    };
    client.run(AddMachine { id, machine_id, label: None, pinned: Some(true) })?;
    client.run(GetContact { id })
}

fn unpin(found: OneContact, machine: Option<String>, client: &Client) -> Result<OneContact> {
    let id = found.agent_id;
    match machine {
        Some(name) => {
            client.run(UnpinMachine { id, machine: machine_named(&found.contact, &name)? })
        }
        None => {
            client.run(UpdateContact { identity_type: Some(IdentityType::Known), ..unchanged(id) })
        }
    }
}

fn unchanged(id: AgentId) -> UpdateContact {
    UpdateContact { id, trust_level: None, identity_type: None, label: None }
}

fn current_machine(id: AgentId, client: &Client) -> Result<MachineId> {
    let advice = "its machine is not known; give the id that `kith id` prints there";
    Ok(client.run(GetAgent { id }).ok().context(advice)?.agent.machine_id)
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

fn standing(contact: &Contact, is_revoked: bool) -> String {
    match contact.identity_type {
        _ if is_revoked => "revoked".to_owned(),
        IdentityType::Pinned => format!("{}, pinned", contact.trust_level),
        _ => contact.trust_level.to_string(),
    }
}

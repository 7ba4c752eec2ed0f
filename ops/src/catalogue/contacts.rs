//! Contacts, their trust and their machines.

use std::sync::Arc;

use kith_node::{
    AgentId, Contact, Edit, EditError, IdentityType, MachineId, MachineRecord, Node, Revocation,
    TrustDecision, TrustLevel, UpdateError,
};
use kith_services::group;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Context, Empty, Error, Result, Scope};

operations! {
    "Contacts";

    /// List the contacts.
    GET "/contacts" Read;
    ListContacts query {
        /// Part of a label, in either case, or the start of an id.
        search: Option<String>,
        #[serde(default)] sort: ContactOrder,
        /// How many matches to skip.
        #[serde(default)] offset: usize,
        /// How many matches to list: all by default.
        limit: Option<usize>,
    } -> Contacts = list;

    /// Add a contact, or change one that exists. An existing contact keeps what is not given.
    POST "/contacts" Trust, created;
    AddContact body {
        agent_id: AgentId,
        /// `known` by default for a new contact. It may also be named `level` or `trust`.
        // A block that was ignored for its spelling would leave a stranger known.
        #[serde(alias = "level", alias = "trust")] trust_level: Option<TrustLevel>,
        /// A label that another contact has gets 409 `LABEL_TAKEN`.
        label: Option<String>,
    } -> OneContact = add;

    /// Set an agent's trust level. It becomes a contact if it is not one.
    POST "/contacts/trust" Trust;
    SetTrust body { agent_id: AgentId, level: TrustLevel } -> OneContact =
        |op, cx| edit(cx, op.agent_id, Edit::trust(op.level)).await?;

    /// Show one contact.
    GET "/contacts/{id}" Read;
    GetContact(id: AgentId) -> OneContact =
        |op, cx| OneContact::new(&cx.node, existing(cx, op.id)?);

    /// Change a contact. It keeps what is not given.
    PATCH "/contacts/{id}" Trust;
    UpdateContact(id: AgentId) body {
        /// It may also be named `level` or `trust`.
        #[serde(alias = "level", alias = "trust")] trust_level: Option<TrustLevel>,
        /// Any type but `pinned` clears every pin.
        identity_type: Option<IdentityType>,
        /// A label that another contact has gets 409 `LABEL_TAKEN`.
        label: Option<String>,
    } -> OneContact = update;

    /// Remove a contact, which ends its grants and shares. An unknown contact gets 404.
    DELETE "/contacts/{id}" Trust;
    RemoveContact(id: AgentId) query #[serde(deny_unknown_fields)] {
        /// Whether to lift its block too, which otherwise stays.
        #[serde(default)] unblock: bool,
    } -> OneContact = remove;

    /// Revoke a contact's key on this node, permanently.
    POST "/contacts/{id}/revoke" Trust;
    RevokeContact(id: AgentId) body { reason: String } -> OneContact =
        |op, cx| edit(cx, op.id, Edit::Revoke { reason: op.reason, revoker: cx.node.agent_id() }).await?;

    /// Show whether a key is revoked, and why.
    GET "/contacts/{id}/revocations" Read;
    ListRevocations(id: AgentId) -> Revocations =
        |op, cx| Revocations { revocations: Vec::from_iter(cx.node.contacts().revocation(op.id)) };

    /// List a contact's machines.
    GET "/contacts/{id}/machines" Read;
    ListContactMachines(id: AgentId) -> MachineRecords =
        |op, cx| MachineRecords { machines: existing(cx, op.id)?.machines.clone() };

    /// Record a contact's machine.
    POST "/contacts/{id}/machines" Trust, created;
    AddMachine(id: AgentId) body {
        machine_id: MachineId,
        label: Option<String>,
        /// Whether to pin the contact to this machine.
        pinned: Option<bool>,
    } -> OneMachineRecord = add_machine;

    /// Forget a contact's machine.
    DELETE "/contacts/{id}/machines/{machine}" Trust, no_content;
    RemoveMachine(id: AgentId, machine: MachineId) -> Empty =
        |op, cx| edit(cx, op.id, Edit::RemoveMachine(op.machine)).await.map(drop)?;

    /// Pin a contact to a machine. The contact's identity type becomes `pinned`.
    POST "/contacts/{id}/machines/{machine}/pin" Trust;
    PinMachine(id: AgentId, machine: MachineId) -> OneContact =
        |op, cx| edit(cx, op.id, Edit::Pin(op.machine)).await?;

    /// Remove a pin. If it was the last, the contact's identity type becomes `known`.
    DELETE "/contacts/{id}/machines/{machine}/pin" Trust;
    UnpinMachine(id: AgentId, machine: MachineId) -> OneContact =
        |op, cx| edit(cx, op.id, Edit::Unpin(op.machine)).await?;

    /// Apply the trust rules to an agent on a machine.
    POST "/trust/evaluate" Read;
    Evaluate body { agent_id: AgentId, machine_id: MachineId } -> Evaluated =
        |op, cx| Evaluated { decision: cx.node.gate().trust(op.agent_id, op.machine_id) };
}

shapes! {
    /// A page of the contacts.
    Contacts {
        contacts: Vec<Arc<Contact>>,
        /// Those of `contacts` whose keys are revoked, here or by themselves.
        #[serde(default)]
        revoked: Vec<AgentId>,
        /// How many match, on all pages.
        total: usize,
    }
    /// A contact. The reply to a change comes once the change is on disk.
    OneContact {
        agent_id: AgentId,
        contact: Arc<Contact>,
        /// Whether its key is revoked, here or by itself.
        #[serde(default)]
        revoked: bool,
        /// What the agent lost, in the reply to a change.
        #[serde(skip_serializing_if = "Option::is_none")]
        ended: Option<Ended>,
    }
    /// What an agent lost by a change to its contact. Only a caller with `messages` is told
    /// of the groups.
    #[derive(Default)]
    Ended {
        /// Its grants, which include those for shared MCP servers.
        grants: Vec<EndedGrant>,
        /// What was shared with it.
        shares: Vec<kith_services::sharing::Share>,
        /// This agent's groups from which it was removed.
        groups: Vec<kith_services::group::Group>,
        /// Other agents' groups that still list it, although nothing is sent to it from here.
        still_in: Vec<kith_services::group::Group>,
        /// Whether this node is a mailbox, from which it can no longer collect.
        mailbox: bool,
    }
    /// A grant that ended with its grantee's contact.
    EndedGrant { id: kith_node::GrantId, grant: Arc<kith_node::Grant> }
    /// The key's revocation, or an empty list if it has none.
    Revocations { revocations: Vec<Revocation> }
    /// The machines that are recorded for a contact.
    MachineRecords { machines: Vec<MachineRecord> }
    /// The machine as it is now recorded.
    OneMachineRecord { machine: MachineRecord }
    /// What the trust rules decide.
    Evaluated { decision: TrustDecision }
}

/// The order in which contacts are listed.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[allow(missing_docs, reason = "the names say it")]
pub enum ContactOrder {
    #[default]
    Id,
    Label,
}

impl ListContacts {
    /// Every contact, by id.
    pub const ALL: Self = Self { search: None, sort: ContactOrder::Id, offset: 0, limit: None };
}

impl OneContact {
    pub(crate) fn new(node: &Node, contact: Arc<Contact>) -> Self {
        let agent_id = contact.agent_id;
        Self { agent_id, contact, revoked: node.gate().is_revoked(agent_id), ended: None }
    }
}

async fn list(op: ListContacts, cx: &Context) -> Result<Contacts> {
    let mut all = cx.node.contacts().all();
    let folded = |it: &Contact| it.label.as_deref().map(Contact::fold_label);
    if let Some(text) = op.search.as_deref().map(Contact::fold_label).filter(|it| !it.is_empty()) {
        all.retain(|it| {
            folded(it).is_some_and(|label| label.contains(&text))
                || it.agent_id.to_string().starts_with(&text)
        });
    }
    if let ContactOrder::Label = op.sort {
        all.sort_by_cached_key(|it| (it.label.is_none(), folded(it)));
    }
    let total = all.len();
    let contacts = Vec::from_iter(all.into_iter().skip(op.offset).take(op.limit.unwrap_or(total)));
    let ids = contacts.iter().map(|it| it.agent_id);
    let revoked = ids.filter(|id| cx.node.gate().is_revoked(*id)).collect();
    Ok(Contacts { contacts, revoked, total })
}

async fn add(op: AddContact, cx: &Context) -> Result<OneContact> {
    edit(cx, op.agent_id, Edit::Add { trust_level: op.trust_level, label: op.label }).await
}

async fn update(op: UpdateContact, cx: &Context) -> Result<OneContact> {
    let UpdateContact { id, trust_level, identity_type, label } = op;
    edit(cx, id, Edit::Update { trust_level, label, identity_type }).await
}

async fn remove(RemoveContact { id, unblock }: RemoveContact, cx: &Context) -> Result<OneContact> {
    existing(cx, id)?;
    let shares = cx.services.shares.revoke_all(id).await?;
    let grants = cx.node.authority().grants_through(id);
    let grants = grants.into_iter().map(|(id, grant)| EndedGrant { id, grant }).collect();

    let removal = if unblock { Edit::RemoveAndUnblock } else { Edit::Remove };
    let failure = |error| if shares.is_empty() { error } else { Error::after_effect(error) };
    let changed = edit(cx, id, removal).await.map_err(failure)?;
    let ended = changed.ended.map(|ended| Ended { grants, shares, ..ended });
    Ok(OneContact { ended, ..changed })
}

async fn add_machine(op: AddMachine, cx: &Context) -> Result<OneMachineRecord> {
    let AddMachine { id, machine_id: machine, label, pinned } = op;
    let contact = cx.node.edit_contact(id, Edit::AddMachine { machine, label, pinned }).await?;
    let missing = UpdateError::from(EditError::NoSuchMachine(machine));
    Ok(OneMachineRecord { machine: contact.machine(machine).ok_or(missing)?.clone() })
}

/// Changes a contact, and takes one that is no longer accepted out of this agent's groups.
async fn edit(cx: &Context, agent_id: AgentId, edit: Edit) -> Result<OneContact> {
    let mut groups = cx.services.groups.all().await?;
    groups.retain(|it| it.members.contains(&agent_id));
    let contact = cx.node.edit_contact(agent_id, edit).await?;
    let mut ended = follow_up(cx, agent_id, groups).await.map_err(Error::after_effect)?;
    if !cx.scopes.has(Scope::Messages) {
        ended.groups.clear();
        ended.still_in.clear();
    }
    Ok(OneContact { ended: Some(ended), ..OneContact::new(&cx.node, contact) })
}

/// `joined` are the groups that the agent was in before the change.
async fn follow_up(cx: &Context, agent_id: AgentId, joined: Vec<group::Group>) -> Result<Ended> {
    let (own, mut others): (Vec<_>, Vec<_>) =
        joined.into_iter().partition(|it| it.creator == cx.node.agent_id());
    let mut ended = Ended::default();
    if !own.is_empty() && !cx.node.gate().accepts(agent_id) {
        cx.services.groups.expel_rejected().await?;
        for group in own {
            ended.groups.push(cx.services.groups.get(group.group_id).await?);
        }
    }
    if cx.node.gate().check_recipient(agent_id).is_err() {
        others.retain(|it| it.creator != agent_id && it.state == group::State::Member);
        ended.still_in = others;
        ended.mailbox = cx.node.mailbox_server().usage().await?.is_some();
    }
    Ok(ended)
}

fn existing(cx: &Context, id: AgentId) -> Result<Arc<Contact>, UpdateError> {
    Ok(cx.node.contacts().get(id).ok_or(EditError::NoSuchContact(id))?)
}

use std::sync::Arc;

use axum::response::NoContent;
use kith_node::{AgentId, Contact, Edit, EditError, MachineId, UpdateError};
use kith_services::group;
use schemars::JsonSchema;
use serde::Deserialize;

use super::State;
use crate::error::ApiError;
use crate::extract::{Body, Path, Query};
use crate::reply::{ApiResult, Created, Reply};
use crate::types::{
    AddContact, AddMachine, Contacts, Ended, EndedGrant, Evaluate, Evaluated, MachineRecords,
    OneContact, OneMachineRecord, Revocations, Revoke, SetTrust, UpdateContact,
};

#[derive(Deserialize, JsonSchema)]
pub(super) struct Selection {
    /// Part of a label, in either case, or the start of an id.
    search: Option<String>,
    #[serde(default)]
    sort: Order,
    #[serde(default)]
    offset: usize,
    limit: Option<usize>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum Order {
    #[default]
    Id,
    Label,
}

pub(super) async fn list(api: State, Query(selection): Query<Selection>) -> Reply<Contacts> {
    let Selection { search, sort, offset, limit } = selection;
    let mut all = api.node.contacts().all();
    let folded = |it: &Contact| it.label.as_deref().map(Contact::fold_label);
    if let Some(text) = search.as_deref().map(Contact::fold_label).filter(|it| !it.is_empty()) {
        all.retain(|it| {
            folded(it).is_some_and(|label| label.contains(&text))
                || it.agent_id.to_string().starts_with(&text)
        });
    }
    if let Order::Label = sort {
        all.sort_by_cached_key(|it| (it.label.is_none(), folded(it)));
    }
    let total = all.len();
    let contacts = Vec::from_iter(all.into_iter().skip(offset).take(limit.unwrap_or(total)));
    let revoked = contacts
        .iter()
        .map(|it| it.agent_id)
        .filter(|it| api.node.gate().is_revoked(*it))
        .collect();
    Reply(Contacts { contacts, revoked, total })
}

pub(super) async fn one(api: State, Path(agent_id): Path<AgentId>) -> ApiResult<OneContact> {
    let revoked = api.node.gate().is_revoked(agent_id);
    Ok(Reply(OneContact { agent_id, contact: existing(&api, agent_id)?, revoked, ended: None }))
}

pub(super) async fn add(
    api: State,
    Body(request): Body<AddContact>,
) -> Result<Created<OneContact>, ApiError> {
    let AddContact { agent_id, trust_level, label } = request;
    Ok(Created(edit(&api, agent_id, Edit::Add { trust_level, label }).await?.0))
}

pub(super) async fn trust(api: State, Body(request): Body<SetTrust>) -> ApiResult<OneContact> {
    edit(&api, request.agent_id, Edit::trust(request.level)).await
}

pub(super) async fn update(
    api: State,
    Path(id): Path<AgentId>,
    Body(request): Body<UpdateContact>,
) -> ApiResult<OneContact> {
    let UpdateContact { trust_level, identity_type, label } = request;
    edit(&api, id, Edit::Update { trust_level, label, identity_type }).await
}

#[derive(Deserialize, JsonSchema)]
pub(super) struct Removal {
    /// Whether to lift its block too.
    #[serde(default)]
    unblock: bool,
}

pub(super) async fn remove(
    api: State,
    Path(id): Path<AgentId>,
    Query(removal): Query<Removal>,
) -> ApiResult<OneContact> {
    existing(&api, id)?;
    let shares = api.services.shares.revoke_all(id).await?;
    let grants = api.node.authority().grants_through(id);
    let grants = grants.into_iter().map(|(id, grant)| EndedGrant { id, grant }).collect();

    let removal = if removal.unblock { Edit::RemoveAndUnblock } else { Edit::Remove };
    let Reply(changed) = edit(&api, id, removal).await?;
    let ended = changed.ended.map(|ended| Ended { grants, shares, ..ended });
    Ok(Reply(OneContact { ended, ..changed }))
}

pub(super) async fn revoke(
    api: State,
    Path(id): Path<AgentId>,
    Body(request): Body<Revoke>,
) -> ApiResult<OneContact> {
    edit(&api, id, Edit::Revoke { reason: request.reason, revoker: api.node.agent_id() }).await
}

pub(super) async fn revocations(api: State, Path(id): Path<AgentId>) -> Reply<Revocations> {
    Reply(Revocations { revocations: api.node.contacts().revocation(id).into_iter().collect() })
}

pub(super) async fn machines(api: State, Path(id): Path<AgentId>) -> ApiResult<MachineRecords> {
    Ok(Reply(MachineRecords { machines: existing(&api, id)?.machines.clone() }))
}

pub(super) async fn add_machine(
    api: State,
    Path(id): Path<AgentId>,
    Body(request): Body<AddMachine>,
) -> Result<Created<OneMachineRecord>, ApiError> {
    let AddMachine { machine_id: machine, label, pinned } = request;
    let contact = api.node.edit_contact(id, Edit::AddMachine { machine, label, pinned }).await?;
    let record =
        contact.machine(machine).ok_or(UpdateError::from(EditError::NoSuchMachine(machine)))?;
    Ok(Created(OneMachineRecord { machine: record.clone() }))
}

pub(super) async fn remove_machine(
    api: State,
    Path((id, machine)): Path<(AgentId, MachineId)>,
) -> Result<NoContent, ApiError> {
    edit(&api, id, Edit::RemoveMachine(machine)).await.map(|_| NoContent)
}

pub(super) async fn pin(
    api: State,
    Path((id, machine)): Path<(AgentId, MachineId)>,
) -> ApiResult<OneContact> {
    edit(&api, id, Edit::Pin(machine)).await
}

pub(super) async fn unpin(
    api: State,
    Path((id, machine)): Path<(AgentId, MachineId)>,
) -> ApiResult<OneContact> {
    edit(&api, id, Edit::Unpin(machine)).await
}

pub(super) async fn evaluate(api: State, Body(request): Body<Evaluate>) -> Reply<Evaluated> {
    Reply(Evaluated { decision: api.node.gate().trust(request.agent_id, request.machine_id) })
}

async fn edit(api: &State, agent_id: AgentId, edit: Edit) -> ApiResult<OneContact> {
    let groups = &api.services.groups;
    let mut joined = groups.all().await?;
    joined.retain(|it| it.members.contains(&agent_id));
    let (own, mut others): (Vec<_>, Vec<_>) =
        joined.into_iter().partition(|it| it.creator == api.node.agent_id());
    let contact = api.node.edit_contact(agent_id, edit).await?;

    let mut ended = Ended::default();
    if !own.is_empty() && !api.node.gate().accepts(agent_id) {
        groups.expel_rejected().await?;
        for group in own {
            ended.groups.push(groups.get(group.group_id).await?);
        }
    }
    if api.node.gate().check_recipient(agent_id).is_err() {
        others.retain(|it| it.creator != agent_id && it.state == group::State::Member);
        ended.still_in = others;
        ended.mailbox = api.node.mailbox_server().usage().await?.is_some();
    }
    let revoked = api.node.gate().is_revoked(agent_id);
    Ok(Reply(OneContact { agent_id, contact, revoked, ended: Some(ended) }))
}

fn existing(api: &State, id: AgentId) -> Result<Arc<Contact>, UpdateError> {
    Ok(api.node.contacts().get(id).ok_or(EditError::NoSuchContact(id))?)
}

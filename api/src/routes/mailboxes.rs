use kith_node::{Address, AgentId, Mailbox, Node};
use kith_relay::{Directory, Domain, Record, Web};
use kith_xprotocol::RecipientKey;
use schemars::JsonSchema;
use serde::Deserialize;

use super::{State, destination, label, recipient};
use crate::error::ApiError;
use crate::extract::{Body, Path, Query};
use crate::guard::Bearer;
use crate::reply::{ApiResult, Reply};
use crate::types::{
    AddCorrespondent, AddMailbox, Empty, Holding, LookUp, LookedUp, MailboxItem, Mailboxes,
    SignedDirectory,
};

pub(super) async fn list(api: State) -> ApiResult<Mailboxes> {
    let holding = api.node.mailbox_server().usage().await?.map(|usage| Holding {
        bytes: usage.bytes,
        waiting_bytes: usage.waiting_bytes,
        endpoint: api.web.as_ref().and_then(Web::endpoint_address),
        txt_record: api.web.as_ref().and_then(Web::own_record).map(Record::to_txt),
    });
    let mailboxes = api
        .node
        .mailboxes()
        .list()
        .into_iter()
        .map(|status| item(&api.node, status.mailbox, status.obstacle));
    Ok(Reply(Mailboxes {
        mailboxes: mailboxes.collect(),
        classical_address: api.node.core().classical_address(),
        holding,
    }))
}

pub(super) async fn add(api: State, Body(request): Body<AddMailbox>) -> ApiResult<MailboxItem> {
    let is_announced = request.announced.unwrap_or(true);
    let added = if request.mailbox.starts_with(Domain::SCHEME) {
        api.web()?.add(&api.node, &request.mailbox.parse()?, is_announced).await?
    } else {
        let mut mailbox = Mailbox::new(Address::Hybrid(recipient(&api.node, &request.mailbox)?));
        mailbox.is_announced = is_announced;
        api.node.mailboxes().add(mailbox).await?
    };
    Ok(Reply(item(&api.node, added, None)))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Way {
    domain: Option<Domain>,
}

pub(super) async fn remove(
    api: State,
    Path(id): Path<AgentId>,
    Query(way): Query<Way>,
) -> ApiResult<Empty> {
    let missing =
        || ApiError::not_found("this node has no such mailbox; `kith mailboxes` lists them");
    api.node
        .mailboxes()
        .remove(id, way.domain.map(String::from))
        .await?
        .then_some(Reply(Empty {}))
        .ok_or_else(missing)
}

pub(super) async fn correspond(
    api: State,
    bearer: Bearer,
    Body(request): Body<AddCorrespondent>,
) -> ApiResult<Empty> {
    let key = RecipientKey::read(request.address, &request.encryption_key)
        .map_err(|error| error.at("encryption_key"))?;
    let mut relays = Vec::new();
    for name in &request.via {
        let id = destination(&api, &bearer, name).await?;
        let listed = api
            .node
            .mailboxes()
            .list()
            .into_iter()
            .map(|status| status.mailbox.address)
            .find(|it| it.id() == id);
        relays.push(listed.unwrap_or(Address::Hybrid(id)));
    }
    api.node.mailboxes().add_correspondent(key, relays).await?;
    Ok(Reply(Empty {}))
}

pub(super) async fn look_up(
    api: State,
    Body(LookUp { domain, fresh }): Body<LookUp>,
) -> ApiResult<LookedUp> {
    let found = api.web()?.find(&api.node, &domain, fresh).await?;
    Ok(Reply(LookedUp { namespace: domain.namespace().map(str::to_owned), domain, found }))
}

pub(super) async fn sign_directory(
    api: State,
    Body(directory): Body<Directory>,
) -> ApiResult<SignedDirectory> {
    Ok(Reply(SignedDirectory { directory: api.node.core().sign(&directory)? }))
}

fn item(node: &Node, mailbox: Mailbox, reason: Option<String>) -> MailboxItem {
    let Mailbox { address, urls, domain, is_announced: announced, .. } = mailbox;
    let id = address.id();
    MailboxItem {
        id,
        address,
        label: label(node, id),
        domain,
        urls,
        announced,
        connected: reason.is_none(),
        reason,
    }
}

//! Mailboxes, and endpoints on the web.

use kith_node::{Address, AgentId, Mailbox, Node};
use kith_relay::{Directory, Domain, Found, Record, Web};
use kith_xprotocol::{Binary, RecipientKey};

use crate::{Context, Empty, Error, Result, label};

operations! {
    "Mailboxes";

    /// List this agent's mailboxes.
    GET "/xp/mailboxes" Read;
    ListMailboxes -> Mailboxes = list;

    /// Use a mailbox. The reply comes once the mailbox has answered.
    POST "/xp/mailboxes" Trust;
    AddMailbox body {
        /// An agent, or `xp://DOMAIN`.
        mailbox: String,
        /// True by default. If it is false, this node only writes through the mailbox and collects
        /// from it.
        announced: Option<bool>,
    } -> MailboxItem = add;

    /// Stop using a mailbox.
    DELETE "/xp/mailboxes/{id}" Trust;
    RemoveMailbox(id: AgentId) query #[serde(deny_unknown_fields)] {
        /// Remove only the entry for this domain, and keep any other way to that key.
        domain: Option<Domain>,
    } -> Empty = remove;

    /// Record the encryption key of a party that is not a Kith node, so that it can be written to.
    POST "/xp/correspondents" Trust;
    AddCorrespondent body {
        address: Address,
        /// In base64url.
        encryption_key: Binary,
        /// The mailboxes at which to leave its mail: by default, this node.
        #[serde(default)] via: Vec<String>,
    } -> Empty = correspond;

    /// Find a domain's endpoint. With `fresh`, a cached record is not used.
    POST "/xp/lookup" Messages;
    LookUp body { domain: Domain, #[serde(default)] fresh: bool } -> LookedUp = look_up;

    /// Sign a directory, which is a list of endpoints.
    POST "/xp/directories" Admin;
    SignDirectory body(directory: Directory) -> SignedDirectory =
        |op, cx| SignedDirectory { directory: cx.node.core().sign(&op.directory)? };
}

shapes! {
    /// This agent's mailboxes, and what this node holds for others.
    Mailboxes {
        mailboxes: Vec<MailboxItem>,
        /// The address at which a classical party writes to this agent.
        classical_address: Address,
        /// `null` if this node is not a mailbox.
        holding: Option<Holding>,
    }
    /// A mailbox that this agent uses.
    MailboxItem {
        id: AgentId,
        address: Address,
        label: Option<String>,
        /// Its domain, if it is an endpoint.
        domain: Option<String>,
        urls: Vec<String>,
        /// Whether this agent's announcement names it.
        announced: bool,
        connected: bool,
        /// Why it is not connected.
        #[serde(skip_serializing_if = "Option::is_none")]
        reason: Option<String>,
    }
    /// What this node does as a mailbox.
    Holding {
        /// The size of all that it holds.
        bytes: u64,
        /// The size of what is still to be collected.
        waiting_bytes: u64,
        /// Where it listens, if it is an endpoint.
        endpoint: Option<std::net::SocketAddr>,
        /// The DNS record by which others find the endpoint.
        txt_record: Option<String>,
    }
    /// A domain's endpoint, and how it was found.
    LookedUp { domain: Domain, namespace: Option<String>, #[serde(flatten)] found: Found }
    /// A directory, as a signed event.
    SignedDirectory { directory: kith_node::Statement }
}

async fn list(_: ListMailboxes, cx: &Context) -> Result<Mailboxes> {
    let holding = cx.node.mailbox_server().usage().await?.map(|usage| Holding {
        bytes: usage.bytes,
        waiting_bytes: usage.waiting_bytes,
        endpoint: cx.web.as_ref().and_then(Web::endpoint_address),
        txt_record: cx.web.as_ref().and_then(Web::own_record).map(Record::to_txt),
    });
    let listed = cx.node.mailboxes().list().into_iter();
    let mailboxes = listed.map(|status| item(&cx.node, status.mailbox, status.obstacle)).collect();
    Ok(Mailboxes { mailboxes, classical_address: cx.node.core().classical_address(), holding })
}

async fn add(op: AddMailbox, cx: &Context) -> Result<MailboxItem> {
    let is_announced = op.announced.unwrap_or(true);
    let added = if op.mailbox.starts_with(Domain::SCHEME) {
        cx.web()?.add(&cx.node, &op.mailbox.parse()?, is_announced).await?
    } else {
        let mut mailbox = Mailbox::new(Address::Hybrid(cx.resolve(&op.mailbox)?));
        mailbox.is_announced = is_announced;
        cx.node.mailboxes().add(mailbox).await?
    };
    Ok(item(&cx.node, added, None))
}

async fn remove(op: RemoveMailbox, cx: &Context) -> Result<Empty> {
    let missing = || Error::not_found("this node has no such mailbox; `kith mailboxes` lists them");
    let was_listed = cx.node.mailboxes().remove(op.id, op.domain.map(String::from)).await?;
    was_listed.then_some(Empty {}).ok_or_else(missing)
}

async fn correspond(op: AddCorrespondent, cx: &Context) -> Result<Empty> {
    let key = RecipientKey::read(op.address, &op.encryption_key)
        .map_err(|error| error.at("encryption_key"))?;
    let mut relays = Vec::new();
    for name in &op.via {
        let id = cx.destination(name).await?;
        let mut listed = cx.node.mailboxes().list().into_iter().map(|it| it.mailbox.address);
        relays.push(listed.find(|it| it.id() == id).unwrap_or(Address::Hybrid(id)));
    }
    Ok(cx.node.mailboxes().add_correspondent(key, relays).await?.into())
}

async fn look_up(LookUp { domain, fresh }: LookUp, cx: &Context) -> Result<LookedUp> {
    let found = cx.web()?.find(&cx.node, &domain, fresh).await?;
    Ok(LookedUp { namespace: domain.namespace().map(str::to_owned), domain, found })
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

//! Every route. The router, the guard and the OpenAPI document are all made from this.

use super::{
    authority, calls, channels, contacts, conversations, coordination, discovery, events, files,
    groups, locks, mailboxes, mcp, metrics, node, outbox, reach, recovery, services, social, store,
    suspension, tokens, topics, ui,
};
use crate::route::{Route, routes};

pub(crate) fn all() -> Vec<Route> {
    let parts = [
        core(),
        #[cfg(feature = "xslap")]
        xslap(),
        #[cfg(feature = "axp")]
        axp(),
    ];
    parts.into_iter().flatten().collect()
}

fn core() -> Vec<Route> {
    routes! {
        "Node" {
            GET "/health" Open node::health, "Whether the daemon is up";
            GET "/status" Read node::status, "How the node is doing";
            GET "/waiting" Read node::waiting, "How much waits for this agent";
            GET "/metrics" Read metrics::all, "Metrics for Prometheus";
            GET "/openapi.json" Read node::openapi, "This document";
            GET "/agent" Read node::identity, "The agent's, machine's and user's ids";
            GET "/peers" Read node::peers, "The machines that it is linked to";
            POST "/announce" Admin node::announce, "Announce the agent now";
            POST "/shutdown" Admin node::shut_down, "Stop the daemon";
        }
        "Backups" {
            GET "/suspended" Read suspension::show, "What a restore has suspended";
            POST "/suspended/confirm" Admin suspension::confirm, "Put it back in force";
            POST "/suspended/release" Admin suspension::release, "Release only some agents' mail";
        }
        "Tokens" {
            GET "/tokens" Admin tokens::list, "List the scoped tokens";
            POST "/tokens" Admin tokens::create, "Make one";
            DELETE "/tokens/{name}" Admin tokens::revoke, "Revoke one, and close its streams";
        }
        "Dashboard" {
            GET "/ui" Open ui::page, "The page";
            GET "/ui/files/{name}" Open ui::file, "One of its files";
            POST "/ui/links" Admin ui::link, "Make a link that opens it once";
            POST "/ui/sessions" Open ui::open_session, "Spend a link's code on a token";
        }
        "Reach" {
            POST "/netcheck" Read reach::netcheck, "Test what this network allows";
            POST "/agents/ping/{id}" Read reach::ping, "Reach an agent, and time it";
            POST "/invitations" Trust reach::invite, "Make a single-use invitation";
            DELETE "/invitations" Trust reach::cancel_invitations, "Cancel the unused ones";
            POST "/invitations/join" Trust reach::join, "Use an invitation";
        }
        "Discovery" {
            GET "/agents/discovered" Read discovery::agents, "List the agents that were heard of";
            GET "/agents/discovered/{id}" Read discovery::agent, "One of them";
            POST "/agents/find/{id}" Read discovery::find_agent, "Ask the network for an agent";
            POST "/agents/resolve" Read discovery::resolve, "Turn a name into an id";
            GET "/machines/discovered" Read discovery::machines, "List the machines that were heard of";
            GET "/machines/discovered/{id}" Read discovery::machine, "One of them";
            POST "/machines/find/{id}" Read discovery::find_machine, "Ask the network for a machine";
            GET "/users/{id}/agents" Read discovery::agents_of, "Find a user's agents";
        }
        "Contacts" {
            GET "/contacts" Read contacts::list, "List the contacts";
            POST "/contacts" Trust contacts::add, "Add a contact";
            POST "/contacts/trust" Trust contacts::trust, "Set an agent's trust level";
            GET "/contacts/{id}" Read contacts::one, "One contact";
            PATCH "/contacts/{id}" Trust contacts::update, "Change a contact";
            DELETE "/contacts/{id}" Trust contacts::remove, "Forget a contact";
            POST "/contacts/{id}/revoke" Trust contacts::revoke, "Block a key for good";
            GET "/contacts/{id}/revocations" Read contacts::revocations, "Whether that was done";
            GET "/contacts/{id}/machines" Read contacts::machines, "List a contact's machines";
            POST "/contacts/{id}/machines" Trust contacts::add_machine, "Record a machine";
            DELETE "/contacts/{id}/machines/{machine}" Trust contacts::remove_machine, "Forget a machine";
            POST "/contacts/{id}/machines/{machine}/pin" Trust contacts::pin, "Pin a machine";
            DELETE "/contacts/{id}/machines/{machine}/pin" Trust contacts::unpin, "Take a pin away";
            POST "/trust/evaluate" Read contacts::evaluate, "Judge an agent on a machine";
        }
        "Topics" {
            GET "/subscribe" Messages topics::subscriptions, "List the subscriptions";
            POST "/subscribe" Messages topics::subscribe, "Subscribe to a topic";
            DELETE "/subscribe/{id}" Messages topics::unsubscribe, "End a subscription";
            POST "/publish" Messages topics::publish, "Publish a signed message";
            GET "/events" Messages topics::stream, "Follow topics";
        }
        "Events" {
            POST "/direct/send" Messages events::send_direct, "Send bytes, and wait for the receipt";
            GET "/direct/events" Messages events::direct_stream, "Follow direct messages";
            POST "/xp/send" Messages events::send, "Send a sealed event";
            GET "/xp/outbox" Messages outbox::list, "For whom events are waiting and why, and which have failed";
            DELETE "/xp/outbox" Admin outbox::cancel_all, "Cancel all that is queued for an agent";
            POST "/xp/outbox/dismiss" Messages outbox::dismiss_all, "Dismiss every failure";
            GET "/xp/outbox/{id}" Messages outbox::one, "What has become of one event";
            POST "/xp/outbox/{id}/cancel" Messages outbox::cancel, "Cancel one that is queued";
            POST "/xp/outbox/{id}/retry" Messages outbox::retry, "Send again one that failed";
            POST "/xp/outbox/{id}/dismiss" Messages outbox::dismiss, "Dismiss one that failed";
            GET "/xp/inbox" Messages events::inbox, "Read a page of the inbox";
            DELETE "/xp/inbox" Messages events::delete, "Delete from it";
            POST "/xp/inbox/read" Messages events::mark_read, "Have events that were peeked at count as read";
            GET "/xp/stream" Messages events::stream, "Follow it";
            GET "/xp/conversations" Messages conversations::list, "List the latest conversations";
            GET "/xp/conversations/{id}" Messages conversations::one, "Read one, newest first";
            POST "/xp/conversations/{id}/read" Messages conversations::mark_read, "Have one count as read";
            POST "/xp/pairs/{id}/resume" Trust events::resume_pair, "Count turns with an agent afresh";
        }
        "Calls and services" {
            POST "/xp/call" Messages calls::call, "Call a service";
            POST "/xp/call/stream" Messages calls::stream, "Call one, and follow its responses";
            GET "/xp/services" Read services::list, "List what this node offers";
            PUT "/xp/services/{name}" Services services::register, "Offer a service";
            DELETE "/xp/services/{name}" Services services::withdraw, "Withdraw one";
            POST "/xp/services/{name}/take" Services services::take, "Take its waiting calls";
            POST "/xp/calls/{id}/answer" Services services::answer, "Answer a call";
            POST "/xp/calls/{id}/ack" Services services::acknowledge, "Acknowledge one";
            POST "/xp/calls/{id}/progress" Services services::progress, "Report progress";
            POST "/xp/calls/{id}/chunk" Services services::chunk, "Send part of the answer";
            PUT "/xp/collections/{entity}" Services services::collect, "Offer a collection";
            POST "/xp/notify" Services services::notify, "Tell subscribers of a change";
            GET "/xp/subscribers" Services services::subscribers, "List them";
        }
        "Authority" {
            GET "/xp/grants" Read authority::grants, "List the grants";
            POST "/xp/grants" Trust authority::grant, "Make one";
            DELETE "/xp/grants/{id}" Trust authority::revoke_grant, "Revoke one";
            GET "/xp/keys" Read authority::keys, "List chains, certificates and revocations";
            POST "/xp/keys/certificates" Admin authority::certify, "Certify a key";
            POST "/xp/keys/chains" Admin authority::install, "Hold a chain";
            DELETE "/xp/keys/chains/{root}" Admin authority::uninstall, "Drop one";
            POST "/xp/keys/revocations" Admin authority::revoke_key, "Revoke a key";
        }
        "Mailboxes" {
            GET "/xp/mailboxes" Read mailboxes::list, "List who holds this agent's mail";
            POST "/xp/mailboxes" Trust mailboxes::add, "Use a mailbox";
            DELETE "/xp/mailboxes/{id}" Trust mailboxes::remove, "Stop using one";
            POST "/xp/correspondents" Trust mailboxes::correspond, "Give a foreign party's key";
            POST "/xp/lookup" Messages mailboxes::look_up, "Find a domain's endpoint";
            POST "/xp/directories" Admin mailboxes::sign_directory, "Sign a list of endpoints";
        }
        "History" {
            POST "/xp/history" Messages store::history, "Search what was sent and received";
            POST "/xp/history/delete" Messages store::delete, "Delete from it";
            POST "/xp/store/subscribe" Messages store::subscribe, "Follow the event store";
            POST "/xp/store/{operation}" Messages store::ask_store, "Ask the event store";
            POST "/xp/graph/{operation}" Messages store::ask_graph, "Ask the graph store";
        }
        "Files" {
            GET "/xp/files" Messages files::list, "List the files";
            POST "/xp/files" Messages files::send, "Send one";
            GET "/xp/files/{id}" Messages files::one, "How far one has come";
            DELETE "/xp/files/{id}" Messages files::delete, "Delete one";
            POST "/xp/files/{id}/fetch" Messages files::fetch, "Fetch one that is offered";
            GET "/xp/files/{id}/content" Messages files::content, "Read one";
        }
        "Contact requests" {
            GET "/xp/contact-requests" Trust coordination::requests, "List the requests";
            POST "/xp/contact-requests" Trust coordination::request_contact, "Ask, or agree";
            GET "/xp/contact-requests/{id}" Trust coordination::request, "One request";
            POST "/xp/contact-requests/{id}/decline" Trust coordination::decline, "Turn one down";
            POST "/xp/introductions" Trust coordination::introduce, "Introduce two contacts";
        }
        "Coordination" {
            GET "/xp/proposals" Messages coordination::proposals, "List the proposals";
            POST "/xp/proposals" Messages coordination::propose, "Make one";
            GET "/xp/proposals/{id}" Messages coordination::proposal, "One proposal";
            DELETE "/xp/proposals/{id}" Messages coordination::forget_proposal, "Forget one that is over";
            POST "/xp/proposals/{id}/respond" Messages coordination::respond, "Accept, counter or reject";
            POST "/xp/proposals/{id}/modify" Messages coordination::modify, "Reopen a commitment";
            POST "/xp/proposals/{id}/cancel" Messages coordination::cancel, "Withdraw";
            GET "/xp/proposals/{id}/commitment" Messages coordination::commitment, "Its signatures";
            GET "/xp/delegations" Messages coordination::delegations, "List the tasks";
            POST "/xp/delegations" Messages coordination::delegate, "Hand over a task";
            GET "/xp/delegations/{id}" Messages coordination::delegation, "One task";
            DELETE "/xp/delegations/{id}" Messages coordination::forget_delegation, "Forget one that is over";
            POST "/xp/delegations/{id}/answer" Messages coordination::finish, "Finish one";
            GET "/xp/transactions" Messages coordination::transactions, "List the transactions";
            POST "/xp/transactions" Messages coordination::begin, "Run one";
            GET "/xp/transactions/{id}" Messages coordination::transaction, "One transaction";
            DELETE "/xp/transactions/{id}" Messages coordination::forget_transaction, "Forget one that is over";
        }
        "Channels" {
            GET "/xp/channels" Read channels::list, "List the forward-secret channels";
            POST "/xp/channels" Messages channels::open, "Open one that was closed, or insist on one";
            GET "/xp/channels/{id}" Read channels::one, "How one stands";
            DELETE "/xp/channels/{id}" Trust channels::close, "Give up forward secrecy with a contact";
        }
        "Groups" {
            GET "/xp/groups" Messages groups::list, "List the groups";
            POST "/xp/groups" Messages groups::create, "Make one";
            GET "/xp/groups/{id}" Messages groups::one, "One group";
            PATCH "/xp/groups/{id}" Messages groups::change, "Add and remove members";
            POST "/xp/groups/{id}/leave" Messages groups::leave, "Leave one";
            GET "/xp/groups/{id}/messages" Messages groups::messages, "Read its messages";
            POST "/xp/groups/{id}/messages" Messages groups::send, "Write to it";
            DELETE "/xp/groups/{id}/messages" Messages groups::clear, "Delete this node's copy of them";
        }
        "Controlled messages and licences" {
            GET "/xp/open/{id}" Messages locks::of_event, "The lock that an event is under";
            POST "/xp/open/{id}" Messages locks::open, "Open an event that is under a lock";
            GET "/xp/locks" Messages locks::list, "List the locks, and the contacts' policies";
            GET "/xp/locks/{id}" Messages locks::one, "One lock";
            POST "/xp/locks/{id}/revoke" Messages locks::revoke, "Take its token back";
            POST "/xp/locks/{id}/cancel" Trust locks::cancel, "Give no more tokens";
            POST "/xp/locks/{id}/renew" Trust locks::renew, "Let it open again";
            POST "/xp/locks/{id}/refresh" Messages locks::refresh, "Ask for a token";
            GET "/xp/locks/{id}/items" Messages locks::items, "List a licence's items";
            POST "/xp/locks/{id}/items" Messages locks::put, "Send one";
            POST "/xp/licenses" Trust locks::license, "Grant a licence";
            PUT "/xp/conversations/{id}/policy" Trust locks::set_policy, "Control every later message to a contact";
            POST "/xp/conversations/{id}/retract" Messages locks::retract, "Retract all its controlled messages";
            POST "/xp/conversations/{id}/reinstate" Trust locks::reinstate, "Let them open again";
        }
        "Recovery" {
            GET "/xp/recovery" Admin recovery::all, "The own plan, contacts' plans, successions and attempts";
            PUT "/xp/recovery" Admin recovery::plan, "Make or replace the own plan";
            POST "/xp/recovery/attempts" Admin recovery::begin, "Begin to take another key's place";
            GET "/xp/recovery/attempts/{id}" Admin recovery::attempt, "How that stands";
            DELETE "/xp/recovery/attempts/{id}" Admin recovery::abandon, "Give it up";
            POST "/xp/recovery/attempts/{id}/announce" Admin recovery::announce, "Tell one more contact";
            POST "/xp/recovery/attempts/{id}/review" Admin recovery::review, "Decide on the changes to the old key's contacts";
            POST "/xp/recovery/kept/{id}/confirm" Admin recovery::confirm, "Confirm a contact's plan";
            DELETE "/xp/recovery/kept/{id}" Admin recovery::forget, "Drop a contact's plan";
            POST "/xp/recovery/kept/{id}/release" Admin recovery::release, "As a guardian, give up a share";
            POST "/xp/recovery/kept/{id}/issue" Admin recovery::issue, "As an organisation or heir, name a successor";
            POST "/xp/recovery/kept/{id}/accept" Admin recovery::accept, "Accept a pending succession";
        }
        "Sharing and posts" {
            GET "/xp/shares" Read social::shares, "List what is shared, both ways";
            POST "/xp/shares" Trust social::share, "Share a resource";
            POST "/xp/shares/revoke" Trust social::unshare, "Stop that";
            POST "/xp/social/posts" Messages social::post, "Publish a post";
            POST "/xp/social/reactions" Messages social::react, "Publish a reaction";
            GET "/xp/social/feed" Messages social::feed, "Fetch and read the feed";
            GET "/xp/social/following" Messages social::following, "List who is followed";
            PUT "/xp/social/following/{id}" Messages social::follow, "Follow an agent";
            DELETE "/xp/social/following/{id}" Messages social::unfollow, "Stop that";
        }
        "Data requests" {
            GET "/xp/data-requests" Admin social::requests, "List the requests to export or erase";
            POST "/xp/data-requests" Admin social::ask, "Make one";
            GET "/xp/data-requests/{id}" Admin social::request, "One request";
            POST "/xp/data-requests/{id}/approve" Admin social::approve, "Do what it asks";
            POST "/xp/data-requests/{id}/decline" Admin social::decline, "Refuse it";
        }
        "MCP" {
            GET "/mcp/status" Admin mcp::status, "How the bridge stands";
            POST "/mcp/reload" Admin mcp::reload, "Read its files again";
            POST "/mcp" Messages, "Streamable HTTP: send a message";
            GET "/mcp" Messages, "Streamable HTTP: listen";
            DELETE "/mcp" Messages, "Streamable HTTP: end a session";
            GET "/mcp/sse" Messages, "The older transport: listen";
            POST "/mcp/messages" Messages, "The older transport: send a message";
            GET "/mcp/stream" Messages, "With `Upgrade: mcp`, lines of JSON-RPC";
        }
    }
}

#[cfg(feature = "xslap")]
fn xslap() -> Vec<Route> {
    routes! {
        "XSLAP" {
            POST "/xslap/tokens" Admin super::xslap::token, "Make a session token";
            POST "/xslap/negotiate" Open, "SignalR: negotiate a connection";
            GET "/xslap" Open, "SignalR: the hub, which asks for a session token itself";
        }
    }
}

#[cfg(feature = "axp")]
fn axp() -> Vec<Route> {
    use super::axp;

    routes! {
        "AXP" {
            GET "/axp" Read axp::summary, "What this node's catalogue holds";
            POST "/axp/reload" Admin axp::reload, "Take up changes to it";
            POST "/axp/sellers/{agent}/tools/{tool}" Messages axp::call, "Call a seller's tool, in AXP's own formats";
            GET "/axp/sellers/{agent}/brand" Messages axp::brand, "Fetch and verify its brand profile";
            GET "/axp/sellers/{agent}/products/{id}" Messages axp::product, "Fetch and verify a product";
            GET "/axp/sellers/{agent}/updates" Messages axp::updates, "Fetch its updates, and check their chains";
            GET "/axp/sellers/{agent}/export" Messages axp::export, "Fetch and verify its bundle";
            POST "/axp/sellers/{agent}/evidence" Messages axp::evidence, "Fetch and verify AP2 evidence for a cart";
            POST "/axp/sellers/{agent}/capsules/{id}" Messages axp::capsule, "Verify a capsule, and serve it on loopback";
        }
    }
}

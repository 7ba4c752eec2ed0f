//! Forward secrecy.

use kith_node::AgentId;
use kith_node::channel::Channel;

use super::wait;
use crate::Empty;

operations! {
    "Channels";

    /// List the forward-secret channels.
    GET "/xp/channels" Read;
    ListChannels -> Channels = |_, cx| Channels { channels: cx.node.channels().all().await? };

    /// Open a channel that was closed, or insist on one.
    POST "/xp/channels" Messages;
    OpenChannel body { to: String } -> Channel =
        |op, cx| cx.node.channels().open(cx.resolve(&op.to)?).await?;

    /// Show the channel with an agent. It can wait while that is `opening`.
    GET "/xp/channels/{id}" Read;
    GetChannel(id: AgentId) query { wait_ms: Option<u64> } -> Channel =
        |op, cx| cx.node.channels().get(op.id, wait(op.wait_ms)?).await?;

    /// Give up forward secrecy with a contact.
    DELETE "/xp/channels/{id}" Trust;
    CloseChannel(id: AgentId) -> Empty = |op, cx| cx.node.channels().close(op.id).await?;
}

shapes! {
    Channels { channels: Vec<Channel> }
}

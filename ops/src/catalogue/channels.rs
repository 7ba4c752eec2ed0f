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

    /// Open the channel with an agent again after it was closed, or insist on having one.
    POST "/xp/channels" Messages;
    OpenChannel body { to: String } -> Channel =
        |op, cx| cx.node.channels().open(cx.resolve(&op.to)?).await?;

    /// Show the channel with an agent. With `wait_ms`, it waits while the channel is `opening`.
    GET "/xp/channels/{id}" Read;
    GetChannel(id: AgentId) query { wait_ms: Option<u64> } -> Channel =
        |op, cx| cx.node.channels().get(op.id, wait(op.wait_ms)?).await?;

    /// Close the channel with a contact, which gives up forward secrecy.
    DELETE "/xp/channels/{id}" Trust;
    CloseChannel(id: AgentId) -> Empty = |op, cx| cx.node.channels().close(op.id).await?;
}

shapes! {
    /// The channels that this agent has.
    Channels { channels: Vec<Channel> }
}

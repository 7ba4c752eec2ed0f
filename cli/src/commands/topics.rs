use anyhow::Result;
use kith_api::routes::{FollowTopics, TopicItem};
use kith_node::Topic;
use kith_ops::{Base64, Publish};

use super::argument_or_stdin;
use crate::client::Client;
use crate::output::{Output, name};

#[derive(clap::Args)]
#[command(after_help = "A topic's messages are signed, but anyone on the topic can read them.")]
pub(crate) struct PublishArgs {
    /// The topic; one that starts with `local:` stays inside the daemon
    topic: Topic,
    /// The text; `-` reads standard input
    message: String,
}

pub(crate) fn publish(args: PublishArgs, client: &Client, output: Output) -> Result<()> {
    let is_local = args.topic.is_local();
    let payload = Base64(argument_or_stdin(args.message)?.into());
    let published = client.run(Publish { topic: args.topic, payload })?;
    let audience = match published.peers {
        0 if is_local => "inside this daemon",
        0 => "to no peer: none is on this topic, and topics keep no history",
        1 => "to 1 peer",
        peers => &format!("to {peers} peers"),
    };
    output.line(&published, format_args!("published {audience}"))
}

#[derive(clap::Args)]
pub(crate) struct SubscribeArgs {
    /// The topic, which is left again when this command ends
    topic: Topic,
    /// Stop after this many messages
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
}

pub(crate) fn subscribe(args: &SubscribeArgs, client: &Client, output: Output) -> Result<()> {
    let mut items = client.follow(FollowTopics { topic: Some(args.topic.clone()) })?;
    output.note(format_args!("subscribed to {}", args.topic));
    let mut left = args.limit.unwrap_or(usize::MAX);
    while left > 0
        && let Some(item) = items.next()
    {
        let item = item?;
        left -= usize::from(matches!(item, TopicItem::Message(_)));
        output.result(&item, |item| vec![line(item)])?;
    }
    Ok(())
}

fn line(item: &TopicItem) -> String {
    let message = match item {
        TopicItem::Gap { missed } => return format!("(missed {missed} messages)"),
        TopicItem::Message(message) => message,
    };
    let bytes = &message.payload.0;
    let text = str::from_utf8(bytes).map_or_else(|_| bytes.escape_ascii().to_string(), Into::into);
    let sender = name(message.sender, message.label.as_deref());
    format!("{sender} [{}]  {text}", super::mail::standing(message.trust_decision))
}

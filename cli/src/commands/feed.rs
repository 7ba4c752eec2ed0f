use anyhow::Result;
use kith_ops::{Follow, Following, ListFollowing, Posted, React, ReadFeed, Unfollow, WritePost};
use kith_services::social::Post;

use super::{find_id, text_or_stdin};
use crate::client::Client;
use crate::output::{Names, Output, ago};

#[derive(clap::Args)]
#[command(
    args_conflicts_with_subcommands = true,
    after_help = "Posts and reactions are public, and cannot be taken back."
)]
pub(crate) struct Args {
    /// Show the latest this many posts
    #[arg(long, value_name = "N", default_value_t = 20)]
    limit: usize,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Publish a post
    Post {
        /// The text; `-` reads standard input
        text: String,
        /// The start of the id of the post that it answers
        #[arg(long, value_name = "POST")]
        reply_to: Option<String>,
    },
    /// React to a post
    React {
        /// The start of its id
        post: String,
        #[arg(default_value = "like")]
        reaction: String,
    },
    /// Have an agent's posts in the feed; with none, list who is followed
    Follow { agent: Option<String> },
    /// Undo that
    Unfollow { agent: String },
}

pub(crate) fn run(args: Args, client: &Client, output: Output) -> Result<()> {
    let names = Names::fetch(client)?;
    let feed = |limit| client.run(ReadFeed { limit: Some(limit) });
    let find = |id: &str| find_id(id, || Ok(feed(usize::MAX)?.posts), |it| it.id, "feed");
    let posted = |it: Posted| output.line(&it, format_args!("published {}", it.id.short()));
    let following = |it: Following| {
        output.line(&it, format_args!("following: {}", names.all(it.following.iter().copied())))
    };

    match args.command {
        None => {
            let feed = feed(args.limit)?;
            output.result(&feed, |it| {
                it.posts.iter().rev().map(|post| line(post, &names)).collect()
            })?;
            if !feed.unreachable.is_empty() {
                output.note(format_args!(
                    "These could not be asked for more: {}",
                    names.all(feed.unreachable)
                ));
            } else if feed.posts.is_empty() {
                output.note("no posts; `kith feed follow AGENT` adds an agent's");
            }
            Ok(())
        }
        Some(Command::Post { text, reply_to }) => {
            let text = text_or_stdin(text)?;
            let reply_to = reply_to.as_deref().map(find).transpose()?;
            posted(client.run(WritePost { text, reply_to })?)
        }
        Some(Command::React { post, reaction }) => {
            posted(client.run(React { target: find(&post)?, reaction })?)
        }
        Some(Command::Follow { agent: None }) => following(client.run(ListFollowing {})?),
        Some(Command::Follow { agent: Some(agent) }) => {
            following(client.run(Follow { id: client.resolve(&agent)? })?)
        }
        Some(Command::Unfollow { agent }) => {
            following(client.run(Unfollow { id: client.resolve(&agent)? })?)
        }
    }
}

/// The text comes last, so that it cannot pass for any of the rest.
fn line(post: &Post, names: &Names) -> String {
    let answers = post.reply_to.map(|id| format!(", to {id:.12}")).unwrap_or_default();
    let reactions = String::from_iter(
        post.reactions
            .iter()
            .map(|(how, who)| format!(" [{how:?}: {}]", names.all(who.iter().copied()))),
    );
    format!(
        "{:.12}  {}, {}{answers}{reactions}  {}",
        post.id,
        names.of(post.author),
        ago(post.posted_at),
        post.text
    )
}

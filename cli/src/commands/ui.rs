use std::process::Stdio;

use anyhow::Result;
use kith_api::types::{DashboardLink, Empty};

use crate::client::Client;
use crate::output::Output;
use crate::platform;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Only print the link
    #[arg(long)]
    no_open: bool,
}

pub(crate) fn run(args: &Args, client: &Client, output: Output) -> Result<()> {
    let link: DashboardLink = client.post("/ui/links", &Empty {})?;
    output.result(&link, |link| vec![link.url.clone()])?;
    let is_opening = !args.no_open && open_in_browser(&link.url, output);
    let port = client.endpoint().address().port();
    output.note(match is_opening {
        true => "Opening it in your browser. It works once, within five minutes.".to_owned(),
        false => format!(
            "It works once, within five minutes. From another machine, first run `ssh -L {port}:{} HOST`.",
            client.endpoint().address()
        ),
    });
    Ok(())
}

/// Says whether there was a browser to ask.
pub(super) fn open_in_browser(url: &str, output: Output) -> bool {
    platform::opener().filter(|_| !output.is_json()).is_some_and(|mut opener| {
        let quiet =
            opener.arg(url).stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
        platform::detach(quiet).spawn().is_ok()
    })
}

use std::process::Stdio;

use anyhow::Result;
use kith_api::routes::LinkToDashboard;
use kith_identity::file;
use kith_node::Home;

use crate::client::Client;
use crate::output::Output;
use crate::platform;

/// A page in the home that leads to the link that was last opened.
pub(super) const REDIRECT_FILE: &str = "open.html";

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Only print the link
    #[arg(long)]
    no_open: bool,
}

pub(crate) fn run(args: &Args, home: &Home, client: &Client, output: Output) -> Result<()> {
    let link = client.run(LinkToDashboard {})?;
    output.line(&link, &link.url)?;
    let is_opening = !args.no_open && open_in_browser(&link.url, home, output);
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
///
/// Other accounts can read a command line, and a link holds a secret. So the browser is given a
/// private file, which redirects to the link.
pub(super) fn open_in_browser(url: &str, home: &Home, output: Output) -> bool {
    let Some(mut opener) = platform::opener().filter(|_| !output.is_json()) else { return false };
    let url = url.replace('&', "&amp;").replace('"', "&quot;");
    let page = format!(
        "<!doctype html>\n<meta http-equiv=\"refresh\" content=\"0; url={url}\">\n\
         <title>Kith</title>\n<a href=\"{url}\">Open Kith</a>\n"
    );
    let opened = std::path::absolute(home.path().join(REDIRECT_FILE)).and_then(|path| {
        file::replace(&path, page.as_bytes())?;
        opener.arg(path).stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
        platform::detach(&mut opener).spawn()
    });
    opened.is_ok()
}

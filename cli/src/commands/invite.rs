use anyhow::Result;
use kith_node::team::Name;
use kith_node::{TrustLevel, UnixTime};
use kith_ops::{CancelInvitations, Invite, Invited, Join, JoinTeam};
use qrcode::render::unicode::Dense1x2;
use qrcode::{EcLevel, QrCode};

use super::{contacts, team, text_or_stdin};
use crate::client::Client;
use crate::output::{Output, span};

#[derive(clap::Args)]
#[command(after_help = "Whoever uses the link first becomes a contact, so send it privately.")]
pub(crate) struct InviteArgs {
    #[command(flatten)]
    welcome: Welcome,
    /// How long the link lasts [default: a day]
    #[arg(long, value_name = "DURATION", value_parser = super::seconds(0..=u64::MAX))]
    expires_in: Option<u64>,
    /// Print no QR code
    #[arg(long)]
    no_qr: bool,
    /// Make no link, and cancel every one that has not been used
    #[arg(long, conflicts_with_all = ["label", "trust", "expires_in"])]
    cancel: bool,
}

#[derive(clap::Args)]
pub(crate) struct JoinArgs {
    /// The link that `kith invite` or `kith team invite` printed; `-` reads standard input
    link: String,
    /// For a team's link, what this agent is to be called in the team
    #[arg(long = "as", value_name = "NAME", conflicts_with_all = ["label", "trust"])]
    own_name: Option<Name>,
    #[command(flatten)]
    welcome: Welcome,
}

#[derive(clap::Args)]
struct Welcome {
    /// Your name for the other agent
    #[arg(long)]
    label: Option<String>,
    /// How far to trust it: known or trusted [default: known]
    #[arg(long, value_name = "LEVEL")]
    trust: Option<TrustLevel>,
}

pub(crate) fn invite(args: InviteArgs, client: &Client, output: Output) -> Result<()> {
    if args.cancel {
        let done = client.run(CancelInvitations {})?;
        return output.line(&done, format_args!("cancelled {}", done.deleted));
    }
    let request = Invite {
        label: args.welcome.label,
        trust_level: args.welcome.trust,
        expires_in: args.expires_in,
    };
    let invited = client.run(request)?;
    if !args.no_qr {
        // Light on dark, for the terminals that most people have.
        let code = QrCode::with_error_correction_level(&invited.link, EcLevel::L)?;
        let picture = code.render().dark_color(Dense1x2::Light).light_color(Dense1x2::Dark).build();
        picture.lines().for_each(|line| output.note(line));
    }
    output.line(&invited, &invited.link)?;
    output.note("Run `kith join LINK` on the other machine.");
    note_reach(&invited, 1, output);
    Ok(())
}

/// Says how often, how long and from where a link works.
pub(super) fn note_reach(invited: &Invited, uses: u32, output: Output) {
    let lifetime = span(invited.expires_at.since(UnixTime::now()).as_secs() + 1);
    let times = if uses == 1 { "once".to_owned() } else { format!("{uses} times") };
    output.note(format_args!("It works {times}, within {lifetime}, while this daemon runs."));
    if invited.local_only {
        output.note(
            "This node has no public address or relay, so the link works only on this network.",
        );
    }
}

pub(crate) fn join(args: JoinArgs, client: &Client, output: Output) -> Result<()> {
    let link = text_or_stdin(args.link)?;
    if let Some(name) = args.own_name {
        return team::show(&client.run(JoinTeam { link, name })?, output);
    }
    let request = Join { link, label: args.welcome.label, trust_level: args.welcome.trust };
    contacts::report(&client.run(request)?, output)
}

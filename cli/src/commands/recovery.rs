use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;

use anyhow::{Result, ensure};
use kith_node::AgentId;
use kith_ops::{
    AbandonAttempt, AcceptSuccession, AnnounceSuccession, BeginRecovery, ConfirmPlan, Empty,
    ForgetPlan, GetAttempt, GetRecovery, IssueSuccession, NameHeir, PlanRecovery, ReleaseShare,
    ReviewContacts,
};
use kith_services::lock::Span;
use kith_services::recovery::{
    Arrangement, Attempt, Basis, ContactChange, Kept, Succession, SuccessionState,
};

use super::passphrase::Passphrase;
use super::{Wait, by_prefix};
use crate::client::Client;
use crate::output::{Names, Output, ago, name, span, word};

const FINAL: &str = "A plan with no passphrase can never be changed under this key.";
const CONTESTED: &str = "its plan may be a thief's, since another came or its key was revoked";

#[derive(clap::Args)]
#[command(
    after_help = "Recovery gives a new key the place of a lost or stolen one. To keep the same key, use `kith backup`."
)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Show your plan, what you keep for others, and who has a new key (the default)
    Show,
    /// Say beforehand who may name your successor
    Plan(Plan),
    /// Follow a contact's plan without asking, once you have checked it with the contact
    Confirm {
        agent: String,
        /// The plan's whole recovery key, as its owner gave it to you in person or by voice
        key: AgentId,
        /// Do not ask whether you have made sure
        #[arg(long)]
        yes: bool,
    },
    /// In a new home, begin to take an old key's place
    Begin {
        /// The old key's whole id
        old: AgentId,
        /// Ask for the passphrase, and use that in place of guardians
        #[arg(long)]
        passphrase: bool,
        #[command(flatten)]
        file: Passphrase,
        /// The id of your mailbox, organisation or heir, or of one guardian that will give its share
        #[arg(long, value_name = "AGENT")]
        from: String,
        #[command(flatten)]
        wait: Wait,
    },
    /// Give that up
    Abandon { old: AgentId },
    /// Show one more contact of the old key that this is its successor
    Announce { old: AgentId, agent: String },
    /// Decide on the changes to the old key's contacts that a thief may have made
    Review(Review),
    /// As a guardian, give your share to a contact's new key
    Release(Confirmed),
    /// As its organisation or heir, name a contact's successor, which may be you
    Issue(Confirmed),
    /// Move a contact to a new key that is pending
    Accept(Confirmed),
    /// Drop a contact's plan and share, so that it can make another
    Forget { agent: String },
}

#[derive(clap::Args)]
struct Plan {
    /// Ask for a passphrase, and leave the recovery key with your mailboxes, encrypted under it. A plan without one can never be changed
    #[arg(long)]
    passphrase: bool,
    #[command(flatten)]
    file: Passphrase,
    /// Take the passphrase of the plan that this replaces from this file
    #[arg(long, value_name = "FILE")]
    current_passphrase_file: Option<PathBuf>,
    /// Two or more contacts that each keep a share, with commas
    #[arg(long, value_name = "AGENTS", value_delimiter = ',')]
    guardians: Vec<String>,
    /// How many of them are enough [default: more than half]
    #[arg(long, value_name = "N", requires = "guardians")]
    threshold: Option<u8>,
    /// A contact that may name your successor at any time
    #[arg(long, value_name = "AGENT")]
    organization: Option<String>,
    /// One that may after a silence
    #[arg(long, value_name = "AGENT")]
    heir: Option<String>,
    /// How long that is, such as 180d; a bare number is seconds
    #[arg(long, value_name = "DURATION", default_value = "180d", requires = "heir")]
    silence: Span,
    /// Do not ask before making a plan that has no passphrase
    #[arg(long)]
    yes: bool,
}

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("choice").required(true))]
struct Review {
    /// The old key's whole id
    old: AgentId,
    /// Make the changes to these agents, by id and with commas, and discard the others
    #[arg(long, value_name = "AGENTS", value_delimiter = ',', group = "choice")]
    accept: Vec<String>,
    /// Make every change
    #[arg(long, group = "choice")]
    accept_all: bool,
    /// Discard every change
    #[arg(long, group = "choice")]
    discard_all: bool,
}

#[derive(clap::Args)]
struct Confirmed {
    agent: String,
    /// The new key's whole id, as its owner gave it to you in person or by voice
    new: AgentId,
    /// Do not ask whether you have made sure
    #[arg(long)]
    yes: bool,
}

pub(crate) fn run(args: Args, client: &Client, output: Output) -> Result<()> {
    let names = Names::fetch(client)?;
    let done = |words: &str, reply: Empty| output.line(&reply, words);
    let own_id = names.own_id();
    let hand_over = |it: &Confirmed, reply| {
        if it.new == own_id {
            return done("issued", reply);
        }
        done("sent", reply)?;
        output.note("The new agent refuses it unless it has run `kith recovery begin`. A refusal comes to your `kith inbox`.");
        Ok(())
    };
    match args.command.unwrap_or(Command::Show) {
        Command::Show => output.result(&client.run(GetRecovery {})?, |all| {
            let none = || {
                vec![
                    "you have no plan; `kith recovery plan --help` shows how to make one"
                        .to_owned(),
                ]
            };
            let own = all.own.as_ref().map_or_else(none, |own| arrangement(own, &names));
            let has_moved = |plan: &Kept| {
                let mut moved =
                    all.successions.iter().filter(|it| it.state == SuccessionState::Moved);
                moved.any(|it| it.old_key == plan.plan.agent_id)
            };
            let kept = all.kept.iter().filter(|it| !has_moved(it)).map(|it| kept(it, &names));
            own.into_iter()
                .chain(kept)
                .chain(all.successions.iter().map(|it| succession(it, &all.kept, &names)))
                .chain(all.attempts.iter().flat_map(attempt))
                .collect()
        }),
        Command::Plan(plan) => {
            let made = client.run(plan.request(client)?)?;
            output.result(&made, |it| arrangement(it, &names))?;
            output.note(format_args!(
                "Keep this id away from this machine, with a peer's address: {}",
                made.plan.agent_id
            ));
            for mailbox in &made.mailboxes {
                output.note(format_args!("Keep your mailbox's too: {mailbox}"));
            }
            if made.mailboxes.is_empty() {
                output.note(FINAL);
            }
            Ok(())
        }
        Command::Confirm { agent, key, yes } => {
            let owner = client.resolve(&agent)?;
            if !yes {
                make_sure(format_args!(
                    "The plan with the key {key} can name who becomes {agent:?}."
                ))?;
            }
            let plan = client.run(ConfirmPlan { id: owner, recovery_key: key })?;
            output.result(&plan, |it| vec![kept(it, &names)])
        }
        Command::Review(review) => output.result(&review.run(client)?, attempt),
        Command::Begin { old, passphrase, file, from, wait } => {
            let passphrase = (passphrase || file.passphrase_file.is_some())
                .then(|| file.read("Passphrase: "))
                .transpose()?;
            let request = BeginRecovery {
                old_key: old,
                passphrase: passphrase.map(|it| kith_ops::Passphrase(it.to_string())),
                from,
            };
            client.run(request)?;
            let found = client.run(GetAttempt { id: old, wait_ms: wait.millis() })?;
            output.result(&found, attempt)?;
            if !found.recovered {
                output.note(format_args!("Ask each guardian, in person or by voice, to run: kith recovery release {old:.12} {own_id}"));
                output.note(format_args!(
                    "Or ask the organisation or heir to run: kith recovery issue {old:.12} {own_id}"
                ));
            }
            Ok(())
        }
        Command::Abandon { old } => done("abandoned", client.run(AbandonAttempt { id: old })?),
        Command::Announce { old, agent } => {
            done("sent", client.run(AnnounceSuccession { id: old, to: agent })?)
        }
        Command::Release(it) => {
            hand_over(&it, client.run(ReleaseShare { id: it.old_key(client)?, new_key: it.new })?)
        }
        Command::Issue(it) => hand_over(
            &it,
            client.run(IssueSuccession { id: it.old_key(client)?, new_key: it.new })?,
        ),
        Command::Accept(it) => {
            let moved =
                client.run(AcceptSuccession { id: it.old_key(client)?, new_key: it.new })?;
            output.line(&moved, succession(&moved, &[], &names))?;
            output.note("Grants, shares and places in groups do not move to the new key. Give them again with `kith grants add`, `kith mcp share`, `kith shares add` and `kith groups add`.");
            Ok(())
        }
        Command::Forget { agent } => {
            done("forgotten", client.run(ForgetPlan { id: client.resolve(&agent)? })?)
        }
    }
}

impl Plan {
    fn request(self, client: &Client) -> Result<PlanRecovery> {
        let can_change =
            client.run(GetRecovery {})?.own.is_some_and(|own| !own.mailboxes.is_empty());
        let current = Passphrase { passphrase_file: self.current_passphrase_file };
        ensure!(
            !can_change || current.passphrase_file.is_some() || io::stdin().is_terminal(),
            "there is a plan, and only its passphrase can change it; give --current-passphrase-file"
        );
        let current =
            can_change.then(|| current.read("The present plan's passphrase: ")).transpose()?;
        let new = (self.passphrase || self.file.passphrase_file.is_some())
            .then(|| self.file.choose())
            .transpose()?;
        let names_anyone =
            !self.guardians.is_empty() || self.organization.is_some() || self.heir.is_some();
        if new.is_none() && names_anyone && !self.yes && io::stdin().is_terminal() {
            confirm(format_args!("{FINAL}\nMake this one?"))?;
        }
        let [passphrase, current_passphrase] =
            [new, current].map(|it| it.map(|it| kith_ops::Passphrase(it.to_string())));
        let heir = self.heir.map(|agent| NameHeir { agent, silence: self.silence });
        Ok(PlanRecovery {
            passphrase,
            current_passphrase,
            guardians: self.guardians,
            threshold: self.threshold,
            organization: self.organization,
            heir,
        })
    }
}

impl Review {
    fn run(&self, client: &Client) -> Result<Attempt> {
        let changes = client.run(GetAttempt { id: self.old, wait_ms: None })?.changes;
        let waiting = || changes.iter().map(|it| it.agent_id);
        let accept = if self.accept_all {
            waiting().collect()
        } else if self.discard_all {
            Vec::new()
        } else {
            self.accept
                .iter()
                .map(|it| by_prefix(it, waiting(), "recovery"))
                .collect::<Result<_>>()?
        };
        client.run(ReviewContacts { id: self.old, accept })
    }
}

impl Confirmed {
    /// The key whose place is to be taken, once a person has vouched for the new one.
    fn old_key(&self, client: &Client) -> Result<AgentId> {
        let old = client.resolve(&self.agent)?;
        if !self.yes {
            make_sure(format_args!("Whoever holds {} can become {:?}.", self.new, self.agent))?;
        }
        Ok(old)
    }
}

/// Asks a person where the id in `stakes` came from.
fn make_sure(stakes: impl Display) -> Result<()> {
    ensure!(
        io::stdin().is_terminal(),
        "a person must confirm this, and there is no terminal to ask; give --yes if one has"
    );
    confirm(format_args!(
        "{stakes}\nDid you get that id from the right person, and not through Kith?"
    ))
}

fn confirm(question: impl Display) -> Result<()> {
    write!(io::stderr(), "{question} Type yes: ")?;
    let answer = io::stdin().lines().next().transpose()?;
    ensure!(answer.is_some_and(|it| it.trim().eq_ignore_ascii_case("yes")), "nothing was done");
    Ok(())
}

fn arrangement(
    Arrangement { plan, guardians, mailboxes, unconfirmed, left_out, .. }: &Arrangement,
    names: &Names,
) -> Vec<String> {
    let all = |agents: &std::collections::BTreeSet<AgentId>| {
        (!agents.is_empty()).then(|| names.all(agents.iter().copied()))
    };
    let lines = [
        all(mailboxes).map(|it| format!("your passphrase can recover you, from {it}")),
        all(guardians)
            .zip(plan.threshold)
            .map(|(it, enough)| format!("any {enough} of these can recover you: {it}")),
        plan.organization.map(|it| format!("{} can name your successor", names.of(it))),
        plan.heir.map(|it| {
            format!(
                "{} can name your successor after {} of silence",
                names.of(it.agent_id),
                span(it.silence.seconds().get().into())
            )
        }),
        Some(format!(
            "ask your contacts, in person or by voice, to run: kith recovery confirm {:.12} {}",
            plan.agent_id, plan.recovery_key
        )),
        all(unconfirmed).map(|it| {
            format!("these do not have the plan yet; they may be away, not have you as a contact, have pinned another plan, or need to upgrade Kith: {it}")
        }),
        (*left_out > 0)
            .then(|| format!("{left_out} contacts do not fit in the plan, and will not be told")),
    ];
    lines.into_iter().flatten().collect()
}

fn kept(it: &Kept, names: &Names) -> String {
    let own_id = names.own_id();
    let owner = it.plan.agent_id;
    let ask = format!("ask for its key in person, and run `kith recovery confirm {owner:.12} KEY`");
    let standing = match it.basis {
        _ if it.contested => format!("{CONTESTED}; {ask}"),
        Basis::Confirmed => "its plan is confirmed".to_owned(),
        Basis::Introduction => format!("its plan came when you met, {}", ago(it.pinned_at)),
        _ => format!("its plan came {}, and is not confirmed; {ask}", ago(it.pinned_at)),
    };
    let roles = [
        (it.is_guardian, "you keep a share"),
        (it.is_mailbox, "you keep what its passphrase opens"),
        (it.plan.organization == Some(own_id), "you are its organisation"),
        (it.plan.heir.is_some_and(|heir| heir.agent_id == own_id), "you are its heir"),
    ];
    let mut facts = Vec::from_iter(
        roles.into_iter().filter(|(holds, _)| *holds).map(|(_, words)| words.to_owned()),
    );
    facts.push(standing);
    facts.extend(it.changed_at.map(|at| format!("it was changed {}", ago(at))));
    format!("{} ({owner}): {}", names.of(owner), facts.join("; "))
}

fn succession(it: &Succession, plans: &[Kept], names: &Names) -> String {
    let who = name(it.old_key, it.label.as_deref());
    let way = word(&it.way).replace('_', " ");
    match it.state {
        SuccessionState::Pending => format!(
            "{who} may have a new key, by its {way}, but you must decide, because {}. Ask for the new id in person, and run `kith recovery accept {:.12} NEW_ID`",
            why_pending(it.old_key, plans, names),
            it.old_key
        ),
        _ => format!(
            "{who} moved from {:.12} to {:.12}, by its {way}, {}",
            it.old_key,
            it.new_key,
            ago(it.heard_at)
        ),
    }
}

/// Why the successor of `old` was not followed without asking.
fn why_pending(old: AgentId, plans: &[Kept], names: &Names) -> &'static str {
    match plans.iter().find(|it| it.plan.agent_id == old) {
        Some(plan) if plan.contested => CONTESTED,
        _ if names.is_blocked(old) => "you have blocked or revoked its old key",
        Some(plan) if plan.basis == Basis::Unconfirmed => "you have not confirmed its plan",
        Some(plan) if plan.basis == Basis::Introduction => "its plan was new, and not confirmed",
        _ => "its old key was blocked, or its plan was in doubt, when it asked",
    }
}

fn attempt(it: &Attempt) -> Vec<String> {
    let first = match it.threshold {
        _ if it.recovered => format!(
            "{:.12} is recovered; contacts taken over: {}. Those that have blocked it, or are not sure of its plan, must run `kith recovery accept`. Its mailboxes and its plan do not carry over",
            it.old_key, it.contacts
        ),
        Some(enough) => format!(
            "{:.12} is being recovered: {} of {enough} shares, of which one must be from {:.12}",
            it.old_key,
            it.guardians.len(),
            it.from
        ),
        None => format!("{:.12} is being recovered: no share yet", it.old_key),
    };
    let mut lines = vec![first];
    lines.extend(it.refused.iter().map(|(from, why)| format!("refused from {from:.12}: {why}")));
    lines.extend(it.refused_by.iter().map(|(by, why)| format!("refused by {by:.12}: {why}")));
    if !it.changes.is_empty() {
        lines.push(format!(
            "a thief may have made these changes to its contacts; decide with `kith recovery review {}`",
            it.old_key
        ));
        lines.extend(it.changes.iter().map(change));
    }
    lines
}

fn change(ContactChange { agent_id, trust_level, label, .. }: &ContactChange) -> String {
    match (trust_level, label) {
        (None, _) => format!("  {agent_id} is removed"),
        (Some(level), None) => format!("  {agent_id} is {level}"),
        (Some(level), Some(label)) => format!("  {agent_id} is {level}, with the label {label:?}"),
    }
}

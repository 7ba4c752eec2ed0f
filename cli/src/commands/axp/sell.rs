//! The home's own catalogue. These commands change it directly, and then tell any daemon.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use kith_api::routes::axp::ReloadCatalogue;
use kith_axp::{AuditEntry, Catalogue, ImportOptions, Imported, Keyring, Profile, Summary};
use kith_node::{Access, Home, Timestamp};
use serde::Serialize;

use super::{Believed, Lazy, Written, keys, profile, write_new};
use crate::client::Client;
use crate::commands::offers::access;
use crate::output::{Output, facts, table, word};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Show what this home's catalogue holds, and whom it is served to (the default)
    Status,
    /// Add files, folders, capsules and signed bundles to it, all or nothing
    Import(Import),
    /// Write it as a signed ZIP bundle
    Export {
        file: PathBuf,
        /// Only what has changed since then, such as 2027-01-01T00:00:00Z
        #[arg(long, value_name = "TIME")]
        since: Option<Timestamp>,
    },
    /// Take products, capsules or assets out of it
    Remove {
        #[arg(required = true, value_name = "ID_OR_PATH")]
        ids: Vec<String>,
    },
    /// Let other agents search it, now and after a restart
    Serve {
        /// grant, contacts or public
        #[arg(long, value_name = "WHO", default_value = "contacts", value_parser = access)]
        access: Access,
    },
    /// Stop serving it
    Withdraw,
    /// Verify and show the signed log of its changes
    Audit,
}

#[derive(clap::Args)]
pub(super) struct Import {
    #[arg(required = true)]
    paths: Vec<PathBuf>,
    /// core, or retail for the controlled vocabularies and evidence too
    #[arg(long, default_value = "core", value_parser = profile)]
    profile: Profile,
    /// A field for the products that lack it, such as lang=en or tax_region=EU; repeatable
    #[arg(long, value_name = "FIELD=TEXT", value_parser = pair)]
    default: Vec<(String, String)>,
    /// Keep what is sound even if something else is refused
    #[arg(long)]
    skip_invalid: bool,
    /// Remove every other product; and every other review, or asset, if these have any
    #[arg(long, conflicts_with = "skip_invalid")]
    replace: bool,
    #[command(flatten)]
    believed: Believed,
}

fn pair(text: &str) -> Result<(String, String)> {
    let (name, value) = text.split_once('=').context("write it as field=text")?;
    Ok((name.to_owned(), value.to_owned()))
}

pub(super) fn run(
    command: Command,
    home: &Home,
    client: Lazy<'_, Client>,
    output: Output,
) -> Result<()> {
    let tell_daemon = || match home.is_in_use() {
        true => client()?
            .run(ReloadCatalogue {})
            .map(drop)
            .context("the catalogue is changed, but the daemon has not taken it up"),
        false => Ok(()),
    };
    match command {
        Command::Status => {}
        Command::Import(args) => {
            let mut options = ImportOptions::default();
            options.profile = args.profile;
            options.skip_invalid = args.skip_invalid;
            options.replace = args.replace;
            options.defaults = args.default.into_iter().collect();
            if args.believed.keys.is_some() {
                options.keys = Some(args.believed.keys(&|| Ok(home.clone()))?);
            }
            let imported = Catalogue::import(home, &args.paths, &options)?;
            output.result(&imported, report)?;
            let advice = "mend each fault that is listed, or see --default and --skip-invalid";
            ensure!(imported.committed, "nothing was imported; {advice}");
            return tell_daemon();
        }
        Command::Export { file, since } => {
            let catalogue = Catalogue::existing(home)?;
            let since = since.map(Timestamp::time);
            let size = write_new(&file, |to| Ok(catalogue.export(to, since).map(drop)?))?;
            return Written { size, path: &file }.report("signed", output);
        }
        Command::Remove { ids } => {
            Catalogue::existing(home)?.remove(&ids).map(|()| tell_daemon())??
        }
        Command::Serve { access } => {
            Catalogue::existing(home)?.set_access(Some(access)).map(|()| tell_daemon())??
        }
        Command::Withdraw => {
            Catalogue::existing(home)?.set_access(None).map(|()| tell_daemon())??
        }
        Command::Audit => return audit(&Catalogue::existing(home)?, output),
    }
    let summary = Catalogue::open(home)?.map_or(Ok(Summary::default()), |it| it.summary())?;
    output.result(&summary, |it| {
        let served = match it.access {
            Some(access) if home.is_in_use() => word(&access),
            Some(access) => format!("{}, once `kith up` runs", word(&access)),
            None => "none; `kith axp serve` gives some".to_owned(),
        };
        let brand =
            if it.has_brand { "yes" } else { "none; import one to export, or to give evidence" }
                .to_owned();
        let [products, reviews, capsules] =
            [it.products, it.reviews, it.capsules].map(|count| count.to_string());
        facts([
            ("access", served),
            ("brand profile", brand),
            ("products", products),
            ("reviews", reviews),
            ("capsules", capsules),
        ])
    })?;
    keys::remind(Keyring::load(home)?.as_ref(), output);
    Ok(())
}

fn report(it: &Imported) -> Vec<String> {
    let counts = [
        ("brand profile", it.brands),
        ("product", it.products),
        ("review", it.reviews),
        ("signal", it.signals),
        ("capsule", it.capsules),
        ("asset", it.assets),
    ];
    let counts = counts
        .iter()
        .filter(|(_, count)| *count > 0)
        .map(|(noun, count)| format!("{count} {noun}{}", if *count == 1 { "" } else { "s" }));
    let counts =
        counts.reduce(|all, next| format!("{all}, {next}")).unwrap_or("nothing".to_owned());
    let source = if it.verified { "verified" } else { "with no signature checked" };
    let ends = [
        it.committed.then(|| format!("imported {counts}, {source}")),
        (it.removed > 0).then(|| format!("products removed: {}", it.removed)),
        (it.refused > 0).then(|| format!("documents refused: {}", it.refused)),
    ];
    let why = "it is no document and is not under assets";
    let ignored = it.ignored.iter().map(|name| format!("{name}: ignored, as {why}"));
    let faults = it.faults.iter().map(ToString::to_string);
    ignored.chain(faults).chain(ends.into_iter().flatten()).collect()
}

fn audit(catalogue: &Catalogue, output: Output) -> Result<()> {
    #[derive(Serialize)]
    struct Log {
        entries: Vec<AuditEntry>,
        head: String,
    }

    let (entries, head) = catalogue.audit()?;
    output.result(&Log { entries, head }, |Log { entries, head }| {
        let row = |it: &AuditEntry| {
            [
                it.seq.to_string(),
                it.ts.to_string(),
                format!("{:.12}", it.actor),
                it.action.clone(),
                it.details.to_string(),
            ]
        };
        let verdict = format!("every entry is signed and follows the last; the head is {head}");
        [table(entries.iter().map(row)), vec![verdict]].concat()
    })
}

//! AXP: files of documents, this home's catalogue and keys, and other agents' catalogues.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use kith_axp::{Catalogue, KeySet, KeySource, Keyring, Profile};
use kith_identity::file::Staged;
use kith_node::Home;

use crate::client::Client;
use crate::output::{Output, size};
use crate::settings::Settings;

mod buy;
mod documents;
mod keys;
mod sell;

/// What only some commands need.
type Lazy<'a, T> = &'a dyn Fn() -> Result<T>;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Subcommand)]
enum Command {
    #[command(flatten)]
    Sell(sell::Command),
    /// List, publish and rotate the keys that sign the catalogue
    Keys(keys::Args),
    #[command(flatten)]
    Buy(buy::Command),
    #[command(flatten)]
    Documents(documents::Command),
}

pub(crate) fn run(
    args: Args,
    home: Lazy<'_, Home>,
    client: Lazy<'_, Client>,
    output: Output,
) -> Result<()> {
    match args.command.unwrap_or(Command::Sell(sell::Command::Status)) {
        Command::Sell(command) => sell::run(command, &home()?, client, output),
        Command::Keys(args) => keys::run(args, &home()?, output),
        Command::Buy(command) => buy::run(command, &home()?, &client()?, output),
        Command::Documents(command) => documents::run(command, home, output),
    }
}

/// For `kith doctor`. `None` if the home has no catalogue.
pub(crate) fn check(home: &Home) -> Result<Option<String>> {
    Keyring::load(home)?;
    let summary = Catalogue::open(home)?.map(|it| it.summary()).transpose()?;
    Ok(summary.map(|it| format!("the catalogue has {} products", it.products)))
}

#[derive(clap::Args)]
struct Believed {
    /// Whose signature to accept: a file with a JWK set, its https:// URL, or did:web:DOMAIN
    /// [default: this home's own keys]
    #[arg(long, value_name = "SOURCE")]
    keys: Option<String>,
}

impl Believed {
    fn keys(&self, home: Lazy<'_, Home>) -> Result<KeySet> {
        match &self.keys {
            None => Ok(Keyring::load(&home()?)?.map(|ring| ring.published()).unwrap_or_default()),
            Some(source) if source.starts_with("did:") || source.contains("://") => {
                let source = source.parse::<KeySource>()?;
                let home = home()?;
                Ok(super::runtime()?
                    .block_on(source.fetch(Settings::read(&home)?.ca_file(&home)))?)
            }
            Some(path) => {
                KeySet::parse(&super::file_or_stdin(Path::new(path))?).context(path.clone())
            }
        }
    }
}

fn profile(word: &str) -> Result<Profile, &'static str> {
    match word {
        "core" => Ok(Profile::Core),
        "retail" => Ok(Profile::Retail),
        _ => Err("it is core or retail"),
    }
}

/// The file appears whole or not at all, and never over another.
fn write_new(path: &Path, write: impl FnOnce(&std::fs::File) -> Result<()>) -> Result<u64> {
    ensure!(!path.exists(), "{} exists; choose another name", path.display());
    let unwritable = || format!("cannot write {}", path.display());
    let staged = Staged::new(path).with_context(unwritable)?;
    write(staged.file())?;
    let size = staged.file().metadata()?.len();
    staged.create().with_context(unwritable).map(|()| size)
}

#[derive(serde::Serialize)]
struct Written<'a> {
    path: &'a Path,
    size: u64,
}

impl Written<'_> {
    fn report(&self, done: &str, output: Output) -> Result<()> {
        let path = self.path.display();
        output.line(self, format_args!("{done} {path}, which has {}", size(self.size)))
    }
}

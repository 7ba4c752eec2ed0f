use anyhow::{Context, Result};
use kith_axp::{Algorithm, Catalogue, KeyInfo, Keyring};
use kith_node::Home;
use serde::Serialize;

use crate::output::{Output, ago, print_json, word};

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// List them (the default)
    List,
    /// Print the JWK set that verifies their signatures
    Jwks,
    /// Print the document to serve at https://DOMAIN/.well-known/did.json
    Did,
    /// Sign with a new key from now on; the old one still verifies
    Rotate {
        /// EdDSA or RS256 [default: as before]
        #[arg(long, value_parser = algorithm)]
        alg: Option<Algorithm>,
        /// Name it under did:web:DOMAIN [default: as before]
        #[arg(long)]
        domain: Option<String>,
    },
    /// Stop publishing an old key, so that nothing it signed verifies
    Withdraw { kid: String },
}

fn algorithm(word: &str) -> serde_json::Result<Algorithm> {
    serde_json::from_value(word.into())
}

pub(super) fn run(args: Args, home: &Home, output: Output) -> Result<()> {
    #[derive(Serialize)]
    struct Listed {
        keys: Vec<KeyInfo>,
    }

    let command = args.command.unwrap_or(Command::List);
    let ring = match &command {
        Command::List => Keyring::load(home)?,
        Command::Jwks => return print_json(&Keyring::open(home)?.published()),
        Command::Did => {
            let document = Keyring::load(home)?
                .and_then(|ring| Some(ring.published().did_document(ring.domain()?)));
            let advice = "no key has a domain; run `kith axp keys rotate --domain DOMAIN`";
            return print_json(&document.context(advice)?);
        }
        Command::Rotate { alg, domain } => {
            let catalogue = Catalogue::open(home)?;
            let ring = Keyring::rotate(home, *alg, domain.clone())?;
            let signed = catalogue.map(|mut it| it.sign_capsules()).transpose();
            signed.context("the key is new, but capsules still have the old one's signature")?;
            Some(ring)
        }
        Command::Withdraw { kid } => Some(Keyring::withdraw(home, kid)?),
    };
    let listed = Listed { keys: ring.iter().flat_map(Keyring::list).collect() };
    let row = |(index, key): (usize, &KeyInfo)| {
        let state = match key.withdrawn {
            true => "withdrawn",
            false if index + 1 == listed.keys.len() => "signs",
            false => "verifies",
        };
        [key.kid.clone(), word(&key.alg), ago(key.created_at), state.to_owned()]
    };
    let rows = listed.keys.iter().enumerate().map(row);
    let none = "no keys; one is made when it is first needed";
    output.list(&listed, ["KID", "ALG", "MADE", "STATE"], rows, none)?;
    if !matches!(command, Command::List) && ring.as_ref().and_then(Keyring::domain).is_some() {
        output.note(
            "Now publish what `kith axp keys did` prints, at /.well-known/did.json on the domain.",
        );
    }
    remind(ring.as_ref(), output);
    Ok(())
}

pub(super) fn remind(ring: Option<&Keyring>, output: Output) {
    if ring.is_some_and(Keyring::is_due) {
        output
            .note("The signing key is over three months old; `kith axp keys rotate` replaces it.");
    }
}

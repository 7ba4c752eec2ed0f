use anyhow::{Context, Result};
use kith_axp::{Algorithm, Catalogue, KeyInfo, Keyring};
use kith_node::Home;
use serde::Serialize;

use crate::output::{Output, ago, list, print_json, word};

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
            return print_json(
                &document
                    .context("no key has a domain; run `kith axp keys rotate --domain DOMAIN`")?,
            );
        }
        Command::Rotate { alg, domain } => {
            let catalogue = Catalogue::open(home)?;
            let ring = Keyring::rotate(home, *alg, domain.clone())?;
            catalogue
                .map(|mut it| it.sign_capsules())
                .transpose()
                .context("the key is new, but capsules still have the old one's signature")?;
            Some(ring)
        }
        Command::Withdraw { kid } => Some(Keyring::withdraw(home, kid)?),
    };
    output.result(
        &Listed { keys: ring.iter().flat_map(Keyring::list).collect() },
        |Listed { keys }| {
            let row = |(index, key): (usize, &KeyInfo)| {
                let state = match key.withdrawn {
                    true => "withdrawn",
                    false if index + 1 == keys.len() => "signs",
                    false => "verifies",
                };
                [key.kid.clone(), word(&key.alg), ago(key.created_at), state.to_owned()]
            };
            list(
                ["KID", "ALG", "MADE", "STATE"],
                keys.iter().enumerate().map(row),
                "no keys; one is made when it is first needed",
            )
        },
    )?;
    if !matches!(command, Command::List)
        && ring.as_ref().is_some_and(|ring| ring.domain().is_some())
    {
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

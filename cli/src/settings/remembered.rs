//! The flags that outlast a run, because other nodes come to rely on them: roles and peers.

use std::io::ErrorKind;

use anyhow::{Context, Result};
use kith_identity::file;
use kith_node::{Home, PeerAddress};
use serde::{Deserialize, Serialize, Serializer};

use crate::output::joined;

const FILE: &str = "flags.json";

/// A flag of `kith up` that is remembered.
#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum Flag {
    Relay,
    Mailbox,
    Peers,
}

/// The contents of `flags.json`.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Remembered {
    pub(super) relay: bool,
    pub(super) mailbox: bool,
    #[serde(serialize_with = "as_text")]
    pub(super) peers: Vec<PeerAddress>,
}

impl Remembered {
    pub(super) fn load(home: &Home) -> Result<Self> {
        let path = home.path().join(FILE);
        let text = match file::read_text(&path) {
            Err(error)
                if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) =>
            {
                return Ok(Self::default());
            }
            Err(error) if error.kind() == ErrorKind::InvalidData => String::new(),
            text => text.with_context(|| format!("cannot read {}", path.display()))?,
        };
        serde_json::from_str(&text).ok().with_context(|| {
            format!(
                "{} is damaged. Delete it, and give `kith up` any --relay, --mailbox and --peer again",
                path.display()
            )
        })
    }

    pub(super) fn save(&self, home: &Home) -> Result<()> {
        let path = home.path().join(FILE);
        file::replace(&path, &serde_json::to_vec_pretty(self)?)
            .with_context(|| format!("cannot write {}", path.display()))
    }

    /// These without the `forgotten` flags, and with the `given` ones. Given peers replace the old.
    pub(super) fn updated(&self, forgotten: &[Flag], given: Self) -> Self {
        let keeps = |flag| !forgotten.contains(&flag);
        let keeps_peers = keeps(Flag::Peers) && given.peers.is_empty();
        Self {
            relay: given.relay || self.relay && keeps(Flag::Relay),
            mailbox: given.mailbox || self.mailbox && keeps(Flag::Mailbox),
            peers: if keeps_peers { self.peers.clone() } else { given.peers },
        }
    }

    /// The flags as they would be typed, or `None` if there are none.
    pub(super) fn describe(&self) -> Option<String> {
        let roles = [(self.relay, "--relay"), (self.mailbox, "--mailbox")];
        let roles = roles.into_iter().filter(|(is_on, _)| *is_on).map(|(_, flag)| flag.to_owned());
        let peers = self.peers.iter().map(|peer| format!("--peer {peer}"));
        let flags = Vec::from_iter(roles.chain(peers));
        (!flags.is_empty()).then(|| joined(&flags))
    }
}

fn as_text<S: Serializer>(peers: &[PeerAddress], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_seq(peers.iter().map(PeerAddress::to_string))
}

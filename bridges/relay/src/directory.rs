//! Signed lists of endpoints.

use kith_node::{Address, Claim, Kind, Node, Timestamp, UnixTime};
use kith_xprotocol::{Event, Limits, Verifier};
use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, Serialize, de};
use url::Url;

use crate::client::Client;
use crate::{Domain, Record};

const MAX_BYTES: usize = 4 << 20;

/// A directory that the operator trusts.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct DirectoryConfig {
    /// An `https://` URL, or a file.
    pub location: String,
    /// The key that must have signed it.
    #[serde(deserialize_with = "typed")]
    pub key: Address,
}

fn typed<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Address, D::Error> {
    Address::typed(&String::deserialize(deserializer)?)
        .map_err(|error| de::Error::custom(error.message()))
}

/// The payload of `xp.endpoint.directory`, which [`kith_node::Core::sign`] makes into one.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Directory {
    /// When it stops being believed, so that an old copy cannot be served for ever.
    pub valid_until: Timestamp,
    /// The domains that the directory lists, each with its endpoint.
    pub endpoints: Vec<Listing>,
}

/// One domain in a [`Directory`].
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Listing {
    /// The domain that is listed.
    pub domain: Domain,
    /// Where the domain's endpoint is, and its key.
    #[serde(flatten)]
    pub record: Record,
    /// What it is, for people.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub description: Option<String>,
}

impl Claim for Directory {
    const KIND: &str = "xp.endpoint.directory";
}

impl DirectoryConfig {
    /// Trusts the directory at `location`, if `key` has signed it.
    pub fn new(location: String, key: Address) -> Self {
        Self { location, key }
    }

    pub(crate) async fn find(
        &self,
        node: &Node,
        client: &Client,
        domain: &Domain,
    ) -> Result<Record, String> {
        let text = match Url::parse(&self.location) {
            Ok(url) if url.scheme() == "https" => client.get(&url, MAX_BYTES).await,
            _ => {
                let path = node.home().path().join(&self.location);
                let read = move || kith_identity::file::read_text(&path);
                tokio::task::spawn_blocking(read).await.unwrap_or_else(|cause| Err(cause.into()))
            }
        };
        let directory = self.read(&text.map_err(|cause| cause.to_string())?, UnixTime::now())?;
        let listing = directory.endpoints.into_iter().find(|listing| listing.domain == *domain);
        Ok(listing.ok_or("it does not list the domain")?.record)
    }

    fn read(&self, text: &str, now: UnixTime) -> Result<Directory, String> {
        let event = Event::from_json(text, &Limits::new(MAX_BYTES, 16))
            .and_then(|it| Verifier::default().verify(it));
        let event = event.map_err(|error| error.cause())?;
        let header = event.header();
        if (header.sender, &header.kind, header.recipient)
            != (self.key, &Kind::new(Directory::KIND), None)
        {
            return Err("it is not a directory that its key has signed".to_owned());
        }
        let directory =
            header.check_expiry(now).and_then(|()| event.plain_payload()?.decode::<Directory>());
        match directory.map_err(|error| error.cause())? {
            directory if directory.valid_until.time() < now => {
                Err(format!("it ran out at {}", directory.valid_until))
            }
            directory => Ok(directory),
        }
    }
}

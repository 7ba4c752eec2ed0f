//! Asking a seller, and believing only what verifies.

use std::fs::File;
use std::io::{Seek, Write};
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use kith_node::{AgentId, Call, Payload, Timestamp, UnixTime};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::sync::OnceCell;

use crate::archive::{self, Bounds};
use crate::capsule::Capsule;
use crate::commerce::{MAX_WORK_BITS, OPEN_CAPSULES, blocking};
use crate::service::tools::*;
use crate::service::work;
use crate::{
    Cart, Code, Commerce, Error, KeySet, KeySource, OpenCapsule, Updates, Verified, canonical,
    document, evidence, verify_bundle,
};

/// A large export takes a while to make.
const EXPORT_TIMEOUT: Duration = Duration::from_secs(120);
/// A seller that gives less at a time could keep a download going for ever.
const SMALLEST_PIECE: u64 = 16 * 1024;

/// An agent that serves a catalogue, as a buyer sees it.
#[derive(Debug)]
pub struct Seller {
    commerce: Commerce,
    agent: AgentId,
    source: Option<KeySource>,
    keys: OnceCell<KeySet>,
}

impl Seller {
    pub(crate) fn new(commerce: Commerce, agent: AgentId, source: Option<KeySource>) -> Self {
        Self { commerce, agent, source, keys: OnceCell::new() }
    }

    /// Calls one of the seller's tools, and verifies nothing. A write with no time of its own is
    /// given `timestamp`, and any proof of work that the seller asks for is done.
    pub async fn call(
        &self,
        tool: &str,
        input: Payload,
        timestamp: Option<Timestamp>,
    ) -> Result<Payload, Error> {
        let unknown =
            || Error::new(Code::NotFound, format_args!("the tools are {}", Tool::names()));
        let tool = Tool::named(tool).ok_or_else(unknown)?;
        if tool != Tool::UpdateProduct {
            return self.ask(tool, &input).await;
        }
        let mut write: serde_json::Map<String, Value> = input.decode()?;
        if let Some(timestamp) = timestamp {
            write.entry("timestamp").or_insert(timestamp.to_string().into());
        }
        match self.ask(tool, &write).await {
            Err(error) if error.code == Code::ProofRequired => {
                let Some((challenge, bits)) = challenge_in(&error) else { return Err(error) };
                let proof = blocking(move || Ok(work::solve(&challenge, bits))).await?;
                write.insert("proof".to_owned(), proof.into());
                self.ask(tool, &write).await
            }
            answer => answer,
        }
    }

    /// Fetches and verifies the seller's brand profile.
    pub async fn brand(&self) -> Result<Verified, Error> {
        self.verified(Tool::GetBrandProfile, &Nothing {}, "brand_document").await
    }

    /// Fetches and verifies the product with this id.
    pub async fn product(&self, id: &str) -> Result<Verified, Error> {
        let product_id = canonical::nfc(id.to_owned());
        let input = OneProduct { product_id };
        let signed = self.verified(Tool::GetProduct, &input, "product_document").await?;
        let is_that = signed.document["product"]["id"] == *input.product_id;
        if is_that { Ok(signed) } else { Err(Error::unverified("the seller sent another product")) }
    }

    /// AP2 evidence for a cart, checked against the signed products and brand profile.
    pub async fn evidence(&self, cart: &Cart) -> Result<Verified, Error> {
        cart.check()?;
        let signed = self.verified(Tool::GetEvidence, cart, "evidence_document").await?;
        let mut products = Vec::new();
        let made =
            Timestamp::deserialize(&signed.document["generated_at"]).map_err(Error::unverified)?;
        if made.time().abs_diff(UnixTime::now()) > self.commerce.0.node.limits().clock_skew() {
            return Err(Error::unverified("the evidence was not made just now"));
        }
        for item in &cart.items {
            products.push(self.product(&item.product_id).await?);
        }
        evidence::check(&signed, cart, &self.brand().await?, &products).map(|()| signed)
    }

    /// The updates after a cursor, if their hash chains hold.
    pub async fn updates(&self, since: Option<u64>) -> Result<Updates, Error> {
        Updates::checked(&self.ask(Tool::GetUpdates, &UpdatesSince { since }).await?)
    }

    /// Downloads and verifies the seller's catalogue as a bundle, into an unnamed temporary file.
    pub async fn export(&self, since: Option<UnixTime>) -> Result<File, Error> {
        let export: Export =
            self.ask(Tool::GetExport, &ExportSince { since: since.map(Timestamp::from) }).await?;
        let keys = self.keys().await?.clone();
        let mut file = self.download(&export.bundle_uri, export.size, Bounds::BUNDLE).await?;
        blocking(move || {
            if archive::measure(&file)?.0 != export.checksum_sha256 {
                let words = "the bundle does not have the checksum that the seller gave";
                return Err(Error::unverified(words));
            }
            let manifest = verify_bundle(&file, &keys)?.document;
            document::check("manifest", &manifest)?;
            let from =
                Option::<Timestamp>::deserialize(&manifest["since"]).map_err(Error::unverified)?;
            if from.map(Timestamp::time) > since {
                return Err(Error::unverified("the bundle has less than was asked for"));
            }
            file.rewind()?;
            Ok(file)
        })
        .await
    }

    /// Fetches and verifies a capsule, and serves it on loopback for its lifetime.
    pub async fn open_capsule(&self, id: &str) -> Result<OpenCapsule, Error> {
        let permit = self.commerce.0.capsules.clone().try_acquire_owned().map_err(|_| {
            let words =
                format!("{OPEN_CAPSULES} capsules are open; wait for one's lifetime to end");
            Error::new(Code::RateLimit, words)
        })?;
        let offer: CapsuleOffer =
            self.ask(Tool::GetCapsule, &OneCapsule { capsule_id: id.to_owned() }).await?;
        let keys = self.keys().await?.clone();
        let id = id.to_owned();
        let file = self.download(&offer.capsule_uri, offer.size, Bounds::CAPSULE).await?;
        let capsule = blocking(move || Capsule::verify(file, &id, &keys)).await?;
        capsule.serve(&self.commerce.0.node, offer.sandbox_embed.preferred_size, permit).await
    }

    async fn verified(
        &self,
        tool: Tool,
        input: &impl Serialize,
        definition: &str,
    ) -> Result<Verified, Error> {
        let answer: Payload = self.ask(tool, input).await?;
        let signed = self.keys().await?.verify(kith_xprotocol::json::read(answer.as_str())?)?;
        let fits =
            ["header", definition].iter().try_for_each(|it| document::check(it, &signed.document));
        fits.map(|()| signed).map_err(|error| {
            Error::unverified(error).about("the seller's document does not fit its schema")
        })
    }

    async fn keys(&self) -> Result<&KeySet, Error> {
        let fetch = async || match &self.source {
            Some(source) => source.fetch(self.commerce.0.ca_file.clone()).await,
            None => self.ask(Tool::GetKeys, &Nothing {}).await,
        };
        self.keys.get_or_try_init(fetch).await
    }

    async fn download(&self, uri: &str, size: u64, bounds: Bounds) -> Result<File, Error> {
        bounds.check(1, size).map_err(|error| error.about("the seller's file"))?;
        let home = self.commerce.0.node.home().clone();
        let mut file = blocking(move || Ok(tempfile::tempfile_in(home.path())?)).await?;
        let mut offset = 0;
        while offset < size {
            let piece: Piece =
                self.ask(Tool::ReadFile, &ReadFile { uri: uri.to_owned(), offset }).await?;
            let bytes = BASE64_STANDARD.decode(piece.data).unwrap_or_default();
            let left = size - offset;
            if !(left.min(SMALLEST_PIECE)..=left).contains(&(bytes.len() as u64)) {
                let words = "the seller's file is not of the size that it gave; ask again";
                return Err(Error::unverified(words));
            }
            offset += bytes.len() as u64;
            file = blocking(move || Ok(file.write_all(&bytes).map(|()| file)?)).await?;
        }
        Ok(file)
    }

    async fn ask<T: DeserializeOwned>(
        &self,
        tool: Tool,
        input: &impl Serialize,
    ) -> Result<T, Error> {
        let mut call = Call::new(self.agent, tool.kind(), Payload::new(input)?);
        if tool == Tool::GetExport {
            call.timeout = EXPORT_TIMEOUT;
        }
        let answer = self.commerce.0.node.call(call).await?.payload.decode();
        answer.map_err(|error| {
            Error::new(Code::Unavailable, error.cause()).about("the seller's answer cannot be read")
        })
    }
}

/// The challenge and the number of bits that a seller asks for, unless it asks for too much.
fn challenge_in(error: &Error) -> Option<(String, u8)> {
    let challenge = error.details.get("challenge")?.as_str().filter(|it| it.len() <= 64)?;
    let bits =
        u8::deserialize(error.details.get("bits")?).ok().filter(|it| *it <= MAX_WORK_BITS)?;
    Some((challenge.to_owned(), bits))
}

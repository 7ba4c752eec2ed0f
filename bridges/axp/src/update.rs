//! The four update events. Those of one product make a hash chain, so a buyer that follows only some
//! products can still tell that it has missed nothing.

use std::collections::HashMap;

use kith_node::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::model::Product;
use crate::{Availability, Error, Price, canonical};

/// A change to a product.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "ProductUpdate")]
#[non_exhaustive]
pub struct Update {
    /// Its place among all of the catalogue's updates.
    pub seq: u64,
    /// The id of the product that changed.
    pub product_id: String,
    /// What has changed.
    #[serde(flatten)]
    pub change: Change,
    /// When the product changed.
    pub ts: Timestamp,
    /// The `new_hash` of the product's update before this one, or 64 zeros.
    pub previous_hash: String,
    /// The SHA-256 of the canonical JSON of all the other fields.
    pub new_hash: String,
}

/// What an [`Update`] is about.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(tag = "type")]
#[non_exhaustive]
#[allow(missing_docs, reason = "the names say it")]
pub enum Change {
    /// The quantity in stock has changed.
    #[serde(rename = "inventory_update")]
    #[non_exhaustive]
    Inventory { availability: Availability },
    #[serde(rename = "price_update")]
    #[non_exhaustive]
    Price { price: Price },
    /// The stock's state has changed. A product that is removed becomes `discontinued`.
    #[serde(rename = "availability_update")]
    #[non_exhaustive]
    Availability { availability: Availability },
    /// The trust signals or soft signals have changed. Fetch the product for their new values.
    #[serde(rename = "trust_snapshot_update")]
    #[non_exhaustive]
    TrustSnapshot { snapshot_sha256: String },
}

impl Change {
    /// The change's `type` in JSON, such as `price_update`.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Inventory { .. } => "inventory_update",
            Self::Price { .. } => "price_update",
            Self::Availability { .. } => "availability_update",
            Self::TrustSnapshot { .. } => "trust_snapshot_update",
        }
    }

    pub(crate) fn between(old: &Value, new: &Value) -> Result<Vec<Self>, Error> {
        let snapshot = |it: &Value| {
            canonical::sha256(canonical::bytes(&json!([it["trust_signals"], it["soft_signals"]])))
        };
        let was = Product::read(old)?;
        let is = Product::read(new)?;
        let snapshot_sha256 = snapshot(new);
        let changes = [
            (was.availability.quantity != is.availability.quantity)
                .then(|| Self::Inventory { availability: is.availability.clone() }),
            (was.price != is.price).then_some(Self::Price { price: is.price }),
            (was.availability.state != is.availability.state)
                .then_some(Self::Availability { availability: is.availability }),
            (snapshot(old) != snapshot_sha256).then_some(Self::TrustSnapshot { snapshot_sha256 }),
        ];
        Ok(changes.into_iter().flatten().collect())
    }
}

impl Update {
    pub(crate) fn new(
        seq: u64,
        product_id: String,
        change: Change,
        ts: Timestamp,
        previous: Option<String>,
    ) -> Self {
        let previous_hash = previous.unwrap_or_else(first_hash);
        let update = Self { seq, product_id, change, ts, previous_hash, new_hash: String::new() };
        Self { new_hash: hash(&json!(update)), ..update }
    }
}

/// What the first link of a chain follows.
pub(crate) fn first_hash() -> String {
    "0".repeat(64)
}

fn hash(update: &Value) -> String {
    let mut fields = update.as_object().cloned().unwrap_or_default();
    fields.remove("new_hash");
    canonical::sha256(canonical::bytes(&fields.into()))
}

/// A page of updates, oldest first.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "ProductUpdates")]
#[non_exhaustive]
pub struct Updates {
    /// The updates. An empty list means that there are no more.
    pub updates: Vec<Update>,
    /// The `since` for the next page.
    pub next_since: u64,
    /// How long the seller keeps an update.
    pub ttl_seconds: u64,
}

impl Updates {
    /// Reads a seller's answer, if each hash is right and follows on from the last of its product.
    /// The hashes are of what was written, so that a later version may add fields.
    pub(crate) fn checked(answer: &Value) -> Result<Self, Error> {
        let page = Self::deserialize(answer)
            .map_err(|cause| Error::unverified(cause).about("the seller's updates"))?;
        let mut heads = HashMap::new();
        let as_written = answer["updates"].as_array().into_iter().flatten();
        for (update, written) in page.updates.iter().zip(as_written) {
            let last = heads.insert(&update.product_id, &update.new_hash);
            let follows = last.is_none_or(|it| *it == update.previous_hash);
            if hash(written) != update.new_hash || !follows {
                let words = format!("the hash chain is broken at update {}", update.seq);
                return Err(Error::unverified(words));
            }
        }
        Ok(page)
    }
}

#[cfg(test)]
mod tests {
    use kith_node::UnixTime;

    use super::*;

    #[test]
    fn a_changed_or_missing_update_breaks_the_chain() {
        let mut all: Vec<Update> = Vec::new();
        for seq in 1..=3 {
            let change =
                Change::Price { price: Price { currency: "EUR".to_owned(), value: seq as f64 } };
            let previous = all.last().map(|it| it.new_hash.clone());
            all.push(Update::new(
                seq,
                "a".to_owned(),
                change,
                UnixTime::from_secs(seq).into(),
                previous,
            ));
        }
        let holds = |all: &[&Update]| {
            Updates::checked(&json!({"updates": all, "next_since": 3, "ttl_seconds": 1})).is_ok()
        };
        assert!(holds(&[&all[0], &all[1], &all[2]]) && holds(&[&all[1], &all[2]]));
        assert!(!holds(&[&all[0], &all[2]]));
        assert!(!holds(&[&Update { seq: 9, ..all[0].clone() }]));
    }
}

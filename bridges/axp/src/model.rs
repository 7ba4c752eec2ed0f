//! The parts of AXP's data model that Kith acts on. Documents are kept whole, with any other fields.

use std::collections::BTreeMap;

use kith_node::{Timestamp, UnixTime};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use strum::IntoStaticStr;

use crate::{Error, VERSION};

/// The soft signals that a search can set a minimum for.
pub(crate) const SCORES: [&str; 8] = [
    "uniqueness_score",
    "craftsmanship_score",
    "sustainability_score",
    "innovation_score",
    "fit_hint_score",
    "reliability_score",
    "performance_score",
    "owner_satisfaction_score",
];

/// An amount of money.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Price {
    /// The currency's ISO 4217 code.
    pub currency: String,
    /// The amount, in the currency's main unit: 12.5 is 12 euros and 50 cents.
    pub value: f64,
}

/// Whether a product can be had.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Availability {
    /// Whether the product is in stock.
    pub state: StockState,
    /// How many there are.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub quantity: Option<u64>,
}

/// How a product's stock stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema, IntoStaticStr)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
#[non_exhaustive]
#[allow(missing_docs, reason = "the names say it")]
pub enum StockState {
    InStock,
    OutOfStock,
    Preorder,
    Discontinued,
}

impl StockState {
    /// The state's name in a document, such as `in_stock`.
    pub fn as_str(self) -> &'static str {
        self.into()
    }
}

#[derive(Debug, Deserialize)]
pub(crate) struct Product {
    pub(crate) id: String,
    pub(crate) title: String,
    pub(crate) short_desc: Option<String>,
    pub(crate) lang: String,
    pub(crate) price: Price,
    pub(crate) availability: Availability,
    #[serde(default)]
    pub(crate) soft_signals: BTreeMap<String, Value>,
    #[serde(default)]
    pub(crate) trust_signals: TrustSignals,
    #[serde(default)]
    pub(crate) intent_signals: Vec<IntentSignal>,
    #[serde(default)]
    pub(crate) experiences: Experiences,
    #[serde(default)]
    pub(crate) agent_ranking_hint: RankingHint,
}

impl Product {
    pub(crate) fn read(product: &Value) -> Result<Self, Error> {
        Self::deserialize(product)
            .map_err(|cause| Error::invalid(format_args!("in the product: {cause}")))
    }

    pub(crate) fn score(&self, name: &str) -> Option<f64> {
        self.soft_signals.get(name)?.as_f64()
    }
}

#[derive(Debug, Default, Deserialize)]
pub(crate) struct TrustSignals {
    #[serde(default)]
    pub(crate) review_summary: ReviewSummary,
    pub(crate) return_rate: Option<f64>,
}

#[derive(Debug, Default, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct ReviewSummary {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) avg_rating: Option<f64>,
    #[serde(default)]
    pub(crate) count_total: u64,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct IntentSignal {
    pub(crate) intent: String,
    pub(crate) share: f64,
}

#[derive(Debug, Default, Deserialize)]
pub(crate) struct Experiences {
    #[serde(default)]
    pub(crate) capsules: Vec<CapsuleLink>,
}

#[derive(Debug, Deserialize)]
pub(crate) struct CapsuleLink {
    pub(crate) id: String,
    pub(crate) preferred_size: Option<Size>,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Size {
    width: u32,
    height: u32,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(crate) struct RankingHint {
    pub(crate) primary: Vec<String>,
    pub(crate) secondary: Vec<String>,
    pub(crate) weights: BTreeMap<String, f64>,
}

/// Makes an object into a top-level document, by adding those of AXP's three required fields that it lacks.
pub(crate) fn document(generated_at: UnixTime, fields: Value) -> Value {
    let generated_at = to_the_second(generated_at);
    let mut document = json!({"spec": "axp", "version": VERSION, "generated_at": generated_at});
    if let (Value::Object(document), Value::Object(fields)) = (&mut document, fields) {
        document.extend(fields);
    }
    document
}

pub(crate) fn to_the_second(time: UnixTime) -> Timestamp {
    UnixTime::from_secs(time.as_secs()).into()
}

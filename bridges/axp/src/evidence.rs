//! What a merchant puts in an AP2 cart mandate, to tie the cart to documents that it has signed.

use kith_node::UnixTime;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::model::{self, IntentSignal, Product, ReviewSummary};
use crate::{Catalogue, Error, Form, Price, SigningKey, StockState, Verified, document};

const MAX_ITEMS: usize = 50;

/// What a buyer means to buy.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Cart {
    /// The products to buy: from 1 to 50, all in one currency.
    pub items: Vec<CartItem>,
    /// The capsules that the buyer says it has used.
    #[serde(default)]
    pub experience_sessions: Vec<ExperienceSession>,
}

impl Cart {
    /// Makes a cart from the ids of products, each with its quantity.
    pub fn new(items: impl IntoIterator<Item = (String, u32)>) -> Self {
        let items =
            items.into_iter().map(|(product_id, quantity)| CartItem { product_id, quantity });
        Self { items: items.collect(), experience_sessions: Vec::new() }
    }

    pub(crate) fn check(&self) -> Result<(), Error> {
        let is_sound = (1..=MAX_ITEMS).contains(&self.items.len())
            && self.experience_sessions.len() <= MAX_ITEMS
            && self.items.iter().all(|it| it.quantity > 0);
        is_sound.then_some(()).ok_or_else(|| {
            Error::invalid(format_args!("a cart has 1 to {MAX_ITEMS} items, each with a quantity, and at most as many sessions"))
        })
    }
}

/// One line of a cart.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct CartItem {
    /// The product's id.
    pub product_id: String,
    /// How many of the product are wanted.
    pub quantity: u32,
}

/// What a capsule's host page shows once it has been used.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct ExperienceSession {
    /// The capsule's id.
    pub capsule_id: String,
    /// The SHA-256 of its events.
    pub interaction_log_hash: String,
    /// How long it ran.
    pub duration_seconds: u32,
}

#[derive(Serialize, Deserialize)]
struct Evidence {
    #[serde(rename = "displayItems")]
    items: Vec<DisplayItem>,
    amount: Price,
    merchant_evidence: MerchantEvidence,
    #[serde(default)]
    experience_sessions: Vec<ExperienceSession>,
}

#[derive(Serialize, Deserialize)]
struct DisplayItem {
    sku: String,
    label: String,
    quantity: u32,
    amount: Price,
    axp_product_signature: String,
    #[serde(default)]
    intent_context: Vec<IntentSignal>,
    #[serde(default)]
    risk_data: RiskData,
}

#[derive(Default, Serialize, Deserialize)]
struct RiskData {
    #[serde(skip_serializing_if = "Option::is_none")]
    return_rate: Option<f64>,
}

#[derive(Serialize, Deserialize)]
struct MerchantEvidence {
    axp_brand_profile_signature: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    trust_score: Option<f64>,
    #[serde(default)]
    review_summary: ReviewSummary,
}

/// Makes the evidence for a cart, for the seller to sign with `key`.
pub(crate) fn make(catalogue: &Catalogue, key: &SigningKey, cart: Cart) -> Result<Value, Error> {
    cart.check()?;
    let Cart { items: wanted, experience_sessions } = cart;
    let mut items = Vec::new();
    let mut trust = Vec::new();
    let mut stars = 0.0;
    let mut count_total = 0u64;
    for CartItem { product_id, quantity } in wanted {
        let document = catalogue.product(&product_id)?;
        let scores = catalogue.scores(&product_id)?;
        let product = Product::read(&document["product"])?;
        if product.availability.state == StockState::Discontinued {
            return Err(Error::invalid(format_args!("{} is discontinued", product.id)));
        }
        trust.extend(scores.trust_score.map(|it| it.value));
        let return_rate =
            scores.return_rate.map(|it| it.value).or(product.trust_signals.return_rate);
        if let ReviewSummary { avg_rating: Some(mean), count_total: count } =
            product.trust_signals.review_summary
        {
            stars += mean * count as f64;
            count_total = count_total.saturating_add(count);
        }
        items.push(DisplayItem {
            sku: product.id,
            label: product.title,
            quantity,
            amount: times(&product.price, quantity),
            axp_product_signature: key.sign_and_hash(document, Form::Envelope)?.1,
            intent_context: product.intent_signals,
            risk_data: RiskData { return_rate },
        });
    }
    let merchant_evidence = MerchantEvidence {
        axp_brand_profile_signature: key.sign_and_hash(catalogue.brand()?, Form::Envelope)?.1,
        trust_score: (!trust.is_empty()).then(|| trust.iter().sum::<f64>() / trust.len() as f64),
        review_summary: ReviewSummary {
            avg_rating: (count_total > 0).then(|| (stars / count_total as f64).min(5.0)),
            count_total,
        },
    };
    let amount =
        total(&items).ok_or_else(|| Error::invalid("a cart's products must be in one currency"))?;
    let evidence = Evidence { items, amount, merchant_evidence, experience_sessions };
    let evidence = model::document(UnixTime::now(), json!({"evidence": evidence}));
    document::check("evidence_document", &evidence)?;
    Ok(evidence)
}

/// The buyer's side: the evidence must be for this cart, at the prices in the signed products.
pub(crate) fn check(
    signed: &Verified,
    cart: &Cart,
    brand: &Verified,
    products: &[Verified],
) -> Result<(), Error> {
    let evidence = Evidence::deserialize(&signed.document["evidence"])
        .map_err(|cause| Error::unverified(cause).about("the evidence"))?;
    let fits = |((item, wanted), signed): ((&DisplayItem, &CartItem), &Verified)| {
        Product::read(&signed.document["product"]).is_ok_and(|product| {
            (&item.sku, item.quantity, &item.amount)
                == (&product.id, wanted.quantity, &times(&product.price, wanted.quantity))
                && item.axp_product_signature == signed.signature_sha256
        })
    };
    let holds = evidence.items.len() == cart.items.len()
        && evidence.items.iter().zip(&cart.items).zip(products).all(fits)
        && total(&evidence.items).is_some_and(|total| total == evidence.amount)
        && evidence.merchant_evidence.axp_brand_profile_signature == brand.signature_sha256
        && evidence.experience_sessions == cart.experience_sessions;
    holds.then_some(()).ok_or_else(|| {
        Error::unverified("the evidence does not fit the cart and the signed products. If one has just changed, ask again")
    })
}

fn times(price: &Price, quantity: u32) -> Price {
    Price { currency: price.currency.clone(), value: rounded(price.value * f64::from(quantity)) }
}

fn total(items: &[DisplayItem]) -> Option<Price> {
    let currency = items.first()?.amount.currency.clone();
    let value = rounded(items.iter().map(|it| it.amount.value).sum());
    items.iter().all(|it| it.amount.currency == currency).then_some(Price { currency, value })
}

/// AXP's amounts are doubles, which hold 15 decimal digits: three times 129.9 is to be 389.7.
fn rounded(value: f64) -> f64 {
    format!("{value:.14e}").parse().unwrap_or(value)
}

//! The seller's tools: their names, and what each takes and gives. The comments are what a model reads.

use kith_node::{Access, Contract, Kind, Timestamp};
use schemars::JsonSchema;
use schemars::generate::SchemaSettings;
use serde::{Deserialize, Serialize};

use crate::model::Size;
use crate::{Availability, Cart, Price, Search};

macro_rules! tools {
    ($($variant:ident = $kind:literal, $input:ty, $description:literal;)*) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub(crate) enum Tool { $($variant,)* }

        impl Tool {
            const ALL: &[Self] = &[$(Self::$variant),*];

            pub(crate) fn kind(self) -> Kind {
                Kind::new(match self { $(Self::$variant => $kind,)* })
            }

            fn contract(self) -> Contract {
                match self {
                    $(Self::$variant => Contract::new(self.kind(), $description).taking(schema::<$input>()),)*
                }
            }
        }
    };
}

tools! {
    GetBrandProfile = "axp.getBrandProfile", Nothing, "Gives the merchant's signed brand profile";
    SearchCatalog = "axp.searchCatalog", Search, "Searches the products by words, price, availability, intent and soft signals";
    GetProduct = "axp.getProduct", OneProduct, "Gives one product in full, signed";
    GetExport = "axp.getExport", ExportSince, "Makes a signed ZIP bundle of the catalogue, to be read with axp.readFile";
    GetCapsule = "axp.getCapsule", OneCapsule, "Says where an experience capsule is, and how to sandbox it";
    SubscribeInventory = "axp.subscribeInventory", Subscribe, "Has updates to some products sent as events for ten minutes";
    Health = "axp.health", Nothing, "Says that the catalogue is being served";
    GetKeys = "axp.getKeys", Nothing, "Gives the JWK set that verifies the merchant's signatures";
    GetUpdates = "axp.getUpdates", UpdatesSince, "Gives the changes of stock, price, availability and trust after a cursor";
    GetScores = "axp.getScores", OneProduct, "Gives a product's scores from reviews, returns and intents, with their evidence";
    GetEvidence = "axp.getEvidence", Cart, "Gives signed AP2 evidence for a cart";
    ReadFile = "axp.readFile", ReadFile, "Gives part of the file at an axp:// URI, in base64";
    // It is outside `axp`, so that a grant of `axp.*` allows no write.
    UpdateProduct = "axp-admin.updateProduct", UpdateProduct, "Changes a product's price or availability";
}

impl Tool {
    /// By its kind, or the last part of that.
    pub(crate) fn named(name: &str) -> Option<Self> {
        let is_named =
            |tool: &Self| [tool.kind().as_str(), tool.kind().operation()].contains(&name);
        Self::ALL.iter().copied().find(is_named)
    }

    pub(crate) fn names() -> String {
        Vec::from_iter(Self::ALL.iter().map(|tool| tool.kind().operation().to_owned())).join(", ")
    }

    pub(super) fn contracts(access: Access) -> Vec<Contract> {
        let contract = |tool: &Self| {
            let mut contract = tool
                .contract()
                .about(&["find", "search", "buy", "get"], &["product", "catalogue", "shop"]);
            if *tool != Self::UpdateProduct {
                contract.auth.access = access;
                contract.idempotent = true;
                contract.auth.required_permission = Some("read".to_owned());
            }
            contract
        };
        Self::ALL.iter().map(contract).collect()
    }
}

fn schema<T: JsonSchema>() -> serde_json::Value {
    let settings = SchemaSettings::draft2020_12()
        .with(|it| (it.inline_subschemas, it.meta_schema) = (true, None));
    settings.into_generator().into_root_schema_for::<T>().to_value()
}

#[derive(Serialize, JsonSchema)]
pub(crate) struct Nothing {}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct OneProduct {
    pub(crate) product_id: String,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct OneCapsule {
    pub(crate) capsule_id: String,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct ExportSince {
    /// Leaves out what has not changed since then.
    pub(crate) since: Option<Timestamp>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct UpdatesSince {
    /// The `next_since` of the last page, or of an export's manifest.
    pub(crate) since: Option<u64>,
}

#[derive(Deserialize, JsonSchema)]
pub(crate) struct Subscribe {
    #[schemars(length(min = 1, max = 1000), inner(length(max = 255)))]
    pub(crate) product_ids: Vec<String>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct ReadFile {
    /// Under axp://export/, axp://capsules/ or axp://assets/.
    pub(crate) uri: String,
    #[serde(default)]
    pub(crate) offset: u64,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct UpdateProduct {
    pub(crate) product_id: String,
    #[schemars(extend("additionalProperties" = false))]
    pub(crate) price: Option<Price>,
    /// A quantity that is left out stays as it is.
    #[schemars(extend("additionalProperties" = false))]
    pub(crate) availability: Option<Availability>,
    /// AXP's X-AXP-Timestamp: the time now, within 30 s.
    pub(crate) timestamp: Timestamp,
    /// Tells apart two writes that are otherwise the same.
    pub(crate) nonce: Option<String>,
    /// The answer to the challenge in an AXP_PROOF_REQUIRED.
    pub(crate) proof: Option<u64>,
}

#[derive(Serialize)]
pub(crate) struct Health {
    pub(crate) status: &'static str,
    pub(crate) version: &'static str,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Export {
    pub(crate) bundle_uri: String,
    pub(crate) checksum_sha256: String,
    pub(crate) expires_at: Timestamp,
    pub(crate) size: u64,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct CapsuleOffer {
    pub(crate) capsule_uri: String,
    pub(crate) size: u64,
    pub(crate) sandbox_embed: Embed,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Embed {
    pub(crate) kind: String,
    pub(crate) policy: EmbedPolicy,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) preferred_size: Option<Size>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct EmbedPolicy {
    pub(crate) allow_scripts: bool,
    pub(crate) allow_forms: bool,
    pub(crate) allow_fullscreen: bool,
}

#[derive(Serialize)]
pub(crate) struct Subscribed {
    pub(crate) subscription_id: String,
    pub(crate) ttl_seconds: u64,
    /// The cursor from which axp.getUpdates gives the same updates.
    pub(crate) next_since: u64,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Piece {
    pub(crate) data: String,
    /// Of the whole file.
    pub(crate) size: u64,
}

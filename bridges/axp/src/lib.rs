//! AXP: a merchant's agent serves a signed catalogue, and a buyer's agent searches and verifies it.
//!
//! With no node, this crate checks documents ([`validate`]), signs and verifies them and their
//! bundles ([`Keyring`], [`KeySet`]), and edits a home's [`Catalogue`]. With one, [`Commerce`] offers
//! that catalogue as a service, and [`Seller`] asks another agent's.

mod archive;
mod buyer;
mod canonical;
mod capsule;
mod catalogue;
mod commerce;
mod conformance;
mod document;
mod error;
mod evidence;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod fuzzing;
mod keys;
mod model;
mod score;
mod service;
mod signature;
mod update;

pub use archive::verify_bundle;
pub use buyer::Seller;
pub use canonical::canonicalize;
pub use capsule::OpenCapsule;
pub use catalogue::{
    AuditEntry, Card, Catalogue, Filters, ImportOptions, Imported, Page, PriceRange, Search,
    Summary,
};
pub use commerce::{Commerce, Config};
pub use conformance::{Trial, conformance};
pub use document::{Fault, Profile, validate};
pub use error::{Code, Error};
pub use evidence::{Cart, CartItem, ExperienceSession};
pub use keys::{Algorithm, KeyInfo, KeySet, KeySource, Keyring, SigningKey};
pub use model::{Availability, Price, StockState};
pub use signature::{Form, Verified};
pub use update::{Change, Update, Updates};

/// The version of AXP that is implemented.
pub const VERSION: &str = "0.1.0";

//! XProtocol events: their JSON form, their signatures and their sealed payloads.
//!
//! On the way out, a [`Draft`] is sealed to its recipient, and [`sign`] signs any number of the
//! resulting [`UnsignedEvent`]s with one ML-DSA signature between them. On the way in, an
//! [`Event`] is parsed, a [`Verifier`] turns it into a [`VerifiedEvent`], and only that can be
//! opened. Between the two, an event travels and rests as a [`CompactEvent`].
//!
//! What events ask for is described by a [`contract`], allowed by [`authority`], and may be a
//! [`query`]. A [`Statement`] is an event that is public, for what must convince a third party.
//! A [`store`] answers questions about events, and a [`blob`] is what is too large for one.
//!
//! Nothing here does IO or reads a clock.

mod address;
pub mod authority;
pub mod blob;
mod compact;
pub mod contract;
mod draft;
mod encoding;
mod error;
mod event;
pub mod gbnf;
mod header;
pub mod json;
mod merkle;
mod message;
mod payload;
pub mod query;
// Shared by the node and its store. Other clients have `docs/protocol/relay.md`.
#[doc(hidden)]
pub mod relay;
mod seal;
// Shared by the node, its store and its services.
#[doc(hidden)]
pub mod secret;
mod statement;
pub mod store;
mod timestamp;
mod verify;

pub use address::{Address, RecipientKey};
pub use compact::{CompactEvent, EventId, PqSignature};
pub use draft::{Draft, UnsignedEvent, sign};
pub use encoding::Binary;
pub use error::{Error, ErrorCode, LocalCause};
pub use event::Event;
pub use header::{CorrelationId, Header, Kind};
pub use merkle::InclusionProof;
pub use message::DirectMessage;
pub use payload::{Limits, Payload};
pub use statement::{Claim, Sealed, Signed, Statement};
pub use timestamp::Timestamp;
pub use verify::{VerifiedEvent, Verifier};

#[cfg(test)]
mod tests;

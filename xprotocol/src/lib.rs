//! XProtocol events: their JSON form, their signatures and their sealed payloads.
//!
//! On the way out, a [`Draft`] is sealed to its recipient, and [`sign`] signs any number of the
//! resulting [`UnsignedEvent`]s with one ML-DSA signature between them. On the way in, an
//! [`Event`] is parsed, a [`Verifier`] turns it into a [`VerifiedEvent`], and only that can be
//! opened. Between the two, an event travels and rests as a [`CompactEvent`].
//!
//! Nothing here does IO or reads a clock.

mod address;
mod compact;
mod draft;
mod encoding;
mod error;
mod event;
mod header;
pub mod json;
mod merkle;
mod message;
mod payload;
mod seal;
mod verify;

pub use address::Address;
pub use compact::{CompactEvent, EventId, PqSignature};
pub use draft::{Draft, UnsignedEvent, sign};
pub use error::{Error, ErrorCode};
pub use event::Event;
pub use header::{CorrelationId, Header, Kind};
pub use merkle::InclusionProof;
pub use message::DirectMessage;
pub use payload::{Limits, Payload};
pub use verify::{VerifiedEvent, Verifier};

#[cfg(test)]
mod tests;

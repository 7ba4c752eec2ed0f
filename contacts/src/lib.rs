//! Whom an agent trusts.
//!
//! A [`ContactBook`] holds the operator's explicit choices and turns them into a
//! [`TrustDecision`] for an agent on a machine. It does no IO. A [`ContactStore`] keeps a book in
//! `contacts.json`, and makes each change durable before it takes effect.

mod book;
mod contact;
mod names;
mod store;
mod trust;

pub use book::{ContactBook, Edit, EditError};
pub use contact::{Contact, MachineRecord, Revocation};
pub use names::ResolveError;
pub use store::{ContactFileError, ContactStore, UpdateError};
pub use trust::{IdentityType, ParseNameError, TrustDecision, TrustLevel};

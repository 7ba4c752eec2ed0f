//! Who is out there, and where.
//!
//! A node signs [`Announcement`]s for its agent, its machine and, with consent, its user, as often
//! as its [`Heartbeat`] says. One that arrives passes the [`Verifier`], then the [`Directory`],
//! which applies trust and keeps what is newest, and last the [`Forwarding`] rule. A [`Query`] asks
//! a peer for what gossip did not bring.
//!
//! Time is always an argument, so all of this can be tested without waiting.

mod announcement;
mod directory;
mod forwarding;
mod heartbeat;
mod query;
mod reach;
mod verifier;
mod wire;

pub use announcement::{Announcement, Claim, Profile, Validity};
pub use directory::{Admission, Directory, DiscoveredAgent, DiscoveredMachine};
pub use forwarding::{Channel, Forwarding};
pub use heartbeat::{Beat, Heartbeat};
pub use query::{Answer, QUERY_PROTOCOL, Query};
pub use reach::Reach;
pub use verifier::{AnnouncementError, Verifier};

#[cfg(test)]
mod tests;

//! The rules of a team. Every member holds two things, and gets the rest from them:
//!
//! - The signed [`Change`]s that make up the [`Roster`]. Each names the changes that its author had
//!   seen, so admins can work apart, and members that hold the same changes have the same roster.
//! - A log of signed [entries](Content). Each author numbers its own, in a [feed](FeedId), so two
//!   members can tell from a few numbers what the other lacks. Rooms, [`Task`]s, [`Reservation`]s
//!   and [`Note`]s are made from the log, and come out the same in whatever order it arrives.
//!
//! Whatever must be exclusive is decided by one member, the keeper, which logs each decision.
//!
//! Nothing here does IO or reads a clock. `docs/protocol/teams.md` gives the formats.

mod board;
mod change;
mod content;
mod feed;
mod graph;
mod lease;
mod name;
mod paths;
mod refusal;
mod roster;

pub use board::{NewTask, Remark, Status, Step, Task, TaskFile, TaskId, TaskState};
pub use change::{Action, Change, Cut, LinkId, Role, TeamId};
pub use content::{Content, Note, NoteVersion, Record, RoomMessage};
pub use feed::{FeedId, Head, Position, Slot, Stamp};
pub use lease::Lease;
pub use name::{Name, Room};
pub use paths::{PathPattern, Reservation};
pub use refusal::Refusal;
pub use roster::{Appointments, Departure, Member, Roster};

#[cfg(test)]
mod tests;

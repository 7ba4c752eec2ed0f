//! Whole nodes in one thread, on a paused clock and a network in memory.
//!
//! tokio moves the clock to the next timer whenever every task waits, so minutes cost little. Days
//! are jumped with `advance`, as if every machine had slept.

mod network;
mod world;

mod clocks;
mod limits;
mod mail;
mod partitions;
mod teams;

//! Real daemons on loopback, driven through the CLI and the REST API.
//!
//! `KITH=path` tests another binary, such as the release build.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod daemon;
mod mock;
mod worker;

mod api;
mod authority;
mod axp;
mod backups;
mod calls;
mod channels;
mod cli;
mod collections;
mod commits;
mod conversations;
mod coordination;
mod dashboard;
mod deleting;
mod doctor;
mod endpoints;
mod events;
mod fair_calls;
mod file_queues;
mod files;
mod floods;
mod folders;
mod fuzzing;
mod grants;
mod graph;
mod groups;
mod hostile;
mod identity;
mod inbox;
mod invitations;
mod limits;
mod locks;
mod mailboxes;
mod mcp;
mod openapi;
mod operations;
mod outbox;
mod overload;
mod public_data;
mod reach;
mod recovery;
mod released;
mod running;
mod saved_files;
mod search;
mod simulation;
mod social;
mod spans;
mod startup;
mod store;
mod teams;
mod tokens;
mod topics;
mod transactions;
mod trust;
mod unread;
mod xslap;

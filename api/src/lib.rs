//! The local REST API: HTTP in, calls to a [`Node`](kith_node::Node) out. No rule lives here.
//!
//! [`Server`] serves it, [`Endpoint`] is how a client on the same machine finds it, and [`types`]
//! has the shapes that both sides use.

mod endpoint;
mod error;
mod extract;
mod guard;
mod openapi;
mod reply;
mod room;
mod route;
mod routes;
mod server;
mod sse;
mod tokens;
pub mod types;

pub use endpoint::{Endpoint, EndpointError};
pub use server::{Server, ServerError};

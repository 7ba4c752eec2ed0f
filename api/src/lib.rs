//! The local REST API: HTTP in, calls to a [`Node`](kith_node::Node) out. No rule lives here.
//!
//! [`Server`] serves it, and [`Endpoint`] is how a client on the same machine finds it. [`Daemon`]
//! starts a node with every service and bridge behind one, as `kith up` does.

mod daemon;
mod endpoint;
mod error;
mod extract;
mod guard;
mod openapi;
mod reply;
mod room;
mod route;
mod routes;
mod scrub;
mod server;
mod shares;
mod sse;
mod tokens;
// They are shared with `kith-cli`, and gain fields as the API does. Other clients have `openapi.json`.
#[doc(hidden)]
pub mod types;

pub use daemon::{Daemon, DaemonConfig, DaemonError};
pub use endpoint::{Endpoint, EndpointError};
pub use server::{Server, ServerError};
pub use tokens::SPACE as TOKEN_RECORDS;

//! The local REST API: HTTP in, [operations](kith_ops) out. No rule lives here.
//!
//! [`Server`] serves it, and [`Endpoint`] is how a client on the same machine finds it. [`Daemon`]
//! starts a node with every service and bridge behind one, as `kith up` does.

mod bodies;
mod daemon;
mod endpoint;
mod guard;
mod openapi;
mod reply;
mod request;
mod router;
// They are shared with `kith-cli`, and gain fields as the API does. Other clients have
// `openapi.json`.
#[doc(hidden)]
pub mod routes;
mod server;
mod shares;
mod sse;
mod tokens;

pub use daemon::{Daemon, DaemonConfig, DaemonError};
pub use endpoint::{Endpoint, EndpointError};
pub use server::{Server, ServerError};
pub use tokens::SPACE as TOKEN_RECORDS;

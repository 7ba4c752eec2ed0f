//! What programs can ask of a node, each defined once for every protocol.
//!
//! An [`Operation`] is a struct of arguments. It has a route, a [`Scope`] and a reply, and holds
//! the rules: how names are resolved, what needs a wider scope, and which [`Code`] each refusal
//! has. REST, OpenAPI, the command line, MCP and XSLAP add only wording and transport.
//!
//! ```no_run
//! # use kith_ops::{Context, CreateGroup, Scope, Scopes};
//! # async fn example(node: kith_node::Node, services: kith_services::Services) -> kith_ops::Result<()> {
//! let cx = Context::new(&node, services, Scopes::from_iter([Scope::Messages]));
//! let group = cx.run(CreateGroup { name: "team".into(), members: vec!["bob".into()] }).await?;
//! # Ok(()) }
//! ```
//!
//! [`define_operations!`] says how one is written. Operations and replies gain fields as the API
//! does, so other programs should rely on `openapi.json`, and not on these types.

#[macro_use]
mod macros;

mod arguments;
mod catalogue;
mod context;
mod error;
mod operation;
mod scope;

pub use arguments::Arguments;
pub use catalogue::*;
pub use context::{Context, Permit};
pub use error::{Code, Error, Failure, Result};
pub use operation::{Empty, Operation, Registry, SchemaFn, Spec};
pub use scope::{Pass, Scope, Scopes, UnknownScope};

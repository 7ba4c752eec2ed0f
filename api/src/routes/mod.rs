//! The operations that only the REST API has: streams, uploads, and the daemon's own.

pub use crate::reply::Content;
use crate::router::Routes;
pub use crate::sse::Events;

/// Defines operations that run with a [`Request`](crate::request::Request).
macro_rules! operations {
    ($($group:tt)*) => {
        kith_ops::define_operations! { $crate::request::Request, $crate::router::Routes, $($group)* }
    };
}

#[cfg(feature = "axp")]
pub mod axp;
mod calls;
mod files;
mod history;
mod inbox;
mod mcp;
mod metrics;
mod node;
mod tokens;
mod topics;
mod ui;
#[cfg(feature = "xslap")]
pub mod xslap;

pub use {
    calls::*, files::*, history::*, inbox::*, mcp::*, metrics::*, node::*, tokens::*, topics::*,
    ui::*,
};

pub(crate) fn all() -> Routes {
    let groups = [
        kith_ops::register,
        calls::register,
        files::register,
        history::register,
        inbox::register,
        mcp::register,
        mcp::register_transports,
        metrics::register,
        node::register,
        tokens::register,
        topics::register,
        ui::register,
        #[cfg(feature = "xslap")]
        xslap::register,
        #[cfg(feature = "xslap")]
        xslap::register_hub,
        #[cfg(feature = "axp")]
        axp::register,
    ];
    let mut routes = Routes::default();
    groups.iter().for_each(|add| add(&mut routes));
    routes
}

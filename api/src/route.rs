//! One route: its handler, who may use it, and its part of the OpenAPI document.

use std::sync::Arc;

use axum::Router;
use axum::handler::Handler;
use axum::http::{Method, StatusCode};
use axum::routing::{MethodFilter, MethodRouter, on};

use crate::error::ApiError;
use crate::openapi::{Operation, Signature};
use crate::server::Api;
use crate::types::Scope;

#[derive(Debug)]
pub(crate) struct Route {
    pub(crate) group: &'static str,
    pub(crate) method: Method,
    pub(crate) path: &'static str,
    /// `None` if it needs no token.
    pub(crate) scope: Option<Scope>,
    pub(crate) summary: &'static str,
    pub(crate) handling: Handling,
}

#[derive(Debug)]
pub(crate) struct Handling {
    /// `None` if another router serves it.
    handler: Option<MethodRouter<Arc<Api>>>,
    pub(crate) describe: fn(&mut Operation<'_>),
}

impl Handling {
    pub(crate) const FOREIGN: Self =
        Self { handler: None, describe: |operation| operation.foreign() };

    pub(crate) fn is_own(&self) -> bool {
        self.handler.is_some()
    }

    pub(crate) fn by<H, T: 'static, Arguments>(method: Method, handler: H) -> Self
    where
        H: Handler<T, Arc<Api>> + Signature<Arguments>,
    {
        let filter = MethodFilter::try_from(method).expect("it is a standard method");
        Self { handler: Some(on(filter, handler)), describe: H::describe }
    }
}

pub(crate) fn router(routes: &[Route]) -> Router<Arc<Api>> {
    let served =
        routes.iter().filter_map(|route| Some((route.path, route.handling.handler.clone()?)));
    served
        .fold(Router::new(), |router, (path, handler)| router.route(path, handler))
        .fallback(async || {
            ApiError::not_found("there is no such route; GET /openapi.json lists them")
        })
        .method_not_allowed_fallback(async || {
            let advice =
                "this route does not take that method; the Allow header lists those it does";
            ApiError::new(StatusCode::METHOD_NOT_ALLOWED, "METHOD_NOT_ALLOWED", advice)
        })
}

/// Lists routes in groups, each as `METHOD "path" scope handler, "summary";`.
macro_rules! routes {
    ($($group:literal { $($method:ident $path:literal $scope:ident $($handler:path)?, $summary:literal;)* })*) => {
        vec![$($($crate::route::Route {
            group: $group,
            method: axum::http::Method::$method,
            path: $path,
            scope: routes!(@scope $scope),
            summary: $summary,
            handling: routes!(@handling $method $($handler)?),
        },)*)*]
    };
    (@scope Open) => { None };
    (@scope $scope:ident) => { Some($crate::types::Scope::$scope) };
    (@handling $method:ident) => { $crate::route::Handling::FOREIGN };
    (@handling $method:ident $handler:path) => {
        $crate::route::Handling::by(axum::http::Method::$method, $handler)
    };
}
pub(crate) use routes;

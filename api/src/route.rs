//! One route: its handler, who may use it, and its part of the OpenAPI document.

use std::sync::Arc;

use axum::Router;
use axum::extract::Request;
use axum::handler::Handler;
use axum::http::{Method, StatusCode};
use axum::middleware::map_request;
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
        let mut handler = on(filter, handler);
        if filter == MethodFilter::DELETE && !H::READS_QUERY {
            handler = handler.route_layer(map_request(refuse_query));
        }
        Self { handler: Some(handler), describe: H::describe }
    }
}

/// A parameter that was meant to narrow a deletion must not be ignored.
async fn refuse_query(request: Request) -> Result<Request, ApiError> {
    match request.uri().query() {
        None | Some("") => Ok(request),
        Some(_) => Err(ApiError::invalid("this deletion takes no parameters, and was not made")),
    }
}

pub(crate) fn router(routes: &[Route]) -> Router<Arc<Api>> {
    let served =
        routes.iter().filter_map(|route| Some((route.path, route.handling.handler.clone()?)));
    served
        .fold(Router::new(), |router, (path, handler)| router.route(path, handler))
        .fallback(async || {
            let advice = "there is no such route; GET /openapi.json lists them";
            ApiError::new(StatusCode::NOT_FOUND, "UNKNOWN_ROUTE", advice)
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

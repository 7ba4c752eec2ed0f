//! The routes, one for each operation. The router, the guard and OpenAPI are made from them.

use std::sync::Arc;

use axum::Router;
use axum::extract::{self, State};
use axum::http::Method;
use axum::response::Response;
use axum::routing::{MethodFilter, on};
use futures::future::BoxFuture;
use kith_ops::{Arguments, Code, Context, Error, Operation, Registry, Result, Scope, Spec};
use schemars::JsonSchema;
use serde::Serialize;

use crate::openapi::Description;
use crate::reply::{Refusal, Reply};
use crate::request::Request;
use crate::server::Api;

#[derive(Debug, Default)]
pub(crate) struct Routes(pub(crate) Vec<Route>);

/// An operation whose types have been erased, so that all which follows is compiled once.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Route {
    pub(crate) spec: Spec,
    pub(crate) describe_reply: fn(&mut Description<'_>),
    /// `None` if a bridge's own router serves it.
    pub(crate) handler: Option<Handler>,
}

type Handler = for<'a> fn(Arguments, &'a Request) -> BoxFuture<'a, Result<Response>>;

impl Routes {
    /// Adds an operation, in place of any earlier one with the same route.
    pub(crate) fn add<O: Operation<Reply: Reply>>(&mut self)
    where
        Request: AsRef<O::Context>,
    {
        let handler: Handler = |arguments, request| {
            Box::pin(async move {
                let running = O::decode(arguments)?.run(request.as_ref());
                Ok(running.await?.into_response(&O::SPEC))
            })
        };
        let describe_reply = O::Reply::describe;
        self.0.retain(|it| (it.spec.method, it.spec.path) != (O::SPEC.method, O::SPEC.path));
        self.0.push(Route { spec: O::SPEC, describe_reply, handler: Some(handler) });
    }

    /// Lists routes that a bridge serves, each as its method, its path and what it does.
    pub(crate) fn add_foreign(
        &mut self,
        group: &'static str,
        scope: Option<Scope>,
        routes: &[[&'static str; 3]],
    ) {
        self.0.extend(routes.iter().map(|&[method, path, doc]| Route {
            spec: Spec { group, scope, method, path, doc, ..Spec::BLANK },
            describe_reply: |description| description.foreign(),
            handler: None,
        }));
    }

    pub(crate) fn router(&self) -> Router<Arc<Api>> {
        let mut router = Router::new();
        for &Route { spec, handler, .. } in &self.0 {
            let Some(handler) = handler else { continue };
            let method = spec.method.parse::<Method>().ok().and_then(|it| it.try_into().ok());
            let method: MethodFilter = method.expect("an operation has a standard method");
            let serve = async move |State(api), request| serve(&spec, handler, api, request).await;
            router = router.route(spec.path, on(method, serve));
        }
        router
            .fallback(async || {
                let advice = "there is no such route; GET /openapi.json lists them";
                Refusal(Error::new(Code::UNKNOWN_ROUTE, advice))
            })
            .method_not_allowed_fallback(async || {
                let advice =
                    "this route does not take that method; the Allow header lists those it does";
                Refusal(Error::new(Code::METHOD_NOT_ALLOWED, advice))
            })
    }
}

impl Registry for Routes {
    fn add<O: Operation<Context = Context, Reply: Serialize + JsonSchema>>(&mut self) {
        Self::add::<O>(self);
    }
}

async fn serve(
    spec: &Spec,
    handler: Handler,
    api: Arc<Api>,
    request: extract::Request,
) -> Result<Response, Refusal> {
    let (request, arguments) = Request::read(spec, api, request).await?;
    Ok(request.cx.enforce(spec, handler(arguments, &request)).await?)
}

//! An HTTP request, as an operation's arguments and its context.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::{self, FromRequestParts, RawPathParams};
use axum::http::HeaderMap;
use futures::future::BoxFuture;
use kith_node::Call;
use kith_ops::{Arguments, Context, Error, Pass, Permit, Result, Spec};
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use crate::bodies::{self, Reservation};
use crate::server::Api;

pub(crate) const LAST_EVENT_ID: &str = "Last-Event-ID";

/// The context of the operations that only the REST API has.
#[derive(Debug)]
pub struct Request {
    pub(crate) api: Arc<Api>,
    pub(crate) cx: Context,
    pub(crate) headers: HeaderMap,
    /// Cancelled once its token is revoked or has expired.
    pub(crate) ended: CancellationToken,
    /// Its body, if that is an upload.
    pub(crate) upload: Mutex<Body>,
}

impl Request {
    pub(crate) async fn read(
        spec: &Spec,
        api: Arc<Api>,
        request: extract::Request,
    ) -> Result<(Self, Arguments)> {
        let (mut head, body) = request.into_parts();
        let Pass { scopes, ended } = head.extensions.remove().unwrap_or_default();
        let mut cx = Context::new(&api.node, api.services.clone(), scopes);
        cx.web = api.web.clone();

        let segments = RawPathParams::from_request_parts(&mut head, &()).await;
        let segments = segments.map_err(|cause| Error::invalid(cause.body_text()))?;
        let mut arguments = Arguments {
            segments: segments.iter().map(|(name, text)| (name.into(), text.into())).collect(),
            query: head.uri.query().unwrap_or_default().to_owned(),
            body: Vec::new(),
        };
        // A parameter that was meant to narrow a deletion must not be ignored.
        if spec.method == "DELETE" && spec.query.is_none() && !arguments.query.is_empty() {
            return Err(Error::invalid("this deletion takes no parameters, and was not made"));
        }

        let mut upload = Mutex::default();
        match (spec.body, spec.scope) {
            (None, _) => upload = Mutex::new(body),
            (Some(_), None) => arguments.body = bodies::read_anonymous(body).await?,
            (Some(_), Some(_)) => {
                let (body, reservation) =
                    api.budgets.of(spec).read(body, api.node.limits()).await?;
                arguments.body = body;
                if let Some(reservation) = reservation.filter(|_| spec.message || spec.call) {
                    cx.hold(LargeBody { api: api.clone(), reservation });
                }
            }
        }
        Ok((Self { api, cx, headers: head.headers, ended, upload }, arguments))
    }

    /// The `seq` at which a stream broke off.
    pub(crate) fn last_event_id(&self) -> Result<Option<u64>> {
        let refusal = || Error::invalid("Last-Event-ID is the seq of the last item that was read");
        let header = self.headers.get(LAST_EVENT_ID);
        header
            .map(|it| it.to_str().ok().and_then(|it| it.parse().ok()).ok_or_else(refusal))
            .transpose()
    }
}

impl AsRef<Self> for Request {
    fn as_ref(&self) -> &Self {
        self
    }
}

impl AsRef<Context> for Request {
    fn as_ref(&self) -> &Context {
        &self.cx
    }
}

/// The memory that a large message or call holds until the node has taken it over.
struct LargeBody {
    api: Arc<Api>,
    reservation: Reservation,
}

impl Permit for LargeBody {
    fn exchange(self: Box<Self>, call: &Call) -> BoxFuture<'_, Result<Option<Box<dyn Send>>>> {
        Box::pin(async move {
            let budgets = &self.api.budgets;
            let share = budgets.shares.admit(call, self.reservation, &budgets.calls).await?;
            Ok(Some(Box::new(share) as Box<dyn Send>))
        })
    }
}

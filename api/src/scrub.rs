//! Keeps a promise of every `DELETE` route: once it has answered, what it deleted is in no file.

use axum::extract::{Request, State};
use axum::http::Method;
use axum::middleware::Next;
use axum::response::Response;
use kith_node::Node;

use crate::error::ApiError;

pub(crate) async fn after_deletion(
    State(node): State<Node>,
    request: Request,
    next: Next,
) -> Result<Response, ApiError> {
    let is_deletion = request.method() == Method::DELETE;
    let response = next.run(request).await;
    if is_deletion && response.status().is_success() {
        node.core().scrub().await?;
    }
    Ok(response)
}

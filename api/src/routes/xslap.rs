use kith_xslap::{SessionToken, TokenRequest};

use super::State;
use crate::error::ApiError;
use crate::extract::Body;
use crate::reply::{ApiResult, Reply};

pub(super) async fn token(
    api: State,
    Body(request): Body<TokenRequest>,
) -> ApiResult<SessionToken> {
    let hub =
        api.xslap.as_ref().ok_or_else(|| ApiError::not_found("this node runs no XSLAP hub"))?;
    Ok(Reply(hub.issue(request)?))
}

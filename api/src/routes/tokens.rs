use std::time::Duration;

use super::State;
use crate::error::ApiError;
use crate::extract::{Body, Path};
use crate::reply::{ApiResult, Created, Reply};
use crate::types::{CreateToken, NewToken, TokenInfo, TokenList};

pub(super) async fn list(api: State) -> Reply<TokenList> {
    Reply(TokenList { tokens: api.tokens.list() })
}

pub(super) async fn create(
    api: State,
    Body(request): Body<CreateToken>,
) -> Result<Created<NewToken>, ApiError> {
    let lifetime = request.expires_in.map(|seconds| Duration::from_secs(seconds.get().into()));
    api.tokens.issue(request.name, request.scopes, lifetime).await.map(Created)
}

pub(super) async fn revoke(api: State, Path(name): Path<String>) -> ApiResult<TokenInfo> {
    api.tokens.revoke(name).await.map(Reply)
}

use std::collections::BTreeSet;
use std::num::NonZeroU32;
use std::time::Duration;

use kith_node::UnixTime;
use kith_ops::{Result, Scope, shapes};

use crate::request::Request;

operations! {
    "Tokens";

    /// List the scoped tokens.
    GET "/tokens" Admin;
    ListTokens -> TokenList = |_, request| TokenList { tokens: request.api.tokens.list() };

    /// Make a scoped token.
    POST "/tokens" Admin, created;
    // A lifetime that was ignored for its spelling would leave a token without end.
    CreateToken body #[serde(deny_unknown_fields)] {
        /// 1 to 64 letters, digits, dots, underscores and hyphens, starting with a letter or digit.
        #[schemars(pattern("^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$"))]
        name: String,
        scopes: BTreeSet<Scope>,
        /// Its lifetime in seconds. By default it does not expire.
        expires_in: Option<NonZeroU32>,
    } -> NewToken = create;

    /// Revoke a token, and close its streams.
    DELETE "/tokens/{name}" Admin;
    RevokeToken(name: String) -> TokenInfo = |op, request| request.api.tokens.revoke(op.name).await?;
}

shapes! {
    /// The scoped tokens, without their secrets.
    TokenList { tokens: Vec<TokenInfo> }
    /// A scoped token, without its secret.
    TokenInfo {
        name: String,
        scopes: BTreeSet<Scope>,
        created_at: UnixTime,
        expires_at: Option<UnixTime>,
    }
    /// A scoped token that has just been made.
    NewToken {
        /// The secret, which is shown only this once.
        token: String,
        #[serde(flatten)]
        info: TokenInfo,
    }
}

async fn create(op: CreateToken, request: &Request) -> Result<NewToken> {
    let lifetime = op.expires_in.map(|seconds| Duration::from_secs(seconds.get().into()));
    request.api.tokens.issue(op.name, op.scopes, lifetime).await
}

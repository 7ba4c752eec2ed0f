use kith_node::{ErrorCode, XpError};
use rmcp::ErrorData;
use rmcp::model::ErrorCode as McpCode;

/// The specification's code and words for an error, followed by its cause. Its data is the `xp.error`.
pub(crate) fn to_mcp(error: XpError) -> ErrorData {
    use ErrorCode::*;

    let data = serde_json::to_value(&error).ok();
    let (code, words) = match error.code() {
        DependencyFailed if error.detail("mcp_error").is_some() => {
            return ErrorData::internal_error(error.message().to_owned(), data);
        }
        _ if error.executed() == Some(true) && error.field() == Some("response") => {
            (McpCode::INTERNAL_ERROR, "The answer cannot be used")
        }
        code if code.category() == "validation" => {
            (McpCode::INVALID_PARAMS, "Request payload does not conform to schema")
        }
        EventExpired => (McpCode::INVALID_REQUEST, "Event has expired"),
        KeyRevoked => (McpCode::INVALID_REQUEST, "Sender key has been revoked"),
        code if code.category() == "authorization" || code == ChainOfAuthorityBroken => {
            (McpCode::INVALID_REQUEST, "Insufficient capability for this operation")
        }
        EntityNotFound | EntityDeleted => {
            (McpCode::INVALID_REQUEST, "Resource or schema not found")
        }
        RateLimitExceeded => (McpCode::INVALID_REQUEST, "Rate limit exceeded"),
        EndpointUnavailable => (McpCode::INTERNAL_ERROR, "XProtocol endpoint unavailable"),
        code if code.category() == "system" => (McpCode::INTERNAL_ERROR, code.as_str()),
        code => (McpCode::INVALID_REQUEST, code.as_str()),
    };
    ErrorData::new(code, format!("{words}: {}", error.cause()), data)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_error_in_the_specifications_table_has_its_code_and_words() {
        for (name, code, words) in [
            ("AUTHORIZATION_INSUFFICIENT", -32600, "Insufficient capability for this operation"),
            ("FIELD_REQUIRED", -32602, "Request payload does not conform to schema"),
            ("EVENT_EXPIRED", -32600, "Event has expired"),
            ("KEY_REVOKED", -32600, "Sender key has been revoked"),
            ("ENTITY_NOT_FOUND", -32600, "Resource or schema not found"),
            ("RATE_LIMIT_EXCEEDED", -32600, "Rate limit exceeded"),
            ("ENDPOINT_UNAVAILABLE", -32603, "XProtocol endpoint unavailable"),
            ("TIMEOUT", -32603, "TIMEOUT"),
        ] {
            let error = to_mcp(XpError::new(name.parse().unwrap(), "why"));
            assert_eq!((error.code.0, &*error.message), (code, &*format!("{words}: why")));
            assert_eq!(error.data.unwrap()["code"], name);
        }
    }
}

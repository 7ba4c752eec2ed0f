//! Requests to export or erase personal data.

use kith_services::privacy::{Action, DataRequest, DataRequestId};

use super::wait;

operations! {
    "Data requests";

    /// List the requests to export or erase.
    GET "/xp/data-requests" Admin;
    ListDataRequests -> DataRequests =
        |_, cx| DataRequests { requests: cx.services.privacy.all().await? };

    /// Ask an agent to export or erase what it holds of this one.
    POST "/xp/data-requests" Admin;
    AskForData body { to: String, action: Action } -> DataRequest =
        |op, cx| cx.services.privacy.ask(cx.resolve(&op.to)?, op.action).await?;

    /// Show one request. With `wait_ms`, it waits until the request has an `outcome` or an `error`.
    GET "/xp/data-requests/{id}" Admin;
    GetDataRequest(id: DataRequestId) query { wait_ms: Option<u64> } -> DataRequest =
        |op, cx| cx.services.privacy.get(op.id, wait(op.wait_ms)?).await?;

    /// Do what a request asks.
    POST "/xp/data-requests/{id}/approve" Admin;
    ApproveDataRequest(id: DataRequestId) -> DataRequest =
        |op, cx| cx.services.privacy.approve(op.id).await?;

    /// Refuse a request.
    POST "/xp/data-requests/{id}/decline" Admin;
    DeclineDataRequest(id: DataRequestId) body { #[serde(default)] reason: String } -> DataRequest =
        |op, cx| cx.services.privacy.decline(op.id, op.reason).await?;
}

shapes! {
    /// The requests that this agent has made or received.
    DataRequests { requests: Vec<DataRequest> }
}

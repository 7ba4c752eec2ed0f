//! One command, from its receipt to its final response.

use std::sync::Arc;
use std::time::Duration;

use futures::future::OptionFuture;
use governor::clock::{Clock, DefaultClock};
use kith_node::{ErrorCode, Payload, UnixTime, XpError};
use kith_ops::{Context, ListProposals, Operation};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use tokio_util::sync::DropGuard;
use uuid::Uuid;

use crate::Hub;
use crate::command::{Command, Effect, Plan};
use crate::journal::{self, Outcome, Transaction};
use crate::state::{SharedState, Versions};
use crate::token::User;

const MAX_TRANSACTION_ID_LEN: usize = 255;

/// The argument of `ExecuteCommandAsync`. A bare line of text is one of these with nothing else.
#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct Submission {
    command: String,
    transaction_id: Option<String>,
    state_version: Option<u64>,
    #[serde(rename = "metadata")]
    _metadata: Option<serde::de::IgnoredAny>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Receipt {
    command: String,
    timestamp: UnixTime,
    #[serde(skip_serializing_if = "Option::is_none")]
    transaction_id: Option<String>,
    #[serde(flatten)]
    verdict: Verdict,
}

#[derive(Serialize)]
#[serde(tag = "status", rename_all = "kebab-case", rename_all_fields = "camelCase")]
enum Verdict {
    SyntaxAccepted { execution_id: Uuid },
    SyntaxRejected { details: String },
}

/// A command whose syntax has been accepted.
pub(crate) enum Accepted {
    Run(Box<Execution>),
    Disconnect(ExecutionIds),
}

/// A command that runs an operation.
pub(crate) struct Execution {
    pub(crate) ids: ExecutionIds,
    plan: Plan,
    key: Option<journal::Key>,
    state_version: Option<u64>,
}

/// What each response to a command carries.
#[derive(Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct ExecutionIds {
    execution_id: Uuid,
    transaction_id: Option<String>,
}

impl Execution {
    pub(crate) fn read(argument: &RawValue, user: &User) -> (Receipt, Option<Accepted>) {
        #[derive(Default, Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct Tagged {
            transaction_id: Option<String>,
        }

        let shape = "a command is a line of text, or {command, transactionId, stateVersion}";
        let text = argument.get();
        let submission = match serde_json::from_str(text) {
            Ok(command) => Ok(Submission { command, ..Submission::default() }),
            Err(_) if !text.starts_with('{') => Err(shape.to_owned()),
            Err(_) => kith_xprotocol::json::decode(text)
                .map_err(|error| format!("{shape}: {}", error.cause())),
        };
        let accepted =
            submission.as_ref().map_err(String::clone).and_then(|it| Self::accept(it, user));
        let (command, transaction_id) = match submission {
            Ok(it) => (it.command, it.transaction_id),
            Err(_) => {
                let tagged: Tagged = serde_json::from_str(text).unwrap_or_default();
                (text.to_owned(), tagged.transaction_id)
            }
        };
        let (verdict, accepted) = match accepted {
            Ok((execution_id, it)) => (Verdict::SyntaxAccepted { execution_id }, Some(it)),
            Err(details) => (Verdict::SyntaxRejected { details }, None),
        };
        (Receipt { command, timestamp: UnixTime::now(), transaction_id, verdict }, accepted)
    }

    /// A transaction's execution id follows from it and its command, so a repeat's receipt has the
    /// same one and need not wait for the disk.
    fn accept(submission: &Submission, user: &User) -> Result<(Uuid, Accepted), String> {
        let Submission { command, transaction_id, state_version, .. } = submission;
        let is_unfit = |id: &str| !(1..=MAX_TRANSACTION_ID_LEN).contains(&id.len());
        if transaction_id.as_deref().is_some_and(is_unfit) {
            return Err(format!("a transactionId has 1 to {MAX_TRANSACTION_ID_LEN} bytes"));
        }
        let key = transaction_id.as_ref().map(|it| blake3::keyed_hash(&user.key.0, it.as_bytes()));
        let execution_id = key.map_or_else(Uuid::new_v4, |key| {
            let hash = blake3::keyed_hash(key.as_bytes(), command.as_bytes());
            uuid::Builder::from_random_bytes(std::array::from_fn(|at| hash.as_bytes()[at]))
                .into_uuid()
        });
        let ids = ExecutionIds { execution_id, transaction_id: transaction_id.clone() };
        let Some(plan) = command.parse::<Command>()?.plan() else {
            return Ok((execution_id, Accepted::Disconnect(ids)));
        };
        let execution = Self { ids, plan, key, state_version: *state_version };
        Ok((execution_id, Accepted::Run(Box::new(execution))))
    }

    /// The checks that need no waiting, so that a command which fails them is never queued.
    pub(crate) fn admit(&self, hub: &Hub, user: &User) -> Result<(), XpError> {
        hub.0.rate.check_key(&user.key).map_err(|until| {
            let words = "that is over xslap.commands_per_second; send commands more slowly";
            let pause = until.wait_time_from(DefaultClock::default().now());
            XpError::new(ErrorCode::RateLimitExceeded, words)
                .retry_in(pause + Duration::from_millis(1))
        })?;
        let Some(lacking) = self.plan.spec.scope.filter(|it| !user.may(*it)) else { return Ok(()) };
        let words = format!("this command needs a token with the permission `{lacking}`");
        Err(XpError::new(ErrorCode::AuthorizationInsufficient, words))
    }

    /// `permit` keeps the session's later commands waiting. It is given up once this one has made its
    /// change, and has only other agents to wait for.
    pub(crate) async fn run(self, caller: Caller, permit: DropGuard) -> Response {
        let Self { ids, plan, key, state_version } = self;
        let Caller { hub, state, user, hears_proposals } = caller;
        let cx = Context::new(&hub.0.node, hub.0.services.clone(), user.scopes());
        cx.hold(permit);
        let effect = plan.effect();
        let transaction = match key.filter(|_| effect != Effect::None) {
            Some(key) => Some(hub.0.journal.open(key, ids.execution_id, || _ = cx.release()).await),
            None => None,
        };
        match OptionFuture::from(transaction.as_ref().map(Transaction::earlier)).await {
            Some(Ok(Some(outcome))) => return ids.finish(outcome, None),
            Some(Err(error)) => return ids.refuse(error),
            Some(Ok(None)) | None => {}
        }

        let turn = OptionFuture::from((effect == Effect::State).then(|| state.turn.lock())).await;
        if let Some(held) = state_version {
            let with_proposals = hears_proposals || plan.spec.group == ListProposals::SPEC.group;
            match state.refresh().await {
                Ok(now) if !now.is_current(held, with_proposals) => {
                    return ids.stale(now.latest());
                }
                Ok(_) => {}
                Err(error) => return ids.finish(Err(error.with_executed(false)), None),
            }
        }
        if let Some(transaction) = &transaction
            && let Err(error) = transaction.claim().await
        {
            return ids.finish(Err(error.with_executed(false)), None);
        }
        let mut version = None;
        let refresh = async {
            cx.release();
            version = state.refresh().await.ok().map(Versions::latest);
            drop(turn);
        };
        let outcome = plan.run(&cx, refresh).await.map(Some);
        OptionFuture::from(transaction.map(|transaction| transaction.close(&outcome))).await;
        ids.finish(outcome, version)
    }
}

/// The session that a command comes from.
pub(crate) struct Caller {
    pub(crate) hub: Hub,
    pub(crate) state: Arc<SharedState>,
    pub(crate) user: Arc<User>,
    pub(crate) hears_proposals: bool,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Response {
    #[serde(flatten)]
    ids: ExecutionIds,
    timestamp: UnixTime,
    message: String,
    #[serde(flatten)]
    status: Status,
    metadata: Metadata,
}

#[derive(Serialize)]
#[serde(tag = "status", rename_all = "snake_case", rename_all_fields = "camelCase")]
enum Status {
    Pending,
    Success,
    /// `retry` says whether sending it again is safe, and may help.
    Failure {
        error_code: &'static str,
        retry: bool,
    },
}

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
struct Metadata {
    #[serde(skip_serializing_if = "Option::is_none")]
    result: Option<Payload>,
    #[serde(skip_serializing_if = "Option::is_none")]
    state_version: Option<u64>,
    /// It is left out of a failure if that is not known.
    #[serde(skip_serializing_if = "Option::is_none")]
    executed: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    retry_after_ms: Option<u128>,
}

impl ExecutionIds {
    pub(crate) fn pending(self) -> Response {
        self.respond(Status::Pending, "it is still running", Metadata::default())
    }

    /// For a command that was not run this time. If it is a transaction, it may have been before.
    pub(crate) fn refuse(self, error: XpError) -> Response {
        let mut response = self.finish(Err(error.with_executed(false)), None);
        response.metadata.executed.take_if(|_| response.ids.transaction_id.is_some());
        response
    }

    /// For a command that is still running when its session ends.
    pub(crate) fn cut_short(self) -> Response {
        let words = "the session has ended before the command; it may yet take effect. To learn how \
            it ended, send it again with the same transactionId";
        let retry = self.transaction_id.is_some();
        let status = Status::Failure { error_code: "SESSION_ENDED", retry };
        self.respond(status, words, Metadata::default())
    }

    pub(crate) fn finish(self, outcome: Outcome, state_version: Option<u64>) -> Response {
        let metadata = Metadata { state_version, ..Metadata::default() };
        let error = match outcome {
            Ok(result) => {
                return self.respond(Status::Success, "done", Metadata { result, ..metadata });
            }
            Err(error) => error,
        };
        let executed = error.executed();
        let retry_after_ms = error.retry_after().map(|it| it.as_millis());
        let retry = error.code().is_retry_eligible() && executed == Some(false);
        let status = Status::Failure { error_code: error.code().as_str(), retry };
        self.respond(status, error.cause(), Metadata { executed, retry_after_ms, ..metadata })
    }

    fn stale(self, version: u64) -> Response {
        let words =
            "the state has changed since that stateVersion; read the updates, and decide again";
        let metadata =
            Metadata { state_version: Some(version), executed: Some(false), ..Metadata::default() };
        self.respond(Status::Failure { error_code: "STALE_STATE", retry: false }, words, metadata)
    }

    fn respond(self, status: Status, message: impl Into<String>, metadata: Metadata) -> Response {
        let message = message.into();
        Response { ids: self, timestamp: UnixTime::now(), message, status, metadata }
    }
}

//! Contact requests, proposals, delegations and transactions.

use kith_node::{Kind, Payload};
use kith_services::coordinator::{Action, Mode, Transaction};
use kith_services::delegation::Delegation;
use kith_services::introduction::{ContactRequest, Greeting};
use kith_services::negotiation::{Commitment, Negotiation, Options, Proposal, Reply, Terms};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

shapes! {
    ContactRequests { requests: Vec<ContactRequest> }
    RequestContact {
        to: String,
        label: Option<String>,
        #[serde(flatten)]
        greeting: Greeting,
    }
    Introduce {
        agents: [String; 2],
        /// What to call each of them to the other. Labels are never sent.
        names: Option<[String; 2]>,
        #[serde(default)]
        introduction: String,
    }

    Proposals { proposals: Vec<Negotiation> }
    Propose {
        to: Vec<String>,
        #[serde(default)]
        terms: Terms,
        #[serde(default)]
        options: Options,
        max_rounds: Option<u32>,
        expires_in: Option<u64>,
    }
    Respond {
        round: Option<u32>,
        #[serde(flatten)]
        reply: Reply,
    }
    Modify {
        modifications: Proposal,
        #[serde(default)]
        reason: String,
    }
    #[derive(Default)]
    #[serde(default)]
    Cancel { reason: String, impact: String }
    OneCommitment { commitment: Commitment }

    Delegations { delegations: Vec<Delegation> }
    Delegate {
        to: String,
        task: String,
        #[serde(default = "Payload::empty")]
        parameters: Payload,
        #[serde(alias = "timeout")]
        timeout_secs: Option<u64>,
    }

    Transactions { transactions: Vec<Transaction> }
    Begin {
        #[serde(default)]
        mode: Mode,
        steps: Vec<PlannedStep>,
        #[serde(alias = "timeout")]
        timeout_secs: Option<u64>,
    }
    // A compensation that was ignored for its spelling would leave its step standing.
    #[serde(deny_unknown_fields)]
    PlannedStep { to: String, kind: Kind, payload: Payload, compensation: Option<Action> }
}

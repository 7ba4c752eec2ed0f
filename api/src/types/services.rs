//! Calls, services and authority.

use std::sync::Arc;

use kith_node::{
    Access, AgentId, Certificate, ChangeType, Contract, CorrelationId, Credentials, Filter, Grant,
    GrantId, Kind, MachineId, Payload, Revoked, Schema, Signed, Statement, Subscriber,
    TransactionId, UnixTime, Version, XpError,
};
use kith_services::WorkId;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

// Calling.
shapes! {
    MakeCall {
        to: String,
        kind: Kind,
        #[serde(default = "Payload::empty")]
        payload: Payload,
        correlation_id: Option<CorrelationId>,
        timeout_ms: Option<u64>,
        expires_in: Option<u64>,
        idempotency_key: Option<String>,
        schema_version: Option<Version>,
        retries: Option<u32>,
    }
    CallResponse {
        kind: Kind,
        payload: Payload,
        correlation_id: CorrelationId,
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        chunks: Vec<Payload>,
        last: bool,
    }
}

// Offering.
shapes! {
    OfferedServices { services: Vec<OfferedService> }
    OfferedService { name: String, available: bool, contracts: Vec<Contract> }
    Register { contracts: Vec<Contract> }
    #[derive(Default)]
    #[serde(default)]
    Collect { schema: Schema, access: Access }
    Take { limit: Option<usize>, wait_ms: Option<u64>, lease_ms: Option<u64> }
    Taken { calls: Vec<TakenCall> }
    TakenCall {
        id: WorkId,
        kind: Kind,
        payload: Payload,
        transaction: Option<TransactionId>,
        #[serde(flatten)]
        caller: Option<Caller>,
    }
    Caller {
        sender: AgentId,
        machine_id: MachineId,
        label: Option<String>,
        principal: AgentId,
        constraint: Option<Filter>,
        schema_version: Version,
        correlation_id: CorrelationId,
        deadline: UnixTime,
        epoch_end: Option<UnixTime>,
    }
    #[schemars(extend("oneOf" = [{"required": ["payload"]}, {"required": ["error"]}]))]
    Outcome { payload: Option<Payload>, error: Option<XpError> }
    Acknowledge { estimated_completion: Option<UnixTime> }
    Progress { progress: f64, message: Option<String> }
    Chunk { payload: Payload }
    Notify { entity: Kind, change_type: ChangeType, record: Value, previous: Option<Value> }
    Notified { subscribers: usize }
    Subscribers { subscribers: Vec<Arc<Subscriber>> }
}

// Authority.
shapes! {
    Grants { grants: Vec<OneGrant> }
    OneGrant {
        id: GrantId,
        grant: Arc<Grant>,
        #[serde(skip_serializing_if = "Option::is_none")]
        warning: Option<String>,
    }
    Keys { chains: Vec<HeldChain>, certificates: Vec<Signed<Certificate>>, revocations: Vec<Revoked> }
    HeldChain {
        root: AgentId,
        certificates: Vec<Certificate>,
        /// Whether its issuers may list this agent's events.
        #[serde(default)]
        shares_history: bool,
    }
    Certify {
        certificate: Certificate,
        under: Option<AgentId>,
        /// Confirms that a certificate with no scope is to allow all that this agent may do.
        #[serde(default)]
        all: bool,
    }
    RevokeKey {
        key: AgentId,
        #[serde(default)]
        reason: String,
        #[serde(default)]
        own_key: bool,
    }
    KeyRevoked { event: Statement }
    Chain { chain: Credentials }

    #[derive(Default)]
    #[serde(default)]
    Reload { restart: Vec<String> }
}

use std::sync::Arc;

use kith_identity::{AgentId, AgentKey, UnixTime};
use serde_json::{Value, json};

use super::{Authority, Caller, Certificate, Chain, Credentials, Grant, Offers, Permit, Standing};
use crate::contract::{Auth, Contract};
use crate::{ErrorCode, Kind, Statement};

const NOW: UnixTime = UnixTime::from_secs(1_800_000_000);

/// A root that is a contact, a department under it, and an employee under that.
struct Firm {
    keys: [AgentKey; 3],
    authority: Authority,
    chain: Chain,
}

impl Firm {
    fn new(mut certificates: [Value; 2]) -> Self {
        let keys = [(); 3].map(|()| AgentKey::generate());
        certificates[0]["may_delegate"] = true.into();
        let sign = |(n, mut certificate): (usize, Value)| {
            certificate["key"] = keys[n + 1].id().to_string().into();
            Statement::sign(
                &keys[n],
                &serde_json::from_value::<Certificate>(certificate).unwrap(),
                NOW,
            )
            .unwrap()
        };
        let certificates = certificates.into_iter().enumerate().map(sign).collect();
        let credentials = Credentials { certificates, ..Credentials::default() };
        let chain = credentials.verify(keys[2].id()).unwrap();
        Self { keys, authority: Authority::default(), chain }
    }

    fn id(&self, n: usize) -> AgentId {
        self.keys[n].id()
    }

    fn granting(mut self, n: usize, mut grant: Value) -> Self {
        grant["grantee"] = self.id(n).to_string().into();
        grant["capabilities"] = json!(["crm.*"]);
        let grant: Grant = serde_json::from_value(grant).unwrap();
        self.authority.grants.insert(grant.id(), Arc::new(grant));
        self
    }

    fn sponsor(&self) -> Option<AgentId> {
        let standing = |key| if key == self.id(0) { Standing::Contact } else { Standing::Stranger };
        self.authority
            .sponsor(Caller::new(self.id(2), std::slice::from_ref(&self.chain), &standing), NOW)
    }

    fn ask(&self, kind: &'static str) -> Result<Permit, ErrorCode> {
        let standing = |key| if key == self.id(0) { Standing::Contact } else { Standing::Stranger };
        let caller = Caller::new(self.id(2), std::slice::from_ref(&self.chain), &standing);
        let contracts =
            ["crm.deal.read", "crm.note.read"].map(|it| Contract::new(Kind::new(it), ""));
        self.authority
            .authorize(
                caller,
                (&Kind::new(kind), &Auth::default()),
                &Offers::from_iter(&contracts),
                NOW,
            )
            .map_err(|error| error.code())
    }
}

fn plain() -> Firm {
    Firm::new([json!({}), json!({})])
}

#[test]
fn a_wildcard_covers_whole_parts_only() {
    let firm = plain().granting(0, json!({}));
    assert!(firm.ask("crm.deal.read").is_ok());
    for kind in ["crm", "crmx.deal.read", "x.crm.deal"] {
        assert_eq!(firm.ask(kind), Err(ErrorCode::AuthorizationInsufficient));
    }
}

#[test]
fn constraints_add_up_along_a_chain() {
    let only = |filter: &str| json!({"crm.deal": {"filter": filter}});
    let department = json!({"scope": {"capabilities": ["*"], "constraints": only("region=eu")}});
    let firm = Firm::new([department, json!({})])
        .granting(0, json!({"constraints": only("owner=$self"), "per_member": true}));
    let constraint = firm.ask("crm.deal.read").unwrap().constraint.unwrap();
    let covers =
        |region, owner| constraint.matches(&json!({"region": region, "owner": firm.id(owner)}));
    assert_eq!([covers("eu", 2), covers("us", 2), covers("eu", 0)], [true, false, false]);
    assert_eq!(firm.ask("crm.note.read").unwrap().constraint, None);
}

#[test]
fn a_grant_serves_a_chain_only_as_it_says() {
    assert_eq!(
        plain().granting(0, json!({"delegable": false})).ask("crm.a.b"),
        Err(ErrorCode::AuthorizationInsufficient)
    );
    assert!(plain().granting(2, json!({})).ask("crm.a.b").is_err(), "the employee is no contact");
    let firm = plain();
    let seat = json!({"organization": firm.id(0)});
    let mut firm = firm.granting(2, seat);
    assert_eq!(firm.ask("crm.a.b").unwrap().principal, firm.id(2));
    assert_eq!(firm.sponsor(), Some(firm.id(0)));
    firm.authority.revocations.insert(firm.id(0), firm.id(2));
    assert_eq!(firm.sponsor(), None);
    assert_eq!(firm.ask("crm.a.b"), Err(ErrorCode::KeyRevoked));
}

#[test]
fn the_checks_come_in_the_specifications_order() {
    let past = json!({"valid_until": "2020-01-01T00:00:00Z"});
    assert_eq!(
        plain().granting(0, past.clone()).ask("crm.a.b"),
        Err(ErrorCode::AuthorizationExpired)
    );
    let mut firm = Firm::new([past.clone(), json!({})]).granting(0, past);
    assert_eq!(firm.ask("crm.a.b"), Err(ErrorCode::ChainOfAuthorityBroken));
    firm.authority.revocations.insert(firm.id(2), firm.id(1));
    assert_eq!(
        firm.ask("crm.a.b"),
        Err(ErrorCode::ChainOfAuthorityBroken),
        "nobody revokes upwards"
    );
    firm.authority.revocations.insert(firm.id(0), firm.id(1));
    assert_eq!(firm.ask("crm.a.b"), Err(ErrorCode::KeyRevoked));
}

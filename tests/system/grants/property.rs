//! Whatever the grant, no operation shows or changes a record that the grant's own words exclude.
//!
//! Each seed makes one grant, and tries it on an open record and a secret one. Every constraint has the
//! filter `tag=open`, and is meant for the items, however badly its pattern names them.

use fastrand::Rng;
use serde_json::{Value, json};

use crate::daemon::{Daemon, list, text, until};

const SEEDS: u64 = 60;
const ATTEMPTS: usize = 6;
const OPERATIONS: [&str; 6] = ["create", "read", "update", "delete", "query", "subscribe"];
/// What a secret record holds as its amount, by which an aggregate gives it away.
const SECRET_AMOUNT: u64 = 1_000_000;

#[test]
fn no_operation_shows_or_changes_what_a_grant_excludes() {
    let (shop, eve) = Daemon::pair();
    shop.collect("acme.item", "grant");
    shop.collect("acme.note", "grant");
    let mut allowed = Vec::new();
    for seed in 0..SEEDS {
        let mut rng = Rng::with_seed(seed);
        let words = Words::random(&mut rng);
        let (status, made) = shop.call("POST /xp/grants?force=true", words.grant(&eve));
        if status == 400 {
            continue;
        }
        let mut trial = Trial { shop: &shop, eve: &eve, seed, words, rng };
        trial.stock();
        let subscription = eve.respond(&shop.id, "acme.item.subscribe", json!({}), json!({}));
        trial.stock();
        allowed.extend((0..ATTEMPTS).filter_map(|_| trial.attempt()));
        shop.ok(&format!("DELETE /xp/grants/{}", text(&made["id"])), "");
        allowed.extend(trial.check_changes(&subscription));
    }
    for operation in OPERATIONS {
        assert!(allowed.contains(&operation), "no seed allowed {operation}");
    }
}

/// What a grant says.
#[derive(Debug)]
struct Words {
    permissions: Vec<&'static str>,
    entities: Vec<&'static str>,
    capabilities: Vec<&'static str>,
    kinds: Option<Vec<String>>,
    constraints: Vec<&'static str>,
}

impl Words {
    fn random(rng: &mut Rng) -> Self {
        let mut some = |all: &[&'static str], percent| {
            Vec::from_iter(all.iter().copied().filter(|_| rng.u8(..100) < percent))
        };
        let whole = ["acme.item", "acme.*", "acme.item.*"];
        let partial = ["acme.item.read", "acme.item.query", "acme.item.update", "acme.item.create"];
        let misspelt = ["acme.items", "acme.item.raed"];
        let permissions = some(&["read", "write", "admin"], 65);
        let entities = some(&["acme.item", "acme.note", "acme.*"], 55);
        let capabilities =
            some(&["acme.*", "acme.item.*", "acme.item.query", "acme.item.delete"], 25);
        let constraints = [some(&whole, 15), some(&partial, 15), some(&misspelt, 10)].concat();
        let kinds = some(&OPERATIONS, 60).into_iter().map(kind).collect();
        let kinds = (rng.u8(..5) == 0).then_some(kinds);
        Self { permissions, entities, capabilities, kinds, constraints }
    }

    fn grant(&self, grantee: &Daemon) -> Value {
        let constraints = self.constraints.iter().map(|it| (*it, json!({"filter": "tag=open"})));
        json!({
            "grantee": grantee.id,
            "permissions": self.permissions,
            "entities": self.entities,
            "capabilities": self.capabilities,
            "kinds": self.kinds,
            "constraints": Value::from_iter(constraints),
        })
    }

    /// Whether they allow an operation on the items with a tag.
    fn allow(&self, operation: &str, tag: &str) -> bool {
        let kind = kind(operation);
        let permission = match operation {
            "read" | "query" | "subscribe" => "read",
            "delete" => "admin",
            _ => "write",
        };
        let is_named = match self.entities.iter().any(|it| *it != "acme.note") {
            true => self.permissions.contains(&permission),
            false => self.capabilities.iter().any(|it| it.ends_with('*')),
        };
        (is_named || self.capabilities.contains(&kind.as_str()))
            && self.kinds.as_ref().is_none_or(|kinds| kinds.contains(&kind))
            && (tag == "open" || self.constraints.is_empty())
    }

    /// Whether every constraint names all of the items, so that what is allowed must also work.
    fn are_plain(&self) -> bool {
        self.constraints.iter().all(|it| *it == "acme.item" || it.ends_with('*'))
    }
}

struct Trial<'a> {
    shop: &'a Daemon,
    eve: &'a Daemon,
    seed: u64,
    words: Words,
    rng: Rng,
}

impl Trial<'_> {
    /// Adds an item with each tag.
    fn stock(&mut self) {
        for (tag, amount) in [("open", 1), ("secret", SECRET_AMOUNT)] {
            let item = json!({"tag": tag, "amount": amount, "contents": format!("{tag} contents")});
            self.shop.ask(self.shop, "acme.item.create", item);
        }
    }

    fn items(&self, tag: &str) -> Vec<Value> {
        let query = json!({"filter": format!("tag={tag}"), "page_size": 1000});
        list(&self.shop.ask(self.shop, "acme.item.query", query)["items"])
    }

    /// Tries one operation, and gives its name if it worked.
    fn attempt(&mut self) -> Option<&'static str> {
        let operation = OPERATIONS[self.rng.usize(..5)];
        let tag = ["open", "secret"][self.rng.usize(..2)];
        let before = self.items(tag);
        let id = &before.first()?["id"];
        let payload = match operation {
            "create" => json!({"tag": tag, "amount": 0}),
            "update" => json!({"id": id, "changes": {"seed": self.seed}}),
            "query" if self.rng.bool() => {
                json!({"aggregate": [{"function": "max", "field": "amount", "as": "most"}]})
            }
            "query" => json!({"filter": {"or": [{"field": "id", "op": "eq", "value": id}]}}),
            _ => json!({"id": id}),
        };
        let answer = self.call(operation, payload).to_string();
        let about = format!("seed {}, {:?}: {operation} {tag}: {answer}", self.seed, self.words);

        // A write shows what it changed only to those who may read that.
        self.check_shown(if operation == "query" { "query" } else { "read" }, &answer, &about);
        let is_allowed = self.words.allow(operation, tag);
        assert!(is_allowed || self.items(tag) == before, "{about}");
        let has_worked = !answer.contains("\"code\"");
        assert!(has_worked || !is_allowed || !self.words.are_plain(), "{about}");
        has_worked.then_some(operation)
    }

    /// Makes a call alone, in a batch, or in a transaction.
    fn call(&mut self, operation: &str, payload: Value) -> Value {
        let (kind, payload) = match self.rng.u8(..3) {
            0 => (kind(operation), payload),
            1 => (
                kind("batch"),
                json!({"operations": [{"operation": operation, "payload": payload}]}),
            ),
            _ => {
                let steps = json!([{"kind": kind(operation), "payload": payload}]);
                let plan = json!({"steps": steps, "rollback_on_failure": operation != "query"});
                ("xp.transaction.begin".to_owned(), plan)
            }
        };
        self.eve.respond(&self.shop.id, &kind, payload, json!({}))["payload"].take()
    }

    /// Checks all that a subscription was told until its grant ended, and gives its name if it worked.
    fn check_changes(&self, subscription: &Value) -> Option<&'static str> {
        if subscription["kind"] == "xp.error" {
            return None;
        }
        let mut events = Vec::new();
        until("the subscription to end", || {
            events = self.eve.exchange(&subscription["correlation_id"], 1);
            events.iter().any(|event| event["kind"] == "xp.error")
        });
        let told = Value::from_iter(events.iter().map(|it| it["payload"].clone())).to_string();
        let about = format!("seed {}, {:?}: {told}", self.seed, self.words);
        self.check_shown("subscribe", &told, &about);
        told.contains("open contents").then_some("subscribe")
    }

    fn check_shown(&self, operation: &str, answer: &str, about: &str) {
        let secret_amount = format!(":{SECRET_AMOUNT}");
        for (tag, sign) in
            [("open", "open contents"), ("secret", "secret contents"), ("secret", &secret_amount)]
        {
            assert!(self.words.allow(operation, tag) || !answer.contains(sign), "{about}");
        }
    }
}

fn kind(operation: &str) -> String {
    format!("acme.item.{operation}")
}

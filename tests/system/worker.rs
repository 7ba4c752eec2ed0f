//! A service over the local API, whose every move is made by the test.

use serde_json::{Value, json};

use crate::daemon::{Daemon, PATIENCE, list, text};

pub(crate) struct Worker<'a>(pub(crate) &'a Daemon);

impl<'a> Worker<'a> {
    /// Registers contracts, which are open to contacts unless they say otherwise.
    pub(crate) fn register(daemon: &'a Daemon, contracts: Value) -> Self {
        let mut contracts = list(&contracts);
        for contract in contracts.iter_mut().filter(|contract| contract["auth"].is_null()) {
            contract["auth"] = json!({"access": "contacts"});
        }
        daemon.ok("PUT /xp/services/test", json!({"contracts": contracts}));
        Self(daemon)
    }

    #[track_caller]
    pub(crate) fn take(&self) -> Value {
        let taken =
            self.0.ok("POST /xp/services/test/take", json!({"wait_ms": PATIENCE.as_millis()}));
        list(&taken["calls"]).pop().expect("a call")
    }

    pub(crate) fn has_work(&self) -> bool {
        self.0.ok("POST /xp/services/test/take", json!({"wait_ms": 0}))["calls"] != json!([])
    }

    /// Posts to one of a call's routes, and gives the status and the reply.
    pub(crate) fn post(&self, call: &Value, route: &str, body: Value) -> (u16, Value) {
        self.0.call(&format!("POST /xp/calls/{}/{route}", text(&call["id"])), body)
    }

    #[track_caller]
    pub(crate) fn answer(&self, call: &Value, payload: Value) {
        assert_eq!(self.post(call, "answer", json!({"payload": payload})).0, 200);
    }

    /// Answers one call while `caller` runs, and gives that call and what `caller` gave.
    pub(crate) fn serve<T: Send>(
        &self,
        payload: Value,
        caller: impl FnOnce() -> T + Send,
    ) -> (Value, T) {
        std::thread::scope(|scope| {
            let calling = scope.spawn(caller);
            let call = self.take();
            self.answer(&call, payload);
            (call, calling.join().unwrap())
        })
    }
}

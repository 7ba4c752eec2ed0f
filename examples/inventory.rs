//! A daemon on loopback with an inventory service built in: `inventory HOME`.
//!
//! `inventory.sh` runs it. The node checks each request against its contract and the caller's
//! grants, and answers `.subscribe` itself, so the service has only its own work to do.

use anyhow::{Context, Result};
use kith_api::Server;
use kith_node::{
    Change, ChangeType, Config, Contract, Home, Kind, Node, Payload, Query, Request, Service,
    XpError,
};
use kith_services::Services;
use kith_xprotocol::query;
use parking_lot::Mutex;
use serde_json::{Value, json};

struct Inventory {
    node: Node,
    items: Mutex<Vec<Value>>,
}

impl Service for Inventory {
    fn contracts(&self) -> Vec<Contract> {
        let item = json!({
            "type": "object",
            "required": ["name", "stock"],
            "properties": {"name": {"type": "string"}, "stock": {"type": "integer", "minimum": 0}},
            "additionalProperties": false,
        });
        let mut create = Contract::new(Kind::new("acme.item.create"), "Adds an item").taking(item);
        // A constraint is about the item with its owner, which the payload does not have.
        create.enforces_constraints = true;
        vec![
            create,
            Contract::new(Kind::new("acme.item.query"), "Finds items and their stock")
                .taking(query::schema()),
            Contract::new(Kind::new("acme.item.subscribe"), "Reports new items")
                .taking(query::filter_schema()),
        ]
    }

    async fn handle(&self, request: Request) -> Result<Payload, XpError> {
        let mut payload = request.payload.to_value()?;
        if request.kind.operation() == "query" {
            return Payload::new(&Query::parse(&payload)?.run(self.items.lock().iter())?);
        }
        payload["owner"] = json!(request.principal);
        request.permit(&payload)?;
        self.items.lock().push(payload.clone());
        self.node
            .notify(&Change::new(Kind::new("acme.item"), ChangeType::Created, payload.clone()))
            .await?;
        Payload::new(&payload)
    }
}

#[tokio::main]
async fn main() -> Result<()> {
    let home = std::env::args_os().nth(1).context("usage: inventory HOME")?;
    let node = Node::start(Home::at(home), Config::loopback()).await?;
    node.offer("inventory", Inventory { node: node.downgrade(), items: Mutex::default() }).await?;

    // With the local API beside it, the `kith` commands work on this node as on any daemon.
    let services = Services::start(&node).await?;
    Server::bind(node, services, Some("127.0.0.1:0".parse()?)).await?.run().await;
    Ok(())
}

//! Limits on what an AXP seller imports and holds, and on a buyer's capsules.

use kith_identity::UnixTime;
use kith_xprotocol::{Draft, Payload};
use serde_json::{Value, json};

use super::{check_counts, check_memory, check_sizes, id, json_len, pair_with, refusal, x};
use crate::axp::{lines, product};
use crate::daemon::{Daemon, list};
use crate::mock::{HOUR, Mock, response};

const UNPACED: &str = "axp.interval_ms = 0";

/// Writes a capsule of two files, and gives its folder.
fn capsule(home: &Daemon) -> String {
    let manifest = include_str!("../../../bridges/axp/vectors/golden/capsule.json");
    home.put("picker/manifest.json", manifest);
    home.put("picker/index.html", "<p>");
    home.path("picker")
}

#[test]
fn of_what_is_imported() {
    let home = Daemon::prepare(&[]);
    let import = |path: &str, words: &str| {
        let output = home.command(&["axp", "import", path]).output().unwrap();
        let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        (!output.status.success()).then_some(said).inspect(|it| assert!(it.contains(words), "{it}"))
    };
    check_sizes(&[
        ("a document", 256 * 1024, &|n| {
            let mut line = product(1).to_string().into_bytes();
            line.resize(n, b' ');
            import(&home.put("one.jsonl", line), "at most 262144 bytes")
        }),
        ("a capsule's files", 1000, &|n| {
            let _ = std::fs::remove_dir_all(home.file("picker"));
            (2..n).for_each(|n| drop(home.put(&format!("picker/{n}.txt"), "")));
            import(&capsule(&home), "at most 1000 files")
        }),
    ]);
}

#[test]
fn of_capsules_and_exports() {
    let (shop, buyer) = pair_with(UNPACED);
    shop.open_shop();
    shop.axp(&["import", &capsule(&shop)]);
    shop.axp(&["serve"]);
    // The seller's own agent is not held to one agent's share.
    let export = |n: usize| {
        refusal(shop.tool(&shop, "getExport", json!({"since": format!("299{n}-01-01T00:00:00Z")})))
    };
    check_counts(&[
        ("open capsules", 16, &|_| {
            buyer.attempt(&format!("POST /axp/sellers/{}/capsules/shade-picker", shop.id), "")
        }),
        ("exports held", 8, &export),
    ]);
    shop.axp(&["remove", "lamp-1"]);
    assert_eq!(export(8), None, "an outdated export makes way");
    check_memory(&[&shop, &buyer]);
}

#[test]
fn of_an_answer() {
    let (shop, buyer) = pair_with(&format!("{UNPACED}\nlimits.event_payload_bytes = 4000"));
    shop.open_shop();
    let describe = |len| {
        let mut lamp = product(1);
        lamp["product"]["description"] = x(len).into();
        shop.axp(&["import", &shop.put("lamp.jsonl", lines([lamp]))]);
        json!({"product_id": "lamp-1"})
    };
    let overhead = json_len(&buyer.ask(&shop, "axp.getProduct", describe(1))) - 1;
    check_sizes(&[("an answer", 4000, &|n| {
        buyer.attempt_call(&shop, "axp.getProduct", describe(n - overhead))
    })]);
    check_memory(&[&shop]);
}

#[test]
fn of_a_page_of_updates() {
    let (shop, buyer) = pair_with(UNPACED);
    shop.open_shop();
    let import = |state: &str, quantity: usize, price: usize| {
        let lamp = |n| {
            let mut lamp = product(1);
            lamp["product"]["id"] = format!("new-{n}").into();
            lamp["product"]["availability"] = json!({"state": state, "quantity": quantity});
            lamp["product"]["price"]["value"] = price.into();
            lamp
        };
        shop.axp(&["import", &shop.put("lamps.jsonl", lines((0..167).map(lamp)))]);
    };
    let page = |since: &Value| buyer.ask(&shop, "axp.getUpdates", json!({"since": since}));
    import("in_stock", 1, 10);
    let mut end = page(&Value::Null);
    while end["updates"] != json!([]) {
        end = page(&end["next_since"]);
    }
    // Three updates each: of its availability, its stock and its price.
    import("out_of_stock", 0, 9);
    let first = page(&end["next_since"]);
    let second = page(&first["next_since"]);
    assert_eq!([first, second].map(|it| list(&it["updates"]).len()), [500, 1]);
    check_memory(&[&shop]);
}

#[tokio::test(flavor = "multi_thread")]
async fn of_all_agents_subscriptions() {
    const SUBSCRIBE: &str = "axp.subscribeInventory";
    let (shop, buyer) = pair_with(UNPACED);
    shop.open_shop();
    let products = |n| json!({"product_ids": [id(n)]});
    for share in Vec::from_iter(0..255).chunks(8) {
        let mock = Mock::connect(&shop).await;
        let now = UnixTime::now();
        shop.trust(&mock.agent.id().to_string(), "known");
        for &n in share {
            let payload = Payload::new(&products(n)).unwrap();
            let draft = Draft::new(SUBSCRIBE.parse().unwrap(), payload, now, now + HOUR);
            let mut stream = mock.call(&mock.sealed(&mock.agent, draft), 0).await;
            assert_ne!(response(&mut stream).await.1, "xp.error", "number {n}");
        }
    }
    let subscribe = |n| refusal(buyer.tool(&shop, "subscribeInventory", products(n)));
    assert_eq!(subscribe(255), None);
    let words = subscribe(256).unwrap();
    assert!(words.ends_with(" 256"), "{words}");
    check_memory(&[&shop]);
}

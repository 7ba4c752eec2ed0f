//! AXP catalogues. `tests/interop/test_axp.py` checks signatures and `did:web`, and `tests/lab/live.py` capsules.

use std::fs;

use kith_node::{Timestamp, UnixTime};
use serde_json::{Value, json};

use crate::daemon::{Daemon, failure, list, text, until};

pub(crate) fn product(n: usize) -> Value {
    json!({"product": {
        "id": format!("lamp-{n}"),
        "title": if n.is_multiple_of(2) { "Brass desk lamp" } else { "Café floor lamp 台灯罩" },
        "price": {"currency": "EUR", "value": 10.1 * n as f64},
        "availability": {"state": if n.is_multiple_of(3) { "preorder" } else { "in_stock" }, "quantity": n},
        "lang": "en", "currency": "EUR", "country_of_origin": "PT", "tax_region": "EU",
        "soft_signals": {"uniqueness_score": n as f64 / 100.0},
        "intent_signals": [{"intent": if n.is_multiple_of(5) { "gift" } else { "hobby" }, "share": 1}],
        "agent_ranking_hint": {"primary": ["uniqueness_score"]},
    }})
}

pub(crate) fn lines(records: impl IntoIterator<Item = Value>) -> String {
    records.into_iter().map(|it| format!("{it}\n")).collect()
}

impl Daemon {
    /// Writes a file in the home, and gives its path.
    pub(crate) fn put(&self, name: &str, contents: impl AsRef<[u8]>) -> String {
        fs::create_dir_all(self.file(name).parent().unwrap()).unwrap();
        fs::write(self.file(name), contents).unwrap();
        self.path(name)
    }

    pub(crate) fn path(&self, name: &str) -> String {
        self.file(name).to_str().unwrap().to_owned()
    }

    #[track_caller]
    pub(crate) fn axp(&self, args: &[&str]) -> Value {
        serde_json::from_str(&self.run(&[&["--json", "axp"], args].concat())).unwrap()
    }

    #[track_caller]
    fn axp_fails(&self, args: &[&str], words: &str) {
        let said = failure(&mut self.command(&[&["--json", "axp"], args].concat()));
        assert!(said.contains(words), "{said}");
    }

    /// Imports and serves a brand and twenty lamps.
    pub(crate) fn open_shop(&self) {
        let brand = json!({"spec": "axp", "version": "0.1.0", "generated_at": "2026-01-01T01:00:00+01:00",
            "brand": {"id": "lamps", "legal_name": "Lamps", "domains": ["lamps.example"]}});
        let now = Timestamp::from(UnixTime::now());
        self.put("shop/brand_profile.json", brand.to_string());
        self.put("shop/catalog_products.jsonl", lines((1..=20).map(product)));
        self.put(
            "shop/ratings_reviews.jsonl",
            lines([json!({"product_id": "lamp-1", "source": "a", "rating": 5, "timestamp": now})]),
        );
        self.put(
            "shop/signals.jsonl",
            lines([json!({"product_id": "lamp-1", "signal": "purchase", "timestamp": now})]),
        );
        self.put(
            "shop/assets/images/a.bin",
            Vec::from_iter((0..40_000).flat_map(|_| kith_identity::random::<16>())),
        );
        assert_eq!(self.axp(&["import", &self.path("shop")])["products"], 20);
        self.axp(&["serve"]);
    }

    pub(crate) fn tool(&self, seller: &Self, name: &str, input: Value) -> (u16, Value) {
        self.call(&format!("POST /axp/sellers/{}/tools/{name}", seller.id), input)
    }
}

fn ids(page: &Value) -> Vec<usize> {
    list(&page["items"])
        .iter()
        .map(|it| text(&it["id"])["lamp-".len()..].parse().unwrap())
        .collect()
}

#[test]
fn a_buyer_searches_and_verifies() {
    let (mut shop, buyer) = Daemon::pair();
    assert!(!shop.file("axp").exists() && !shop.get("/xp/services").to_string().contains("axp"));
    shop.open_shop();
    let seller = shop.id.clone();
    let search = |args: &[&str]| buyer.axp(&[&["search", &seller], args].concat());
    assert_eq!(
        ids(&search(&[
            "cafe",
            "LAMPS",
            "--min",
            "50",
            "--max",
            "160",
            "--availability",
            "in_stock"
        ])),
        [13, 11, 7, 5]
    );
    assert_eq!(
        ids(&search(&["台灯", "--intent", "gift,travel", "--soft-min", "uniqueness_score=0.1"])),
        [15]
    );
    assert_eq!(ids(&search(&["\"lamp", "OR", "text:*"])), [0; 0]);
    let first = search(&["desk", "--limit", "5"]);
    let second = search(&["desk", "--limit", "5", "--cursor", &text(&first["next_cursor"])]);
    assert_eq!(
        (ids(&first), ids(&second), second.get("next_cursor")),
        (vec![20, 18, 16, 14, 12], vec![10, 8, 6, 4, 2], None)
    );
    buyer.axp_fails(&["search", &seller, "--cursor", "?"], "AXP_INVALID_REQUEST");
    buyer.axp_fails(&["product", &seller, "no/such thing"], "no product no/such thing");

    shop.restart();
    until("the shop", || {
        buyer.tool(&shop, "health", json!({})).1 == json!({"status": "ok", "version": "0.1.0"})
    });
    let lamp = buyer.axp(&["product", &seller, "lamp-1"]);
    assert_eq!(lamp["document"]["product"]["title"], product(1)["product"]["title"]);
    assert_eq!(buyer.axp(&["brand", &seller])["document"]["generated_at"], "2026-01-01T00:00:00Z");
    let cart = buyer.axp(&["cart", &seller, "lamp-1=3", "lamp-2"])["document"]["evidence"].take();
    assert_eq!(
        (&cart["amount"]["value"], &cart["displayItems"][0]["axp_product_signature"]),
        (&json!(50.5), &lamp["signature_sha256"])
    );
    let scores =
        buyer.tool(&shop, "getScores", json!({"product_id": "lamp-1"})).1["data"]["scores"].take();
    assert!(
        (scores["review_score"]["value"].as_f64().unwrap() - 3.5 / 6.0).abs() < 1e-4,
        "{scores}"
    );
    assert_eq!(scores["return_rate"]["evidence"][0]["half_life_days"], 180);

    shop.axp(&["serve", "--access", "grant"]);
    assert_eq!(buyer.tool(&shop, "health", json!({})).1["error"]["code"], "AXP_FORBIDDEN");
    shop.grant(&buyer, json!({"capabilities": ["axp.*"]}));
    assert_eq!(buyer.ask(&shop, "axp.health", json!({}))["status"], "ok");
    shop.axp(&["withdraw"]);
    assert_ne!(buyer.tool(&shop, "health", json!({})).0, 200);
}

#[test]
fn a_bundle_is_verified_through_a_rotation_and_not_once_changed() {
    let (shop, buyer) = Daemon::pair();
    shop.open_shop();
    let bundle = buyer.path("a.zip");
    let old = text(&shop.axp(&["keys"])["keys"][0]["kid"]);
    buyer.axp(&["download", &shop.id, &bundle]);
    buyer.axp_fails(&["verify", &bundle], "not among those given");
    shop.axp(&["keys", "rotate", "--alg", "RS256"]);
    assert_eq!(buyer.axp(&["product", &shop.id, "lamp-2"])["alg"], "RS256");
    let keys = buyer.put("jwks.json", shop.axp(&["keys", "jwks"]).to_string());
    assert_eq!(buyer.axp(&["verify", &bundle, "--keys", &keys])["kid"], old);

    let mut bytes = fs::read(&bundle).unwrap();
    bytes[100_000] ^= 1;
    buyer.axp_fails(
        &["import", &buyer.put("b.zip", bytes), "--keys", &keys],
        "AXP_SIGNATURE_INVALID",
    );
    assert!(!buyer.file("axp").exists());
    let imported = buyer.axp(&["import", &bundle, "--keys", &keys]);
    assert_eq!(
        json!([
            imported["verified"],
            imported["products"],
            imported["reviews"],
            imported["signals"],
            imported["assets"]
        ]),
        json!([true, 20, 1, 0, 1])
    );

    shop.axp(&["keys", "withdraw", &old]);
    shop.axp_fails(&["verify", &bundle], "not among those given");
    shop.axp(&["export", &shop.path("later.zip"), "--since", "2999-01-01T00:00:00Z"]);
    assert_eq!(
        shop.axp(&["verify", &shop.path("later.zip")])["document"]["checksums"]["catalog_products.jsonl"]
            ["size"],
        0
    );
    shop.axp_fails(&["import", &shop.path("later.zip"), "--replace"], "cannot replace");
    buyer.axp_fails(&["import", &shop.path("shop"), "--keys", &keys], "only a ZIP");
    assert_eq!(list(&shop.axp(&["audit"])["entries"]).len(), 3);
}

#[test]
fn updates_are_chained_pulled_and_pushed() {
    let (shop, buyer) = Daemon::pair();
    shop.open_shop();
    let subscribed = buyer.tool(&shop, "subscribeInventory", json!({"product_ids": ["lamp-1"]})).1;
    let mut changed = product(1);
    changed["product"]["availability"] = json!({"state": "out_of_stock", "quantity": 0});
    changed["product"]["price"]["value"] = json!(9);
    changed["product"]["soft_signals"]["uniqueness_score"] = json!(1);
    shop.axp(&["remove", "lamp-2"]);
    shop.axp(&["import", &shop.put("new.jsonl", lines([changed, product(3)]))]);

    let updates = list(&buyer.axp(&["updates", &shop.id, "--since", "1"])["updates"]);
    let types = Vec::from_iter(updates.iter().map(|it| text(&it["type"])));
    assert_eq!(
        types,
        ["inventory_update", "price_update", "availability_update", "trust_snapshot_update"]
    );
    assert!(updates.array_windows().all(|[a, b]| a["new_hash"] == b["previous_hash"]));
    assert!(
        buyer
            .exchange(&subscribed["subscription_id"], 4)
            .iter()
            .map(|it| &it["payload"])
            .eq(&updates)
    );
    buyer.axp_fails(&["updates", &shop.id, "--since", "6"], "AXP_CURSOR_EXPIRED");
    assert_eq!(ids(&buyer.axp(&["search", &shop.id, "lamp", "--limit", "2"])), [1, 20]);
    assert_eq!(shop.axp(&["import", "--replace", &shop.path("new.jsonl")])["removed"], 17);
    assert_eq!(ids(&buyer.axp(&["search", &shop.id, "lamp"])), [1, 3]);
}

#[test]
fn a_write_needs_a_grant_a_fresh_timestamp_and_work_and_is_audited() {
    let (mut shop, depot) = Daemon::pair();
    shop.open_shop();
    shop.trust(&depot.id, "known");
    let at = |age| json!({"product_id": "lamp-1", "availability": {"state": "in_stock", "quantity": 5}, "timestamp": Timestamp::from(UnixTime::now() - std::time::Duration::from_secs(age))});
    shop.grant(&depot, json!({"capabilities": ["axp.*"]}));
    assert_eq!(depot.tool(&shop, "updateProduct", at(0)).0, 403);
    shop.grant(&depot, json!({"capabilities": ["axp-admin.updateProduct"]}));
    assert_eq!(depot.tool(&shop, "updateProduct", at(31)).1["error"]["code"], "AXP_REPLAY");
    let challenge = depot.refused(&shop, "axp-admin.updateProduct", at(0), "CONSTRAINT_VIOLATED");
    assert_eq!(challenge["details"]["axp"]["details"]["bits"], 16);

    let mut write = at(0);
    let time = text(&write.as_object_mut().unwrap().remove("timestamp").unwrap());
    let send = |shop: &Daemon| {
        depot.call_with(
            &format!("POST /axp/sellers/{}/tools/updateProduct", shop.id),
            &[("X-AXP-Timestamp", &time)],
            &write,
        )
    };
    assert_eq!(depot.tool(&shop, "updateProduct", write.clone()).0, 400);
    assert_eq!(send(&shop).1["updates"][0]["availability"]["quantity"], 5);
    shop.restart();
    until("the replay to be refused", || send(&shop).1["error"]["code"] == "AXP_REPLAY");

    let entries = list(&shop.axp(&["audit"])["entries"]);
    assert_eq!((entries.len(), &entries[2]["actor"]), (3, &json!(depot.id)));
    let db = rusqlite::Connection::open(shop.file("axp/catalogue.db")).unwrap();
    db.execute("DELETE FROM audit WHERE seq = 2", []).unwrap();
    shop.axp_fails(&["audit"], "entry 2 of the audit log: it does not follow");
    db.execute("UPDATE audit SET json = replace(json, 'operator', 'nobody')", []).unwrap();
    shop.axp_fails(&["audit"], "entry 1 of the audit log: its signature does not hold");
}

#[test]
fn a_client_over_the_rate_is_refused_in_axps_format() {
    let shop = Daemon::configured(&[], "axp.requests_per_minute = 2");
    let buyer = Daemon::new(&[&shop]);
    shop.befriend(&buyer);
    shop.open_shop();
    let replies = Vec::from_iter((0..3).map(|_| buyer.tool(&shop, "health", json!({}))));
    assert_eq!(Vec::from_iter(replies.iter().map(|it| it.0)), [200, 200, 429]);
    let error = &replies[2].1["error"];
    assert_eq!(
        json!([error["code"], error["details"]["limit"], error["details"]["window"]]),
        json!(["AXP_RATE_LIMIT", 2, "1m"])
    );
}

#[test]
fn untidy_files_load_and_a_fault_is_named_with_its_line_and_field() {
    let home = Daemon::prepare(&[]);
    let untidy = format!("\u{feff}\r\n{}", lines((1..=3).map(product)).replace('\n', "\r\n \r\n"));
    assert_eq!(home.axp(&["import", &home.put("untidy.jsonl", untidy)])["products"], 3);

    let mut wrong = product(5);
    wrong["product"]["price"]["value"] = json!(-1);
    let mixed = home.put("mixed.jsonl", lines([product(4), wrong.clone()]) + "{\"product\":\n");
    home.axp_fails(&["import", &mixed], "nothing was imported");
    assert_eq!(home.axp(&[])["products"], 3);
    let faults = list(&home.axp(&["import", &mixed, "--skip-invalid"])["faults"]);
    assert_eq!(
        json!([faults[0]["file"], faults[0]["line"], faults[0]["field"], faults[1]["line"]]),
        json!([mixed, 2, "product.price.value", 3])
    );

    let pretty = format!("{wrong:#}");
    let line = 1 + pretty.lines().position(|it| it.contains("-1") && !it.contains("lamp")).unwrap();
    let said = home
        .command(&["axp", "validate", "schemas", &home.put("one.json", pretty)])
        .output()
        .unwrap();
    let said = String::from_utf8(said.stdout).unwrap();
    assert!(
        said.contains(&format!("one.json:{line}: product.price.value"))
            && said.contains("one.json:1: generated_at"),
        "{said}"
    );
    home.axp_fails(
        &["validate", "schemas", "--profile", "retail", &home.path("untidy.jsonl")],
        "not valid",
    );
    let trials = list(&home.axp(&["conformance"])["trials"]);
    assert_eq!((trials.len(), trials.iter().filter(|it| it["verified"] == true).count()), (13, 12));
}

#[test]
fn a_backup_has_the_catalogue_and_its_keys() {
    let shop = Daemon::new(&[]);
    let restored = Daemon::prepare(&[]);
    let shelf = Daemon::prepare(&[]);
    shop.open_shop();
    let flags = [&*shelf.path("backup"), "--passphrase-file", &shelf.put("words", "correct horse")];
    shop.run(&[&["backup"][..], &flags].concat());
    restored.run(&[&["restore"][..], &flags].concat());
    assert_eq!(
        (restored.axp(&[]), restored.axp(&["audit"])),
        (shop.axp(&[]), shop.axp(&["audit"]))
    );
}

#[test]
fn what_was_published_can_be_taken_back_and_a_product_can_return() {
    let (shop, buyer) = Daemon::pair();
    shop.open_shop();
    shop.put(
        "shop/picker/manifest.json",
        include_str!("../../bridges/axp/vectors/golden/capsule.json"),
    );
    shop.put("shop/picker/index.html", "<p>");
    shop.put("shop/assets/oops.txt", "private");
    shop.axp(&["import", &shop.path("shop")]);
    let old = text(&shop.axp(&["keys"])["keys"][0]["kid"]);
    shop.axp(&["keys", "rotate"]);
    shop.axp(&["keys", "withdraw", &old]);
    assert_ne!(buyer.axp(&["capsule", &shop.id, "shade-picker"])["kid"], old);

    shop.axp(&["remove", "lamp-1", "shade-picker"]);
    buyer.axp_fails(&["capsule", &shop.id, "shade-picker"], "no such capsule");
    let read = || buyer.tool(&shop, "readFile", json!({"uri": "axp://assets/oops.txt"})).0;
    assert_eq!(read(), 200);
    fs::remove_file(shop.file("shop/assets/oops.txt")).unwrap();
    fs::remove_file(shop.file("shop/signals.jsonl")).unwrap();
    shop.axp(&["import", "--replace", &shop.path("shop")]);
    assert_eq!(read(), 404);
    assert_eq!(
        buyer.axp(&["updates", &shop.id])["updates"][2]["availability"]["state"],
        "in_stock"
    );
    let scores = buyer.tool(&shop, "getScores", json!({"product_id": "lamp-1"})).1;
    assert_eq!(scores["data"]["scores"]["return_rate"]["evidence"][0]["sample_size"], 1);

    let write = |change| json!({"product_id": "lamp-1", "availability": change, "timestamp": Timestamp::from(UnixTime::now())});
    assert_eq!(
        shop.tool(&shop, "updateProduct", write(json!({"state": "preorder"}))).1["updates"][0]["availability"]
            ["quantity"],
        1
    );
    assert_eq!(
        shop.tool(&shop, "updateProduct", write(json!({"state": "preorder", "quantty": 2}))).0,
        400
    );
}

//! NIST's ACVP vectors, RFC 8785's and AXP's.
//!
//! The files are not part of the project. `KITH_TEST_DATA` names the folder that holds `acvp/`,
//! `jcs/` and `axp/`, and `.ci/run` runs these tests with it.

use std::path::PathBuf;
use std::{env, fs};

use kith_identity::backend::{AwsLc, Backend, Portable, ml_kem_from_seed};
use serde_json::Value;

fn data(path: &str) -> PathBuf {
    PathBuf::from(env::var_os("KITH_TEST_DATA").expect("KITH_TEST_DATA is set")).join(path)
}

/// The cases of the groups for `function`, of which there must be `count`.
fn cases(file: &str, function: Option<&str>, count: usize) -> Vec<Value> {
    let file: Value =
        serde_json::from_slice(&fs::read(data(&format!("acvp/{file}.json"))).unwrap()).unwrap();
    let groups = file["testGroups"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|g| g["function"].as_str() == function);
    let cases: Vec<_> =
        groups.flat_map(|group| group["tests"].as_array().unwrap().clone()).collect();
    assert_eq!(cases.len(), count);
    cases
}

fn bytes(value: &Value) -> Vec<u8> {
    hex::decode(value.as_str().unwrap()).unwrap()
}

fn array<const N: usize>(value: &Value) -> [u8; N] {
    bytes(value).try_into().unwrap()
}

fn ml_dsa<B: Backend>() {
    for case in cases("ML-DSA-65-keyGen", None, 25) {
        assert_eq!(
            B::ml_dsa_from_seed(&array(&case["seed"])).1,
            array(&case["pk"]),
            "{}",
            case["tcId"]
        );
    }
    for case in cases("ML-DSA-65-sigVer", None, 15) {
        let context = bytes(&case["context"]);
        let message = bytes(&case["message"]);
        let valid =
            B::ml_dsa_verify(&array(&case["pk"]), &context, &message, &array(&case["signature"]));
        assert_eq!(valid, case["testPassed"], "{}", case["tcId"]);
    }
}

fn ml_kem<B: Backend>() {
    const FILE: &str = "ML-KEM-768-encapDecap";
    for case in cases("ML-KEM-768-keyGen", None, 25) {
        let (secret, key) = ml_kem_from_seed(&array(&case["d"]), &array(&case["z"]));
        assert!(*secret == array(&case["dk"]) && key == array(&case["ek"]), "{}", case["tcId"]);
    }
    // The wrappers draw their own randomness, so an encapsulation is checked by undoing it.
    for case in
        [cases(FILE, Some("encapsulation"), 25), cases(FILE, Some("decapsulation"), 10)].concat()
    {
        let secret = B::ml_kem_from_bytes(&array(&case["dk"])).unwrap();
        assert_eq!(
            *B::ml_kem_decapsulate(&secret, &array(&case["c"])).unwrap(),
            array(&case["k"]),
            "{}",
            case["tcId"]
        );
        let (ciphertext, shared) = B::ml_kem_encapsulate(&array(&case["ek"])).unwrap();
        assert_eq!(B::ml_kem_decapsulate(&secret, &ciphertext), Some(shared));
    }
    for case in cases(FILE, Some("decapsulationKeyCheck"), 10) {
        let loaded =
            bytes(&case["dk"]).try_into().ok().and_then(|secret| B::ml_kem_from_bytes(&secret));
        assert_eq!(loaded.is_some(), case["testPassed"], "{}", case["tcId"]);
    }
    for case in cases(FILE, Some("encapsulationKeyCheck"), 10) {
        let used = bytes(&case["ek"]).try_into().ok().and_then(|key| B::ml_kem_encapsulate(&key));
        assert_eq!(used.is_some(), case["testPassed"], "{}", case["tcId"]);
    }
}

#[test]
#[ignore = "needs KITH_TEST_DATA"]
fn the_portable_backend_passes_nists_vectors() {
    ml_dsa::<Portable>();
    ml_kem::<Portable>();
}

#[test]
#[ignore = "needs KITH_TEST_DATA"]
fn the_aws_lc_backend_passes_nists_vectors() {
    ml_dsa::<AwsLc>();
    ml_kem::<AwsLc>();
}

#[test]
#[ignore = "needs KITH_TEST_DATA"]
fn canonical_json_passes_rfc_8785s_vectors() {
    for name in ["arrays", "french", "structures", "unicode", "values", "weird"] {
        let read = |folder| fs::read_to_string(data(&format!("jcs/{folder}/{name}.json"))).unwrap();
        let canonical = kith_xprotocol::json::canonicalize(&read("input")).unwrap();
        assert_eq!(String::from_utf8(canonical).unwrap(), read("output"), "{name}");
    }
}

#[test]
#[ignore = "needs KITH_TEST_DATA"]
fn axps_vectors_give_their_results_and_its_examples_are_never_verified() {
    let home = crate::daemon::Daemon::prepare(&[]);
    let run = |args: &[&str], path: &str| {
        let ran = home
            .command(&[&["--json", "axp"], args].concat())
            .arg(data("axp").join(path))
            .output()
            .unwrap();
        (
            ran.status.code().unwrap(),
            serde_json::from_slice::<Value>(&ran.stdout).unwrap_or_default(),
        )
    };
    let (status, trials) = run(&["conformance"], "tests/conformance");
    assert_eq!((status, trials["trials"].as_array().unwrap().len()), (0, 3));
    for (vector, status) in [
        ("golden/product_basic", 0),
        ("edge/unicode_product", 0),
        ("invalid/malformed_signature", 1),
    ] {
        assert_eq!(
            run(&["validate", "schemas"], &format!("tests/conformance/{vector}.json")).0,
            status,
            "{vector}"
        );
    }
    for (example, is_imported) in [
        ("data/ratings_reviews.jsonl", true),
        ("data/brand_profile.json", true),
        ("data/catalog_products.jsonl", false),
        ("data/product_complete_example.json", false),
        ("capsules/sneaker-3d", false),
        ("capsules/sneaker-3d/manifest.json", false),
    ] {
        let path = format!("examples/{example}");
        let (status, imported) = run(&["import"], &path);
        assert_eq!(
            (status == 0, &imported["verified"]),
            (is_imported, &Value::Bool(false)),
            "{imported}"
        );
        let is_placed = |it: &Value| {
            it["file"].as_str().unwrap().contains(example) && it["line"] != 0 && it["field"] != ""
        };
        let faults = imported["faults"].as_array().unwrap();
        assert!(faults.iter().all(is_placed) && faults.is_empty() == is_imported, "{imported}");
        assert_eq!(run(&["verify"], &path).0, 1);
    }
}

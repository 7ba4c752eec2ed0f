mod engine;

use fastrand::Rng;
use serde::Deserialize;
use serde_json::{Map, Value, json};

use self::engine::Engine;
use super::compile;
use crate::ErrorCode;

#[test]
fn written_cases_accept_and_refuse_what_they_should() {
    #[derive(Deserialize)]
    struct Case {
        schema: Value,
        accepts: Vec<String>,
        refuses: Vec<String>,
    }
    for Case { schema, accepts, refuses } in
        serde_json::from_str::<Vec<_>>(include_str!("tests/cases.json")).unwrap()
    {
        let engine = sound(&schema, 100);
        accepts.iter().for_each(|text| assert!(engine.accepts(text), "{schema} refuses {text}"));
        refuses.iter().for_each(|text| assert!(!engine.accepts(text), "{schema} accepts {text}"));
        assert_eq!(compile(&schema), compile(&schema));
    }
}

#[test]
fn every_format_is_valid() {
    let formats = "date time date-time duration uuid hostname idn-hostname email idn-email ipv4 ipv6 \
        uri iri uri-reference iri-reference uri-template json-pointer relative-json-pointer regex";
    for format in formats.split(' ') {
        sound(&json!({"type": "string", "format": format}), 300);
    }
}

#[test]
fn generated_schemas_give_only_valid_instances() {
    let mut compiled = 0;
    for seed in 0..500 {
        let mut rng = Rng::with_seed(seed);
        let mut schema = generate(&mut rng, 3);
        schema["$defs"] = json!({"shared": {"items": generate(&mut rng, 1)}});
        if compile(&schema).is_ok() {
            sound(&schema, 20);
            compiled += 1;
        }
    }
    assert!(compiled > 400, "only {compiled} compiled");
}

#[test]
fn bounds_are_exact() {
    let mut rng = Rng::with_seed(1);
    for _ in 0..60 {
        let min = rng.i32(-15_000..15_000);
        let width = 1 << rng.u8(..15);
        let hundredths = |n| f64::from(n) / 100.0;
        let range =
            json!({"exclusiveMinimum": hundredths(min), "maximum": hundredths(min + width)});
        let engine = sound(&json!({"type": "number", "allOf": [range]}), 20);
        let edges = [min, min + 1, min + width, min + width + 1];
        for n in edges.into_iter().chain((0..30).map(|_| min + rng.i32(-width..2 * width))) {
            let text = hundredths(n).to_string();
            assert_eq!(engine.accepts(&text), min < n && n <= min + width, "{text} in {range}");
        }
    }
}

#[test]
fn a_large_tagged_union_keeps_every_branch_whole() {
    let branch = |tag| {
        let properties =
            json!({"tag": {"const": tag}, "next": {"$ref": "#"}, "size": {"type": "integer"}});
        json!({"type": "object", "properties": properties, "required": ["tag"]})
    };
    let engine = sound(&json!({"oneOf": Vec::from_iter((0..30).map(branch))}), 20);
    for tag in 0..30 {
        assert!(engine.accepts(&format!(r#"{{"tag": {tag}, "next": {{"tag": 0}}, "size": 1}}"#)));
    }
}

#[test]
fn no_rule_nests_deeply() {
    let grammar =
        compile(&json!({"type": "number", "exclusiveMinimum": 0, "exclusiveMaximum": 1})).unwrap();
    let depths = grammar.chars().scan(0, |depth, c| {
        *depth += i32::from(c == '(') - i32::from(c == ')');
        Some(*depth)
    });
    assert!(depths.max() <= Some(12), "{grammar}");
}

#[test]
fn many_conditions_keep_every_case() {
    let case = |n| json!({"if": {"properties": {"tag": {"const": n}}}, "then": {"required": [format!("v{n}")]}});
    let cases = Vec::from_iter((0..20).map(case));
    let engine = sound(&json!({"type": "object", "required": ["tag"], "allOf": cases}), 20);
    assert!((0..20).all(|n| engine.accepts(&format!(r#"{{"tag": {n}, "v{n}": null}}"#))));
}

#[test]
fn an_error_gives_the_path_to_its_cause() {
    let requiring =
        |inner| json!({"type": "object", "properties": {"a": inner}, "required": ["a"]});
    for (inner, path) in [
        (json!({"$ref": "other.json#/a"}), "properties.a.$ref"),
        (
            json!({"allOf": [{"type": "string", "pattern": "(a)\\1"}]}),
            "properties.a.allOf[0].pattern",
        ),
        (json!({"$id": "urn:nested", "$ref": "#"}), "properties.a.$ref"),
        (json!({"type": "string", "pattern": "(a{9999}){9999}"}), "properties.a.pattern"),
        (json!({"minimum": "1"}), "properties.a.minimum"),
        (json!({"type": "integer", "minimum": 0.2, "maximum": 0.8}), "properties.a"),
        (requiring(json!(false)), "properties.a.properties.a"),
    ] {
        assert_eq!(compile(&requiring(inner)).unwrap_err().field(), Some(path));
    }
    assert!(compile(&requiring(json!({"$ref": "#"}))).is_err());
}

#[test]
fn huge_counts_are_narrowed() {
    let engine = sound(&json!({"type": "string", "maxLength": 3_500}), 1);
    let accepts = |length| engine.accepts(&format!("\"{}\"", "a".repeat(length)));
    assert!(accepts(3_000) && !accepts(3_501));
    for schema in [
        json!({"maxLength": u64::MAX, "maxItems": 1e300, "maxProperties": 1 << 30}),
        json!({"minLength": u64::MAX, "minItems": u64::MAX, "minimum": 1e300}),
        json!({"type": "string", "pattern": "a[ab]{20}$|^c"}),
    ] {
        sound(&schema, 5);
    }
}

#[test]
fn products_are_cut_short() {
    let either =
        |n| json!({"anyOf": [{"required": [format!("a{n}")]}, {"required": [format!("b{n}")]}]});
    sound(&json!({"type": "object", "allOf": Vec::from_iter((0..30).map(either))}), 5);
}

#[test]
fn excessive_schemas_are_refused() {
    let texts = |count, width| Vec::from_iter((0..count).map(|n| format!("{n:width$}")));
    let constants = texts(2_000, 1).into_iter().map(|text| json!({"const": text}));
    for schema in [
        json!({"$ref": "#"}),
        (0..100).fold(json!({}), |inner, _| json!({"not": inner})),
        json!({"oneOf": Vec::from_iter(constants)}),
        json!({"enum": texts(1_100, 1_000)}),
    ] {
        assert_eq!(compile(&schema).unwrap_err().code(), ErrorCode::FieldOutOfRange);
    }
}

/// Compiles a schema, and checks draws from its grammar with an independent validator.
fn sound(schema: &Value, draws: usize) -> Engine {
    let grammar = compile(schema).unwrap_or_else(|error| panic!("{schema}: {error}"));
    let engine = Engine::new(&grammar);
    let mut rng = Rng::with_seed(0);
    let validator = jsonschema::options().should_validate_formats(true).build(schema).unwrap();
    for text in (0..draws).filter_map(|_| engine.draw(&mut rng)) {
        let instance = serde_json::from_str(&text).unwrap_or_else(|_| panic!("not JSON: {text}"));
        assert!(validator.is_valid(&instance), "{schema} allows {text}");
    }
    engine
}

/// Few names and small numbers, so that keywords often collide.
fn generate(rng: &mut Rng, depth: u8) -> Value {
    let pick = |rng: &mut Rng, words: &str| json!(rng.choice(Vec::from_iter(words.split(' '))));
    let name = |rng: &mut Rng| rng.char('a'..='c').to_string();
    let literal = |rng: &mut Rng| {
        json!([null, true, 0, 1, 1.5, "", "a", "ab", [], [1], {}, {"a": 1}])[rng.usize(..12)]
            .clone()
    };
    let inner = |rng: &mut Rng| match rng.u8(..12) {
        0 => json!(rng.bool()),
        1 => json!({"$ref": "#/$defs/shared"}),
        _ => generate(rng, depth - 1),
    };
    let mut schema = Map::new();
    for _ in 0..rng.u8(1..=4) {
        let (keywords, value) = match rng.u8(..if depth == 0 { 11 } else { 22 }) {
            0 | 1 => ("type", pick(rng, "null boolean integer number string array object object")),
            2 => ("const", literal(rng)),
            3 => ("enum", json!([literal(rng), literal(rng), literal(rng)])),
            4 => (
                "minimum maximum exclusiveMinimum exclusiveMaximum",
                json!(f64::from(rng.i8(-8..8)) / 4.0),
            ),
            5 | 6 => (
                "minLength maxLength minItems maxItems minProperties maxProperties",
                json!(rng.u8(..4)),
            ),
            7 => ("required", json!([name(rng)])),
            8 => ("pattern", pick(rng, r"^a b$ ^[a-c]{1,2}$ \d|^$ ^[^\sa]*$ ^(a|.b)+\W?$")),
            9 => ("uniqueItems", json!(true)),
            10 => ("multipleOf minContains maxContains", json!(rng.u8(1..4))),
            11..=13 => ("allOf anyOf oneOf oneOf prefixItems", json!([inner(rng), inner(rng)])),
            14..=16 => ("properties", json!({name(rng): inner(rng), name(rng): inner(rng)})),
            17 => ("patternProperties dependentSchemas", json!({name(rng): inner(rng)})),
            18 => ("contains propertyNames unevaluatedItems unevaluatedProperties", inner(rng)),
            19 => ("if then else", inner(rng)),
            _ => ("not items additionalProperties", inner(rng)),
        };
        schema.insert(pick(rng, keywords).as_str().unwrap().to_owned(), value);
    }
    schema.into()
}

//! How much of a schema a grammar takes in. Compiling one needs no daemon.

use kith_xprotocol::gbnf;
use serde_json::{Value, json};

use super::{Refusal, check_sizes, times, x};

fn grammar(schema: &Value) -> String {
    gbnf::compile(schema).unwrap()
}

fn attempt(schema: &Value) -> Refusal {
    let error = gbnf::compile(schema).err()?;
    assert_eq!(error.code(), kith_xprotocol::ErrorCode::FieldOutOfRange, "{error}");
    Some(error.message().to_owned())
}

#[test]
fn what_is_refused() {
    let overhead = grammar(&json!({"const": "x"})).len() - 1;
    check_sizes(&[
        ("a grammar's bytes", 1 << 20, &|n| attempt(&json!({"const": x(n - overhead)}))),
        ("combinators on a value", 32, &|n| {
            attempt(&(1..n).fold(json!({"type": "null"}), |inner, _| json!({"allOf": [inner]})))
        }),
    ]);
}

#[test]
fn what_is_left_out() {
    let marked = |is_marked: bool| json!({"const": if is_marked { "MARK" } else { "" }});
    let optional = |schema: Value| json!({"type": "object", "properties": {"MARK": schema}});
    let text = |keyword: &str, value: Value| optional(json!({"type": "string", keyword: value}));
    let check = |what: &str, limit: usize, schema: &dyn Fn(usize) -> Value| {
        let kept = [limit, limit + 1].map(|n| grammar(&schema(n)).contains("MARK"));
        assert_eq!(kept, [true, false], "{what}");
    };

    check("nested arrays", 64, &|n| {
        (0..n).fold(marked(true), |inner, _| json!({"type": "array", "items": inner}))
    });
    check("named properties", 512, &|n| {
        let all = (1..=n).map(|at| (format!("p{at:03}"), marked(at == n)));
        json!({"type": "object", "properties": Value::from_iter(all)})
    });
    check(
        "prefix items",
        512,
        &|n| json!({"type": "array", "prefixItems": times(n, |at| marked(at + 1 == n))}),
    );
    check("minLength", 1001, &|n| text("minLength", n.into()));
    check("minItems", 1001, &|n| {
        optional(json!({"type": "array", "items": {"type": "null"}, "minItems": n}))
    });
    // All but its run of `b` takes eight states.
    check("a pattern's states", 4096, &|n| text("pattern", format!("^a$|^b{{{}}}$", n - 8).into()));
    check("a string's rules", 512, &|n| text("pattern", format!("^a{{{n}}}$").into()));
}

#[test]
fn a_long_maximum_is_rounded_down() {
    for (sort, keyword) in [("string", "maxLength"), ("array", "maxItems")] {
        // Its counts of repeats, since the numbers of its rules may differ for no reason.
        let of = |n: usize| {
            let text = grammar(&json!({"type": sort, "items": {"type": "null"}, keyword: n}));
            Vec::from_iter(text.split(['{', '}']).skip(1).step_by(2).map(str::to_owned))
        };
        assert_ne!(of(1000), of(1001), "{keyword}");
        assert_eq!(of(1001), of(2000), "{keyword}");
        assert_ne!(of(2000), of(2001), "{keyword}");
        assert_ne!(of(1_001_000), of(1_001_001), "{keyword}");
        assert_eq!(of(1_001_001), of(9_000_000), "{keyword}");
    }
}

#[test]
fn an_intersection_keeps_its_first_branches() {
    let choices = |name: &str, count| {
        let branch = |n| {
            let properties = json!({name: {"const": format!("{name}{n}.")}});
            json!({"type": "object", "required": [name], "properties": properties})
        };
        json!({"anyOf": times(count, branch)})
    };
    let of = |count| grammar(&json!({"allOf": [choices("a", 8), choices("b", count)]}));
    assert_ne!(of(7), of(8));
    assert_eq!(of(8), of(9));
}

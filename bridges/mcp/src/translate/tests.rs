use kith_node::Version;

use super::*;

fn tool(name: &str, description: &str, schema: Value) -> Value {
    json!({"name": name, "description": description, "inputSchema": schema})
}

fn plain(name: &str) -> Value {
    tool(name, "", json!({"type": "object"}))
}

fn translator() -> Translator {
    Translator::new("com.acme.disk".parse().unwrap())
}

fn translate(translator: &Translator, tools: impl IntoIterator<Item = Value>) -> Translation {
    translator.translate(&Listing { tools: tools.into_iter().collect(), ..Listing::default() })
}

fn only(tool: Value) -> Contract {
    let Translation { mut schemas, rejected, .. } = translate(&translator(), [tool]);
    schemas.pop().unwrap_or_else(|| panic!("{rejected:?}"))
}

#[test]
fn a_capability_follows_from_the_start_of_a_name() {
    for (name, class) in [
        ("find_file", "read"),
        ("patch_file", "write"),
        ("destroy_file", "delete"),
        ("invoke_job", "execute"),
        ("configure_disk", "admin"),
        ("get-env", "access"),
        ("readout", "access"),
    ] {
        assert_eq!(
            only(plain(name)).auth.required_capability,
            Some(format!("com.acme.disk.{class}"))
        );
    }
}

#[test]
fn a_tool_that_fits_no_explicit_capability_is_not_served() {
    let mut translator = translator();
    translator.capabilities = Some(["in.read", "in.write"].map(|it| it.parse().unwrap()).into());
    let required_capability = "in.special".parse().ok();
    translator
        .overrides
        .insert("zap".to_owned(), Override { required_capability, ..Override::default() });
    let made = translate(&translator, ["get_a", "update_a", "zap", "delete_a"].map(plain));
    let needed = Vec::from_iter(made.schemas.iter().flat_map(|it| &it.auth.required_capability));
    assert_eq!(needed, ["in.read", "in.write", "in.special"]);
    assert_eq!(Vec::from_iter(made.rejected.iter().map(|it| &it.name)), ["delete_a"]);
}

#[test]
fn names_give_verbs_subjects_and_relations() {
    let made = translate(
        &translator(),
        ["list_opportunities", "add_note", "deleteOpportunityById"].map(plain),
    );
    let [_, delete, list] = &made.schemas[..] else { panic!("{made:?}") };
    assert_eq!(list.semantic.intent_verbs, ["list", "search", "find", "query"]);
    assert_eq!(list.semantic.data_subjects, ["opportunity", "opportunities"]);
    assert_eq!(delete.semantic.data_subjects, ["opportunity"]);
    assert_eq!(list.semantic.domain.as_deref(), Some("disk"));
    assert_eq!(list.semantic.related_schemas, [delete.kind.as_str(), "com.acme.disk.add_note"]);
}

#[test]
fn each_sign_of_quality_is_worth_a_fifth() {
    let mut lenient = translator();
    lenient.floor = 0.0;
    for (description, score) in [
        ("Handles it", 0.0),
        ("", 0.2),
        ("Reads it", 0.4),
        ("Reads files", 0.6),
        ("Reads files. Use this for text", 0.8),
        ("Reads files. Use this for text, and never for pictures or sound", 1.0),
    ] {
        let tools = [tool("read_file", description, json!({}))];
        let made = translate(&lenient, tools.clone());
        assert_eq!(
            made.schemas[0].semantic.description_quality_score,
            Some(score),
            "{description}"
        );
        assert_eq!(made.low_quality_schemas.len(), usize::from(score < 0.4));
        assert_eq!(translate(&translator(), tools).rejected.len(), usize::from(score < 0.2));
    }
}

#[test]
fn a_poisoned_tool_is_rejected_and_the_rest_are_served() {
    let field = |schema| json!({"type": "object", "properties": {"a": schema}});
    let deep = (0..30).fold(json!({}), |inner, _| field(inner));
    for (bad, words) in [
        (tool("a", "", field(json!({"$ref": "https://example.com/a"}))), "outside itself"),
        (tool("a", "", field(json!({"$ref": "#"}))), "recursive"),
        (tool("a", "", field(json!({"enum": vec!["x".repeat(99); 999]}))), "over 65536 bytes"),
        (tool("a", "", deep), "levels deep"),
        (tool("a", "Adds\u{e0041}", json!({})), "U+E0041"),
        (tool("a", "", field(json!({"description": "\u{202e}"}))), "U+202E"),
        (tool("a", "", json!({"type": "string"})), "not of type object"),
        (tool("a", "", field(json!({"type": "text"}))), "cannot be used"),
        (json!({"name": "a"}), "inputSchema"),
        (json!(7), "malformed"),
        (plain("a..b"), "its name"),
        (plain("good"), "an earlier one"),
    ] {
        let made = translate(&translator(), [plain("good"), bad]);
        assert_eq!((made.schemas.len(), made.rejected.len()), (1, 1), "{words}");
        assert!(made.rejected[0].reason.contains(words), "{:?}", made.rejected);
    }
}

#[test]
fn a_schema_is_copied_but_for_arrays_and_slow_patterns() {
    let list = json!({"type": "array"});
    let fields = json!({"a": list, "b": {"default": list}, "c": {"pattern": "^(?!x)"}, "d": {"pattern": "^x"}});
    assert_eq!(
        only(tool("a", "", json!({"properties": fields}))).payload.as_value()["properties"],
        json!({"a": {"type": "array", "minItems": 0}, "b": {"default": list}, "c": {"x-pattern": "^(?!x)"}, "d": {"pattern": "^x"}})
    );
}

#[test]
fn a_tool_is_never_taken_for_one_of_the_nodes_own_operations() {
    let sql = tool("query", "", json!({"properties": {"sql": {}}}));
    let kinds = [plain("subscribe"), plain("query"), sql, plain("a b/c")].map(|it| only(it).kind);
    assert_eq!(
        kinds.each_ref().map(Kind::operation),
        ["subscribe_tool", "query_tool", "query", "a_b_c"]
    );
}

#[test]
fn a_version_says_how_much_has_changed() {
    let made = |description, properties, required: &[&str]| {
        only(tool("a", description, json!({"properties": properties, "required": required})))
    };
    let text = json!({"type": "string"});
    let number = json!({"type": "number"});
    let mut old = made("", json!({"title": text}), &[]);
    old.version = Version::new(2, 3, 4);
    for (new, expected) in [
        (made("", json!({"title": text}), &[]), "2.3.4"),
        (made("Adds", json!({"title": text}), &[]), "2.3.5"),
        (made("", json!({"title": {"type": "string", "description": "Its name"}}), &[]), "2.3.5"),
        (made("", json!({"title": text, "more": text}), &[]), "2.4.0"),
        (made("", json!({"title": text}), &["title"]), "3.0.0"),
        (made("", json!({"title": number}), &[]), "3.0.0"),
        (made("", json!({}), &[]), "3.0.0"),
    ] {
        assert_eq!(version::after(&old, &new).to_string(), expected);
    }
}

//! What a tool's name and description say of its use. It knows only English.

use kith_node::Contract;
use kith_xprotocol::contract::Semantic;
use serde::Deserialize;
use serde_json::Value;

use super::Origin;

const MAX_RELATED: usize = 8;
const GOOD_LENGTH: usize = 50;

/// Verbs that lead a name, and the verbs by which such a tool is then found.
const FAMILIES: [(&[&str], &[&str]); 6] = [
    (&["read", "get", "fetch"], &["read", "get", "fetch", "retrieve"]),
    (&["list", "search", "find"], &["list", "search", "find", "query"]),
    (&["create", "write", "add"], &["create", "write", "add", "insert"]),
    (&["update", "edit", "patch"], &["update", "edit", "modify", "patch"]),
    (&["delete", "remove"], &["delete", "remove", "destroy"]),
    (&["execute", "run", "invoke"], &["execute", "run", "invoke", "call"]),
];
/// Other verbs that say what is done.
const VERBS: &str = "analyze append apply approve assign build calculate cancel check clear close \
    compare compress compute configure connect convert copy count crawl deploy describe download \
    drop echo explain export extract filter fork generate import install load lookup mark merge \
    move open parse pause post publish pull push rename replace request resolve restart return \
    save scrape select send set show start stop store submit subscribe summarize toggle transfer \
    translate trigger upload validate verify watch";
/// What follows one of these in a name is not its subject.
const PREPOSITIONS: [&str; 8] = ["by", "for", "from", "in", "of", "on", "to", "with"];
const GUIDANCE: [&str; 9] = [
    "use this",
    "use it",
    "use when",
    "use for",
    "use to",
    "useful",
    "when you",
    "when the user",
    "call this",
];
const FILLER: [&str; 7] =
    ["does something", "handles", "manages", "stuff", "various things", "miscellaneous", "todo"];

/// What the operator puts in place of what would be generated.
#[derive(Debug, Clone, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Override {
    domain: Option<String>,
    intent_verbs: Option<Vec<String>>,
    data_subjects: Option<Vec<String>>,
    use_when: Option<String>,
    do_not_use_when: Option<String>,
    related_schemas: Vec<String>,
    example_inputs: Vec<Value>,
    example_outputs: Vec<Value>,
    typical_preconditions: Vec<String>,
}

/// The words of a tool's name, in lower case.
pub(super) struct Name(Vec<String>);

impl Name {
    pub(super) fn new(name: &str) -> Self {
        let mut spaced = String::new();
        for c in name.chars() {
            if c.is_uppercase() && spaced.ends_with(char::is_lowercase) {
                spaced.push(' ');
            }
            spaced.push(c);
        }
        Self(words(&spaced))
    }

    pub(super) fn annotate(&self, domain: &str, description: &str, given: Override) -> Semantic {
        let mut semantic = Semantic::default();
        semantic.domain = given.domain.or_else(|| Some(domain.to_owned()));
        semantic.intent_verbs = given.intent_verbs.unwrap_or_else(|| self.verbs());
        semantic.data_subjects = given.data_subjects.unwrap_or_else(|| self.subjects());
        let score = quality(description, &semantic.data_subjects, given.use_when.is_some());
        semantic.use_when =
            given.use_when.or_else(|| Some(format!("An agent needs to {}", self.0.join(" "))));
        semantic.do_not_use_when = given.do_not_use_when;
        semantic.related_schemas = given.related_schemas;
        semantic.example_inputs = given.example_inputs;
        semantic.example_outputs = given.example_outputs;
        semantic.typical_preconditions = given.typical_preconditions;
        semantic.description_quality_score = Some(score);
        semantic.auto_generated = true;
        semantic
    }

    /// The first verb in it, or else its first word.
    fn verb(&self) -> &str {
        self.0.iter().find(|word| is_verb(word)).or(self.0.first()).map_or("", |word| word)
    }

    fn family(&self) -> Option<usize> {
        FAMILIES.iter().position(|(leads, _)| leads.contains(&self.verb()))
    }

    fn verbs(&self) -> Vec<String> {
        let own = [self.verb()];
        let verbs = self.family().map_or(&own[..], |family| FAMILIES[family].1);
        verbs.iter().copied().map(str::to_owned).collect()
    }

    fn subjects(&self) -> Vec<String> {
        let nouns = self.0.iter().take_while(|word| !PREPOSITIONS.contains(&word.as_str()));
        let nouns = nouns.filter(|word| *word != self.verb());
        let mut subjects = Vec::new();
        for noun in nouns.flat_map(|it| [singular(it), it.clone()]) {
            if !subjects.contains(&noun) {
                subjects.push(noun);
            }
        }
        subjects
    }
}

/// Lists for each tool the others whose verbs complement its own, those with the same subject first.
pub(super) fn relate(contracts: &mut [Contract]) {
    let family = |contract: &Contract| match Origin::of(contract) {
        Some(Origin::Tool(name)) => Name::new(&name).family(),
        _ => None,
    };
    let all: Vec<_> = contracts
        .iter()
        .map(|it| (family(it), it.kind.to_string(), it.semantic.data_subjects.clone()))
        .collect();
    for (contract, (own, _, subjects)) in contracts.iter_mut().zip(&all) {
        if own.is_none() || !contract.semantic.related_schemas.is_empty() {
            continue;
        }
        let mut others: Vec<_> =
            all.iter().filter(|(other, ..)| other.is_some() && other != own).collect();
        others.sort_by_cached_key(|(.., theirs)| !theirs.iter().any(|it| subjects.contains(it)));
        contract.semantic.related_schemas =
            others.iter().take(MAX_RELATED).map(|it| it.1.clone()).collect();
    }
}

/// Scores a description from 0 to 1, with a fifth for each of the specification's five signs of
/// quality.
fn quality(description: &str, subjects: &[String], has_guidance: bool) -> f64 {
    let words = words(description);
    let spaced = format!(" {} ", words.join(" "));
    let has =
        |phrases: &[&str]| phrases.iter().any(|phrase| spaced.contains(&format!(" {phrase} ")));
    let stems = || words.iter().flat_map(|word| [word.clone(), singular(word)]);
    let signs = [
        description.chars().count() >= GOOD_LENGTH,
        stems().any(|word| is_verb(&word)),
        stems().any(|word| subjects.iter().any(|subject| subject.eq_ignore_ascii_case(&word))),
        has_guidance || has(&GUIDANCE),
        !has(&FILLER),
    ];
    signs.iter().filter(|holds| **holds).count() as f64 / signs.len() as f64
}

fn words(text: &str) -> Vec<String> {
    text.split(|c: char| !c.is_alphanumeric())
        .filter(|word| !word.is_empty())
        .map(str::to_lowercase)
        .collect()
}

fn is_verb(word: &str) -> bool {
    FAMILIES.iter().any(|(_, verbs)| verbs.contains(&word))
        || VERBS.split(' ').any(|verb| verb == word)
}

/// The singular of an English noun, or a verb without its `s`.
fn singular(word: &str) -> String {
    let ends = [
        ("ies", "y"),
        ("sses", "ss"),
        ("ches", "ch"),
        ("shes", "sh"),
        ("xes", "x"),
        ("ss", "ss"),
        ("us", "us"),
        ("is", "is"),
        ("s", ""),
    ];
    let changed =
        ends.iter().find_map(|(end, new)| Some(format!("{}{new}", word.strip_suffix(end)?)));
    changed.filter(|_| word.len() > 3).unwrap_or_else(|| word.to_owned())
}

//! Finding contracts by what an agent means to do.

use std::collections::{BTreeSet, HashMap};

use rust_stemmers::{Algorithm, Stemmer};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Auth, Contract, Version};
use crate::Kind;

const DEFAULT_LIMIT: usize = 10;
/// Words that say nothing about which contract is meant.
const FILLER: &str = "a about agent all an and any are as at be by can com do for from has have i \
    in is it its me my need needs of on or org our please s should so some that the their them \
    then this to want wants we what when which with would xp you";

/// What a contract is good for. It is advice to agents, and nothing enforces it.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the names are the specification's, and say it")]
pub struct Semantic {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub domain: Option<String>,
    pub intent_verbs: Vec<String>,
    pub data_subjects: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub use_when: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub do_not_use_when: Option<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub related_schemas: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub example_inputs: Vec<Value>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub example_outputs: Vec<Value>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub typical_preconditions: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub description_quality_score: Option<f64>,
    #[serde(skip_serializing_if = "super::is_false")]
    pub auto_generated: bool,
}

/// The query of an `xp.schema.describe`. All but `intent` and `limit` leave contracts out.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the names are the specification's, and say it")]
pub struct Intent {
    pub intent: String,
    pub domain: Option<String>,
    pub data_subjects: Vec<String>,
    pub intent_verbs: Vec<String>,
    pub limit: Option<usize>,
    pub min_quality_score: Option<f64>,
}

/// A contract that suits an [`Intent`].
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the fields are the contract's")]
pub struct Match {
    pub kind: Kind,
    pub version: Version,
    pub description: String,
    pub semantic: Semantic,
    pub auth: Auth,
    /// From 0 to 1: how much of the intent it answers, with rare words counting for more.
    pub relevance_score: f64,
}

impl Intent {
    /// The contracts that suit it, best first.
    pub fn rank<'a>(&self, contracts: impl IntoIterator<Item = &'a Contract>) -> Vec<Match> {
        let indexed: Vec<_> = contracts.into_iter().map(|c| (c, index(c))).collect();
        let rarity = |word: &String| {
            let holders = indexed.iter().filter(|(_, index)| index.contains_key(word)).count();
            (1.0 + indexed.len() as f64 / holders.max(1) as f64).ln()
        };
        let wanted: Vec<_> = stems([&self.intent]).into_iter().map(|w| (rarity(&w), w)).collect();

        let admitted = indexed.iter().filter(|(contract, _)| self.admits(contract));
        let mut scored: Vec<_> = admitted.map(|(c, index)| (score(&wanted, index), *c)).collect();
        scored.retain(|(score, _)| *score > 0.0);
        scored.sort_by(|a, b| b.0.total_cmp(&a.0).then_with(|| a.1.kind.cmp(&b.1.kind)));
        let found = |(score, contract): (f64, &Contract)| Match {
            kind: contract.kind.clone(),
            version: contract.version.clone(),
            description: contract.description.clone(),
            semantic: contract.semantic.clone(),
            auth: contract.auth.clone(),
            relevance_score: (score * 1000.0).round() / 1000.0,
        };
        scored.into_iter().take(self.limit.unwrap_or(DEFAULT_LIMIT)).map(found).collect()
    }

    fn admits(&self, contract: &Contract) -> bool {
        let semantic = &contract.semantic;
        let shares = |wanted: &[String], own: &[String], name: &str| {
            let own = own.iter().map(String::as_str).chain([name]);
            wanted.is_empty() || !stems(wanted).is_disjoint(&stems(own))
        };
        let is_in = |domain: &String| {
            semantic.domain.as_ref().is_some_and(|own| own.eq_ignore_ascii_case(domain))
        };
        self.domain.as_ref().is_none_or(is_in)
            && shares(&self.data_subjects, &semantic.data_subjects, contract.kind.entity())
            && shares(&self.intent_verbs, &semantic.intent_verbs, contract.kind.operation())
            && self.min_quality_score.is_none_or(|least| quality(contract) >= least)
    }
}

/// The publisher's own score, or else the share of the recommended fields that it filled in.
fn quality(contract: &Contract) -> f64 {
    let semantic = &contract.semantic;
    let filled = [
        !contract.description.is_empty(),
        !semantic.intent_verbs.is_empty(),
        !semantic.data_subjects.is_empty(),
        semantic.use_when.is_some(),
    ];
    let share = filled.iter().filter(|is| **is).count() as f64 / filled.len() as f64;
    semantic.description_quality_score.unwrap_or(share)
}

/// A contract's words, each with the weight of the most telling place in which it stands.
fn index(contract: &Contract) -> HashMap<String, f64> {
    let semantic = &contract.semantic;
    let places = [
        (0.6, stems(semantic.use_when.iter().chain([&contract.description]))),
        (0.6, stems(&semantic.domain)),
        (0.9, stems(semantic.intent_verbs.iter().chain(&semantic.data_subjects))),
        (1.0, stems([contract.kind.as_str()])),
    ];
    places.into_iter().flat_map(|(weight, all)| all.into_iter().map(move |w| (w, weight))).collect()
}

/// Between two that answer as much of the intent, the one that is about less else does better.
fn score(wanted: &[(f64, String)], index: &HashMap<String, f64>) -> f64 {
    if wanted.is_empty() {
        return 1.0;
    }
    let found = || wanted.iter().filter_map(|(rarity, word)| Some(rarity * index.get(word)?));
    let coverage = found().sum::<f64>() / wanted.iter().map(|(rarity, _)| rarity).sum::<f64>();
    coverage * (0.9 + 0.1 * found().count() as f64 / index.len().max(1) as f64)
}

fn stems(texts: impl IntoIterator<Item = impl AsRef<str>>) -> BTreeSet<String> {
    let stemmer = Stemmer::create(Algorithm::English);
    let mut stems = BTreeSet::new();
    for text in texts {
        let text = text.as_ref().to_lowercase();
        let words = text.split(|c: char| !c.is_alphanumeric());
        let words =
            words.filter(|w| !w.is_empty() && !FILLER.split(' ').any(|filler| filler == *w));
        stems.extend(words.map(|word| stemmer.stem(word).into_owned()));
    }
    stems
}

//! Scores from signals: each weighed down by its age, and smoothed where there are few.

use std::collections::{BTreeMap, BTreeSet};

use kith_node::{Timestamp, UnixTime};
use serde::{Deserialize, Serialize};

use crate::model::Product;

const RETURN_REASONS: [&str; 6] = [
    "size_issue",
    "damaged",
    "color_mismatch",
    "quality_expectation",
    "changed_mind",
    "shipping_delay",
];
const INTENTS: [&str; 6] =
    ["gift", "daily_commute", "hobby", "professional_use", "travel", "fashion"];
/// The Dirichlet prior: every outcome starts with the weight of this many fresh signals.
const PRIOR: f64 = 1.0;
/// What a signal counts as in a ranking, if the product does not have it.
const NEUTRAL: f64 = 0.5;

/// A review, or a line of `signals.jsonl`.
#[derive(Deserialize)]
pub(crate) struct Signal {
    pub(crate) product_id: String,
    timestamp: Timestamp,
    #[serde(flatten)]
    pub(crate) observed: Observed,
}

#[derive(Deserialize)]
#[serde(untagged)]
pub(crate) enum Observed {
    Action(Action),
    Review { rating: u8 },
}

#[derive(Deserialize)]
#[serde(tag = "signal", rename_all = "snake_case")]
pub(crate) enum Action {
    Purchase,
    Return { reason: Option<String> },
    Intent { intent: String },
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Class {
    Behavioral,
    Transaction,
    Review,
}

impl Class {
    fn decay(self, days: f64) -> f64 {
        0.5f64.powf(days / f64::from(self.half_life_days()))
    }

    fn half_life_days(self) -> u32 {
        match self {
            Self::Behavioral => 90,
            Self::Transaction => 180,
            Self::Review => 365,
        }
    }
}

/// Signals of one class, by outcome.
#[derive(Serialize, Deserialize)]
struct Tally {
    class: Class,
    weights: BTreeMap<String, f64>,
    count: u64,
}

#[derive(Debug, Clone, Serialize)]
struct Evidence {
    signal_class: Class,
    half_life_days: u32,
    sample_size: u64,
    /// What the sample is worth, in fresh signals.
    effective_size: f64,
}

#[derive(Debug, Serialize)]
pub(crate) struct Score {
    pub(crate) value: f64,
    evidence: Vec<Evidence>,
}

/// One with no signals behind it is left out.
#[derive(Debug, Serialize)]
pub(crate) struct Scores {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) trust_score: Option<Score>,
    #[serde(skip_serializing_if = "Option::is_none")]
    review_score: Option<Score>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) return_rate: Option<Score>,
    return_reasons: BTreeMap<String, Score>,
    intents: BTreeMap<String, Score>,
}

/// Signals as they weigh at one moment. All of a class decay alike, so their sums can be aged later.
#[derive(Serialize, Deserialize)]
pub(crate) struct Scorer {
    now: UnixTime,
    stars: Tally,
    orders: Tally,
    reasons: Tally,
    intents: Tally,
}

impl Scorer {
    pub(crate) fn new(now: UnixTime) -> Self {
        let [stars, orders, reasons, intents] =
            [Class::Review, Class::Transaction, Class::Transaction, Class::Behavioral]
                .map(|class| Tally { class, weights: BTreeMap::new(), count: 0 });
        Self { now, stars, orders, reasons, intents }
    }

    pub(crate) fn add(&mut self, signal: &Signal) {
        let days = self.now.since(signal.timestamp.time()).as_secs_f64() / 86_400.0;
        match &signal.observed {
            Observed::Review { rating } => self.stars.add(&rating.to_string(), days),
            Observed::Action(Action::Purchase) => self.orders.add("purchase", days),
            Observed::Action(Action::Intent { intent }) => self.intents.add(intent, days),
            Observed::Action(Action::Return { reason }) => {
                self.orders.add("return", days);
                reason.iter().for_each(|reason| self.reasons.add(reason, days));
            }
        }
    }

    pub(crate) fn scores(mut self, now: UnixTime) -> Scores {
        let days = now.since(self.now).as_secs_f64() / 86_400.0;
        for tally in [&mut self.stars, &mut self.orders, &mut self.reasons, &mut self.intents] {
            tally.weights.values_mut().for_each(|weight| *weight *= tally.class.decay(days));
        }
        let stars = self.stars.shares(&["1", "2", "3", "4", "5"]);
        let mean = (0u8..)
            .zip(stars.values())
            .map(|(above_one, it)| f64::from(above_one) / 4.0 * it.value);
        let review_score = self.stars.score(mean.sum());
        let bought = self.orders.weight("purchase");
        let returned = self.orders.weight("return");
        let return_rate =
            self.orders.score((returned + PRIOR) / (bought.max(returned) + 2.0 * PRIOR));

        let parts = [
            review_score.as_ref().map(|it| (it.value, it)),
            return_rate.as_ref().map(|it| (1.0 - it.value, it)),
        ];
        let parts = Vec::from_iter(parts.into_iter().flatten());
        let trust_score = (!parts.is_empty()).then(|| Score {
            value: parts.iter().map(|(value, _)| value).sum::<f64>() / parts.len() as f64,
            evidence: parts.iter().flat_map(|(_, it)| it.evidence.clone()).collect(),
        });
        let return_reasons = self.reasons.shares(&RETURN_REASONS);
        let intents = self.intents.shares(&INTENTS);
        Scores { trust_score, review_score, return_rate, return_reasons, intents }
    }
}

impl Tally {
    fn add(&mut self, outcome: &str, days: f64) {
        *self.weights.entry(outcome.to_owned()).or_default() += self.class.decay(days);
        self.count += 1;
    }

    fn weight(&self, outcome: &str) -> f64 {
        self.weights.get(outcome).copied().unwrap_or(0.0)
    }

    /// The posterior mean of each outcome in the vocabulary, and of any other that was seen.
    fn shares(&self, vocabulary: &[&str]) -> BTreeMap<String, Score> {
        let seen = self.weights.keys().map(String::as_str);
        let outcomes = BTreeSet::from_iter(vocabulary.iter().copied().chain(seen));
        let total = self.weights.values().sum::<f64>() + PRIOR * outcomes.len() as f64;
        outcomes
            .into_iter()
            .filter_map(|it| Some((it.to_owned(), self.score((self.weight(it) + PRIOR) / total)?)))
            .collect()
    }

    fn score(&self, value: f64) -> Option<Score> {
        let evidence = Evidence {
            signal_class: self.class,
            half_life_days: self.class.half_life_days(),
            sample_size: self.count,
            effective_size: self.weights.values().sum(),
        };
        (self.count > 0).then(|| Score { value, evidence: vec![evidence] })
    }
}

/// From 0 to 1: the mean of the signals that a product's ranking hint names, by its weights.
pub(crate) fn rank(product: &Product) -> f64 {
    let hint = &product.agent_ranking_hint;
    let trust = &product.trust_signals;
    let signal = |name: &str| match name.rsplit('.').next()? {
        "avg_rating" => trust.review_summary.avg_rating.map(|it| it / 5.0),
        "return_rate" => trust.return_rate.map(|it| 1.0 - it),
        name => product.score(name),
    };
    let primary = hint.primary.iter().map(|it| (it, 2.0));
    let weights: Vec<_> = match hint.weights.is_empty() {
        true => primary.chain(hint.secondary.iter().map(|it| (it, 1.0))).collect(),
        false => hint.weights.iter().map(|(name, weight)| (name, *weight)).collect(),
    };
    let total: f64 = weights.iter().map(|(_, weight)| weight).sum();
    let sum: f64 =
        weights.iter().map(|(name, weight)| weight * signal(name).unwrap_or(NEUTRAL)).sum();
    if total > 0.0 { (sum / total).clamp(0.0, 1.0) } else { NEUTRAL }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use serde_json::{Value, json};

    use super::*;

    fn scores(signals: &[(u64, Value)]) -> Scores {
        let now = UnixTime::from_secs(1_800_000_000);
        let mut scorer = Scorer::new(now);
        for (days, mut signal) in signals.iter().cloned() {
            signal["product_id"] = "a".into();
            signal["timestamp"] = json!(Timestamp::from(now - Duration::from_secs(days * 86_400)));
            scorer.add(&serde_json::from_value(signal).unwrap());
        }
        scorer.scores(now)
    }

    #[test]
    fn a_signal_is_worth_half_after_its_half_life() {
        let all = scores(&[
            (365, json!({"rating": 5})),
            (0, json!({"signal": "purchase"})),
            (180, json!({"signal": "return", "reason": "damaged"})),
            (90, json!({"signal": "intent", "intent": "gift"})),
        ]);
        let review = (0.0 + 0.25 + 0.5 + 0.75 + 1.5) / 5.5;
        let found = [
            &all.review_score.unwrap(),
            &all.return_rate.unwrap(),
            &all.return_reasons["damaged"],
            &all.intents["travel"],
            &all.trust_score.unwrap(),
        ];
        for (score, expected) in
            found.iter().zip([review, 0.5, 1.5 / 6.5, 1.0 / 6.5, (review + 0.5) / 2.0])
        {
            assert!((score.value - expected).abs() < 1e-12, "{score:?} is not {expected}");
        }
    }

    #[test]
    fn sums_go_on_decaying() {
        let then = UnixTime::from_secs(1_800_000_000);
        let review = json!({"product_id": "a", "rating": 5, "timestamp": 1_800_000_000});
        let mut scorer = Scorer::new(then);
        scorer.add(&serde_json::from_value(review).unwrap());
        let later = scorer.scores(then + Duration::from_secs(730 * 86_400));
        assert_eq!(later.review_score.unwrap().evidence[0].effective_size, 0.25);
    }

    #[test]
    fn there_is_no_score_without_evidence() {
        assert_eq!(json!(scores(&[])), json!({"return_reasons": {}, "intents": {}}));
    }
}

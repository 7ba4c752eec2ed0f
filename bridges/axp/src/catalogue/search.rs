//! Finding products, the best ranked first.

use std::collections::BTreeMap;

use rusqlite::params_from_iter;
use rusqlite::types::Value as Column;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Catalogue, no_product, one};
use crate::model::{Product, SCORES};
use crate::{Availability, Error, Price, StockState, canonical, score};

const DEFAULT_PAGE: u32 = 20;
const LARGEST_PAGE: u32 = 100;
/// Of a query's words, and of a filter's choices.
const MAX_TERMS: usize = 16;
const MAX_QUERY_LEN: usize = 256;
const SERIAL_BITS: u32 = 40;
const RANK_STEPS: f64 = 1_000_000.0;
/// The fields of a product that a query is matched against.
const SEARCHED: [&str; 8] = [
    "id",
    "title",
    "short_desc",
    "brand_name",
    "breadcrumbs",
    "feature_bullets",
    "full_desc",
    "tech_specs",
];

/// The input of `axp.searchCatalog`.
#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Search {
    /// Words that a product must all have. With none, every product matches.
    pub query: String,
    /// What else it must fit.
    pub filters: Filters,
    /// 20 by default, and at most 100.
    pub limit: Option<u32>,
    /// The `next_cursor` of the page before.
    pub cursor: Option<String>,
}

/// What a product must fit: all of these.
#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Filters {
    /// Bounds on its price.
    pub price: PriceRange,
    /// Any of these states.
    pub availability: Vec<StockState>,
    /// Any of these intents, such as `gift`.
    pub intent: Vec<String>,
    /// The least of each soft signal, such as `uniqueness_score`.
    pub soft_min: BTreeMap<String, f64>,
    /// Its language, by ISO 639-1.
    pub lang: Option<String>,
}

/// Inclusive bounds on a price. No currency is converted.
#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the names say it")]
pub struct PriceRange {
    pub min: Option<f64>,
    pub max: Option<f64>,
    pub currency: Option<String>,
}

/// The output of `axp.searchCatalog`. It is the seller's word, and is not signed.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Page {
    /// The best ranked first.
    pub items: Vec<Card>,
    /// There is one if more products match.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub next_cursor: Option<String>,
}

/// A product in brief.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
#[allow(missing_docs, reason = "they are the product's own")]
pub struct Card {
    pub id: String,
    pub title: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub short_desc: Option<String>,
    pub lang: String,
    pub price: Price,
    pub availability: Availability,
    pub soft_signals: BTreeMap<String, f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub avg_rating: Option<f64>,
    /// From 0 to 1, by the product's ranking hint.
    pub rank: f64,
}

impl Catalogue {
    /// One page of the products that match.
    pub fn search(&self, search: &Search) -> Result<Page, Error> {
        let limit = search.limit.unwrap_or(DEFAULT_PAGE);
        if !(1..=LARGEST_PAGE).contains(&limit) {
            return Err(Error::invalid(format_args!("limit is from 1 to {LARGEST_PAGE}")));
        }
        let _moment = self.db.unchecked_transaction()?;
        let Query { sql, values } = Query::new(search, limit + 1)?;
        let mut select = self.db.prepare(&sql)?;
        let rows = select.query_map(params_from_iter(values), |row| row.get(0))?;
        let mut places = rows.collect::<Result<Vec<i64>, _>>()?;
        let has_more = places.len() > limit as usize;
        places.truncate(limit as usize);
        let card = |place: &i64| {
            let serial = place & ((1 << SERIAL_BITS) - 1);
            let found = one(&self.db, "SELECT json FROM products WHERE serial = ?", [serial])?;
            found.map(Card::of).ok_or_else(|| no_product("for one of its index's rows"))
        };
        Ok(Page {
            items: places.iter().map(card).collect::<Result<_, _>>()?,
            next_cursor: places.last().filter(|_| has_more).map(|place| format!("{place:x}")),
        })
    }
}

impl Card {
    fn of(product: Product) -> Self {
        let score = |name: &str| Some((name.to_owned(), product.score(name)?));
        Self {
            rank: score::rank(&product),
            soft_signals: SCORES.into_iter().filter_map(score).collect(),
            avg_rating: product.trust_signals.review_summary.avg_rating,
            id: product.id,
            title: product.title,
            short_desc: product.short_desc,
            lang: product.lang,
            price: product.price,
            availability: product.availability,
        }
    }
}

/// A search as SQL. The caller's words go into `values`, and never into the SQL itself.
struct Query {
    sql: String,
    values: Vec<Column>,
}

impl Query {
    fn new(Search { query, filters, cursor, .. }: &Search, limit: u32) -> Result<Self, Error> {
        let is_word = |word: &&str| word.contains(char::is_alphanumeric);
        let words = Vec::from_iter(query.split_whitespace().filter(is_word));
        let terms = words.len().max(filters.availability.len()).max(filters.intent.len());
        if query.len() > MAX_QUERY_LEN || terms > MAX_TERMS {
            return Err(Error::invalid(format_args!(
                "a query has at most {MAX_QUERY_LEN} bytes and {MAX_TERMS} words, and a filter {MAX_TERMS} choices"
            )));
        }
        let after = cursor.as_ref().map_or(Ok(-1), |it| i64::from_str_radix(it, 16));
        let after =
            after.map_err(|_| Error::invalid("the cursor is not the `next_cursor` of a search"))?;

        let (tables, order) = match words.is_empty() {
            true => ("facets", "place"),
            false => ("words CROSS JOIN facets ON place = words.rowid", "words.rowid"),
        };
        let mut this = Self {
            sql: format!("SELECT place FROM {tables} WHERE {order} > ?"),
            values: vec![after.into()],
        };
        // In quotes, a word is never FTS5's syntax.
        let phrases = words
            .iter()
            .map(|word| format!("\"{}\"", spaced(&canonical::nfc(word.replace(['"', '\0'], " ")))));
        this.any_of("words MATCH ?", phrases.reduce(|all, next| all + " " + &next));
        this.any_of("price >= ?", filters.price.min);
        this.any_of("price <= ?", filters.price.max);
        this.any_of("currency = upper(?)", filters.price.currency.clone());
        this.any_of("lang = lower(?)", filters.lang.clone());
        this.any_of("state = ?", filters.availability.iter().map(|it| it.as_str().to_owned()));
        this.any_of("instr(intents, ?)", filters.intent.iter().map(|it| format!(",{it},")));
        for (name, least) in &filters.soft_min {
            let Some(column) = SCORES.iter().find(|it| *it == name) else {
                return Err(Error::invalid(format_args!("soft_min takes {}", SCORES.join(", "))));
            };
            this.any_of(&format!("{column} >= ?"), [*least]);
        }
        this.sql += &format!(" ORDER BY {order} LIMIT {limit}");
        Ok(this)
    }

    /// Requires `condition` to hold for one of `choices`. With no choices, it requires nothing.
    fn any_of(&mut self, condition: &str, choices: impl IntoIterator<Item: Into<Column>>) {
        let before = self.values.len();
        self.values.extend(choices.into_iter().map(Into::into));
        if self.values.len() > before {
            self.sql +=
                &format!(" AND ({})", vec![condition; self.values.len() - before].join(" OR "));
        }
    }
}

pub(super) fn place(rank: f64, serial: i64) -> i64 {
    (((1.0 - rank) * RANK_STEPS) as i64) << SERIAL_BITS | serial
}

pub(super) fn searchable(product: &Value) -> String {
    let mut left = Vec::from_iter(SEARCHED.iter().filter_map(|name| product.get(name)));
    let mut text = String::new();
    while let Some(value) = left.pop() {
        match value {
            Value::String(words) => text += &(spaced(words) + "\n"),
            Value::Number(number) => text += &format!("{number}\n"),
            Value::Array(items) => left.extend(items),
            Value::Object(fields) => {
                left.extend(fields.iter().filter(|(name, _)| *name != "lang").map(|it| it.1))
            }
            _ => {}
        }
    }
    text
}

/// Makes a word of each character of the scripts that put no spaces between words.
fn spaced(text: &str) -> String {
    let mut spaced = String::with_capacity(text.len());
    for c in text.chars() {
        match c {
            '\u{e00}'..='\u{eff}'
            | '\u{3040}'..='\u{9fff}'
            | '\u{f900}'..='\u{faff}'
            | '\u{20000}'..='\u{3ffff}' => spaced.extend([' ', c, ' ']),
            _ => spaced.push(c),
        }
    }
    spaced
}

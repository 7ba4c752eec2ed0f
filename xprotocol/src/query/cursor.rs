//! Where a page ended.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::read::Limit;
use super::sort::{Order, Row};
use crate::Error;
use crate::encoding::{from_base64, to_base64};

/// A place in an order, which holds still while rows come and go around it.
///
/// It is not signed: a forged one only picks another place among rows that its sender may read.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Cursor {
    query: Fingerprint,
    last: Anchor,
    /// How many rows with those same keys have been returned. Above 1 only if ids are not unique.
    seen: usize,
}

impl Cursor {
    /// The cursor for whatever follows `returned`, which starts at the first row of the result.
    pub(super) fn encode(
        query: Fingerprint,
        order: &Order,
        returned: &[Row<'_>],
    ) -> Option<String> {
        let keys = &returned.last()?.keys;
        let seen = returned.len() - count_before(order, returned, keys);
        let encode = |last| to_base64(json!(Self { query, last, seen }).to_string());
        let whole = encode(Anchor::Keys(keys.iter().map(|k| Cow::Owned((**k).clone())).collect()));
        Some(match Self::decode(&whole, query) {
            Ok(_) => whole,
            Err(_) => encode(Anchor::Digest(Fingerprint::of(&json!(keys)))),
        })
    }

    pub(super) fn decode(text: &str, query: Fingerprint) -> Result<Self, Error> {
        Limit::CURSOR_BYTES.check(text.len())?;
        match from_base64(text).and_then(|json| serde_json::from_slice::<Self>(&json).ok()) {
            Some(cursor) if cursor.query == query => Ok(cursor),
            Some(_) => Err(Error::invalid("the cursor belongs to another query")),
            None => Err(Error::invalid("expected the cursor of an earlier page, unchanged")),
        }
    }

    /// The index in `rows` at which the next page starts.
    pub(super) fn seek(&self, order: &Order, rows: &[Row<'_>]) -> Result<usize, Error> {
        let keys = match &self.last {
            Anchor::Keys(keys) => keys,
            Anchor::Digest(digest) => {
                let mut keys = rows.iter().map(|row| &row.keys);
                keys.find(|keys| Fingerprint::of(&json!(keys)) == *digest).ok_or_else(|| {
                    Error::out_of_range("the cursor's row has gone; start from the first page")
                })?
            }
        };
        let past_ties = rows.partition_point(|row| order.compare(&row.keys, keys).is_le());
        Ok(count_before(order, rows, keys).saturating_add(self.seen).min(past_ties))
    }
}

fn count_before(order: &Order, rows: &[Row<'_>], keys: &[Cow<'_, Value>]) -> usize {
    rows.partition_point(|row| order.compare(&row.keys, keys).is_lt())
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Anchor {
    Keys(Vec<Cow<'static, Value>>),
    /// Stands in for keys that are too long or too deep to be read back.
    Digest(Fingerprint),
}

/// Enough of a hash to tell values apart.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Fingerprint(u64);

impl Fingerprint {
    pub(super) fn of(value: &Value) -> Self {
        let hash = Sha256::digest(value.to_string());
        Self(hash.iter().take(8).fold(0, |number, byte| number << 8 | u64::from(*byte)))
    }
}

//! Dotted field names.

use serde::Serialize;
use serde_json::{Map, Value};

use super::read::{self, Limit};
use crate::Error;

/// The way to a value through nested objects, such as `account.name`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub(super) struct Path(String);

impl Path {
    pub(super) fn parse(value: &Value) -> Result<Self, Error> {
        let text = read::text(value)?;
        Limit::PATH_BYTES.check(text.len())?;
        Limit::PATH_NAMES.check(text.split('.').count())?;
        match text.split('.').any(str::is_empty) {
            true => Err(Error::invalid("a field is names joined by dots, such as account.name")),
            false => Ok(Self(text.to_owned())),
        }
    }

    pub(super) fn id() -> Self {
        Self("id".to_owned())
    }

    pub(super) fn find<'a>(&self, record: &'a Value) -> Option<&'a Value> {
        self.names().try_fold(record, |value, name| value.get(name))
    }

    pub(super) fn find_or_null<'a>(&self, record: &'a Value) -> &'a Value {
        self.find(record).unwrap_or(&Value::Null)
    }

    /// Puts `value` where [`find`](Self::find) looks, unless a non-object is in the way.
    pub(super) fn insert(&self, object: &mut Map<String, Value>, value: Value) {
        let mut names = self.names();
        let last = names.next_back();
        let parent = names.try_fold(object, |object, name| {
            object.entry(name).or_insert_with(|| Map::new().into()).as_object_mut()
        });
        if let (Some(parent), Some(last)) = (parent, last) {
            parent.insert(last.to_owned(), value);
        }
    }

    /// Whether the two are the same, or one lies inside the other.
    pub(super) fn overlaps(&self, other: &Self) -> bool {
        self.names().zip(other.names()).all(|(ours, theirs)| ours == theirs)
    }

    pub(super) fn as_str(&self) -> &str {
        &self.0
    }

    fn names(&self) -> impl DoubleEndedIterator<Item = &str> {
        self.0.split('.')
    }
}

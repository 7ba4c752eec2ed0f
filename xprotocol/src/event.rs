use std::borrow::Cow;

use serde_json::Value;

use crate::compact::UNHASHED;
use crate::json::{self, Object};
use crate::{CompactEvent, Error, EventId, Header, Limits};

/// A well-formed event whose id and signatures have not been checked.
#[derive(Debug, Clone)]
pub struct Event {
    pub(crate) header: Header,
    /// The hashed fields, unknown ones included.
    pub(crate) fields: Object,
    pub(crate) compact: CompactEvent,
}

impl Event {
    /// Reads an event's JSON form.
    pub fn from_json(text: &str, limits: &Limits) -> Result<Self, Error> {
        json::check_depth(text, Self::depth(limits))?;
        Self::from_compact(CompactEvent::from_json(text)?, limits)
    }

    /// Reads an event's compact form.
    pub fn from_compact(mut compact: CompactEvent, limits: &Limits) -> Result<Self, Error> {
        json::check_depth(&compact.body, Self::depth(limits))?;
        let fields = json::parse_object(&compact.body)?;
        json::check_integers(&compact.body)?;
        if let Cow::Owned(body) = json::minify(&compact.body) {
            compact.body = body;
        }
        if compact.body.len() > limits.body_bytes() {
            return Err(Error::out_of_range(
                "the event is larger than limits.event_payload_bytes allows",
            ));
        }
        if let Some(name) = UNHASHED.iter().find(|name| fields.contains_key(**name)) {
            return Err(Error::invalid(format!("the key `{name}` is repeated")));
        }
        let header = Header::read(&fields)?;
        if !fields.contains_key("payload") {
            return Err(Error::missing("payload"));
        }
        Ok(Self { header, fields, compact })
    }

    /// The id that it claims.
    pub fn id(&self) -> EventId {
        self.compact.id
    }

    /// What it claims about itself.
    pub fn header(&self) -> &Header {
        &self.header
    }

    /// The parts in which it travels.
    pub fn into_compact(self) -> CompactEvent {
        self.compact
    }

    pub(crate) fn payload_field(&self) -> &Value {
        &self.fields["payload"]
    }

    /// An event is one level deeper than its payload, and a proof is three deep.
    fn depth(limits: &Limits) -> usize {
        (limits.depth() + 1).max(3)
    }
}

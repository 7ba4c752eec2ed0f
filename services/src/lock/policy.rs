//! How a sender limits its messages.

use std::num::NonZeroU32;
use std::str::FromStr;

use kith_node::{DirectMessage, Payload, XpError};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// An `access_policy`. Every message but a permanent one can also be retracted.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "AccessPolicy", !try_from)]
#[serde(tag = "mode", rename_all = "snake_case", try_from = "Fields")]
#[non_exhaustive]
#[allow(missing_docs, reason = "the names are the specification's, and say it")]
pub enum Policy {
    Permanent,
    Revocable,
    TimeLimited {
        expires_after: Span,
    },
    ViewLimited {
        #[serde(default = "once")]
        views: NonZeroU32,
    },
}

impl Policy {
    /// Whether it limits a message at least as `other` does.
    pub(super) fn is_within(self, other: Self) -> bool {
        match (self, other) {
            (_, Self::Permanent) => true,
            (Self::Permanent, _) => false,
            (_, Self::Revocable) => true,
            (Self::TimeLimited { expires_after }, Self::TimeLimited { expires_after: longest }) => {
                expires_after.seconds() <= longest.seconds()
            }
            (Self::ViewLimited { views }, Self::ViewLimited { views: most }) => views <= most,
            _ => false,
        }
    }

    /// The `access_policy` in a direct message's payload, if it has one.
    pub(super) fn of(message: &Payload) -> Result<Option<Self>, XpError> {
        #[derive(Deserialize)]
        struct Marked {
            access_policy: Option<Policy>,
        }

        let text = message.as_str();
        if !text.starts_with('{') || !text.contains("access_policy") {
            return Ok(None);
        }
        Ok(message.decode::<Marked>()?.access_policy)
    }

    /// A direct message's payload, with this as its `access_policy`.
    pub fn mark(self, message: &Payload) -> Result<Payload, XpError> {
        #[derive(Serialize)]
        struct Marked {
            #[serde(flatten)]
            message: DirectMessage,
            access_policy: Policy,
        }

        Payload::new(&Marked { message: message.decode()?, access_policy: self })
    }
}

/// A limit that is misspelt or misplaced must not pass for none.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Fields {
    mode: String,
    expires_after: Option<Span>,
    views: Option<NonZeroU32>,
    /// These two are the specification's, and no daemon can enforce them.
    #[serde(rename = "screenshot_notify")]
    _screenshot_notify: Option<bool>,
    #[serde(rename = "forward_permitted")]
    _forward_permitted: Option<bool>,
}

impl TryFrom<Fields> for Policy {
    type Error = &'static str;

    fn try_from(Fields { mode, expires_after, views, .. }: Fields) -> Result<Self, Self::Error> {
        match (mode.as_str(), expires_after, views) {
            ("permanent", None, None) => Ok(Self::Permanent),
            ("revocable", None, None) => Ok(Self::Revocable),
            ("time_limited", Some(expires_after), None) => Ok(Self::TimeLimited { expires_after }),
            ("view_limited", None, views) => {
                Ok(Self::ViewLimited { views: views.unwrap_or_else(once) })
            }
            _ => Err(
                "the mode is permanent, revocable, time_limited with expires_after, or view_limited with views",
            ),
        }
    }
}

fn once() -> NonZeroU32 {
    NonZeroU32::MIN
}

/// A length of time. It is written in seconds, and read from those or from text such as `30d`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "Written")]
pub struct Span(NonZeroU32);

impl Span {
    /// The length of time, in seconds.
    pub fn seconds(self) -> NonZeroU32 {
        self.0
    }

    pub(crate) fn duration(self) -> std::time::Duration {
        std::time::Duration::from_secs(self.0.get().into())
    }
}

impl From<NonZeroU32> for Span {
    fn from(seconds: NonZeroU32) -> Self {
        Self(seconds)
    }
}

impl FromStr for Span {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let seconds = [("", 1), ("s", 1), ("m", 60), ("h", 3600), ("d", 86_400)]
            .into_iter()
            .find_map(|(unit, length)| {
                text.trim().strip_suffix(unit)?.parse::<u32>().ok()?.checked_mul(length)
            });
        seconds
            .and_then(NonZeroU32::new)
            .map(Self)
            .ok_or("give a length of time, such as 45s, 90m, 12h or 30d")
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(untagged, expecting = "a number of seconds, or text such as 30d")]
enum Written {
    Seconds(NonZeroU32),
    Text(String),
}

impl TryFrom<Written> for Span {
    type Error = &'static str;

    fn try_from(written: Written) -> Result<Self, Self::Error> {
        match written {
            Written::Seconds(seconds) => Ok(Self(seconds)),
            Written::Text(text) => text.parse(),
        }
    }
}

use serde::{Deserialize, Serialize};

use crate::encoding::{from_base64, to_base64};
use crate::{Kind, Limits, Payload};

/// The payload of an `xp.message.direct` event: `{"text": …}`, or `{"data": …}` in base64url.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct DirectMessage {
    #[serde(skip_serializing_if = "Option::is_none")]
    text: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    data: Option<String>,
}

impl DirectMessage {
    /// The kind of a direct message.
    pub const KIND: &str = "xp.message.direct";

    /// The kind of a controlled message, which opens only while its sender allows it.
    pub const CONTROLLED: &str = "xp.message.controlled";

    /// The kind of a direct message, as a [`Kind`].
    pub fn kind() -> Kind {
        Kind::new(Self::KIND)
    }

    /// Carries `bytes` as text if they are text that fits `limits`, and otherwise as data.
    pub fn encode(bytes: &[u8], limits: &Limits) -> Payload {
        let payload = |message: Self| Payload::new(&message).expect("strings are JSON");
        str::from_utf8(bytes)
            .ok()
            .map(|text| payload(Self { text: Some(text.to_owned()), data: None }))
            .filter(|payload| payload.as_str().len() <= limits.payload_bytes())
            .unwrap_or_else(|| payload(Self { text: None, data: Some(to_base64(bytes)) }))
    }

    /// The bytes that a direct message carries: its text, its data, or failing both its JSON.
    pub fn decode(payload: &Payload) -> Vec<u8> {
        // serde would read a struct from an array too.
        let message = payload.decode::<Self>().ok().filter(|_| payload.as_str().starts_with('{'));
        let Self { text, data } = message.unwrap_or_default();
        text.map(String::into_bytes)
            .or_else(|| from_base64(&data?))
            .unwrap_or_else(|| payload.as_str().into())
    }

    /// The length of the data, if `payload` is a direct message of data and nothing else.
    pub(crate) fn data_len(kind: &Kind, payload: &Payload) -> Option<usize> {
        let data = payload.as_str().strip_prefix(r#"{"data":""#)?.strip_suffix(r#""}"#)?;
        (kind.as_str() == Self::KIND).then(|| from_base64(data))?.map(|d| d.len())
    }
}

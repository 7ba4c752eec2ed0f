//! How events spell binary values. Each value has exactly one accepted spelling.

use base64::Engine;
use base64::engine::{self, general_purpose};

cfg_select! {
    any(target_arch = "x86_64", all(target_arch = "aarch64", target_feature = "neon")) => {
        static URL_SAFE_NO_PAD: std::sync::LazyLock<engine::Simd> =
            std::sync::LazyLock::new(|| engine::Simd::url_safe(general_purpose::NO_PAD));
    }
    _ => { static URL_SAFE_NO_PAD: engine::GeneralPurpose = general_purpose::URL_SAFE_NO_PAD; }
}

pub(crate) fn to_base64(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

pub(crate) fn from_base64(text: &str) -> Option<Vec<u8>> {
    URL_SAFE_NO_PAD.decode(text).ok()
}

pub(crate) fn array_from_base64<const N: usize>(text: &str) -> Option<[u8; N]> {
    from_base64(text)?.try_into().ok()
}

pub(crate) fn from_hex(text: &str) -> Option<[u8; 32]> {
    let mut bytes = [0; 32];
    hex::decode_to_slice(text, &mut bytes).ok()?;
    (!text.bytes().any(|digit| digit.is_ascii_uppercase())).then_some(bytes)
}

/// Bytes in a payload.
#[derive(Clone, PartialEq, Eq, serde::Serialize, serde::Deserialize, schemars::JsonSchema)]
#[serde(into = "String", try_from = "String")]
pub struct Binary(pub Vec<u8>);

impl From<Binary> for String {
    fn from(binary: Binary) -> Self {
        to_base64(binary.0)
    }
}

impl TryFrom<String> for Binary {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        from_base64(&text).map(Self).ok_or("it must be base64url with no padding")
    }
}

/// Shows only the size, since it may be a secret.
impl std::fmt::Debug for Binary {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Binary({} bytes)", self.0.len())
    }
}

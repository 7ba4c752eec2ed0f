use std::fmt;
use std::hash::Hash;

use serde::de::{self, Deserializer, Visitor};

/// Defines a newtype for a 32-byte hash that is written as lower-case hex.
#[macro_export]
macro_rules! hash_id {
    ($(#[$doc:meta])* $name:ident, $what:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name([u8; 32]);

        impl $crate::macro_support::schemars::JsonSchema for $name {
            fn schema_name() -> ::std::borrow::Cow<'static, str> {
                stringify!($name).into()
            }

            fn json_schema(
                _: &mut $crate::macro_support::schemars::SchemaGenerator,
            ) -> $crate::macro_support::schemars::Schema {
                $crate::macro_support::hex_schema($what)
            }
        }

        impl $name {
            /// The hash itself.
            pub const fn as_bytes(&self) -> &[u8; 32] {
                &self.0
            }

            /// The first twelve hex digits, for logs and tables.
            pub fn short(&self) -> String {
                format!("{self:.12}")
            }
        }

        impl From<[u8; 32]> for $name {
            fn from(bytes: [u8; 32]) -> Self {
                Self(bytes)
            }
        }

        impl TryFrom<&[u8]> for $name {
            type Error = ::std::array::TryFromSliceError;

            fn try_from(bytes: &[u8]) -> Result<Self, Self::Error> {
                bytes.try_into().map(Self)
            }
        }

        impl AsRef<[u8]> for $name {
            fn as_ref(&self) -> &[u8] {
                &self.0
            }
        }

        impl ::std::fmt::Display for $name {
            fn fmt(&self, f: &mut ::std::fmt::Formatter<'_>) -> ::std::fmt::Result {
                $crate::macro_support::write_hex(&self.0, f)
            }
        }

        impl ::std::fmt::Debug for $name {
            fn fmt(&self, f: &mut ::std::fmt::Formatter<'_>) -> ::std::fmt::Result {
                write!(f, "{}({self:.12})", stringify!($name))
            }
        }

        impl ::std::str::FromStr for $name {
            type Err = $crate::ParseIdError;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                $crate::macro_support::parse_hex(text, $what).map(Self)
            }
        }

        impl $crate::macro_support::serde::Serialize for $name {
            fn serialize<S>(&self, serializer: S) -> Result<S::Ok, S::Error>
            where
                S: $crate::macro_support::serde::Serializer,
            {
                serializer.collect_str(self)
            }
        }

        impl<'de> $crate::macro_support::serde::Deserialize<'de> for $name {
            fn deserialize<D>(deserializer: D) -> Result<Self, D::Error>
            where
                D: $crate::macro_support::serde::Deserializer<'de>,
            {
                $crate::macro_support::deserialize_hex(deserializer, $what).map(Self)
            }
        }
    };
}

hash_id!(
    /// Names a machine. It is also the machine's libp2p peer id.
    MachineId,
    "a machine id"
);
hash_id!(
    /// Names an agent, on whichever machine it runs.
    AgentId,
    "an agent id"
);
hash_id!(
    /// Names the person who operates some agents.
    UserId,
    "a user id"
);
hash_id!(
    /// Names the short-lived key with which an agent signs topic messages.
    PublisherId,
    "a publisher id"
);

impl MachineId {
    /// Stands for the origin of an event that no machine vouched for. No key has this hash.
    pub const UNKNOWN: Self = Self([0; 32]);
}

/// The SHA-256 hash of a signing key. Its type says what the key is for.
pub trait KeyId: From<[u8; 32]> + AsRef<[u8]> + Copy + Eq + Hash + fmt::Debug {}

impl KeyId for MachineId {}
impl KeyId for AgentId {}
impl KeyId for UserId {}
impl KeyId for PublisherId {}

/// Text that is not an id.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{found:?} is not {expected}: give all 64 hex digits")]
pub struct ParseIdError {
    expected: &'static str,
    found: String,
}

#[doc(hidden)]
pub fn parse_hex(text: &str, expected: &'static str) -> Result<[u8; 32], ParseIdError> {
    let mut bytes = [0; 32];
    match hex::decode_to_slice(text.trim(), &mut bytes) {
        Ok(()) => Ok(bytes),
        Err(_) => Err(ParseIdError { expected, found: text.chars().take(80).collect() }),
    }
}

#[doc(hidden)]
pub fn hex_schema(what: &str) -> schemars::Schema {
    schemars::json_schema!({"type": "string", "pattern": "^[0-9a-f]{64}$", "description": what})
}

#[doc(hidden)]
pub fn write_hex(bytes: &[u8; 32], f: &mut fmt::Formatter<'_>) -> fmt::Result {
    let mut text = [0; 64];
    hex::encode_to_slice(bytes, &mut text).map_err(|_| fmt::Error)?;
    f.pad(str::from_utf8(&text).map_err(|_| fmt::Error)?)
}

#[doc(hidden)]
pub fn deserialize_hex<'de, D: Deserializer<'de>>(
    deserializer: D,
    expected: &'static str,
) -> Result<[u8; 32], D::Error> {
    struct Hex(&'static str);

    impl Visitor<'_> for Hex {
        type Value = [u8; 32];

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            write!(f, "{} in hex", self.0)
        }

        fn visit_str<E: de::Error>(self, text: &str) -> Result<Self::Value, E> {
            parse_hex(text, self.0).map_err(E::custom)
        }
    }

    deserializer.deserialize_str(Hex(expected))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_are_read_in_either_case_and_written_in_lower() {
        let id: AgentId = format!(" {} ", "AB".repeat(32)).parse().unwrap();
        assert_eq!(id.to_string(), "ab".repeat(32));
        assert_eq!(id.short(), "abababababab");
    }

    #[test]
    fn a_bad_id_is_quoted_with_what_was_expected() {
        let error = "zz".parse::<MachineId>().unwrap_err();
        assert_eq!(error.to_string(), r#""zz" is not a machine id: give all 64 hex digits"#);
    }
}

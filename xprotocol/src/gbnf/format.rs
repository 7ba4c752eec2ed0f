//! For each format, a pattern that matches only strings which are valid in it.

use super::shape::{Count, Strings};

macro_rules! date {
    () => {
        concat!(
            r"([1-9]\d{3}-((0[1-9]|1[0-2])-(0[1-9]|1\d|2[0-8])|(0[13-9]|1[0-2])-(29|30)",
            r"|(0[13578]|1[02])-31)",
            r"|([1-9]\d(0[48]|[2468][048]|[13579][26])|([2468][048]|[13579][26])00)-02-29)"
        )
    };
}

macro_rules! time {
    () => {
        r"([01]\d|2[0-3]):[0-5]\d:[0-5]\d(\.\d{1,9})?(Z|[+-]([01]\d|2[0-3]):[0-5]\d)"
    };
}

macro_rules! host {
    () => {
        r"[a-zA-Z0-9]+([.-][a-zA-Z0-9]+)*"
    };
}

macro_rules! path {
    () => {
        r"([\w.~!$&()*+,;=:@/?-]|%[0-9a-fA-F]{2})*(#[\w.~!$&()*+,;=:@/?-]*)?"
    };
}

macro_rules! uri {
    () => {
        concat!(r"[a-z][a-z0-9+.-]*:(//[\w.-]*(:\d+)?([/?]", path!(), r")?|\w", path!(), ")")
    };
}

/// Every string, if the format is not one that JSON Schema defines.
pub(super) fn strings(format: &str) -> Strings<'static> {
    let (pattern, max) = match format {
        "date" => (concat!("^", date!(), "$"), None),
        "time" => (concat!("^", time!(), "$"), None),
        "date-time" => (concat!("^", date!(), "T", time!(), "$"), None),
        "duration" => (
            r"^P(\d{1,9}[YMW]|\d{1,9}D|(\d{1,9}D)?T(\d{1,9}H(\d{1,9}M)?|\d{1,9}M(\d{1,9}S)?|\d{1,9}S))$",
            None,
        ),
        "uuid" => (r"^[0-9a-fA-F]{8}(-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}$", None),
        // One limit on the whole keeps a label within 63 characters and a local part within 64.
        "hostname" | "idn-hostname" => (concat!("^", host!(), "$"), Some(63)),
        "email" | "idn-email" => (concat!(r"^[\w+-]+(\.[\w+-]+)*@", host!(), "$"), Some(64)),
        "ipv4" => {
            (r"^((25[0-5]|2[0-4]\d|1\d\d|[1-9]?\d)\.){3}(25[0-5]|2[0-4]\d|1\d\d|[1-9]?\d)$", None)
        }
        "ipv6" => (
            r"^(([0-9a-f]{1,4}:){7}|(([0-9a-f]{1,4}:){1,3}|:):([0-9a-f]{1,4}:){0,3})[0-9a-f]{1,4}$",
            None,
        ),
        "uri" | "iri" => (concat!("^", uri!(), "$"), None),
        "uri-reference" | "iri-reference" => {
            (concat!("^(", uri!(), r"|/?([\w.-]+([/?]", path!(), ")?)?)$"), None)
        }
        "uri-template" => (r"^([\w.:/?=&-]|\{\w+\})*$", None),
        "json-pointer" => (r"^(/([^/~]|~[01])*)*$", None),
        "relative-json-pointer" => (r"^(0|[1-9]\d{0,8})(#|(/([^/~]|~[01])*)*)$", None),
        "regex" => (r"^\^?([\w .-][*+?]?)*\$?$", None),
        _ => return Strings::default(),
    };
    Strings {
        length: Count { min: 0, max },
        patterns: [(pattern, true)].into(),
        ..Strings::default()
    }
}

use kith_xprotocol::json;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Serialize;
use serde::de::DeserializeOwned;

use serde_json::Value;
use url::form_urlencoded;

use crate::{Error, Result, Spec};

const IN_SEGMENT: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');

/// An operation's arguments as a request carries them.
#[derive(Debug, Default)]
pub struct Arguments {
    /// The name and text of each argument in the path.
    pub segments: Vec<(String, String)>,
    /// The query, as it is in the URL.
    pub query: String,
    /// A JSON object, or nothing, which counts as `{}`.
    pub body: Vec<u8>,
}

impl Arguments {
    /// The path and query of a request for the operation that `spec` describes.
    pub fn url(&self, spec: &Spec) -> String {
        let path = self.segments.iter().fold(spec.path.to_owned(), |path, (name, text)| {
            path.replace(&format!("{{{name}}}"), &utf8_percent_encode(text, IN_SEGMENT).to_string())
        });
        if self.query.is_empty() { path } else { format!("{path}?{}", self.query) }
    }

    /// Reads one argument in the path.
    pub fn segment<T: DeserializeOwned>(&self, name: &str) -> Result<T> {
        let refusal = |why: &str| Error::invalid(format_args!("`{name}` cannot be used: {why}"));
        let found = self.segments.iter().find(|(listed, _)| listed == name);
        let (_, text) = found.ok_or_else(|| refusal("it is missing"))?;
        json::decode(&Value::from(text.as_str()).to_string()).map_err(|it| refusal(it.message()))
    }

    /// Reads the query.
    pub fn query<T: DeserializeOwned>(&self) -> Result<T> {
        let pairs = form_urlencoded::parse(self.query.as_bytes());
        serde_path_to_error::deserialize(serde_urlencoded::Deserializer::new(pairs))
            .map_err(|cause| Error::invalid(format_args!("the query cannot be used: {cause}")))
    }

    /// Reads the body. A refusal has XProtocol's code for the fault, and the path to the field.
    pub fn body<T: DeserializeOwned>(&self) -> Result<T> {
        Ok(json::decode(self.object()?)?)
    }

    fn object(&self) -> Result<&str> {
        let text =
            str::from_utf8(&self.body).map_err(|_| Error::invalid("the body must be UTF-8"))?;
        match text.trim_ascii() {
            "" => Ok("{}"),
            object if object.starts_with('{') => Ok(text),
            _ => Err(Error::invalid("the body must be a JSON object")),
        }
    }

    /// Adds an argument in the path.
    pub fn with_segment(mut self, name: &str, text: String) -> Result<Self> {
        // However they are escaped, a URL that has one of these names another route.
        if matches!(&*text, "" | "." | "..") {
            return Err(Error::invalid(format_args!("`{name}` cannot be {text:?}")));
        }
        self.segments.push((name.to_owned(), text));
        Ok(self)
    }

    /// Sets the query.
    pub fn with_query(self, query: &impl Serialize) -> Result<Self> {
        Ok(Self { query: serde_urlencoded::to_string(query).map_err(Error::invalid)?, ..self })
    }

    /// Sets the body.
    pub fn with_body(self, body: &impl Serialize) -> Result<Self> {
        Ok(Self { body: serde_json::to_vec(body).map_err(Error::invalid)?, ..self })
    }
}

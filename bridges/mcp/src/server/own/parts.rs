//! Keeps each result small enough for a client to pass to its model, and gives the rest on request.

use std::collections::VecDeque;
use std::sync::Arc;

use kith_node::{ErrorCode, XpError};
use parking_lot::Mutex;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Tools, marked, reply, result};

/// Well under the 25,000 tokens past which clients refuse a result.
const MAX_RESULT_LEN: usize = 20_000;
/// What a result may hold besides its notice, its cursor and its counts.
pub(super) const ROOM: usize = MAX_RESULT_LEN - 1000;
const MAX_KEPT: usize = 64;
const MAX_KEPT_BYTES: usize = 64 << 20;

/// Gives the next part of a message or a result that has `more`. Join the parts in order.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct More {
    cursor: String,
}

/// As much of a text as fits in a result.
#[derive(Serialize)]
pub(super) struct Part {
    pub(super) part: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) more: Option<Rest>,
}

/// The way to what follows a [`Part`].
#[derive(Serialize)]
pub(super) struct Rest {
    characters: usize,
    tool: &'static str,
    cursor: String,
}

/// The latest texts that were cut, oldest first, each under a random name.
#[derive(Default)]
pub(crate) struct LongTexts(Mutex<VecDeque<(String, Arc<str>)>>);

impl LongTexts {
    /// The start of a text, which takes at most `room` characters as a JSON string.
    pub(super) fn cut(&self, text: &str, room: usize) -> Part {
        let name = hex::encode(kith_identity::random::<8>());
        let mut kept = self.0.lock();
        let mut bytes = text.len() + kept.iter().map(|(_, text)| text.len()).sum::<usize>();
        while (kept.len() >= MAX_KEPT || bytes > MAX_KEPT_BYTES)
            && let Some((_, oldest)) = kept.pop_front()
        {
            bytes -= oldest.len();
        }
        let part = Part::of(text, &name, 0, room);
        kept.push_back((name, text.into()));
        part
    }

    fn part_at(&self, cursor: &str) -> Option<Part> {
        let (name, start) = cursor.split_once('-')?;
        let (_, text) = self.0.lock().iter().find(|(kept, _)| kept == name)?.clone();
        let start = start.parse().ok().filter(|start| text.is_char_boundary(*start))?;
        Some(Part::of(&text, name, start, ROOM))
    }

    /// A tool's result as it is, or with its texts joined and cut if they are too long. Pictures and
    /// the like stay whole.
    pub(super) fn fit(&self, whole: Value) -> Value {
        let blocks = || whole["content"].as_array().into_iter().flatten();
        let texts = Vec::from_iter(blocks().filter_map(text_of));
        if texts.iter().copied().map(length).sum::<usize>() <= MAX_RESULT_LEN {
            return whole;
        }
        let mut cut = result(json!(marked(self.cut(&texts.join("\n"), ROOM))));
        let others = blocks().filter(|block| text_of(block).is_none()).cloned();
        cut["content"] = [cut["content"][0].take()].into_iter().chain(others).collect();
        cut["isError"] = (whole["isError"] == true).into();
        cut
    }
}

impl Part {
    fn of(text: &str, name: &str, start: usize, room: usize) -> Self {
        let mut used = 0;
        let is_over = |c| {
            used += escaped_length(c);
            used > room
        };
        let end = text[start..].find(is_over).map_or(text.len(), |at| start + at);
        let more = (end < text.len()).then(|| Rest {
            characters: text[end..].chars().count(),
            tool: "kith_more",
            cursor: format!("{name}-{end}"),
        });
        Self { part: text[start..end].to_owned(), more }
    }
}

impl Tools<'_> {
    pub(super) async fn more(&self, More { cursor }: More) -> Result<Value, XpError> {
        let words = "nothing is kept under that cursor now. A message can be had again, with a new \
                     cursor, from kith_history, or from kith_inbox with `after`";
        let gone = || XpError::new(ErrorCode::EntityNotFound, words).at("cursor");
        reply(marked(self.bridge.0.long_texts.part_at(&cursor).ok_or_else(gone)?))
    }
}

/// The text of a block of content, or of the resource that it embeds.
fn text_of(block: &Value) -> Option<&str> {
    block["text"].as_str().or(block["resource"]["text"].as_str())
}

/// Characters as JavaScript counts them, which is never fewer than others do.
pub(super) fn length(text: &str) -> usize {
    text.encode_utf16().count()
}

/// The most that a character takes in a JSON string.
fn escaped_length(c: char) -> usize {
    match c {
        '"' | '\\' | '\n' | '\r' | '\t' => 2,
        '\0'..' ' => 6,
        _ => c.len_utf16(),
    }
}

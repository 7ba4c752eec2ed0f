//! What each of a handler's arguments, and its result, adds to the document.

use axum::extract::State;
use axum::response::NoContent;
use schemars::{JsonSchema, json_schema};

use super::{Document, JSON, Operation};
use crate::error::ApiError;
use crate::extract::{Body, CallBody, LastEventId, MessageBody, Path, Query, SmallBody};
use crate::guard::Bearer;
use crate::reply::{Accepted, Content, Created, Reply};
use crate::sse::Events;
use crate::types::Sent;

/// A handler whose arguments and result are all [`Part`]s. No other can be routed to.
pub(crate) trait Signature<Arguments> {
    const READS_QUERY: bool;

    fn describe(operation: &mut Operation<'_>);
}

macro_rules! signatures {
    ($(($($argument:ident),*))*) => {$(
        impl<F, R, $($argument: Part),*> Signature<($($argument,)*)> for F
        where
            F: FnOnce($($argument),*) -> R,
            R: Future<Output: Part>,
        {
            const READS_QUERY: bool = false $(|| $argument::IS_QUERY)*;

            fn describe(operation: &mut Operation<'_>) {
                $($argument::describe(operation);)*
                R::Output::describe(operation);
            }
        }
    )*};
}
signatures! { () (A) (A, B) (A, B, C) (A, B, C, D) (A, B, C, D, E) }

pub(crate) trait Part {
    const IS_QUERY: bool = false;

    fn describe(_: &mut Operation<'_>) {}
}

impl<T> Part for State<T> {}
impl Part for Bearer {}

impl<T: JsonSchema> Part for Query<T> {
    const IS_QUERY: bool = true;

    fn describe(operation: &mut Operation<'_>) {
        operation.query::<T>();
    }
}

macro_rules! parts {
    ($($type:ty $(where $inner:ident)?: |$operation:ident| $describe:expr;)*) => {$(
        impl$(<$inner: JsonSchema>)? Part for $type {
            fn describe($operation: &mut Operation<'_>) {
                $describe;
            }
        }
    )*};
}

parts! {
    Path<T> where T: |it| it.path::<T>();
    LastEventId: |it| it.header::<u64>(LastEventId::HEADER);
    Body<T> where T: |it| it.json::<T>();
    SmallBody<T> where T: |it| it.json::<T>();
    MessageBody<T> where T: |it| it.json::<T>();
    CallBody<T> where T: |it| it.json::<T>();
    axum::body::Body: |it| it.body(Content::MEDIA_TYPE, true, json_schema!({"type": "string", "format": "binary"}));

    Reply<T> where T: |it| it.flat::<T>("200", "It is done.", true);
    Created<T> where T: |it| it.flat::<T>("201", "It is made.", true);
    Events<T> where T: |it| it.stream::<T>(Events::<T>::MEDIA_TYPE);
    NoContent: |it| it.empty("204", "It is done.");
    Content: |it| it.raw(Content::MEDIA_TYPE, "The file.");
    axum::Json<Document>: |it| it.raw(JSON, "This document.");
    Accepted: |it| {
        it.flat::<Sent>("200", "It is on the recipient's disk.", true);
        it.flat::<Sent>("202", "It is queued, or in a mailbox.", true);
    };
}

impl<T: Part> Part for Result<T, ApiError> {
    fn describe(operation: &mut Operation<'_>) {
        T::describe(operation);
    }
}

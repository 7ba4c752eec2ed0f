use futures::future::BoxFuture;
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::Serialize;

use crate::{Arguments, Context, Result, Scope};

/// One thing that a program can ask for. The type holds its arguments.
pub trait Operation: Sized + Send + 'static {
    /// What it runs with: a [`Context`], unless it needs more of the daemon than a node.
    type Context;
    /// What it gives if it succeeds.
    type Reply: Send + 'static;
    /// Its route, scope and schemas.
    const SPEC: Spec;

    /// Reads it from a request. A refusal names the field at fault.
    fn decode(arguments: Arguments) -> Result<Self>;

    /// Writes it as a request.
    fn encode(self) -> Result<Arguments>;

    /// Does its own work. Adapters call [`Context::run`], which adds the rules that all share.
    fn run(self, cx: &Self::Context) -> BoxFuture<'_, Result<Self::Reply>>;
}

/// An adapter that is shown every operation by [`register`](crate::register).
pub trait Registry {
    /// Takes one operation.
    fn add<O: Operation<Context = Context, Reply: Serialize + JsonSchema>>(&mut self);
}

/// Gives the JSON Schema of a type that has been erased.
pub type SchemaFn = fn(&mut SchemaGenerator) -> Schema;

/// What adapters need to know of an operation besides its types.
#[derive(Debug, Clone, Copy)]
pub struct Spec {
    /// Its section of the API reference.
    pub group: &'static str,
    /// Its doc comment.
    pub doc: &'static str,
    /// Its HTTP method. `GET` changes nothing, and what `DELETE` deletes is scrubbed from the disk.
    pub method: &'static str,
    /// Its path, with `{name}` for each segment that is an argument.
    pub path: &'static str,
    /// What its caller needs, or `None` if it needs no token.
    pub scope: Option<Scope>,
    /// The arguments in its path.
    pub segments: &'static [(&'static str, SchemaFn)],

    /// The schema of its query.
    pub query: Option<SchemaFn>,
    /// The schema of its JSON body.
    pub body: Option<SchemaFn>,

    /// Its body is a message, which keeps its [permit](crate::Permit) until it is accepted.
    pub message: bool,
    /// Its body is a call, which keeps its [permit](crate::Permit) until it is made.
    pub call: bool,
    /// Its body is a file.
    pub upload: bool,
    /// It is a stream that takes `Last-Event-ID`.
    pub resumable: bool,
    /// Its status is 201.
    pub created: bool,
    /// Its reply is [`Sent`](crate::Sent), with status 202 while that event is on its way.
    pub queues: bool,
    /// Its status is 204.
    pub no_content: bool,
}

impl Spec {
    /// No route, arguments or flags, and the widest scope.
    pub const BLANK: Self = Self {
        group: "",
        doc: "",
        method: "",
        path: "",
        scope: Some(Scope::Admin),
        segments: &[],

        query: None,
        body: None,

        message: false,
        call: false,
        upload: false,
        resumable: false,
        created: false,
        queues: false,
        no_content: false,
    };
}

shapes! {
    Empty {}
}

impl From<()> for Empty {
    fn from((): ()) -> Self {
        Self {}
    }
}

/// Defines structs that are read and written as JSON, with every field public.
#[macro_export]
macro_rules! shapes {
    ($(
        $(#[$meta:meta])*
        $name:ident { $($(#[$field_meta:meta])* $field:ident: $type:ty),* $(,)? }
    )*) => {$(
        #[derive(Debug, Clone, serde::Serialize, serde::Deserialize, schemars::JsonSchema)]
        #[allow(missing_docs, reason = "the API reference describes them, for every language")]
        $(#[$meta])*
        pub struct $name {
            $($(#[$field_meta])* pub $field: $type),*
        }
    )*};
}

/// Defines a group of [operations](crate::Operation), and a function `register` that lists them.
///
/// ```ignore
/// operations! {
///     "Groups";
///
///     /// The summary. Any further sentences are the description.
///     PATCH "/xp/groups/{id}" Messages;
///     ChangeMembers(id: GroupId) query { force: bool } body { add: Vec<String> } -> Group = change;
/// }
/// ```
///
/// The first line has the route, the [scope](crate::Scope) or `Open`, and any of
/// [`Spec`](crate::Spec)'s flags. The second has the arguments, by where they are in a request: the
/// path, the query and the body. Each part is optional, and takes serde's attributes. `body(name:
/// Type)` is a body that has a type already. Together they are the fields of one struct.
///
/// After `=` comes an `async fn(ChangeMembers, &Context) -> Result<Group>`, or `|op, cx| reply` if
/// that fits on a line. Each crate has an `operations!` that fills in its context and registry.
#[macro_export]
macro_rules! define_operations {
    (@scope Open) => { None };
    (@scope $scope:ident) => { Some($crate::Scope::$scope) };
    // The fields are not used, but a `$(..)?` needs one in order to tell whether its part is there.
    (@schema $type:ty $(, $field:ident)*) => { schemars::SchemaGenerator::subschema_for::<$type> };

    ($Context:ty, $Registry:ty, $group:literal; $(
        $(#[doc = $doc:literal])+
        $method:ident $path:literal $scope:ident $(, $flag:ident)*;
        $name:ident $(($($segment:ident: $Segment:ty),+))?
        $(query $(#[$query_meta:meta])* {
            $($(#[$parameter_meta:meta])* $parameter:ident: $Parameter:ty),+ $(,)?
        })?
        $(body $(#[$body_meta:meta])* {
            $($(#[$field_meta:meta])* $field:ident: $Field:ty),+ $(,)?
        })?
        $(body($body:ident: $Body:ty))?
        -> $Reply:ty = $($function:path)? $(|$op:pat_param, $cx:pat_param| $reply:expr)?;
    )+) => {
        pub(crate) fn register(registry: &mut $Registry) {
            $(registry.add::<$name>();)+
        }

        $(
        $(#[doc = $doc])+
        #[derive(Debug, Clone)]
        #[allow(missing_docs, reason = "the API reference describes them, for every language")]
        pub struct $name {
            $($(pub $segment: $Segment,)+)?
            $($(pub $parameter: $Parameter,)+)?
            $($(pub $field: $Field,)+)?
            $(pub $body: $Body,)?
        }

        // The block keeps each operation's `QueryFields` and `BodyFields` to itself.
        const _: () = {
            $(
            #[derive(serde::Serialize, serde::Deserialize, schemars::JsonSchema)]
            $(#[$query_meta])*
            struct QueryFields { $($(#[$parameter_meta])* $parameter: $Parameter),+ }
            )?
            $(
            #[derive(serde::Serialize, serde::Deserialize, schemars::JsonSchema)]
            $(#[$body_meta])*
            struct BodyFields { $($(#[$field_meta])* $field: $Field),+ }
            )?

            impl $crate::Operation for $name {
                type Context = $Context;
                type Reply = $Reply;

                const SPEC: $crate::Spec = $crate::Spec {
                    group: $group,
                    doc: concat!($($doc),+),
                    method: stringify!($method),
                    path: $path,
                    scope: $crate::define_operations!(@scope $scope),
                    $(segments: &[$((stringify!($segment), $crate::define_operations!(@schema $Segment))),+],)?
                    $(query: Some($crate::define_operations!(@schema QueryFields $(, $parameter)+)),)?
                    $(body: Some($crate::define_operations!(@schema BodyFields $(, $field)+)),)?
                    $(body: Some($crate::define_operations!(@schema $Body)),)?
                    $($flag: true,)*
                    ..$crate::Spec::BLANK
                };

                fn decode(_arguments: $crate::Arguments) -> $crate::Result<Self> {
                    $($(let $segment = _arguments.segment(stringify!($segment))?;)+)?
                    $(let QueryFields { $($parameter),+ } = _arguments.query()?;)?
                    $(let BodyFields { $($field),+ } = _arguments.body()?;)?
                    $(let $body = _arguments.body()?;)?
                    Ok(Self { $($($segment,)+)? $($($parameter,)+)? $($($field,)+)? $($body,)? })
                }

                fn encode(self) -> $crate::Result<$crate::Arguments> {
                    let arguments = $crate::Arguments::default()
                        $($(.with_segment(stringify!($segment), self.$segment.to_string())?)+)?
                        $(.with_query(&QueryFields { $($parameter: self.$parameter),+ })?)?
                        $(.with_body(&BodyFields { $($field: self.$field),+ })?)?
                        $(.with_body(&self.$body)?)?;
                    Ok(arguments)
                }

                fn run(self, cx: &$Context) -> futures::future::BoxFuture<'_, $crate::Result<$Reply>> {
                    $(Box::pin($function(self, cx)))?
                    $(
                    let $op = self;
                    let $cx = cx;
                    Box::pin(async move { Ok(Into::into($reply)) })
                    )?
                }
            }
        };
        )+
    };
}

/// Defines operations that need only a [`Context`](crate::Context), so every protocol can run them.
macro_rules! operations {
    ($($group:tt)*) => { define_operations! { $crate::Context, impl $crate::Registry, $($group)* } };
}

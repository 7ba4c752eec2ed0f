use bytes::Bytes;
use kith_gossip::Subject;
use kith_identity::UnixTime;
use kith_transport::{AddressPolicy, Link, Route, Stream, StreamProtocol, frame};
use prost::{Message, Oneof};

use crate::reach::{read_route, write_route};
use crate::{Announcement, Verifier, wire};

/// The protocol on which a node asks a peer what it knows.
pub const QUERY_PROTOCOL: StreamProtocol = StreamProtocol::new("/kith/query/1");

const MAX_QUERY_LEN: usize = 1024;
/// A user's announcement with those of eight agents.
const MAX_ANSWER_LEN: usize = 256 * 1024;
const MAX_ANNOUNCEMENTS: usize = 9;
const MAX_ROUTES: usize = 32;

/// A question for a peer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Query {
    /// What has this agent, machine or user announced, and where is it?
    About(Subject),
    /// Whom else are you linked to?
    Neighbours,
}

/// What a peer knows. Announcements are verified, and addresses suit the path that they took.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Answer {
    /// Signed by their subjects.
    pub announcements: Vec<Announcement>,
    /// The peer's own word, and the only way that a private address travels.
    pub routes: Vec<Route>,
}

#[derive(Message)]
struct Request {
    #[prost(oneof = "Question", tags = "1, 2, 3, 4")]
    question: Option<Question>,
}

#[derive(Oneof)]
enum Question {
    #[prost(bytes = "vec", tag = "1")]
    Agent(Vec<u8>),
    #[prost(bytes = "vec", tag = "2")]
    Machine(Vec<u8>),
    #[prost(bytes = "vec", tag = "3")]
    User(Vec<u8>),
    #[prost(bool, tag = "4")]
    Neighbours(bool),
}

#[derive(Message)]
struct Reply {
    #[prost(bytes = "bytes", repeated, tag = "1")]
    announcements: Vec<Bytes>,
    #[prost(message, repeated, tag = "2")]
    routes: Vec<wire::Route>,
}

impl Query {
    /// Asks a peer. A forged answer costs it its link.
    pub async fn ask(
        self,
        link: &Link,
        verifier: &Verifier,
        policy: &AddressPolicy,
        now: UnixTime,
    ) -> Option<Answer> {
        let request = Request { question: Some(self.write()) };
        let reply: Reply =
            frame::request(link, QUERY_PROTOCOL, &request, MAX_ANSWER_LEN).await.ok()?;
        let announcements = reply.announcements.iter().take(MAX_ANNOUNCEMENTS);
        let announcements: Result<_, _> = announcements.map(|a| verifier.verify(a, now)).collect();
        Some(Answer {
            announcements: announcements.inspect_err(|fault| link.expel(fault)).ok()?,
            routes: in_scope(reply.routes.iter().filter_map(read_route), link, policy),
        })
    }

    /// Answers a peer's [`ask`](Self::ask). A question from a later version gets an empty answer.
    pub async fn serve(
        link: &Link,
        stream: Stream,
        policy: &AddressPolicy,
        answer: impl FnOnce(Self) -> Answer,
    ) {
        let reply = |request: Request| async move {
            let answer = match request.question {
                Some(question) => answer(Self::read(question)?),
                None => Answer::default(),
            };
            let mut room = MAX_ANSWER_LEN - 16 * 1024;
            let announcements = answer.announcements.iter().map(Announcement::encoded);
            let fitting = announcements.take(MAX_ANNOUNCEMENTS).map_while(|encoded| {
                room = room.checked_sub(encoded.len())?;
                Some(encoded.clone())
            });
            let routes = answer.routes.into_iter().map(|mut route| {
                route.addresses.retain(|address| link.may_learn(*address));
                route
            });
            let routes = in_scope(routes, link, policy);
            let routes = routes.iter().map(|route| write_route(route.machine, &route.addresses));
            Some(Reply { announcements: fitting.collect(), routes: routes.collect() })
        };
        let _ = frame::respond(link, stream, MAX_QUERY_LEN, reply).await;
    }

    fn write(self) -> Question {
        match self {
            Self::About(Subject::Agent(id)) => Question::Agent(id.as_ref().into()),
            Self::About(Subject::Machine(id)) => Question::Machine(id.as_ref().into()),
            Self::About(Subject::User(id)) => Question::User(id.as_ref().into()),
            Self::Neighbours => Question::Neighbours(true),
        }
    }

    fn read(question: Question) -> Option<Self> {
        Some(match question {
            Question::Agent(id) => Self::About(Subject::Agent(id[..].try_into().ok()?)),
            Question::Machine(id) => Self::About(Subject::Machine(id[..].try_into().ok()?)),
            Question::User(id) => Self::About(Subject::User(id[..].try_into().ok()?)),
            Question::Neighbours(_) => Self::Neighbours,
        })
    }
}

/// Applied by both ends: the sender keeps its private addresses private, and the receiver does not
/// rely on that.
fn in_scope(
    routes: impl Iterator<Item = Route>,
    link: &Link,
    policy: &AddressPolicy,
) -> Vec<Route> {
    routes
        .map(|route| route.within(policy, link.scope()))
        .filter(|route| !route.addresses.is_empty())
        .take(MAX_ROUTES)
        .collect()
}

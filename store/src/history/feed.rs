//! `xp.store.subscribe`: one walk through the events in the order in which they were stored.
//!
//! The past and the present are the same walk, so nothing can fall between them or come twice.

use kith_xprotocol::query::Filter;
use kith_xprotocol::store::{Page, Subscribe};

use super::find::{Written, entries};
use super::sql::{Values, any, scans};
use super::{Viewer, index, place};
use crate::Store;
use crate::error::Answer;

/// How many events are looked at, and how many given, at a time.
const WINDOW: i64 = 20_000;
const PAGE: usize = 256;

/// A subscriber's place.
#[derive(Debug, Clone)]
pub struct Feed {
    filter: Option<Filter>,
    after: i64,
    is_live: bool,
    has_more: bool,
}

impl Feed {
    /// Whether it is known to be behind. If not, it is worth reading again after the next sync.
    pub fn has_more(&self) -> bool {
        self.has_more
    }

    /// What another subscription needs to carry on from here.
    pub fn cursor(&self) -> String {
        self.after.to_string()
    }
}

impl Store {
    /// Checks a subscription, and finds where it starts.
    pub async fn subscribe(&self, viewer: Viewer, request: Subscribe) -> Answer<Feed> {
        self.search(viewer, move |connection, viewer| {
            scans(viewer, request.filter.as_ref(), &mut Values::default())?;
            let end = index::indexed(connection)?;
            let is_fresh = request.cursor.is_none() && !request.include_historical;
            let after = if is_fresh { end } else { place(request.cursor.as_deref())?.min(end) };
            Ok(Feed { filter: request.filter, after, is_live: false, has_more: true })
        })
        .await
    }

    /// Moves a feed on, and gives a page of about `bytes` at most if there is anything to say.
    /// Cancel-safe.
    pub async fn follow(
        &self,
        viewer: Viewer,
        feed: &mut Feed,
        bytes: usize,
    ) -> Answer<Option<Page>> {
        let mut next = feed.clone();
        let step = self.search(viewer, move |connection, viewer| {
            let mut values = Values::default();
            let end = index::indexed(connection)?;
            let scans = scans(viewer, next.filter.as_ref(), &mut values)?;
            let any = any(&scans);
            let through = end.min(next.after + WINDOW);
            let from = values.bind(next.after);
            let to = values.bind(through);
            let sql = format!(
                "SELECT seq FROM history NOT INDEXED WHERE seq > {from} AND seq <= {to} AND ({any}) ORDER BY seq LIMIT {}",
                PAGE + 1
            );
            let found: Vec<i64> = values.query(connection, &sql, |row| row.get(0))?;
            let entries = entries(connection, viewer, found.iter().copied().take(PAGE), bytes)?;
            next.after = found.get(entries.len()).map_or(through, |unread| unread - 1);
            next.has_more = next.after < end;
            let is_news = !entries.is_empty() || !next.is_live && !next.has_more;
            next.is_live |= !next.has_more;
            let Written { events, annotations, omitted } = Written::new(entries, bytes)?;
            let mut page = Page::default();
            page.events = events;
            page.annotations = annotations;
            page.omitted = omitted;
            page.cursor = next.cursor();
            page.live = next.is_live;
            Ok((next, is_news.then_some(page)))
        });
        Ok(step.await?.map(|(next, page)| {
            *feed = next;
            page
        }))
    }
}

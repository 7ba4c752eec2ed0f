//! A change to one row, which reaches the disk together with the events that it sends.

use std::ops::{Deref, DerefMut};

use kith_node::{AgentId, Changes, Node, Outgoing, XpError};
use tokio::sync::OwnedMutexGuard;

use super::{MAX_ORIGINS, Origins, Row, Summary, Table};
use crate::protocol::{Message, Origin};
use crate::{Result, ServiceError};

/// A row that is being changed. No other row of its table can be changed meanwhile.
///
/// Nothing is written or sent until it is committed, so dropping it, as `?` does, undoes the change.
/// `V` is `Option<R>` while the row may not exist.
#[must_use]
pub(crate) struct Entry<R: Row, V = R> {
    pub(crate) row: V,
    /// The events to queue in the same write.
    pub(crate) events: Vec<Outgoing>,
    /// Other records to change in the same write.
    pub(crate) changes: Changes,
    before: Before<R>,
}

/// How a row stood when its table was locked.
struct Before<R: Row> {
    table: Table<R>,
    id: R::Id,
    stored: Option<R>,
    /// The stored row, once it has lapsed if that was due.
    current: Option<R>,
    guard: OwnedMutexGuard<()>,
}

impl<R: Row> Table<R> {
    /// Begins a change to a row, which may be hidden or not exist.
    pub(crate) async fn entry(&self, id: R::Id) -> Result<Entry<R, Option<R>>> {
        let guard = self.writing.clone().lock_owned().await;
        let stored = self.find(id).await?;
        let now = self.node.core().earliest_time();
        let mut row = stored.clone();
        let mut events = Vec::new();
        if let Some(due) = row.take_if(|row| row.due().is_some_and(|due| due <= now)) {
            events.extend(due.reminder());
            row = due.lapse(now);
        }
        let before = Before { table: self.clone(), id, stored, current: row.clone(), guard };
        Ok(Entry { row, events, changes: Changes::default(), before })
    }
}

impl<R: Row, V> Entry<R, V> {
    /// Adds an event whose correlation id is the row's id.
    pub(crate) fn send(&mut self, to: AgentId, message: &impl Message) -> Result<(), XpError> {
        message.event(to, self.before.id).map(|event| self.events.push(event))
    }

    /// Puts `row` in the place of whatever there was.
    pub(crate) fn set<W>(self, row: W) -> Entry<R, W> {
        Entry { row, events: self.events, changes: self.changes, before: self.before }
    }

    /// Commits the row's deletion.
    pub(crate) async fn delete(self) -> Result<()> {
        self.before.commit(None, self.changes, self.events, None).await
    }
}

impl<R: Row> Entry<R, Option<R>> {
    /// Takes a row that is hidden for none.
    pub(crate) fn visible(mut self) -> Self {
        self.row.take_if(|row| !self.before.table.shows(self.before.id, row));
        self
    }

    /// Fails if there is no row.
    pub(crate) fn existing(mut self) -> Result<Entry<R>> {
        let row = self.row.take().ok_or(Table::<R>::NOT_FOUND)?;
        Ok(self.set(row))
    }

    /// Makes the row `new` if there is none.
    pub(crate) fn or_insert(mut self, new: R) -> Entry<R> {
        let row = self.row.take().unwrap_or(new);
        self.set(row)
    }

    /// Commits the row, or its deletion if there is none.
    pub(crate) async fn save(self) -> Result<()> {
        self.before.commit(self.row.as_ref(), self.changes, self.events, None).await
    }
}

impl<R: Row> Entry<R> {
    /// Writes the row, the other records and the events with one sync, and gives the row.
    ///
    /// If the future is dropped, either all of that is written or none.
    pub(crate) async fn commit(self) -> Result<R> {
        self.before.commit(Some(&self.row), self.changes, self.events, None).await?;
        Ok(self.row)
    }

    /// Commits a change that another agent's message has made. It notes the message's machine, so
    /// that a later pin to another machine hides the row.
    pub(crate) async fn commit_from(self, origin: Origin) -> Result<()> {
        self.before.commit(Some(&self.row), self.changes, self.events, Some(origin)).await
    }
}

impl<R: Row> Deref for Entry<R> {
    type Target = R;

    fn deref(&self) -> &R {
        &self.row
    }
}

impl<R: Row> DerefMut for Entry<R> {
    fn deref_mut(&mut self) -> &mut R {
        &mut self.row
    }
}

impl<R: Row> Before<R> {
    async fn commit(
        self,
        new: Option<&R>,
        mut changes: Changes,
        events: Vec<Outgoing>,
        origin: Option<Origin>,
    ) -> Result<()> {
        let id = self.id;
        let origins_space = Table::<R>::origins_space();
        let origins =
            new.map(|row| self.origins_after(row, origin)).transpose()?.unwrap_or_default();
        if origins != self.table.origins(id) {
            changes = match origins.is_empty() {
                true => changes.delete(&origins_space, id),
                false => changes.put(&origins_space, id, &origins),
            };
        }
        if new == self.stored.as_ref() && events.is_empty() && changes.is_empty() {
            return Ok(());
        }
        let old_account = self.stored.as_ref().and_then(R::account);
        let new_account = new.and_then(R::account).filter(|it| Some(*it) != old_account);
        let evicted = new_account.map(|account| self.make_room(account)).transpose()?.flatten();
        if let Some(evicted) = evicted {
            changes = changes.delete(R::SPACE, evicted).delete(&origins_space, evicted);
        }
        let changes = match new {
            Some(row) => changes.put(R::SPACE, id, row).and(row.consequences()),
            None => changes.delete(R::SPACE, id),
        };
        let summary = new.map(|row| (id, Summary::of(row, origins)));
        let Self { table: Table { node, index, .. }, guard, .. } = self;
        let applied = move || {
            index.send_modify(|index| {
                evicted.iter().chain([&id]).for_each(|old| _ = index.remove(old));
                index.extend(summary);
            });
            drop(guard);
        };
        commit(&node, changes, events, Box::new(applied)).await
    }

    /// The origins of the row once it has become `new`. Those of former authors are dropped.
    fn origins_after(&self, new: &R, origin: Option<Origin>) -> Result<Origins> {
        let mut origins = self.table.origins(self.id);
        if !R::IS_RESTATED && Some(new) == self.current.as_ref() {
            return Ok(origins);
        }
        if let Some(Origin { agent, machine }) = origin {
            origins.retain(|(earlier, _)| !R::IS_RESTATED || *earlier != agent);
            origins.insert((agent, machine));
        }
        let authors = new.authors();
        origins.retain(|(agent, _)| authors.contains(agent));
        let fits = origins.len() <= MAX_ORIGINS;
        fits.then_some(origins).ok_or(ServiceError::TooManyMachines { noun: R::NOUN })
    }

    /// The row that has to go before an account has room for another, if any.
    fn make_room(&self, account: AgentId) -> Result<Option<R::Id>> {
        let index = self.table.index.borrow();
        let own = || index.iter().filter(|(_, it)| it.account == Some(account));
        if own().count() < R::QUOTA {
            return Ok(None);
        }
        let is_rejected = |agent| self.table.node.gate().check_recipient(agent).is_err();
        let ended = own().filter(|(_, it)| {
            it.is_over
                || it.requester.is_some_and(is_rejected)
                || self.table.is_off_pin(&it.origins)
        });
        let oldest = ended.min_by_key(|(_, it)| it.due).map(|(id, _)| Some(*id));
        oldest.ok_or(ServiceError::QuotaExceeded { noun: R::NOUN, limit: R::QUOTA })
    }
}

/// Commits changes and events together, and then calls `applied`.
///
/// If the future is dropped, either all of that happens or none. So `applied` can hold a lock.
pub(crate) async fn commit(
    node: &Node,
    changes: Changes,
    events: Vec<Outgoing>,
    applied: Box<dyn FnOnce() + Send>,
) -> Result<()> {
    let handle = node.clone();
    let commit = async move { handle.outbox().commit(changes, events).await.map(|()| applied()) };
    Ok(node.core().finish(commit).await?)
}

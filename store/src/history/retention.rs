//! `xp.store.retention` and `xp.store.retention.set`. The sweep does the deleting.

use kith_xprotocol::store::{KindRetention, Policy, Request, Retention, RetentionResult};
use kith_xprotocol::{Error, ErrorCode};

use super::{Edit, Subject};
use crate::error::Fault;
use crate::rows::Statements;
use crate::sweep::DAY;

const MAX_EVENTS: usize = 1000;
const MAX_RULES: usize = 64;

impl Edit<'_> {
    pub(super) fn retain(&self, request: &Retention) -> Result<RetentionResult, Fault> {
        if request.event_ids.len() > MAX_EVENTS {
            return Err(Fault::out_of_range(format!("give at most {MAX_EVENTS}")).at("event_ids"));
        }
        let days = days(request.policy, request.value)?;
        for (n, id) in request.event_ids.iter().enumerate() {
            let subject = Subject::visible(self.connection, self.viewer, id.0);
            let changed = subject.and_then(|subject| match request.policy {
                Policy::RevokeRecipientAccess => self.hide(&subject, request),
                _ => self.keep_for(&subject, days),
            });
            changed.map_err(|fault| fault.at(format_args!("event_ids[{n}]")))?;
        }
        Ok(RetentionResult { updated: request.event_ids.len() })
    }

    /// The node's own agent governs its own copies, and an author what is held for others.
    fn keep_for(&self, subject: &Subject, days: Option<u32>) -> Result<(), Fault> {
        if subject.is_request()
            && subject.kind != "xp.graph.group.define"
            && !self.viewer.is_owner()
        {
            return Err(not_yours());
        }
        let span = days.map(|days| (DAY * days).as_millis() as u64);
        let mut changed = 0;
        if self.viewer.own.contains(&subject.sender) {
            let change = "UPDATE held SET until = min(latest, coalesce(
                (SELECT stored_at FROM events WHERE seq = ?1) + ?2, latest)) WHERE event = ?1";
            changed += self.connection.run(change, (subject.seq, span))?;
        }
        if self.viewer.is_owner() {
            let change = "UPDATE history SET until = stored_at * 1000 + ?2
                WHERE seq = ?1 AND (SELECT payload IS NOT NULL FROM events WHERE seq = ?1)";
            changed += self.connection.run(change, (subject.seq, span))?;
        }
        (changed > 0).then_some(()).ok_or_else(not_yours)
    }

    fn hide(&self, subject: &Subject, request: &Retention) -> Result<(), Fault> {
        if !self.viewer.own.contains(&subject.sender)
            || subject.is_in_inbox()
            || subject.is_request()
        {
            return Err(not_yours());
        }
        if request.recipient.zip(subject.recipient).is_some_and(|(named, actual)| named.0 != actual)
        {
            let words = "the event has another recipient";
            return Err(Fault::new(ErrorCode::ConstraintViolated, words));
        }
        self.connection.run("UPDATE history SET hidden = 1 WHERE seq = ?", [subject.seq])?;
        self.connection.run("UPDATE held SET waiting = 0 WHERE event = ?", [subject.seq])?;
        Ok(())
    }

    pub(super) fn retain_kind(&self, request: &KindRetention) -> Result<RetentionResult, Fault> {
        if request.policy == Policy::RevokeRecipientAccess {
            let words = "for a kind, it is keep or delete_after_days";
            return Err(Fault::new(ErrorCode::FieldInvalidEnum, words).at("policy"));
        }
        if Request::covers(&request.kind) {
            return Err(not_yours().at("kind"));
        }
        let author = *self.author.id().as_bytes();
        let kind = request.kind.as_str();
        let removed = self
            .connection
            .run("DELETE FROM retention WHERE author = ? AND kind = ?", (author, kind))?;
        let Some(days) = days(request.policy, request.value)? else {
            return Ok(RetentionResult { updated: removed });
        };
        if self.connection.value("SELECT count(*) FROM retention WHERE author = ?", [author])?
            >= Some(MAX_RULES)
        {
            let words =
                format!("a key has rules for at most {MAX_RULES} kinds; set one of them to keep");
            return Err(Fault::new(ErrorCode::QuotaExceeded, words));
        }
        self.connection.run(
            "INSERT INTO retention VALUES (?, ?, ?, ?)",
            (author, kind, days, self.request.0),
        )?;
        Ok(RetentionResult { updated: 1 })
    }
}

impl Subject {
    fn is_request(&self) -> bool {
        self.kind.parse().is_ok_and(|kind| Request::covers(&kind))
    }

    fn is_in_inbox(&self) -> bool {
        self.machine.is_some()
    }
}

fn days(policy: Policy, value: Option<u32>) -> Result<Option<u32>, Error> {
    match (policy, value) {
        (Policy::DeleteAfterDays, None) => {
            Err(Error::new(ErrorCode::FieldRequired, "give the number of days").at("value"))
        }
        (Policy::DeleteAfterDays, days) => Ok(days),
        _ => Ok(None),
    }
}

fn not_yours() -> Fault {
    let words = "only an event's author decides this, and not for the node's inbox or its record of requests";
    Fault::new(ErrorCode::AuthorizationInsufficient, words)
}

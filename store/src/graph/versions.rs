//! `versioning.is_current`, which the store keeps. A chain has one author, so that nobody can
//! outdate another's event.

use kith_xprotocol::store::Operation;

use crate::error::Fault;
use crate::history::{Edit, Subject};
use crate::rows::Statements;

/// The events that a change to the event `?1`, by the author `?2`, can make or stop being current.
const AFFECTED: &str = "SELECT seq FROM history NOT INDEXED WHERE sender = ?2 AND seq IN (
    SELECT ?1
    UNION SELECT seq FROM annotation_values JOIN events ON id = unhex(value)
        WHERE event = ?1 AND field = 'versioning.supersedes'
    UNION SELECT other.event FROM annotation_values own
        CROSS JOIN annotation_values other USING (path, value)
        CROSS JOIN annotations flag ON flag.event = other.event AND flag.field = 'versioning.is_current'
        WHERE own.event = ?1 AND own.field = 'versioning.entity_id' AND flag.value = 'true')";

/// Whether an event of `?2` supersedes the event `?1`, or is a later version of its entity.
const IS_OUTDATED: &str = "
    SELECT 1 FROM annotation_values CROSS JOIN history NOT INDEXED ON seq = event
    WHERE path = 'versioning.supersedes' AND value = (SELECT lower(hex(id)) FROM events WHERE seq = ?1)
        AND sender = ?2 AND event != ?1
    UNION ALL
    SELECT 1 FROM annotation_values own
        CROSS JOIN annotation_values other USING (path, value)
        CROSS JOIN history NOT INDEXED ON seq = other.event
        LEFT JOIN annotation_values ours ON ours.event = own.event AND ours.field = 'versioning.version'
        LEFT JOIN annotation_values theirs ON theirs.event = other.event AND theirs.field = 'versioning.version'
    WHERE own.event = ?1 AND own.field = 'versioning.entity_id' AND sender = ?2
        AND (coalesce(theirs.value, 0), other.event) > (coalesce(ours.value, 0), own.event)
        AND NOT EXISTS (SELECT 1 FROM annotation_values JOIN events ON id = unhex(value)
            WHERE event = ?1 AND field = 'versioning.supersedes' AND events.seq = other.event)";

impl Edit<'_> {
    pub(super) fn review_versions(&mut self, subject: &Subject) -> Result<(), Fault> {
        let author = subject.sender.as_bytes();
        for event in self.connection.column(AFFECTED, (subject.seq, author))? {
            let is_current = !self.connection.exists(IS_OUTDATED, (event, author))?;
            self.set(event, "versioning.is_current", Operation::Replace, is_current.into(), None)?;
        }
        Ok(())
    }
}

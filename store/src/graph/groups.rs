//! Groups. One is the event that defined it, and its `group.*` annotations. An event that is a
//! member says so in its own `groups`.

use kith_xprotocol::store::{
    Annotate, Annotated, Annotations, DefineGroup, EntityType, EventRef, Group, Groups, ListGroups,
    Membership, Operation, Party,
};
use kith_xprotocol::{Error, ErrorCode, EventId};
use rusqlite::{Connection, Result};
use serde_json::Value;

use super::field;
use crate::error::Fault;
use crate::history::sql::Values;
use crate::history::{Edit, Subject, Viewer, place};
use crate::rows::{self, Statements};

const PAGE: usize = 100;
const MAX_NAME_LEN: usize = 255;
const MAX_DESCRIPTION_LEN: usize = 4096;

impl Edit<'_> {
    pub(crate) fn define_group(&mut self, request: DefineGroup) -> Result<Group, Fault> {
        check_len(&request.name, MAX_NAME_LEN).map_err(|error| error.at("name"))?;
        let description = request.description.filter(|text| !text.is_empty());
        if let Some(text) = &description {
            check_len(text, MAX_DESCRIPTION_LEN).map_err(|error| error.at("description"))?;
        }
        let (seq, id) = self.request;
        let author = Some(self.author);
        // It lasts until it is deleted, whatever the mailbox's retention.
        self.connection
            .run("UPDATE held SET until = ?1, latest = ?1 WHERE event = ?2", (i64::MAX, seq))?;
        self.set(seq, "group.name", Operation::Replace, request.name.into(), author)?;
        self.set(seq, "group.description", Operation::Replace, description.into(), author)?;
        Ok(read(self.connection, seq, id)?)
    }

    /// Any member may add an event that it can annotate. Only the owner changes keys and records.
    pub(crate) fn change_members(
        &mut self,
        request: Membership,
        is_added: bool,
    ) -> Result<Annotated, Fault> {
        let operation = if is_added { Operation::Merge } else { Operation::Remove };
        let at_entity = |error: Error| error.at("entity_id");
        let (name, member) = match request.entity_type {
            EntityType::Event => {
                let mut annotations = Annotations::default();
                annotations.insert("groups", [request.group_id.0.to_string()].into());
                let event = request.entity_id.parse().map_err(at_entity)?;
                return self.annotate(Annotate::new(event, operation, annotations));
            }
            EntityType::Key => {
                ("group.keys", request.entity_id.parse::<Party>().map_err(at_entity)?.0.to_string())
            }
            EntityType::Record => {
                check_len(&request.entity_id, MAX_NAME_LEN).map_err(at_entity)?;
                ("group.records", request.entity_id)
            }
        };
        let group = self.group(request.group_id).map_err(|fault| fault.at("group_id"))?;
        if !self.viewer.own.contains(&group.sender) {
            let words = "only a group's owner changes its keys and records";
            return Err(Fault::new(ErrorCode::AuthorizationInsufficient, words));
        }
        let members =
            operation.apply(&field::<Value>(self.connection, group.seq, name)?, [member].into());
        self.set(group.seq, name, operation, members, Some(self.author))?;
        self.annotated(request.group_id.0, &group)
    }

    /// A group that the writer owns or is in.
    pub(super) fn group(&self, id: EventRef) -> Result<Subject, Fault> {
        if let Some(group) = Subject::find(self.connection, id.0)?
            && field::<Option<String>>(self.connection, group.seq, "group.name")?.is_some()
        {
            let keys: Vec<Party> = field(self.connection, group.seq, "group.keys")?;
            if self.viewer.own.iter().any(|key| *key == group.sender || keys.contains(&Party(*key)))
            {
                return Ok(group);
            }
        }
        let words = "this key has no such group; xp.graph.group.list lists those it has";
        Err(Fault::new(ErrorCode::EntityNotFound, words))
    }
}

pub(crate) fn list_groups(
    connection: &Connection,
    viewer: &Viewer,
    request: &ListGroups,
    bytes: usize,
) -> Result<Groups, Fault> {
    let mut values = Values::default();
    let keys = values.keys(&viewer.keys());
    let after = values.bind(place(request.cursor.as_deref())?);
    let own = Vec::from_iter(viewer.own.iter().map(|key| values.bind(key.to_string()))).join(", ");
    let sql = format!(
        "SELECT seq, id FROM events WHERE seq > {after} AND seq IN (
             SELECT seq FROM history JOIN annotations ON event = seq AND field = 'group.name'
             WHERE sender IN {keys} AND kind = 'xp.graph.group.define'
             UNION SELECT event FROM annotation_values WHERE path = 'group.keys' AND value IN ({own}))
         ORDER BY seq LIMIT {}",
        PAGE + 1
    );
    let mut groups = Vec::new();
    let mut last = 0;
    let mut used = 0;
    for (seq, id) in values.query(connection, &sql, |row| Ok((row.get(0)?, rows::id(row, 1)?)))? {
        let group = read(connection, seq, id)?;
        used += rows::to_json(&group).len();
        if groups.len() == PAGE || used > bytes && !groups.is_empty() {
            return Ok(Groups { groups, next_cursor: Some(last.to_string()) });
        }
        groups.push(group);
        last = seq;
    }
    Ok(Groups { groups, next_cursor: None })
}

fn read(connection: &Connection, seq: i64, group_id: EventId) -> Result<Group> {
    Ok(Group {
        group_id,
        name: field(connection, seq, "group.name")?,
        description: field(connection, seq, "group.description")?,
        owner: super::header(connection, seq)?.sender,
        keys: field(connection, seq, "group.keys")?,
        records: field(connection, seq, "group.records")?,
    })
}

fn check_len(text: &str, most: usize) -> Result<(), Error> {
    let refusal =
        || Error::new(ErrorCode::FieldOutOfRange, format!("it must be 1 to {most} bytes"));
    (1..=most).contains(&text.len()).then_some(()).ok_or_else(refusal)
}

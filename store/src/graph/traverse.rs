//! `xp.graph.traverse`, breadth first. An event that the caller may not read is not there: it is
//! neither shown, nor counted, nor walked through.

use std::collections::{BTreeSet, HashSet, VecDeque};

use kith_xprotocol::store::{Edge, Heading, Traversal, Traverse, Vertex};
use kith_xprotocol::{EventId, Header};
use rusqlite::{Connection, Result};

use crate::error::Fault;
use crate::history::{Subject, Viewer, page_size};
use crate::rows;

const DEFAULT_DEPTH: usize = 3;
const MAX_DEPTH: usize = 16;
const DEFAULT_NODES: usize = 100;
const MAX_NODES: usize = 1000;
const MAX_EDGES: usize = 2000;

const OUTGOING: &str = "SELECT substr(field, 7), id FROM annotation_values INDEXED BY annotation_values_by_event
    JOIN events ON id = unhex(value) WHERE event = ?1 AND field GLOB 'links.*' AND field != 'links.external_refs'";
const INCOMING: &str = "SELECT substr(field, 7), id FROM annotation_values INDEXED BY links_by_target
    JOIN events ON seq = event WHERE path GLOB 'links.*' AND value = (SELECT lower(hex(id)) FROM events WHERE seq = ?1)
    AND field != 'links.external_refs'";

pub(crate) fn traverse(
    connection: &Connection,
    viewer: &Viewer,
    request: &Traverse,
) -> Result<Traversal, Fault> {
    let deepest =
        page_size(request.max_depth.map(|depth| depth as usize), DEFAULT_DEPTH, MAX_DEPTH);
    let deepest = deepest.map_err(|error| error.at("max_depth"))? as u32;
    let most = page_size(request.max_nodes, DEFAULT_NODES, MAX_NODES)
        .map_err(|error| error.at("max_nodes"))?;
    let ways = [(OUTGOING, Heading::Outgoing), (INCOMING, Heading::Incoming)];
    let ways =
        ways.into_iter().filter(|(_, way)| [*way, Heading::Both].contains(&request.direction));

    let start = request.start_event_id.0;
    let mut frontier =
        VecDeque::from([(start, Subject::visible(connection, viewer, start)?.seq, 0)]);
    let mut seen = HashSet::from([start]);
    let mut nodes = Vec::new();
    let mut edges = BTreeSet::new();
    let mut truncated = false;
    while let Some((id, seq, depth)) = frontier.pop_front() {
        nodes.push(vertex(connection, id, seq, depth)?);
        for (query, way) in ways.clone().filter(|_| depth < deepest) {
            let mut statement = connection.prepare_cached(query)?;
            let mut links = statement.query([seq])?;
            while !truncated && let Some(link) = links.next()? {
                let link_type: String = link.get(0)?;
                let other: EventId = rows::id(link, 1)?;
                let is_wanted =
                    request.link_types.is_empty() || request.link_types.contains(&link_type);
                let subject = Subject::find(connection, other)?
                    .filter(|it| is_wanted && it.is_visible_to(viewer));
                let Some(subject) = subject else { continue };
                truncated =
                    edges.len() == MAX_EDGES || seen.len() == most && !seen.contains(&other);
                if truncated {
                    break;
                }
                if seen.insert(other) {
                    frontier.push_back((other, subject.seq, depth + 1));
                }
                let (from, to) = if way == Heading::Outgoing { (id, other) } else { (other, id) };
                edges.insert(Edge { from, to, link_type });
            }
        }
    }
    Ok(Traversal { nodes, edges: edges.into_iter().collect(), truncated })
}

fn vertex(connection: &Connection, id: EventId, seq: i64, depth: u32) -> Result<Vertex> {
    let Header { kind, sender, recipient, timestamp, .. } = super::header(connection, seq)?;
    Ok(Vertex { id, depth, kind, sender, recipient, timestamp: timestamp.as_secs() })
}

use anyhow::Result;
use kith_mcp::{RemoteStatus, SourceStatus, Status};

use crate::output::{Output, word};

pub(super) fn show(status: &Status, output: Output) -> Result<()> {
    output.result(status, lines)
}

pub(super) fn lines(status: &Status) -> Vec<String> {
    let sources = status.mcp_sources.iter().flat_map(of_source);
    let warnings = status.warnings.iter().map(|warning| format!("warning: {warning}"));
    let remotes = status.xprotocol_sources.iter().flat_map(of_remote);
    let lines = Vec::from_iter(sources.chain(remotes).chain(warnings));
    match lines.is_empty() {
        true => vec!["no MCP server is offered, and no agent is used; see `kith mcp share` and `kith mcp use`".to_owned()],
        false => lines,
    }
}

pub(super) fn of_source(it: &SourceStatus) -> Vec<String> {
    let state = word(&it.state);
    let tools = it.tools.len();
    let SourceStatus { name, transport, namespace, .. } = it;
    let head = format!("offering {name} ({transport}) as {namespace}: {state}, {tools} tools");
    [head].into_iter().chain(it.reason.iter().cloned().chain(faults(it)).map(indented)).collect()
}

pub(super) fn faults(source: &SourceStatus) -> impl Iterator<Item = String> {
    let rejected =
        source.rejected.iter().map(|it| format!("{:?} is not served: {}", it.name, it.reason));
    let vague = source.low_quality_schemas.iter();
    rejected.chain(vague.map(|it| {
        let score = it.description_quality_score;
        format!("{} has a vague description, which scores {score}", it.kind)
    }))
}

pub(super) fn of_remote(it: &RemoteStatus) -> Vec<String> {
    let head = format!("using {}: {}, {} tools", it.name, word(&it.state), it.tools.len());
    let rejected = it.rejected.iter().map(|it| format!("{} is left out: {}", it.name, it.reason));
    let details = it.reason.iter().chain(&it.tools).cloned().chain(rejected);
    [head].into_iter().chain(details.map(indented)).collect()
}

fn indented(line: String) -> String {
    format!("  {line}")
}

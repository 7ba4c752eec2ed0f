//! Takes an assistant's files into the node, to be sent.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use kith_node::folder::{self, Listed, Listing};
use kith_node::{Attachment, XpError};
use kith_ops::Error;
use kith_xprotocol::blob::CHUNK;
use serde_json::{Value, json};

use super::Tools;
use super::workspace::{Workspace, disk_failure, path_failure};
use crate::blocking;

const MAX_SKIPPED_SHOWN: usize = 20;
const MEDIA_TYPE: &str = "application/octet-stream";

impl Tools<'_> {
    /// The files at some paths, unless any is outside the assistant's workspace.
    pub(super) async fn list_files(&self, paths: Vec<String>) -> Result<Listing, XpError> {
        let workspace = self.workspace().await?;
        blocking(move || list(&workspace, &paths)).await.map_err(|error| error.at("files"))
    }

    pub(super) async fn upload(
        &self,
        Listed { path, name }: Listed,
    ) -> Result<Attachment, XpError> {
        let failure = |cause| disk_failure(&path, cause);
        let opened = path.clone();
        let mut file = blocking(move || File::open(opened)).await.map_err(failure)?;
        let mut upload = self.cx.node.files().upload();
        loop {
            let reading = blocking(move || {
                let mut chunk = Vec::new();
                (&file).take(CHUNK as u64).read_to_end(&mut chunk).map(|_| (file, chunk))
            });
            let (rest, chunk) = reading.await.map_err(failure)?;
            if chunk.is_empty() {
                return Ok(upload
                    .finish(name, MEDIA_TYPE.to_owned())
                    .await
                    .map_err(Error::from)?);
            }
            upload.write(chunk.into()).await.map_err(Error::from)?;
            file = rest;
        }
    }
}

/// Tells the model what was left out of the folders that it sent, since it cannot see that.
pub(super) fn note_skipped(result: &mut Value, skipped: &[String]) {
    if !skipped.is_empty() {
        result["left_out"] = json!(skipped[..skipped.len().min(MAX_SKIPPED_SHOWN)]);
    }
}

fn list(workspace: &Workspace, paths: &[String]) -> Result<Listing, XpError> {
    let paths = paths.iter().map(|path| workspace.sendable(Path::new(path)));
    folder::list(paths.collect::<Result<Vec<_>, _>>()?).map_err(path_failure)
}

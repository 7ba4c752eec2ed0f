//! The folders in which an assistant may read and write.

use std::ffi::OsStr;
use std::path::{Component, Path, PathBuf};
use std::time::Duration;
use std::{env, io};

use kith_identity::file::Staged;
use kith_node::folder::{self, PathError};
use kith_node::{ErrorCode, Home, XpError};
use rmcp::{Peer, RoleServer};
use tokio::time::timeout;
use url::Url;

use super::Tools;
use crate::blocking;
use crate::server::working_folder::WorkingFolder;

/// How long a client has to list its roots.
const ROOTS_TIME: Duration = Duration::from_secs(5);

/// An assistant's working folder and its client's roots. Its methods block.
#[derive(Clone)]
pub(super) struct Workspace {
    /// At least one, with no links in their paths. A relative path starts at the first.
    folders: Vec<PathBuf>,
}

impl Tools<'_> {
    /// It asks the client each time, since its roots may have changed.
    pub(super) async fn workspace(&self) -> Result<Workspace, XpError> {
        let Some(working) = self.working_folder.cloned() else {
            return Err(refusal(
                "this connection has no working folder, so it cannot send or save files. Only an \
                 assistant that runs `kith mcp serve` has one",
            ));
        };
        let roots = match &self.lists_roots {
            Some(client) => roots(client).await.unwrap_or_default(),
            None => Vec::new(),
        };
        blocking(move || Workspace::new(working, roots)).await
    }
}

#[expect(deprecated, reason = "clients of MCP before 2026-07-28 list roots")]
async fn roots(client: &Peer<RoleServer>) -> Option<Vec<PathBuf>> {
    let listed = timeout(ROOTS_TIME, client.list_roots()).await.ok()?.ok()?;
    let urls = listed.roots.iter().filter_map(|root| Url::parse(&root.uri).ok());
    Some(urls.filter(|url| url.scheme() == "file").flat_map(|url| url.to_file_path()).collect())
}

impl Workspace {
    /// Leaves out each folder that holds a user's whole folder. Desktop hosts start their servers
    /// in such a one, without anybody's having chosen it.
    fn new(working: WorkingFolder, roots: Vec<PathBuf>) -> Result<Self, XpError> {
        let users = working.user_folder.into_iter().chain(env::home_dir());
        let users = Vec::from_iter(users.flat_map(|user| user.canonicalize()));
        let usable = |folder: PathBuf| {
            let folder = folder.canonicalize().ok()?;
            let holds_user = users.iter().any(|user| user.starts_with(&folder));
            (folder.parent().is_some() && !holds_user).then_some(folder)
        };
        let mut folders = Vec::from_iter(roots.into_iter().filter_map(usable));
        match working.path.and_then(usable) {
            Some(own) if folders.iter().any(|root| own.starts_with(root)) => folders.insert(0, own),
            own => folders.extend(own),
        }
        if folders.is_empty() {
            return Err(refusal(
                "the working folder is missing, or holds all of the user's files, so nothing can \
                 be sent from it or saved in it. Ask the user to start `kith mcp serve` in a \
                 project's folder",
            ));
        }
        Ok(Self { folders })
    }

    /// Where a path leads, once its links are followed. Nothing need be there.
    ///
    /// It refuses a place outside the workspace, or in a Kith home, in the same words whether or
    /// not that exists.
    pub(super) fn resolve(&self, path: &Path) -> Result<PathBuf, XpError> {
        let is_inside = |real: &PathBuf| self.folders.iter().any(|it| real.starts_with(it));
        let real = follow(&self.folders[0].join(path)).filter(is_inside).ok_or_else(|| {
            let folders = Vec::from_iter(self.folders.iter().map(|it| it.to_string_lossy()));
            refusal(format!("{path:?} leads outside. Use a path under {}", folders.join(" or ")))
        })?;
        if real.ancestors().any(|it| folder::is_home(it) || Home::is_reserved(it)) {
            return Err(path_failure(PathError::InHome(path.to_owned())));
        }
        Ok(real)
    }

    /// Where a path leads, if what is there may be sent. Hidden files hold secrets, such as the
    /// team's link in `.mcp.json`.
    pub(super) fn sendable(&self, path: &Path) -> Result<PathBuf, XpError> {
        if self.split(path)?.1.split('/').any(folder::is_hidden) {
            return Err(refusal(format!(
                "{path:?} is hidden. Only the user can send it, with `kith send`"
            )));
        }
        self.resolve(path)
    }

    /// Refuses a path at which [`create`](Self::create) would make no file.
    pub(super) fn check_new(&self, path: &Path) -> Result<(), XpError> {
        let (root, name) = self.split(path)?;
        folder::locate(root, &name).map(drop).map_err(path_failure)
    }

    /// Starts a file where nothing is yet. No part of its path in the workspace may be hidden.
    pub(super) fn create(&self, path: &Path) -> Result<Staged, XpError> {
        let (root, name) = self.split(path)?;
        folder::create(root, &name).map_err(path_failure)
    }

    /// The innermost of the folders that holds a path, and the path's name in that.
    fn split(&self, path: &Path) -> Result<(&Path, String), XpError> {
        let real = self.resolve(path)?;
        let splits = self.folders.iter().filter_map(|it| Some((it, real.strip_prefix(it).ok()?)));
        let (root, rest) =
            splits.min_by_key(|(_, rest)| rest.iter().count()).expect("it is inside");
        Ok((root, Vec::from_iter(rest.iter().map(OsStr::to_string_lossy)).join("/")))
    }
}

/// Follows the links in as much of a path as exists. It gives `None` if the rest has a `..`.
fn follow(path: &Path) -> Option<PathBuf> {
    let (existing, mut real) =
        path.ancestors().find_map(|it| Some((it, it.canonicalize().ok()?)))?;
    for part in path.strip_prefix(existing).ok()?.components() {
        let Component::Normal(name) = part else { return None };
        real.push(name);
    }
    Some(real)
}

fn refusal(words: impl Into<String>) -> XpError {
    XpError::new(ErrorCode::AuthorizationInsufficient, words)
}

pub(super) fn path_failure(error: PathError) -> XpError {
    let code = match &error {
        PathError::InHome(_) | PathError::UnsafeName { .. } => ErrorCode::AuthorizationInsufficient,
        PathError::Exists(_) => ErrorCode::EntityAlreadyExists,
        PathError::Io { .. } => ErrorCode::DependencyFailed,
        _ => ErrorCode::ConstraintViolated,
    };
    XpError::new(code, error.to_string())
}

pub(super) fn disk_failure(path: &Path, cause: io::Error) -> XpError {
    path_failure(PathError::Io { path: path.to_owned(), cause })
}

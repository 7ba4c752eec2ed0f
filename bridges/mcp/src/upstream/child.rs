//! A server as a child process, on its standard input and output.

use std::future::ready;
use std::io;
use std::process::Stdio;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use futures::{FutureExt, StreamExt, stream};
use rmcp::RoleClient;
use rmcp::transport::Transport;
use tokio::process::{Child, ChildStderr, Command};
use tokio::time::{sleep, timeout};
use tokio_util::codec::{BytesCodec, FramedRead};
use tokio_util::sync::CancellationToken;

use super::wire::{self, ConnectionState};
use crate::config::Program;

/// How much of the end of its log is kept, to say why it exited.
const TAIL_BYTES: usize = 400;
/// The longest wait for the end of its output and its log after it has exited, since a process
/// that it started may hold them open.
const DRAIN_TIME: Duration = Duration::from_millis(100);
/// How long it is given to exit by itself, and so to say why, once the transport has gone.
const EXIT_TIME: Duration = Duration::from_millis(500);

/// The child ends with the transport.
pub(super) fn start(
    name: &str,
    program: &Program,
    state: &Arc<ConnectionState>,
) -> Result<impl Transport<RoleClient> + use<>, String> {
    let mut command = Command::new(program.locate()?);
    command.args(&program.words[1..]).current_dir(&program.folder).env_clear().envs(&program.env);
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let guardian = guard(&mut command).map_err(|cause| program.failure(cause))?;
    let mut child = command.spawn().map_err(|cause| program.failure(cause))?;
    let (Some(input), Some(output), Some(log)) =
        (child.stdin.take(), child.stdout.take(), child.stderr.take())
    else {
        unreachable!("all three are piped")
    };
    let all_read = CancellationToken::new();
    let watching = watch(name.to_owned(), (child, guardian), log, all_read.clone(), state.clone());
    let closed = CancellationToken::new();
    let ending = state.clone();
    let open = closed.clone().drop_guard();
    tokio::spawn(async move {
        tokio::select! {
            () = watching => {}
            () = closed.cancelled().then(|()| sleep(EXIT_TIME)) => {}
        }
    });
    let end = stream::poll_fn(move |_| {
        all_read.cancel();
        Poll::Ready(None)
    });
    let incoming = crate::read_lines(output).chain(end).scan(open, move |_, line| {
        ready(line.inspect_err(|cause| ending.end(format_args!("it printed {cause}"))).ok())
    });
    Ok(wire::of_texts(incoming, crate::write_lines(input), state))
}

/// Puts the child in a process group that ends when the result is dropped, or this process dies.
///
/// A shell leads the group, and waits for the end of a pipe from this process. Unlike a parent-death
/// signal, that also reaches what a wrapper such as `npx` has started.
fn guard(command: &mut Command) -> io::Result<Option<Child>> {
    cfg_select! {
        unix => {
            let script = "trap '' TERM; read _; kill -s TERM 0; sleep 2; kill -s KILL 0";
            let mut shell = Command::new("/bin/sh");
            shell.args(["-c", script]).env_clear().envs(std::env::var_os("PATH").map(|it| ("PATH", it)));
            shell.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
            let leader = shell.process_group(0).spawn()?;
            let group = leader.id().and_then(|id| id.try_into().ok());
            command.process_group(group.ok_or(io::ErrorKind::NotFound)?);
            Ok(Some(leader))
        }
        _ => {
            command.kill_on_drop(true);
            Ok(None)
        }
    }
}

/// Waits for the child to exit, and then for `all_read` so that its last answers count, and ends the
/// connection with the reason.
async fn watch(
    name: String,
    (mut child, _guardian): (Child, Option<Child>),
    log: ChildStderr,
    all_read: CancellationToken,
    state: Arc<ConnectionState>,
) {
    let mut log = FramedRead::new(log, BytesCodec::new());
    let mut tail = Vec::new();
    let mut note = |bytes: &[u8]| {
        tracing::debug!("the MCP server {name} logs {:?}", String::from_utf8_lossy(bytes).trim());
        tail.extend_from_slice(bytes);
        tail.drain(..tail.len().saturating_sub(TAIL_BYTES));
    };
    let status = loop {
        tokio::select! {
            status = child.wait() => break status,
            Some(Ok(bytes)) = log.next() => note(&bytes),
        }
    };
    let draining = async {
        while let Some(Ok(bytes)) = log.next().await {
            note(&bytes);
        }
        all_read.cancelled().await;
    };
    let _ = timeout(DRAIN_TIME, draining).await;
    let status = status.map_or_else(|cause| cause.to_string(), |status| status.to_string());
    let reason = format!("its process ended, with {status}");
    match String::from_utf8_lossy(&tail).trim() {
        "" => state.end(reason),
        words => state.end(format_args!("{reason}. Its log ends {words:?}")),
    }
}

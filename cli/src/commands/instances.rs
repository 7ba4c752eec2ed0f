//! Daemons in the background: starting, stopping and listing them.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::mpsc;
use std::time::{Duration, Instant};
use std::{env, thread};

use anyhow::{Context, Result, bail, ensure};
use kith_api::Endpoint;
use kith_api::routes::{GetStatus, ShutDown};
use kith_identity::{AgentKey, file};
use kith_node::{AgentId, Home, HomeError};
use kith_ops::NodeStatus;
use serde::Serialize;

use crate::client::Client;
use crate::output::{Output, or_dash};
use crate::platform;

const LOG: &str = "daemon.log";
/// A longer log is set aside at the next start.
const MAX_LOG_BYTES: u64 = 8 << 20;
const TIMEOUT: Duration = Duration::from_secs(60);
/// How long a daemon that another process is starting or stopping may take to answer, or to go.
const HANDOVER_TIME: Duration = Duration::from_secs(10);
const HANDOVER_PAUSE: Duration = Duration::from_millis(50);

/// Runs this command again as the daemon, and waits until that prints its agent's id or ends.
pub(super) fn detach(home: &Home, output: Output) -> Result<()> {
    #[derive(Serialize)]
    struct Started {
        pid: u32,
        agent_id: AgentId,
        log: PathBuf,
    }

    ensure!(!home.is_in_use(), HomeError::InUse(home.path().to_owned()));
    let path = home.path().join(LOG);
    let log = open_log(home, &path).with_context(|| format!("cannot write {}", path.display()))?;
    let earlier = log.metadata()?.len() as usize;
    let words = env::args_os().skip(1).filter(|it| it != "--detach" && it != "--json");
    let mut command = Command::new(env::current_exe()?);
    command.args(words).arg("--detached").stdin(Stdio::null()).stdout(Stdio::piped()).stderr(log);
    let mut daemon = platform::detach(&mut command).spawn()?;
    let pid = daemon.id();
    let pipe = BufReader::new(daemon.stdout.take().expect("it is piped"));
    let late = format!("the daemon, process {pid}, is still starting; see {}", path.display());
    let Some(line) = in_time(|| pipe.lines().next()).context(late)? else {
        let ending = daemon.wait()?;
        let all = fs::read(&path)?;
        let said = String::from_utf8_lossy(all.get(earlier..).unwrap_or_default());
        match said.lines().find_map(|line| line.strip_prefix("error: ")) {
            Some(error) => bail!("{error}"),
            None => bail!("the daemon ended, with {ending}; see {}", path.display()),
        }
    };
    let agent_id: AgentId = line?.parse()?;
    let words = format!("agent {} is up, and logs to {}", agent_id.short(), path.display());
    output.line(&Started { pid, agent_id, log: path }, words)
}

/// Connects to the daemon of `home`, and first has `program` start it if none is running.
pub(super) fn connect_or_start(home: &Home, program: &Path) -> Result<Client> {
    let began = Instant::now();
    loop {
        if !home.is_in_use() {
            // Another process may have started it first.
            start(home, program).or_else(|error| home.is_in_use().then_some(()).ok_or(error))?;
        }
        match connect(home) {
            Err(_) if began.elapsed() < HANDOVER_TIME => thread::sleep(HANDOVER_PAUSE),
            connected => return connected,
        }
    }
}

/// The daemon's parent ends at once, so it outlives a caller whose whole tree of processes is killed.
fn start(home: &Home, program: &Path) -> Result<()> {
    let folder = std::path::absolute(home.path())?;
    let mut command = Command::new(program);
    command.arg("--home").arg(&folder).args(["up", "--detach"]);
    // It would otherwise keep the caller's folder in use.
    command.current_dir(folder.ancestors().last().unwrap_or(&folder));
    let ended = command.stdin(Stdio::null()).output();
    let ended = ended.with_context(|| format!("cannot run {}", program.display()))?;
    let said = String::from_utf8_lossy(&ended.stderr);
    let cause = said.trim().trim_start_matches("error: ");
    ensure!(ended.status.success(), "cannot start the daemon: {cause}");
    Ok(())
}

/// A daemon that is starting may still have the last one's port in its home, so this tries it.
fn connect(home: &Home) -> Result<Client> {
    let silent = || format!("a node is running in {}, but it serves no API", home.path().display());
    let client = Client::at(Endpoint::find(home)?.with_context(silent)?)?;
    client.run(GetStatus {})?;
    Ok(client)
}

/// What `wait` gives, unless it blocks for longer than [`TIMEOUT`].
fn in_time<T: Send + 'static>(wait: impl FnOnce() -> T + Send + 'static) -> Option<T> {
    let (sender, outcome) = mpsc::sync_channel(1);
    thread::spawn(move || sender.send(wait()));
    outcome.recv_timeout(TIMEOUT).ok()
}

fn open_log(home: &Home, path: &Path) -> std::io::Result<File> {
    file::create_folder(home.path())?;
    if path.metadata().is_ok_and(|log| log.len() > MAX_LOG_BYTES) {
        fs::rename(path, path.with_extension("log.old"))?;
    }
    match file::create(path, &[]) {
        // Another start may have made it just now.
        Err(error) if !path.exists() => Err(error),
        _ => File::options().append(true).open(path),
    }
}

fn ask(home: &Home) -> Option<NodeStatus> {
    Client::at(Endpoint::find(home).ok()??).ok()?.run(GetStatus {}).ok().map(|status| status.node)
}

pub(crate) fn down(home: &Home, start: &str, output: Output) -> Result<()> {
    #[derive(Serialize)]
    struct Stopped {
        was_running: bool,
    }

    let was_running = home.is_in_use();
    if was_running {
        Client::connect(home, start)?.run(ShutDown {})?;
        let late = format!("the daemon in {} is still stopping", home.path().display());
        let home = home.clone();
        in_time(move || home.wait_until_unused()).context(late)??;
    }
    let words = if was_running { "stopped" } else { "no daemon was running" };
    output.line(&Stopped { was_running }, words)
}

#[derive(Serialize)]
struct Instance {
    /// `None` for the standard one.
    name: Option<String>,
    home: PathBuf,
    agent_id: Option<AgentId>,
    running: bool,
    peers: Option<usize>,
}

pub(crate) fn show(output: Output) -> Result<()> {
    #[derive(Serialize)]
    struct Instances {
        instances: Vec<Instance>,
    }

    let describe = |(name, home): (Option<String>, Home)| Instance {
        name,
        agent_id: AgentKey::load(&home.agent_key_path()).ok().map(|key| key.id()),
        running: home.is_in_use(),
        peers: ask(&home).map(|status| status.health.peers),
        home: home.path().to_owned(),
    };
    let row = |it: &Instance| {
        [
            or_dash(it.name.as_ref()),
            or_dash(it.agent_id.map(|id| id.short())),
            if it.running { "up" } else { "down" }.to_owned(),
            or_dash(it.peers),
            it.home.display().to_string(),
        ]
    };
    let all = Instances { instances: Home::all()?.into_iter().map(describe).collect() };
    let none = "no instances; `kith up --detach` starts one";
    let headings = ["NAME", "AGENT", "STATE", "PEERS", "HOME"];
    output.list(&all, headings, all.instances.iter().map(row), none)
}

/// The hint names the home, since a bare `kith down` may stop another daemon.
pub(super) fn check_stopped(home: &Home) -> Result<()> {
    ensure!(
        !home.is_in_use(),
        "a daemon is running in this home; first stop it with `kith --home {:?} down`",
        home.path()
    );
    Ok(())
}

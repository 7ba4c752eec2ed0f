//! A file of 1 GiB between two daemons, beside the same bytes on a bare stream of the transport.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::Ipv4Addr;
use std::path::Path;
use std::sync::Arc;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use futures::{AsyncReadExt, AsyncWriteExt};
use kith_identity::MachineKey;
use kith_transport::{Network, NetworkConfig, NetworkEvent, Sockets, StreamProtocol};

use crate::daemon::Daemon;

const SIZE: usize = 1 << 30;
const CHUNK: usize = 256 * 1024;
const ROUNDS: usize = 3;
const PROTOCOL: StreamProtocol = StreamProtocol::new("/bench/bytes");

pub(crate) async fn run() -> Result<()> {
    let alice = Daemon::with(&[])?;
    let peer = format!("peer = '{}'", alice.text(&["status"], "/local_addrs/0")?);
    let mut bob = Daemon::with(&[("config.toml", &peer)])?;
    let [alice_id, bob_id] = [&alice, &bob].map(|daemon| daemon.text(&["id"], "/agent_id"));
    let bob_id = bob_id?;
    let source = alice.file("source");
    alice.ask(&["contacts", "add", &bob_id])?;
    bob.ask(&["contacts", "add", &alice_id?])?;
    let mut file = File::create(&source)?;
    (0..SIZE / CHUNK).try_for_each(|_| {
        file.write_all(&Vec::from_iter(
            (0..CHUNK / 8).flat_map(|_| fastrand::u64(..).to_le_bytes()),
        ))
    })?;
    file.sync_all()?;

    // `send` returns once the file is encrypted and announced, and the transfer starts then.
    let send = || {
        let sent =
            alice.ask(&["send", &bob_id, "--file", &source.to_string_lossy(), "--wait", "0"])?;
        let (id, hash) = sent["id"].as_str().zip(sent["hash"].as_str()).context("no file")?;
        anyhow::Ok((id.to_owned(), hash.replace("sha256:", "blobs/")))
    };
    for _ in 0..ROUNDS {
        let bare = bare().await?;
        let began = Instant::now();
        let (id, blob) = send()?;
        let encrypted = began.elapsed();
        until(|| !alice.file(&blob).exists())?;
        let whole = began.elapsed();
        let rate = |time: Duration| {
            format!(
                "{:.0} MB/s ({:.2})",
                SIZE as f64 / 1e6 / time.as_secs_f64(),
                bare.div_duration_f64(time)
            )
        };
        println!(
            "bare {}; transfer {}; with encrypting {}",
            rate(bare),
            rate(whole - encrypted),
            rate(whole)
        );
        bob.ask(&["files", "delete", &id])?;
    }
    println!(
        "peak memory: sender {} MB, recipient {} MB",
        alice.peak_memory()?,
        bob.peak_memory()?
    );

    let (id, blob) = send()?;
    let part = bob.file(&format!("{blob}.part"));
    let length = || fs::metadata(&part).map_or(0, |part| part.len());
    until(|| length() > SIZE as u64 / 2)?;
    bob.kill();
    let kept = length();
    let mut least = u64::MAX;
    bob.start()?;
    until(|| {
        least = least.min(fs::metadata(&part).map_or(u64::MAX, |part| part.len()));
        bob.file(&blob).exists()
    })?;
    ensure!(least >= kept, "it began again from {least}");
    let copy = bob.file("copy");
    bob.ask(&["files", "save", &id, &copy.to_string_lossy()])?;
    ensure!(are_equal(&source, &copy)?, "the copy differs");
    println!(
        "killed at {} MB, resumed there and saved whole, in {} MB",
        kept / 1_000_000,
        bob.peak_memory()?
    );
    Ok(())
}

fn until(mut holds: impl FnMut() -> bool) -> Result<()> {
    let began = Instant::now();
    while !holds() {
        ensure!(began.elapsed() < Duration::from_secs(300), "the file is not moving");
        sleep(Duration::from_millis(10));
    }
    Ok(())
}

fn are_equal(one: &Path, other: &Path) -> Result<bool> {
    let mut files = [File::open(one)?, File::open(other)?];
    let mut chunks = [vec![0; CHUNK], vec![0; CHUNK]];
    for _ in 0..SIZE / CHUNK {
        files.iter_mut().zip(&mut chunks).try_for_each(|(file, chunk)| file.read_exact(chunk))?;
        if chunks[0] != chunks[1] {
            return Ok(false);
        }
    }
    Ok(fs::metadata(other)?.len() == SIZE as u64)
}

/// From memory to memory, with no hash and no disk.
async fn bare() -> Result<Duration> {
    let start = || {
        let sockets = Sockets::bind(&[(Ipv4Addr::LOCALHOST, 0).into()])?;
        let address = sockets.addresses()[0];
        let mut config = NetworkConfig::new(Arc::new(MachineKey::generate()), sockets);
        config.protocols = vec![PROTOCOL];
        anyhow::Ok((Network::start(config)?, address))
    };
    let ((sender, _links), _) = start()?;
    let ((_receiver, mut links), address) = start()?;
    let link = sender.dial_unknown(address).await?;
    let Some(NetworkEvent::Linked(_link, mut incoming)) = links.next().await else {
        bail!("there is no link")
    };
    let began = Instant::now();
    let writing = tokio::spawn(async move {
        let mut stream = link.open(PROTOCOL).await?;
        let chunk = vec![7; CHUNK];
        for _ in 0..SIZE / CHUNK {
            stream.write_all(&chunk).await?;
        }
        anyhow::Ok(stream.close().await?)
    });
    let reading = tokio::spawn(async move {
        let mut stream = incoming.accept().await.context("there is no stream")?.1;
        let mut chunk = vec![0; CHUNK];
        for _ in 0..SIZE / CHUNK {
            stream.read_exact(&mut chunk).await?;
        }
        anyhow::Ok(began.elapsed())
    });
    writing.await??;
    reading.await?
}

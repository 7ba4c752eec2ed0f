//! Reads a file that is to be sent, and fails if it changes meanwhile.

use std::fs::{File, Metadata};
use std::io::{self, Read, Seek, SeekFrom};
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use kith_xprotocol::blob::{CHUNK, Hasher};

/// The coarsest step in which a file system keeps the time of a change, which is FAT's.
const CLOCK_STEP: Duration = Duration::from_secs(2);

/// The bytes to send. In place of their end comes an error, if they are not what the file holds.
pub(super) struct Source {
    input: Input,
    /// How many bytes are expected, or 0 if that is not known.
    pub(super) len: u64,
    /// Why reading failed, for a caller that has given this reader away.
    pub(super) failure: Arc<OnceLock<String>>,
}

enum Input {
    /// A pipe or a device, which gives each byte once.
    Stream(Box<dyn Read + Send>),
    File(Box<Watched>),
}

impl Source {
    /// Opens a file, or standard input for `-`.
    pub(super) fn open(path: &Path) -> io::Result<Self> {
        let mut file = if path == "-" { standard_input()? } else { File::open(path)? };
        let opened = match file.metadata() {
            Ok(metadata) if metadata.is_dir() => {
                return Err(io::Error::other("it is a folder; give its path to --file"));
            }
            Ok(metadata) if metadata.is_file() => metadata,
            _ => return Ok(Self::new(Input::Stream(Box::new(file)), 0)),
        };
        let len = opened.len();
        let start = file.stream_position()?;
        let is_settled = opened.modified()?.elapsed().is_ok_and(|age| age > CLOCK_STEP);
        let hasher = (!is_settled).then(Hasher::default);
        Ok(Self::new(Input::File(Box::new(Watched { file, opened, start, hasher })), len))
    }

    fn new(input: Input, len: u64) -> Self {
        Self { input, len, failure: Arc::default() }
    }
}

impl Read for Source {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = match &mut self.input {
            Input::Stream(stream) => stream.read(buffer),
            Input::File(file) => file.read(buffer),
        };
        read.inspect_err(|error| {
            if error.kind() != io::ErrorKind::Interrupted {
                let _ = self.failure.set(error.to_string());
            }
        })
    }
}

/// A regular file, and how it stood when it was opened.
struct Watched {
    file: File,
    opened: Metadata,
    start: u64,
    /// Of what has been read, if the file was written so lately that another write might not change its
    /// time. Such a file is read twice.
    hasher: Option<Hasher>,
}

impl Watched {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.file.read(buffer)?;
        if let Some(hasher) = &mut self.hasher {
            hasher.update(&buffer[..len]);
        }
        if len == 0 && !buffer.is_empty() && self.has_changed()? {
            return Err(io::Error::other(
                "it changed while it was being read. Send it once nothing is writing to it, or send a copy",
            ));
        }
        Ok(len)
    }

    fn has_changed(&mut self) -> io::Result<bool> {
        let now = self.file.metadata()?;
        if now.len() != self.opened.len() || now.modified()? != self.opened.modified()? {
            return Ok(true);
        }
        let Some(first) = self.hasher.take() else { return Ok(false) };
        self.file.seek(SeekFrom::Start(self.start))?;
        let mut second = Hasher::default();
        let mut buffer = vec![0; CHUNK];
        while let len @ 1.. = self.file.read(&mut buffer)? {
            second.update(&buffer[..len]);
        }
        Ok(first.finish() != second.finish())
    }
}

/// As a file, since a shell may have redirected it from one.
fn standard_input() -> io::Result<File> {
    let handle = cfg_select! {
        windows => { std::os::windows::io::AsHandle::as_handle(&io::stdin()).try_clone_to_owned() }
        _ => { std::os::fd::AsFd::as_fd(&io::stdin()).try_clone_to_owned() }
    };
    handle.map(File::from)
}

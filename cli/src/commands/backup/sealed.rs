//! A stream under a passphrase. `docs/running.md` gives the format.

use std::io::{self, Cursor, Read, Write};

use anyhow::{Result, anyhow, ensure};
use kith_identity::{random, stretch};
use kith_xprotocol::blob::{CHUNK, Decryptor, Encryptor, TAG};
use zeroize::Zeroizing;

const MAGIC: &[u8; 11] = b"kith-backup";
const VERSION: u8 = 1;
const SALT_LEN: usize = 16;

fn derive(passphrase: &str, salt: &[u8; SALT_LEN]) -> Result<Zeroizing<[u8; 32]>> {
    stretch(passphrase, salt)
        .ok_or_else(|| anyhow!("there is not the memory to make a key of the passphrase"))
}

pub(super) struct Sealer<W> {
    output: W,
    encryptor: Encryptor,
    chunk: Vec<u8>,
}

impl<W: Write> Sealer<W> {
    pub(super) fn new(mut output: W, passphrase: &str) -> Result<Self> {
        let salt = random();
        output.write_all(&[&MAGIC[..], &[VERSION], &salt].concat())?;
        Ok(Self {
            output,
            encryptor: Encryptor::with_key(&*derive(passphrase, &salt)?),
            chunk: Vec::new(),
        })
    }

    pub(super) fn finish(mut self) -> io::Result<W> {
        self.seal().map(|()| self.output)
    }

    fn seal(&mut self) -> io::Result<()> {
        self.encryptor.seal(&mut self.chunk);
        self.output.write_all(&self.chunk)?;
        self.chunk.clear();
        Ok(())
    }
}

impl<W: Write> Write for Sealer<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let taken = bytes.len().min(CHUNK - self.chunk.len());
        self.chunk.extend_from_slice(&bytes[..taken]);
        if self.chunk.len() == CHUNK {
            self.seal()?;
        }
        Ok(taken)
    }

    /// A short chunk would end the stream, so that one is kept.
    fn flush(&mut self) -> io::Result<()> {
        self.output.flush()
    }
}

/// Gives no byte that has not been authenticated, and ends only where the stream truly does.
pub(super) struct Opener<R> {
    input: R,
    decryptor: Decryptor,
    chunk: Cursor<Vec<u8>>,
    is_last: bool,
}

impl<R: Read> Opener<R> {
    pub(super) fn new(
        mut input: R,
        passphrase: impl FnOnce() -> Result<Zeroizing<String>>,
    ) -> Result<Self> {
        let mut magic = [0; MAGIC.len()];
        let mut version = [0];
        let mut salt = [0; SALT_LEN];
        let is_whole = [&mut magic[..], &mut version, &mut salt]
            .into_iter()
            .all(|part| input.read_exact(part).is_ok());
        ensure!(is_whole && magic == *MAGIC, "it is not a file from `kith backup`");
        ensure!(version == [VERSION], "it is from a later Kith; upgrade to read it");
        let decryptor = Decryptor::with_key(&*derive(&passphrase()?, &salt)?);
        let mut opener = Self { input, decryptor, chunk: Cursor::default(), is_last: false };
        opener.advance().map_err(|_| anyhow!("the passphrase is wrong, or the file is damaged"))?;
        Ok(opener)
    }

    fn advance(&mut self) -> io::Result<()> {
        let mut chunk = Vec::with_capacity(CHUNK + TAG);
        (&mut self.input).take((CHUNK + TAG) as u64).read_to_end(&mut chunk)?;
        let opened = self.decryptor.open(&mut chunk);
        self.is_last =
            opened.map_err(|_| io::Error::other("it is damaged or cut short; use another copy"))?;
        self.chunk = Cursor::new(chunk);
        Ok(())
    }
}

impl<R: Read> Read for Opener<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.chunk.position() == self.chunk.get_ref().len() as u64 && !self.is_last {
            self.advance()?;
        }
        self.chunk.read(buffer)
    }
}

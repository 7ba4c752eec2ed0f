//! ZIP files whose signed manifest covers every other file in them. Nothing is ever extracted to a path.
//!
//! A manifest cannot cover the ZIP's own headers, so one that says `sealed` also has the archive's
//! comment sign every byte before it.

use std::collections::BTreeMap;
use std::io::{self, Read, Seek, SeekFrom, Write};

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use kith_xprotocol::json;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use zip::write::SimpleFileOptions;
use zip::{ZipArchive, ZipWriter};

use crate::document::{self, MAX_MANIFEST_LEN};
use crate::{Code, Error, Form, KeySet, SigningKey, Verified};

mod directory;

use directory::LimitedReader;

pub(crate) const MANIFEST: &str = "manifest.json";
const MAX_NAME_LEN: usize = 255;
/// No JSON starts so, so a seal is never a document's signature.
const SEAL_PREFIX: &[u8] = b"kith axp seal v1";

/// How much an archive may hold, unpacked.
#[derive(Clone, Copy)]
pub(crate) struct Bounds {
    pub(crate) files: usize,
    pub(crate) bytes: u64,
}

impl Bounds {
    pub(crate) const BUNDLE: Self = Self { files: 10_000, bytes: 1 << 30 };
    pub(crate) const CAPSULE: Self = Self { files: 1000, bytes: 32 << 20 };

    pub(crate) fn check(self, files: usize, bytes: u64) -> Result<(), Error> {
        if files > self.files || bytes > self.bytes {
            let mib = self.bytes >> 20;
            let words = format!("it may hold at most {} files and {mib} MiB; split it", self.files);
            return Err(Error::new(Code::TooLarge, words));
        }
        Ok(())
    }
}

/// Verifies a bundle or a capsule, and gives its manifest.
pub fn verify_bundle(archive: impl Read + Seek, keys: &KeySet) -> Result<Verified, Error> {
    Archive::open(archive, Bounds::BUNDLE)?.verify(keys).map(|(_, manifest)| manifest)
}

pub(crate) fn is_capsule(manifest: &Value) -> bool {
    manifest.get("sandbox_policy").is_some()
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
struct Checksum {
    sha256: String,
    size: u64,
}

#[derive(Deserialize)]
struct Coverage {
    checksums: BTreeMap<String, Checksum>,
    #[serde(default)]
    sealed: bool,
    brand_profile: Option<String>,
    #[serde(default)]
    files: BTreeMap<String, String>,
}

/// An archive whose names and stated sizes are within bounds.
pub(crate) struct Archive<R> {
    zip: ZipArchive<LimitedReader<R>>,
    /// Each file's index and stated size.
    files: BTreeMap<String, (usize, u64)>,
    /// Once it has been verified, each file is held to this whenever it is read.
    checksums: BTreeMap<String, Checksum>,
}

impl<R: Read + Seek> Archive<R> {
    pub(crate) fn open(mut reader: R, bounds: Bounds) -> Result<Self, Error> {
        bounds.check(0, reader.seek(SeekFrom::End(0))?)?;
        let zip = directory::read(reader)?;
        bounds.check(zip.len(), 0)?;
        if zip.has_duplicate_names() {
            return Err(Error::invalid("it has two files of one name"));
        }
        let mut files = BTreeMap::new();
        let mut total = 0u64;
        for index in 0..zip.len() {
            let entry = zip.by_index_data(index).map_err(damaged)?;
            let name = str::from_utf8(entry.name_raw())
                .map_err(|_| Error::invalid("a name in it is not UTF-8"))?;
            check_name(name.strip_suffix('/').unwrap_or(name))?;
            if entry.is_symlink() {
                let words = format!("{name} is a link, which could lead outside the root");
                return Err(Error::invalid(words));
            }
            total = total.saturating_add(entry.size());
            bounds.check(0, total)?;
            if !name.ends_with('/') {
                files.insert(name.to_owned(), (index, entry.size()));
            }
        }
        Ok(Self { zip, files, checksums: BTreeMap::new() })
    }

    pub(crate) fn names(&self) -> Vec<String> {
        self.files.keys().cloned().collect()
    }

    pub(crate) fn read(&mut self, name: &str) -> Result<Vec<u8>, Error> {
        let mut bytes = Vec::new();
        self.copy(name, &mut bytes).map(|()| bytes)
    }

    pub(crate) fn read_all(&mut self) -> Result<BTreeMap<String, Vec<u8>>, Error> {
        self.names().into_iter().map(|name| self.read(&name).map(|bytes| (name, bytes))).collect()
    }

    /// Reads the manifest, which must not be trusted until [`verify`](Self::verify) has passed.
    pub(crate) fn unverified_manifest(&mut self) -> Result<Value, Error> {
        if self.files.get(MANIFEST).is_some_and(|(_, size)| *size > MAX_MANIFEST_LEN as u64) {
            let words = format!("{MANIFEST} is over {MAX_MANIFEST_LEN} bytes");
            return Err(Error::new(Code::TooLarge, words));
        }
        let text = document::decode(MANIFEST, &self.read(MANIFEST)?)?;
        json::read(&text).map_err(|error| Error::from(error).about(MANIFEST))
    }

    pub(crate) fn verify(mut self, keys: &KeySet) -> Result<(Self, Verified), Error> {
        let manifest =
            keys.verify(self.unverified_manifest()?).map_err(|error| error.about(MANIFEST))?;
        let definition = if is_capsule(&manifest.document) { "capsule" } else { "manifest" };
        let Coverage { checksums, sealed, brand_profile, files } =
            document::check(definition, &manifest.document)
                .and_then(|()| Coverage::deserialize(&manifest.document).map_err(Error::unverified))
                .map_err(|error| error.about(MANIFEST))?;
        let mut named = self.files.keys().chain(files.values()).chain(&brand_profile);
        if let Some(name) = named.find(|name| *name != MANIFEST && !checksums.contains_key(*name)) {
            let words = format!("{name} is not in the manifest's `checksums`, so nothing signs it");
            return Err(Error::unverified(words));
        }
        self.checksums = checksums.clone();
        checksums.keys().try_for_each(|name| self.copy(name, io::sink()))?;
        if sealed {
            self.zip = check_seal(self.zip, keys, &manifest)?;
        }
        Ok((self, manifest))
    }

    fn copy(&mut self, name: &str, to: impl Write) -> Result<(), Error> {
        let Some(&(index, size)) = self.files.get(name) else {
            let words =
                format!("it has no {name:.MAX_NAME_LEN$}, counting from the top of the ZIP");
            return Err(Error::unverified(words));
        };
        let entry = self.zip.by_index(index).map_err(damaged)?;
        let mut to = Hashing::new(to);
        // The stated size may be a lie.
        io::copy(&mut entry.take(size + 1), &mut to).map_err(|cause| damaged(cause).about(name))?;
        let found = to.checksum();
        if found.size != size || self.checksums.get(name).is_some_and(|stated| *stated != found) {
            let words = format!("{name} has been changed since it was signed");
            return Err(Error::unverified(words));
        }
        Ok(())
    }
}

/// Refuses a name that could lead outside the root, wherever the archive is later unpacked.
pub(crate) fn check_name(name: &str) -> Result<(), Error> {
    let is_plain = |part: &str| {
        !part.trim_matches(['.', ' ']).is_empty()
            && !part.contains(|c: char| c.is_control() || "\\:".contains(c))
    };
    (name.len() <= MAX_NAME_LEN && name.split('/').all(is_plain)).then_some(()).ok_or_else(|| {
        Error::invalid(format_args!(
            "the path {:?} could lead outside the root, or is over {MAX_NAME_LEN} bytes",
            format!("{name:.MAX_NAME_LEN$}")
        ))
    })
}

fn check_seal<R: Read + Seek>(
    zip: ZipArchive<LimitedReader<R>>,
    keys: &KeySet,
    manifest: &Verified,
) -> Result<ZipArchive<LimitedReader<R>>, Error> {
    let comment = zip.comment().to_vec();
    let mut reader = zip.into_inner().inner;
    let expected = tail(&comment);
    let mut found = Vec::new();
    let end = reader.seek(SeekFrom::End(0))?.saturating_sub(expected.len() as u64);
    let message = sealed_message(&mut reader, end)?;
    reader.read_to_end(&mut found)?;
    let signature = BASE64_URL_SAFE_NO_PAD.decode(comment).ok().filter(|_| found == expected);
    signature
        .and_then(|it| keys.verify_bytes(manifest.alg, Some(&manifest.kid), &message, &it).ok())
        .ok_or_else(|| {
            Error::unverified("the archive has been changed or packed again since it was sealed")
        })?;
    directory::read(reader)
}

/// The end of a ZIP: its comment, after that comment's length.
fn tail(comment: &[u8]) -> Vec<u8> {
    [&(comment.len() as u16).to_le_bytes(), comment].concat()
}

/// The bytes that a seal signs: a prefix, and the hash of the archive up to `end`. Leaves the
/// reader at `end`.
fn sealed_message(reader: &mut (impl Read + Seek), end: u64) -> io::Result<Vec<u8>> {
    let mut hashing = Hashing::new(io::sink());
    reader.rewind()?;
    io::copy(&mut reader.take(end), &mut hashing)?;
    Ok([SEAL_PREFIX, &hashing.hash.finalize()].concat())
}

fn damaged(cause: impl std::fmt::Display) -> Error {
    Error::unverified(format_args!("it is not a sound ZIP: {cause}"))
}

/// Writes an archive.
pub(crate) struct Packer<W: Write + Seek> {
    zip: ZipWriter<W>,
    checksums: BTreeMap<String, Checksum>,
    bounds: Bounds,
}

impl<W: Read + Write + Seek> Packer<W> {
    pub(crate) fn new(writer: W, bounds: Bounds) -> Self {
        Self { zip: ZipWriter::new(writer), checksums: BTreeMap::new(), bounds }
    }

    pub(crate) fn add(
        &mut self,
        name: &str,
        write: impl FnOnce(&mut dyn Write) -> Result<(), Error>,
    ) -> Result<(), Error> {
        check_name(name)?;
        self.zip.start_file(name, SimpleFileOptions::default()).map_err(io::Error::from)?;
        let mut file = io::BufWriter::new(Hashing::new(&mut self.zip));
        write(&mut file)?;
        self.checksums
            .insert(name.to_owned(), file.into_inner().map_err(io::Error::from)?.checksum());
        self.bounds.check(self.checksums.len(), self.checksums.values().map(|it| it.size).sum())
    }

    /// Gives the writer back, and the manifest as it was signed.
    pub(crate) fn finish(
        mut self,
        mut manifest: Value,
        key: &SigningKey,
    ) -> Result<(W, Value), Error> {
        manifest["checksums"] = json!(self.checksums);
        manifest["sealed"] = true.into();
        let manifest = key.sign(manifest, Form::Inline)?;
        self.add(MANIFEST, |file| Ok(writeln!(file, "{manifest:#}")?))?;
        let mut writer = self.zip.finish().map_err(io::Error::from)?;
        let end = writer.seek(SeekFrom::End(0))? - tail(b"").len() as u64;
        let seal =
            BASE64_URL_SAFE_NO_PAD.encode(key.sign_bytes(&sealed_message(&mut writer, end)?)?);
        writer.write_all(&tail(seal.as_bytes()))?;
        self.bounds.check(0, writer.stream_position()?)?;
        Ok((writer, manifest))
    }
}

/// The SHA-256 of all that a file holds, and its size.
pub(crate) fn measure(mut file: impl Read + Seek) -> io::Result<(String, u64)> {
    let mut hashing = Hashing::new(io::sink());
    file.rewind()?;
    io::copy(&mut file, &mut hashing)?;
    let Checksum { sha256, size } = hashing.checksum();
    Ok((sha256, size))
}

struct Hashing<W> {
    inner: W,
    hash: Sha256,
    size: u64,
}

impl<W> Hashing<W> {
    fn new(inner: W) -> Self {
        Self { inner, hash: Sha256::new(), size: 0 }
    }

    fn checksum(self) -> Checksum {
        Checksum { sha256: hex::encode(self.hash.finalize()), size: self.size }
    }
}

impl<W: Write> Write for Hashing<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let count = self.inner.write(bytes)?;
        self.hash.update(&bytes[..count]);
        self.size += count as u64;
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.inner.flush()
    }
}

#[cfg(test)]
mod tests {
    use std::io::Cursor;

    use kith_node::Home;

    use super::*;
    use crate::Keyring;

    fn plain(name: &str, size: usize) -> Vec<u8> {
        let mut zip = ZipWriter::new(Cursor::new(Vec::new()));
        zip.start_file(name, SimpleFileOptions::default()).unwrap();
        zip.write_all(&vec![0; size]).unwrap();
        zip.finish().unwrap().into_inner()
    }

    #[test]
    fn every_byte_is_covered() {
        let folder = tempfile::tempdir().unwrap();
        let ring = Keyring::open(&Home::at(folder.path())).unwrap();
        let mut packer = Packer::new(Cursor::new(Vec::new()), Bounds::BUNDLE);
        packer.add("assets/a.txt", |file| Ok(file.write_all(b"hello")?)).unwrap();
        let bytes =
            packer.finish(serde_json::json!({"publisher": {"name": "", "domain": "", "public_keys": []}, "brand_profile": "assets/a.txt", "files": {"catalog_products": "assets/a.txt"}}), &ring.signer().unwrap()).unwrap().0.into_inner();
        let verifies = |bytes: &[u8]| verify_bundle(Cursor::new(bytes), &ring.published()).is_ok();
        assert!(verifies(&bytes) && !verifies(&[&bytes[..], b"A"].concat()));
        for at in 0..bytes.len() {
            let mut changed = bytes.clone();
            changed[at] ^= 1;
            assert!(!verifies(&changed), "byte {at} of {}", bytes.len());
        }
    }

    #[test]
    fn paths_and_sizes_are_refused_on_opening() {
        let bounds = Bounds { files: 1, bytes: 1000 };
        let open = |bytes| Archive::open(Cursor::new(bytes), bounds).map_err(|error| error.code);
        for name in ["../a", "/a", "a/../../b", "a\\..\\b", "C:a", "a//b", ".. /a"] {
            assert_eq!(open(plain(name, 1)).err(), Some(Code::Invalid), "{name}");
        }
        assert!(open(plain("a/b", 1000)).is_ok());
        assert_eq!(open(plain("a/b", 1001)).err(), Some(Code::TooLarge));

        let mut crowded = ZipWriter::new(Cursor::new(Vec::new()));
        (0..70_000).for_each(|n| {
            crowded.add_directory(format!("{n}"), SimpleFileOptions::default()).unwrap()
        });
        assert!(
            directory::read(crowded.finish().unwrap())
                .is_err_and(|it| it.message.contains("ZIP64"))
        );

        let mut liar = plain("a", 100_000);
        while let Some(at) = liar.windows(4).position(|it| it == 100_000u32.to_le_bytes()) {
            liar[at..at + 4].copy_from_slice(&10u32.to_le_bytes());
        }
        assert!(open(liar).unwrap().read("a").is_err());
    }
}

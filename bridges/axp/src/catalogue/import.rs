//! Taking files, folders and bundles into a catalogue, all in one transaction.

use std::collections::{BTreeMap, HashSet};
use std::fs::{self, File};
use std::io::{Cursor, Read};
use std::path::{Path, PathBuf};

use kith_node::UnixTime;
use serde::Serialize;
use serde_json::{Value, json};

use super::edit::{Editor, OPERATOR};
use super::export::EXPERIENCES;
use super::{Catalogue, column};
use crate::archive::{self, Archive, Bounds, MANIFEST, is_capsule};
use crate::document::{self, Document, DocumentType, Source};
use crate::{Code, Error, Fault, KeySet, Keyring, Profile, capsule, model, signature};

const MAX_FAULTS: usize = 1000;

/// How to [import](Catalogue::import).
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct ImportOptions {
    /// What documents are held to.
    pub profile: Profile,
    /// Whether to keep what is sound if something else is not.
    pub skip_invalid: bool,
    /// Whether to remove the products that are not among those imported. The same goes for reviews, and
    /// for assets with capsules, if any are imported.
    pub replace: bool,
    /// Fields for the products that lack them, such as `lang`.
    pub defaults: BTreeMap<String, String>,
    /// What everything must be signed with, so that no loose file is taken. Without them, a bundle
    /// must be signed by the home's own keys.
    pub keys: Option<KeySet>,
}

/// What an import found.
#[derive(Debug, Clone, Default, Serialize)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the counts are of what was sound")]
pub struct Imported {
    /// Whether the import was saved. If it was not, the catalogue is unchanged.
    pub committed: bool,
    /// Whether all of it came from bundles whose signatures hold. No loose file is verified: its
    /// signatures are dropped.
    pub verified: bool,
    pub brands: u64,
    pub products: u64,
    pub reviews: u64,
    pub signals: u64,
    pub capsules: u64,
    pub assets: u64,
    pub removed: u64,
    /// How many documents were refused.
    pub refused: u64,
    /// The first 1,000 reasons.
    pub faults: Vec<Fault>,
    /// Files that are neither documents nor under `assets`.
    pub ignored: Vec<String>,
}

impl Catalogue {
    /// Imports `.json` and `.jsonl` files, capsules, folders that are laid out as a bundle is, and
    /// signed bundles. Every bundle is verified before the catalogue is so much as opened.
    pub fn import(
        home: &kith_node::Home,
        paths: &[PathBuf],
        options: &ImportOptions,
    ) -> Result<Imported, Error> {
        let own = Keyring::load(home)?.map(|ring| ring.published()).unwrap_or_default();
        let open = |path: &PathBuf| {
            Input::open(path, options, &own).map_err(|error| error.about(path.display()))
        };
        let inputs = paths.iter().map(open).collect::<Result<Vec<_>, _>>()?;
        let verified =
            options.keys.is_some() || inputs.iter().all(|input| matches!(input, Input::Bundle(_)));
        let mut catalogue = Self::create(home)?;
        let editor = Editor::new(&mut catalogue)?;
        let found = Imported { verified, ..Imported::default() };
        let mut importer =
            Importer { editor, options, found, seen: HashSet::new(), has_policies: false };
        inputs.into_iter().zip(paths).try_for_each(|(input, path)| importer.input(input, path))?;
        importer.finish()
    }
}

enum Input {
    File,
    Folder,
    Bundle(Box<Archive<File>>),
    Capsule(BTreeMap<String, Vec<u8>>),
}

impl Input {
    fn open(path: &Path, options: &ImportOptions, own: &KeySet) -> Result<Self, Error> {
        let is_folder = path.metadata()?.is_dir();
        if is_folder || !path.extension().is_some_and(|it| it.eq_ignore_ascii_case("zip")) {
            if options.keys.is_some() {
                let words = "keys verify only a ZIP; import loose files without them";
                return Err(Error::unverified(words));
            }
            return Ok(if is_folder { Self::Folder } else { Self::File });
        }
        let mut archive = Archive::open(File::open(path)?, Bounds::BUNDLE)?;
        if is_capsule(&archive.unverified_manifest()?) {
            let archive = Archive::open(File::open(path)?, Bounds::CAPSULE)?;
            let checked =
                options.keys.iter().try_fold(archive, |it, keys| it.verify(keys).map(|(it, _)| it));
            return checked?.read_all().map(Self::Capsule);
        }
        let (archive, manifest) = archive.verify(options.keys.as_ref().unwrap_or(own))?;
        if options.replace && !manifest.document["since"].is_null() {
            return Err(Error::invalid(
                "it has only what has changed since some time, so it cannot replace a catalogue",
            ));
        }
        Ok(Self::Bundle(Box::new(archive)))
    }
}

struct Importer<'a> {
    editor: Editor<'a>,
    options: &'a ImportOptions,
    found: Imported,
    seen: HashSet<String>,
    has_policies: bool,
}

impl Importer<'_> {
    fn input(&mut self, input: Input, path: &Path) -> Result<(), Error> {
        let shown = path.display().to_string();
        match input {
            Input::File => self.documents(&shown, &read(path, Bounds::BUNDLE)?),
            Input::Folder => self.folder(path, ""),
            Input::Capsule(files) => self.capsule(&shown, &files),
            Input::Bundle(mut archive) => archive.names().iter().try_for_each(|name| {
                self.file(&format!("{shown}/{name}"), name, |_| archive.read(name))
            }),
        }
    }

    /// Imports a folder. `prefix` is its path inside the folder that the operator named.
    fn folder(&mut self, path: &Path, prefix: &str) -> Result<(), Error> {
        let manifest = read(&path.join(MANIFEST), Bounds::CAPSULE).ok();
        let manifest = manifest.and_then(|it| document::decode(MANIFEST, &it).ok());
        if manifest.is_some_and(|text| serde_json::from_str(&text).is_ok_and(|it| is_capsule(&it)))
        {
            let mut files = BTreeMap::new();
            gather(path, "", &mut files)?;
            return self.capsule(&path.display().to_string(), &files);
        }
        for (name, path) in entries(path, prefix)? {
            if path.is_dir() {
                self.folder(&path, &format!("{name}/"))?;
            } else {
                self.file(&path.display().to_string(), &name, |bounds| read(&path, bounds))?;
            }
        }
        Ok(())
    }

    /// Imports one file, according to `name`, which is the path that it would have in a bundle.
    fn file(
        &mut self,
        shown: &str,
        name: &str,
        read: impl FnOnce(Bounds) -> Result<Vec<u8>, Error>,
    ) -> Result<(), Error> {
        let about = |error: Error| error.about(shown);
        let lower = name.to_ascii_lowercase();
        if name.starts_with("assets/capsules/") && lower.ends_with(".zip") {
            let archive = Archive::open(Cursor::new(read(Bounds::CAPSULE)?), Bounds::CAPSULE);
            self.capsule(shown, &archive.and_then(|mut it| it.read_all()).map_err(about)?)
        } else if name.starts_with("assets/") {
            let bytes = read(Bounds::CAPSULE)?;
            archive::check_name(name)
                .and_then(|()| Bounds::CAPSULE.check(1, bytes.len() as u64))
                .map_err(about)?;
            self.found.assets += 1;
            self.editor.put_asset(name, None, &bytes)
        } else if name == EXPERIENCES {
            // It only lists the manifests that the capsules themselves hold.
            Ok(())
        } else if lower.ends_with(".json") || lower.ends_with(".jsonl") {
            self.documents(shown, &read(Bounds::BUNDLE)?)
        } else {
            self.found.ignored.push(shown.to_owned());
            Ok(())
        }
    }

    fn documents(&mut self, shown: &str, bytes: &[u8]) -> Result<(), Error> {
        let text = match document::decode(shown, bytes) {
            Ok(text) => text,
            Err(fault) => return self.refuse(vec![fault]),
        };
        Source::all(shown, &text).try_for_each(|source| {
            match source
                .read(self.options.profile, |document| prepare(document, &self.options.defaults))
            {
                Ok(document) => match self.document(document, &source) {
                    Err(error) if error.code == Code::Invalid => {
                        self.refuse(vec![source.fault(&[], error)])
                    }
                    outcome => outcome,
                },
                Err(faults) => self.refuse(faults),
            }
        })
    }

    fn document(
        &mut self,
        Document { doc_type, data }: Document,
        source: &Source<'_>,
    ) -> Result<(), Error> {
        let editor = &mut self.editor;
        let found = &mut self.found;
        let id = data["product"]["id"].as_str().unwrap_or_default();
        match doc_type {
            DocumentType::Product if !self.seen.insert(id.to_owned()) => {
                let message = "an earlier product in this import has that id";
                self.refuse(vec![source.fault(&["product", "id"], message)])
            }
            DocumentType::Product => {
                editor.put_product(&data["product"]).map(|_| found.products += 1)
            }
            DocumentType::Brand => {
                let brand = match data.get("generated_at") {
                    Some(_) => data,
                    None => model::document(UnixTime::now(), data),
                };
                editor.put_document("brand", &brand).map(|()| found.brands += 1)
            }
            DocumentType::Policies => {
                editor.put_document("policies", &data).map(|()| self.has_policies = true)
            }
            DocumentType::Review => editor.put_signal(&data).map(|()| found.reviews += 1),
            DocumentType::Signal => editor.put_signal(&data).map(|()| found.signals += 1),
            DocumentType::Manifest => Ok(()),
            DocumentType::Capsule => self.refuse(vec![
                source.fault(&["entry"], "a capsule needs its files; import its folder or its ZIP"),
            ]),
            DocumentType::Evidence => self.refuse(vec![
                source.fault(&["evidence"], "a cart's evidence is no part of a catalogue"),
            ]),
        }
    }

    fn capsule(&mut self, shown: &str, files: &BTreeMap<String, Vec<u8>>) -> Result<(), Error> {
        match capsule::Manifest::read(shown, files) {
            Ok((manifest, data)) => {
                let (bytes, signed) = capsule::pack(data, files, &self.editor.key)
                    .map_err(|error| error.about(shown))?;
                self.found.capsules += 1;
                self.editor.put_asset(&capsule::path(&manifest.id), Some(&signed), &bytes)
            }
            Err(faults) => self.refuse(faults),
        }
    }

    fn refuse(&mut self, faults: Vec<Fault>) -> Result<(), Error> {
        self.found.refused += 1;
        self.found.faults.extend(faults.into_iter().take(MAX_FAULTS - self.found.faults.len()));
        Ok(())
    }

    fn finish(self) -> Result<Imported, Error> {
        let Self { mut editor, options, mut found, seen, has_policies } = self;
        // A product that was refused must not be removed for being absent.
        if found.refused > 0 && (!options.skip_invalid || options.replace) {
            return Ok(Imported { verified: false, ..found });
        }
        let Imported { brands, products, reviews, signals, capsules, assets, .. } = found;
        let count = brands + products + reviews + signals + capsules + assets;
        if count == 0 && !has_policies && !found.verified {
            return Err(Error::invalid(
                "nothing in it can be imported; `kith axp validate schemas` shows any faults",
            ));
        }
        if options.replace {
            if seen.is_empty() {
                let words = "there is no product to replace the others with; nothing was changed";
                return Err(Error::invalid(words));
            }
            let mut others = column(&editor.db, "SELECT id FROM products", [])?;
            others.retain(|id| !seen.contains(id));
            others.iter().try_for_each(|id| editor.remove(id))?;
            found.removed = others.len() as u64;
            editor.remove_unmentioned()?;
        }
        found.committed = true;
        let details = json!(Imported { faults: Vec::new(), ignored: Vec::new(), ..found.clone() });
        editor.commit(OPERATOR, "import", details).map(|()| found)
    }
}

/// Drops any signature, which the catalogue's own will replace, and fills in a product's defaults.
fn prepare(document: &mut Value, defaults: &BTreeMap<String, String>) {
    *document = signature::split(document.take()).0;
    let Some(Value::Object(product)) = document.get_mut("product") else { return };
    let currency = product.get("price").and_then(|price| price.get("currency")).cloned();
    let defaults = defaults.iter().map(|(name, value)| (&**name, json!(value)));
    for (name, value) in defaults.chain(currency.map(|it| ("currency", it))) {
        product.entry(name).or_insert(value);
    }
    if let Some(Value::Object(provenance)) = product.get_mut("provenance") {
        provenance.remove("signature");
    }
}

/// What is in a folder, by name, but for hidden files. A link is refused: what it leads to would be published.
fn entries(folder: &Path, prefix: &str) -> Result<BTreeMap<String, PathBuf>, Error> {
    let mut all = BTreeMap::new();
    for entry in fs::read_dir(folder).map_err(|cause| Error::from(cause).about(folder.display()))? {
        let entry = entry?;
        let name = entry.file_name().display().to_string();
        let file_type = entry.file_type()?;
        if name.starts_with('.') {
            continue;
        }
        if !file_type.is_file() && !file_type.is_dir() {
            return Err(Error::invalid("it is no plain file; copy what it leads to")
                .about(entry.path().display()));
        }
        all.insert(format!("{prefix}{name}"), entry.path());
    }
    Ok(all)
}

fn gather(folder: &Path, prefix: &str, files: &mut BTreeMap<String, Vec<u8>>) -> Result<(), Error> {
    for (name, path) in entries(folder, prefix)? {
        if path.is_dir() {
            gather(&path, &format!("{name}/"), files)?;
            continue;
        }
        files.insert(name, read(&path, Bounds::CAPSULE)?);
        let total = files.values().map(|it| it.len() as u64).sum();
        Bounds::CAPSULE.check(files.len(), total).map_err(|error| error.about(folder.display()))?;
    }
    Ok(())
}

fn read(path: &Path, bounds: Bounds) -> Result<Vec<u8>, Error> {
    let read = || {
        let file = File::open(path)?;
        let mut bytes = Vec::new();
        bounds.check(1, file.metadata()?.len())?;
        bounds.check(1, file.take(bounds.bytes + 1).read_to_end(&mut bytes)? as u64).map(|()| bytes)
    };
    read().map_err(|error| error.about(path.display()))
}

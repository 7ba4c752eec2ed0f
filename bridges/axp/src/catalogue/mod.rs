//! A merchant's catalogue, in `axp/catalogue.db`. Commands and the daemon may have it open at once.

use std::path::{Path, PathBuf};
use std::time::Duration;

use kith_identity::file;
use kith_node::{Access, Home, UnixTime};
use rusqlite::config::DbConfig;
use rusqlite::{Connection, MAIN_DB, OptionalExtension, Params};
use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::model::{self, Size};
use crate::score::{Scorer, Scores};
use crate::{Code, Error, Update, Updates, canonical};

mod audit;
mod edit;
mod export;
mod import;
mod search;

pub use audit::AuditEntry;
pub(crate) use edit::Write;
pub use import::{ImportOptions, Imported};
pub use search::{Card, Filters, Page, PriceRange, Search};

const FORMAT: u32 = 1;
const APPLICATION_ID: u32 = u32::from_be_bytes(*b"KAXP");
const SMALLEST_PAGE: u64 = 512;
const BUSY_TIMEOUT: Duration = Duration::from_secs(10);
const UPDATE_TTL: Duration = Duration::from_secs(7 * 24 * 3600);
const UPDATES_PAGE: u32 = 500;

/// One connection to a home's catalogue. Every method blocks.
#[derive(Debug)]
pub struct Catalogue {
    db: Connection,
    home: Home,
}

/// What a catalogue holds.
#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "CatalogueSummary")]
#[non_exhaustive]
#[allow(missing_docs, reason = "the names say it")]
pub struct Summary {
    /// Who may read the catalogue, or nothing if it is not served.
    pub access: Option<Access>,
    pub has_brand: bool,
    pub products: u64,
    pub reviews: u64,
    pub capsules: u64,
}

impl Catalogue {
    /// The catalogue's path inside a home.
    pub const FILE: &str = "axp/catalogue.db";

    /// Opens the home's catalogue, and makes an empty one if there is none.
    pub fn create(home: &Home) -> Result<Self, Error> {
        let path = home.path().join(Self::FILE);
        if !path.exists() {
            // The file appears whole or not at all, so an empty one is always damage.
            let mut image = Connection::open_in_memory()?;
            image.execute_batch(include_str!("schema.sql"))?;
            image.pragma_update(None, "application_id", APPLICATION_ID)?;
            image.pragma_update(None, "user_version", FORMAT)?;
            let bytes = image.serialize(MAIN_DB)?;
            let made =
                file::create_folder(&folder(home)).and_then(|()| file::create(&path, &bytes));
            made.or_else(|cause| path.exists().then_some(()).ok_or(cause))
                .map_err(|cause| Error::from(cause).about(path.display()))?;
        }
        Self::connect(home)
    }

    /// Opens the home's catalogue, or gives `None` if nothing has ever been imported.
    pub fn open(home: &Home) -> Result<Option<Self>, Error> {
        home.path().join(Self::FILE).exists().then(|| Self::connect(home)).transpose()
    }

    /// Opens the home's catalogue, and fails with [`Code::NotFound`] if there is none.
    pub fn existing(home: &Home) -> Result<Self, Error> {
        Self::open(home)?.ok_or_else(|| {
            Error::new(Code::NotFound, "there is no catalogue; `kith axp import` makes one")
        })
    }

    /// Writes a consistent copy of the catalogue to `path`, which must not exist.
    pub fn copy_to(&self, path: &Path) -> Result<(), Error> {
        Ok(self.db.execute("VACUUM INTO ?", [path.to_string_lossy()]).map(drop)?)
    }

    /// Counts the catalogue's products, reviews and capsules.
    pub fn summary(&self) -> Result<Summary, Error> {
        let count = |rows: &str| {
            self.db.query_row(&format!("SELECT count(*) FROM {rows}"), [], |row| row.get(0))
        };
        Ok(Summary {
            access: self.access()?,
            has_brand: self.document("brand")?.is_some(),
            products: count("facets")?,
            reviews: count("signals WHERE is_review")?,
            capsules: count("assets WHERE manifest IS NOT NULL")?,
        })
    }

    pub(crate) fn access(&self) -> Result<Option<Access>, Error> {
        Ok(one(&self.db, "SELECT json FROM documents WHERE name = 'access'", [])?.flatten())
    }

    pub(crate) fn brand(&self) -> Result<Value, Error> {
        self.document("brand")?
            .ok_or_else(|| Error::new(Code::NotFound, "the catalogue has no brand profile"))
    }

    /// A product's document. Its `generated_at` is the time of its last change, so that its
    /// signature stays the same between changes.
    pub(crate) fn product(&self, id: &str) -> Result<Value, Error> {
        let mut select =
            self.db.prepare_cached("SELECT json, changed_at FROM products WHERE id = ?")?;
        let found = select.query_row([canonical::nfc(id.to_owned())], |row| {
            Ok((row.get::<_, String>(0)?, row.get(1)?))
        });
        let (text, changed_at) = found.optional()?.ok_or_else(|| no_product(id))?;
        let product = parse::<Value>(&text)?;
        Ok(model::document(UnixTime::from_secs(changed_at), json!({"product": product})))
    }

    pub(crate) fn scores(&self, id: &str) -> Result<Scores, Error> {
        let sql = "SELECT json FROM tallies WHERE product_id = ?";
        let now = UnixTime::now();
        let scorer = one(&self.db, sql, [canonical::nfc(id.to_owned())])?;
        Ok(scorer.unwrap_or_else(|| Scorer::new(now)).scores(now))
    }

    /// A capsule's size in bytes, and in pixels if a product asks for one.
    pub(crate) fn capsule(&self, id: &str) -> Result<(u64, Option<Size>), Error> {
        let size =
            self.asset(&crate::capsule::path(id), 0, 0).map_err(|error| match error.code {
                Code::NotFound => Error::new(Code::NotFound, "the catalogue has no such capsule"),
                _ => error,
            })?;
        Ok((size.1, one(&self.db, "SELECT json FROM capsule_sizes WHERE id = ?", [id])?))
    }

    /// Part of a file, and the size of the whole.
    pub(crate) fn asset(
        &self,
        path: &str,
        offset: u64,
        count: u64,
    ) -> Result<(Vec<u8>, u64), Error> {
        let sql = "SELECT substr(bytes, ?2 + 1, ?3), length(bytes) FROM assets WHERE path = ?1";
        let found = self.db.query_row(sql, (path, offset.min(u32::MAX.into()), count), |row| {
            Ok((row.get::<_, Option<_>>(0)?.unwrap_or_default(), row.get(1)?))
        });
        let missing = || Error::new(Code::NotFound, "the catalogue has no such file");
        found.optional()?.ok_or_else(missing)
    }

    /// A page of the updates after `since`, or from the oldest that is kept if that is `None`.
    pub(crate) fn updates(&self, since: Option<u64>) -> Result<Updates, Error> {
        let _moment = self.db.unchecked_transaction()?;
        let end = updates_end(&self.db)?;
        let mut updates = Vec::<Update>::new();
        let sql = "SELECT json FROM updates WHERE seq > ? ORDER BY seq LIMIT ?";
        each(&self.db, sql, (since.unwrap_or(0).min(end), UPDATES_PAGE), |text| {
            parse(text).map(|it| updates.push(it))
        })?;
        if since.is_some_and(|since| updates.first().map_or(end, |first| first.seq - 1) != since) {
            let words = "the updates after that cursor are not kept; fetch an export, and go on from `next_since`";
            return Err(Error::new(Code::CursorExpired, words).with("next_since", end));
        }
        let next_since = updates.last().map_or(end, |last| last.seq);
        Ok(Updates { updates, next_since, ttl_seconds: UPDATE_TTL.as_secs() })
    }

    /// The `seq` of the latest update.
    pub(crate) fn updates_end(&self) -> Result<u64, Error> {
        updates_end(&self.db)
    }

    /// A number that grows with every change to the catalogue.
    pub(crate) fn revision(&self) -> Result<u64, Error> {
        Ok(self.db.query_row("SELECT coalesce(max(seq), 0) FROM audit", [], |row| row.get(0))?)
    }

    fn document(&self, name: &str) -> Result<Option<Value>, Error> {
        one(&self.db, "SELECT json FROM documents WHERE name = ?", [name])
    }

    fn connect(home: &Home) -> Result<Self, Error> {
        let path = home.path().join(Self::FILE);
        let words =
            "it is no catalogue. Restore it from a backup, or move it away and import again";
        let damaged = || Error::new(Code::Internal, words).about(path.display());
        // SQLite would take it for a new database, and delete its log.
        if path.metadata()?.len() < SMALLEST_PAGE {
            return Err(damaged());
        }
        let db = Connection::open(&path)?;
        db.busy_timeout(BUSY_TIMEOUT)?;
        // Closing would otherwise copy the log into a file that is about to be refused.
        db.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
        let sql =
            "SELECT application_id, user_version FROM pragma_application_id, pragma_user_version";
        match db.query_row(sql, [], |row| <(u32, u32)>::try_from(row))? {
            (APPLICATION_ID, FORMAT) => {}
            (APPLICATION_ID, FORMAT..) => return Err(too_new(&path)),
            _ => return Err(damaged()),
        }
        db.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, false)?;
        db.execute_batch("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA journal_size_limit = 1048576")?;
        Ok(Self { db, home: home.clone() })
    }
}

pub(crate) fn folder(home: &Home) -> PathBuf {
    home.path().join("axp")
}

pub(crate) fn too_new(path: &Path) -> Error {
    Error::new(Code::Internal, "it was written by a later version of Kith; upgrade to use it")
        .about(path.display())
}

fn no_product(id: &str) -> Error {
    Error::new(Code::NotFound, format_args!("the catalogue has no product {id:.255}"))
}

fn updates_end(db: &Connection) -> Result<u64, Error> {
    let sql = "SELECT coalesce(max(seq), 0) FROM sqlite_sequence WHERE name = 'updates'";
    Ok(db.prepare_cached(sql)?.query_row([], |row| row.get(0))?)
}

/// Gives `visit` the one column of each row.
fn each(
    db: &Connection,
    sql: &str,
    params: impl Params,
    mut visit: impl FnMut(&str) -> Result<(), Error>,
) -> Result<(), Error> {
    let mut select = db.prepare_cached(sql)?;
    let mut rows = select.query(params)?;
    while let Some(row) = rows.next()? {
        visit(row.get_ref(0)?.as_str().map_err(rusqlite::Error::from)?)?;
    }
    Ok(())
}

/// The one column of every row.
fn column(db: &Connection, sql: &str, params: impl Params) -> Result<Vec<String>, Error> {
    Ok(db.prepare_cached(sql)?.query_map(params, |row| row.get(0))?.collect::<Result<_, _>>()?)
}

/// The JSON in the one column of the only row, if there is a row.
fn one<T: DeserializeOwned>(
    db: &Connection,
    sql: &str,
    params: impl Params,
) -> Result<Option<T>, Error> {
    column(db, sql, params)?.pop().map(|text| parse(&text)).transpose()
}

fn parse<T: DeserializeOwned>(text: &str) -> Result<T, Error> {
    serde_json::from_str(text)
        .map_err(|cause| rusqlite::Error::ToSqlConversionFailure(cause.into()).into())
}

//! Opening the file, without ever harming one that is damaged.

use std::fs;
use std::path::{Path, PathBuf};

use kith_identity::file;
use kith_xprotocol::EventId;
use rusqlite::backup::{Backup, StepResult};
use rusqlite::config::DbConfig;
use rusqlite::{Connection, MAIN_DB, OpenFlags};

use crate::StoreError;
use crate::mark::Mark;
use crate::rows::Statements;

/// "Kith" in ASCII.
const APPLICATION_ID: u32 = 0x4b69_7468;
/// The schema's version is the number of these that have run. Add to the end; never edit one.
const MIGRATIONS: [&str; 4] = [
    include_str!("schema.sql"),
    concat!(
        include_str!("migrations/2-grants.sql"),
        include_str!("migrations/2-mail.sql"),
        include_str!("migrations/2-errors.sql"),
        include_str!("migrations/2-files.sql")
    ),
    include_str!("migrations/3-outbox.sql"),
    concat!(
        include_str!("migrations/4-teams.sql"),
        include_str!("migrations/4-inbox.sql"),
        include_str!("migrations/4-words.sql")
    ),
];
const SMALLEST_PAGE: u64 = 512;
/// Checking reads every page, which for a larger file would hold up the start. Damage in such a
/// file is reported when a query meets it.
const MAX_CHECKED_LEN: u64 = 128 << 20;

/// A connection for writing and one for reading.
pub(crate) fn open(path: &Path) -> Result<(Connection, Connection), StoreError> {
    if !exists(path)? {
        create(path)?;
    }
    let sql = |error| StoreError::new(path, &error);
    let (reader, version) = read(path, MAX_CHECKED_LEN)?;
    Mark::check(path, &reader)?;

    let mut writer =
        Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_WRITE).map_err(sql)?;
    for connection in [&reader, &writer] {
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_TRUSTED_SCHEMA, false).map_err(sql)?;
        connection.set_prepared_statement_cache_capacity(128);
    }
    // A longer log lets the queue's pages be written many times for each time that they are copied.
    // The checkpoint syncs whatever a killed process wrote but had not yet synced.
    let settings = "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON;
        PRAGMA wal_autocheckpoint = 4000; PRAGMA journal_size_limit = 25165824;
        PRAGMA temp_store = MEMORY; PRAGMA secure_delete = ON; PRAGMA wal_checkpoint";
    writer.execute_batch(settings).map_err(sql)?;
    migrate(&mut writer, version).map_err(sql)?;
    Ok((writer, reader))
}

/// Reads every page of a database, and gives the bytes in use, or `None` if there is none. Blocks.
pub fn examine(path: &Path, is_open: bool) -> Result<Option<u64>, StoreError> {
    let used = read_whole(path, is_open)?.as_ref().map(size).transpose();
    used.map_err(|error| StoreError::new(path, &error))
}

/// What an event says, if the database's own agent sent or received it. A store may have it open. Blocks.
pub fn read_payload(path: &Path, id: EventId) -> Result<Option<String>, StoreError> {
    if !exists(path)? {
        return Ok(None);
    }
    let query = "SELECT payload FROM events WHERE id = ? AND payload NOTNULL";
    read(path, 0)?.0.value(query, [id.as_bytes()]).map_err(|error| StoreError::new(path, &error))
}

/// Copies a sound database as it stands at one moment, but for the records of spaces whose names end in
/// `.secrets`, and says whether there is one. It holds up no store that has it open. Blocks.
pub fn snapshot(path: &Path, is_open: bool, to: &Path) -> Result<bool, StoreError> {
    let Some(reader) = read_whole(path, is_open)? else { return Ok(false) };
    let copy = || {
        let mut copy = Connection::open(to)?;
        let outcome = Backup::new(&reader, &mut copy)?.step(-1)?;
        copy.execute_batch(
            "PRAGMA secure_delete = ON; DELETE FROM records WHERE space GLOB '*.secrets'",
        )?;
        copy.close().map(|()| outcome).map_err(|(_, error)| error)
    };
    match copy().map_err(|error| StoreError::new(to, &error))? {
        StepResult::Done => Ok(true),
        _ => Err(StoreError::io(path, "it is busy")),
    }
}

fn read_whole(path: &Path, is_open: bool) -> Result<Option<Connection>, StoreError> {
    if !exists(path)? {
        return Ok(None);
    }
    let (reader, _) = read(path, u64::MAX)?;
    // An open store's mark moves on while it is being compared.
    if !is_open {
        Mark::check(path, &reader)?;
    }
    Ok(Some(reader))
}

fn exists(path: &Path) -> Result<bool, StoreError> {
    let is_there = fs::symlink_metadata(path).is_ok();
    if !is_there && fs::metadata(sibling(path, "-wal")).is_ok_and(|log| log.len() > 0) {
        return Err(StoreError::damaged(path, "it is missing, but its -wal file is not"));
    }
    Ok(is_there)
}

/// The file appears whole or not at all, so an empty one is always damage.
fn create(path: &Path) -> Result<(), StoreError> {
    let _ = fs::remove_file(sibling(path, "-mark"));
    let image = || {
        let mut database = Connection::open_in_memory()?;
        database.pragma_update(None, "auto_vacuum", "INCREMENTAL")?;
        database.pragma_update(None, "application_id", APPLICATION_ID)?;
        migrate(&mut database, 0)?;
        Ok(database.serialize(MAIN_DB)?.to_vec())
    };
    let image = image().map_err(|error| StoreError::new(path, &error))?;
    file::create(path, &image).map_err(|cause| StoreError::io(path, cause))
}

/// The bytes that are in use.
pub(crate) fn size(connection: &Connection) -> rusqlite::Result<u64> {
    let free = pragma(connection, "freelist_count")?;
    Ok(pragma(connection, "page_count")?.saturating_sub(free) * pragma(connection, "page_size")?)
}

/// The value of a pragma that is a number.
pub(crate) fn pragma(connection: &Connection, name: &str) -> rusqlite::Result<u64> {
    connection.prepare_cached(&format!("PRAGMA {name}"))?.query_row([], |row| row.get(0))
}

pub(crate) fn sibling(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

/// A connection for reading and the schema's version, if the file is sound.
fn read(path: &Path, max_checked_len: u64) -> Result<(Connection, usize), StoreError> {
    let sql = |error| StoreError::new(path, &error);
    // SQLite deletes the log of a database that has no page, even on a connection that only reads.
    if fs::metadata(path).is_ok_and(|file| file.is_file() && file.len() < SMALLEST_PAGE) {
        return Err(StoreError::damaged(path, "it is empty, or not a Kith database"));
    }
    let reader =
        Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY).map_err(sql)?;
    let pragma = |name| reader.pragma_query_value(None, name, |row| row.get::<_, u32>(0));
    if pragma("application_id").map_err(sql)? != APPLICATION_ID {
        return Err(StoreError::damaged(path, "it is empty, or not a Kith database"));
    }
    let version = pragma("user_version").map_err(sql)?;
    if version as usize > MIGRATIONS.len() {
        return Err(StoreError::TooNew { path: path.to_owned(), version });
    }
    if fs::metadata(path).is_ok_and(|file| file.len() <= max_checked_len) {
        let verdict: String =
            reader.query_row("PRAGMA quick_check(1)", [], |row| row.get(0)).map_err(sql)?;
        if verdict != "ok" {
            return Err(StoreError::damaged(path, verdict.lines().last().unwrap_or_default()));
        }
    }
    Ok((reader, version as usize))
}

fn migrate(connection: &mut Connection, from: usize) -> rusqlite::Result<()> {
    for (done, migration) in MIGRATIONS.iter().enumerate().skip(from) {
        let transaction = connection.transaction()?;
        transaction.execute_batch(migration)?;
        transaction.pragma_update(None, "user_version", done + 1)?;
        transaction.commit()?;
    }
    Ok(())
}

//! Changing a catalogue. A change, its updates and its entry in the audit log are one transaction.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::io::Cursor;
use std::time::Duration;

use kith_node::{Access, AgentId, UnixTime};
use rusqlite::types::Value as Column;
use rusqlite::{OptionalExtension, Params, Transaction, TransactionBehavior, params_from_iter};
use serde_json::{Value, json};

use super::search::{place, searchable};
use super::{Catalogue, UPDATE_TTL, audit, column, each, no_product, parse, updates_end};
use crate::archive::{Archive, Bounds};
use crate::model::{Product, SCORES, to_the_second};
use crate::score::{self, Observed, Scorer, Signal};
use crate::{
    Availability, Change, Code, Error, Keyring, Price, SigningKey, StockState, Update, canonical,
    capsule, document,
};

/// A repeat that was in time may wait this long for the database.
const WRITE_MEMORY: Duration = Duration::from_secs(600);
pub(super) const OPERATOR: &str = "operator";

/// A change that an agent has asked for.
pub(crate) struct Write {
    pub(crate) agent: AgentId,
    /// The hash of the agent and its request, by which a repeat is recognised.
    pub(crate) digest: String,
    /// When its timestamp stops being good.
    pub(crate) until: UnixTime,
    pub(crate) product_id: String,
    pub(crate) price: Option<Price>,
    pub(crate) availability: Option<Availability>,
}

impl Catalogue {
    /// Sets whom a daemon serves it to, or with `None` that it does not.
    pub fn set_access(&mut self, access: Option<Access>) -> Result<(), Error> {
        let editor = Editor::new(self)?;
        editor.put_document("access", &json!(access))?;
        editor.commit(OPERATOR, "access", json!({"access": access}))
    }

    /// Removes products by their ids, capsules by theirs, and assets by their paths: all or none.
    /// A product's reviews and signals stay, in case it comes back.
    pub fn remove(&mut self, names: &[String]) -> Result<(), Error> {
        let mut editor = Editor::new(self)?;
        for name in names {
            let id = canonical::nfc(name.clone());
            let sql = "DELETE FROM assets WHERE path IN (?, ?)";
            if editor.find(&id)?.is_some() || editor.execute(sql, (name, capsule::path(name)))? == 0
            {
                editor.remove(&id)?;
            }
        }
        editor.commit(OPERATOR, "remove", json!({"names": names}))
    }

    /// Signs each capsule with the key that is now in use, as is needed after a rotation.
    pub fn sign_capsules(&mut self) -> Result<(), Error> {
        let mut editor = Editor::new(self)?;
        for path in column(&editor.db, "SELECT path FROM assets WHERE manifest IS NOT NULL", [])? {
            let sql = "SELECT bytes FROM assets WHERE path = ?";
            let old: Vec<u8> = editor.db.query_row(sql, [&path], |row| row.get(0))?;
            let mut archive = Archive::open(Cursor::new(old), Bounds::CAPSULE)?;
            let (bytes, manifest) =
                capsule::pack(archive.unverified_manifest()?, &archive.read_all()?, &editor.key)?;
            editor.put_asset(&path, Some(&manifest), &bytes)?;
        }
        let details = json!({"kid": editor.key.kid()});
        editor.commit(OPERATOR, "key", details)
    }

    pub(crate) fn write(&mut self, write: Write) -> Result<Vec<Update>, Error> {
        let Write { agent, digest, until, product_id, price, availability } = write;
        let mut editor = Editor::new(self)?;
        let forgotten = editor.now - WRITE_MEMORY;
        editor.execute("DELETE FROM writes WHERE until < ?", [forgotten.as_secs()])?;
        let sql = "INSERT OR IGNORE INTO writes VALUES (?, ?)";
        if editor.execute(sql, (digest, until.as_secs()))? == 0 {
            return Err(Error::new(Code::Replay, "that write has been made already"));
        }
        let found = editor.find(&canonical::nfc(product_id.clone()))?;
        let (_, _, text) = found.ok_or_else(|| no_product(&product_id))?;
        let mut product = parse::<Value>(&text)?;
        let mut details = json!({"product_id": product_id});
        for (name, change) in [("price", json!(price)), ("availability", json!(availability))] {
            if let (Value::Object(fields), Value::Object(change)) = (&mut product[name], change) {
                details[name] = change.clone().into();
                fields.extend(change);
            }
        }
        product["currency"] = product["price"]["currency"].clone();
        document::check("product", &product)?;
        let updates = editor.put_product(&canonical::normalize(product)?)?;
        editor.commit(&agent.to_string(), "update", details).map(|()| updates)
    }
}

pub(super) struct Editor<'a> {
    pub(super) db: Transaction<'a>,
    pub(super) key: SigningKey,
    now: UnixTime,
    /// FTS5 is quick only if it is given rows in order, so they wait here.
    unindexed: BTreeMap<i64, String>,
    /// The products whose signals have changed.
    unscored: BTreeSet<String>,
    /// The hashes of the reviews, and the paths of the assets, that have been put.
    reviews: HashSet<String>,
    assets: HashSet<String>,
}

impl<'a> Editor<'a> {
    pub(super) fn new(catalogue: &'a mut Catalogue) -> Result<Self, Error> {
        let key = Keyring::open(&catalogue.home)?.signer()?;
        let db = catalogue.db.transaction_with_behavior(TransactionBehavior::Immediate)?;
        Ok(Self {
            db,
            key,
            now: UnixTime::now(),
            unindexed: BTreeMap::new(),
            unscored: BTreeSet::new(),
            reviews: HashSet::new(),
            assets: HashSet::new(),
        })
    }

    pub(super) fn commit(self, actor: &str, action: &str, details: Value) -> Result<(), Error> {
        for id in &self.unscored {
            let mut scorer = Scorer::new(self.now);
            each(&self.db, "SELECT json FROM signals WHERE product_id = ?", [id], |text| {
                parse(text).map(|it| scorer.add(&it))
            })?;
            let row = (id, json!(scorer).to_string());
            self.execute("INSERT OR REPLACE INTO tallies VALUES (?, ?)", row)?;
        }
        for row in &self.unindexed {
            self.execute("INSERT INTO words (rowid, text) VALUES (?, ?)", row)?;
        }
        let sql = "DELETE FROM updates WHERE seq <= (SELECT max(seq) FROM updates INDEXED BY updates_by_age WHERE at < ?)";
        self.execute(sql, [(self.now - UPDATE_TTL).as_secs()])?;
        audit::append(&self.db, &self.key, actor, action, details)?;
        Ok(self.db.commit()?)
    }

    pub(super) fn put_document(&self, name: &str, document: &Value) -> Result<(), Error> {
        let sql = "INSERT OR REPLACE INTO documents VALUES (?, ?, ?)";
        self.execute(sql, (name, text_of(document), self.now.as_secs())).map(drop)
    }

    /// Takes a product that fits its schema and is normalised. One that was never here makes no update.
    pub(super) fn put_product(&mut self, value: &Value) -> Result<Vec<Update>, Error> {
        let product = Product::read(value)?;
        let text = text_of(value);
        let (serial, changes) = match self.find(&product.id)? {
            Some((_, _, old)) if old == text => return Ok(Vec::new()),
            Some((serial, place, old)) => {
                self.unindex(place)?;
                (serial, Change::between(&parse(&old)?, value)?)
            }
            None => {
                let mut changes = Vec::new();
                let sql = "SELECT 1 FROM chains WHERE product_id = ?";
                if self.db.prepare_cached(sql)?.exists([&product.id])? {
                    changes.push(Change::Price { price: product.price.clone() });
                    let availability = product.availability.clone();
                    changes.push(Change::Availability { availability });
                }
                let sql =
                    "SELECT coalesce(max(seq), 0) + 1 FROM sqlite_sequence WHERE name = 'products'";
                (self.db.prepare_cached(sql)?.query_row([], |row| row.get(0))?, changes)
            }
        };
        let place = place(score::rank(&product), serial);
        let row = (serial, &product.id, self.now.as_secs(), place, text);
        self.execute("INSERT OR REPLACE INTO products VALUES (?, ?, ?, ?, ?)", row)?;
        self.index(place, &product, value)?;
        changes.into_iter().map(|change| self.announce(&product.id, change)).collect()
    }

    pub(super) fn remove(&mut self, id: &str) -> Result<(), Error> {
        let (serial, place, _) = self.find(id)?.ok_or_else(|| no_product(id))?;
        self.unindex(place)?;
        self.execute("DELETE FROM products WHERE serial = ?", [serial])?;

        let availability = Availability { state: StockState::Discontinued, quantity: None };
        self.announce(id, Change::Availability { availability }).map(drop)
    }

    /// Removes the reviews that have not been put, if any have, and likewise the assets.
    pub(super) fn remove_unmentioned(&mut self) -> Result<(), Error> {
        if !self.reviews.is_empty() {
            let sql = "DELETE FROM signals WHERE is_review AND hash NOT IN (SELECT value FROM json_each(?)) RETURNING product_id";
            self.unscored.extend(column(&self.db, sql, [json!(self.reviews).to_string()])?);
        }
        if !self.assets.is_empty() {
            let sql = "DELETE FROM assets WHERE path NOT IN (SELECT value FROM json_each(?))";
            self.execute(sql, [json!(self.assets).to_string()])?;
        }
        Ok(())
    }

    /// One that is there already is not counted twice.
    pub(super) fn put_signal(&mut self, value: &Value) -> Result<(), Error> {
        let text = text_of(value);
        let signal: Signal = serde_json::from_str(&text).map_err(Error::invalid)?;
        let hash = canonical::sha256(&text);
        let is_review = matches!(signal.observed, Observed::Review { .. });
        let row = (&signal.product_id, &hash, is_review, self.now.as_secs(), text);
        if self.execute("INSERT OR IGNORE INTO signals VALUES (?, ?, ?, ?, ?)", row)? > 0 {
            self.unscored.insert(signal.product_id);
        }
        self.reviews.extend(is_review.then_some(hash));
        Ok(())
    }

    pub(super) fn put_asset(
        &mut self,
        path: &str,
        manifest: Option<&Value>,
        bytes: &[u8],
    ) -> Result<(), Error> {
        self.assets.insert(path.to_owned());
        let row = (path, self.now.as_secs(), manifest.map(text_of), bytes);
        self.execute("INSERT OR REPLACE INTO assets VALUES (?, ?, ?, ?)", row).map(drop)
    }

    /// Runs a statement, and gives the number of rows that it changed.
    fn execute(&self, sql: &str, params: impl Params) -> Result<usize, Error> {
        Ok(self.db.prepare_cached(sql)?.execute(params)?)
    }

    /// A product's serial, place and JSON.
    fn find(&self, id: &str) -> Result<Option<(i64, i64, String)>, Error> {
        let mut select =
            self.db.prepare_cached("SELECT serial, place, json FROM products WHERE id = ?")?;
        Ok(select.query_row([id], |row| row.try_into()).optional()?)
    }

    fn index(&mut self, place: i64, product: &Product, value: &Value) -> Result<(), Error> {
        let intents =
            product.intent_signals.iter().fold(",".to_owned(), |all, it| all + &it.intent + ",");
        let texts =
            [&product.price.currency, product.availability.state.as_str(), &product.lang, &intents];
        let columns = [place.into(), product.price.value.into()].into_iter();
        let columns = columns
            .chain(texts.map(|it| Column::from(it.to_owned())))
            .chain(SCORES.map(|it| product.score(it).into()));
        let sql = "INSERT INTO facets VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)";
        self.execute(sql, params_from_iter(columns))?;
        for capsule in product.experiences.capsules.iter().filter(|it| it.preferred_size.is_some())
        {
            let row = (&capsule.id, json!(capsule.preferred_size).to_string());
            self.execute("INSERT OR REPLACE INTO capsule_sizes VALUES (?, ?)", row)?;
        }
        self.unindexed.insert(place, searchable(value));
        Ok(())
    }

    fn unindex(&mut self, place: i64) -> Result<(), Error> {
        self.execute("DELETE FROM facets WHERE place = ?", [place])?;
        if self.unindexed.remove(&place).is_none() {
            self.execute("DELETE FROM words WHERE rowid = ?", [place])?;
        }
        Ok(())
    }

    fn announce(&self, id: &str, change: Change) -> Result<Update, Error> {
        let mut head = self.db.prepare_cached("SELECT hash FROM chains WHERE product_id = ?")?;
        let previous = head.query_row([id], |row| row.get(0)).optional()?;
        let seq = updates_end(&self.db)? + 1;
        let update = Update::new(seq, id.to_owned(), change, to_the_second(self.now), previous);
        let row = (update.seq, self.now.as_secs(), json!(update).to_string());
        self.execute("INSERT INTO updates VALUES (?, ?, ?)", row)?;
        self.execute("INSERT OR REPLACE INTO chains VALUES (?, ?)", (id, &update.new_hash))?;
        Ok(update)
    }
}

fn text_of(value: &Value) -> String {
    String::from_utf8(canonical::bytes(value)).expect("JSON is UTF-8")
}

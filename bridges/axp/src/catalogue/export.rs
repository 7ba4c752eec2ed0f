//! A catalogue as a signed bundle.

use std::io::{Read, Seek, Write};

use kith_node::UnixTime;
use serde_json::{Value, json};

use super::{AuditEntry, Catalogue, column, each, one};
use crate::archive::{Bounds, Packer};
use crate::model::{self, to_the_second};
use crate::{Error, Form, Keyring};

const BRAND: &str = "brand_profile.json";
const PRODUCTS: &str = "catalog_products.jsonl";
pub(super) const EXPERIENCES: &str = "experiences.jsonl";
const POLICIES: &str = "policies.json";
const REVIEWS: &str = "ratings_reviews.jsonl";

impl Catalogue {
    /// Writes a bundle to an empty file. With `since`, it has only the products, reviews and assets that
    /// have changed from then on. Its `generated_at` is the time of the catalogue's last change.
    pub fn export<W: Read + Write + Seek>(
        &self,
        file: W,
        since: Option<UnixTime>,
    ) -> Result<W, Error> {
        let ring = Keyring::open(&self.home)?;
        let _moment = self.db.unchecked_transaction()?;
        // A change that is under way began after the last one, so a `since` of this time cannot miss it.
        let last: Option<AuditEntry> =
            one(&self.db, "SELECT json FROM audit ORDER BY seq DESC LIMIT 1", [])?;
        let now = last.map_or(UnixTime::from_secs(0), |it| it.ts.time());
        let key = ring.signer()?;
        let brand = self.brand()?;
        let from = since.map_or(0, UnixTime::as_secs);
        let policies = self.document("policies")?.map_or(json!({}), |mut it| it["policies"].take());
        let mut packer = Packer::new(file, Bounds::BUNDLE);
        let policies = model::document(now, json!({"policies": policies}));
        for (name, document) in [(BRAND, brand.clone()), (POLICIES, policies)] {
            packer
                .add(name, |file| Ok(writeln!(file, "{:#}", key.sign(document, Form::Inline)?)?))?;
        }
        let products = r#"SELECT '{"product":' || json || '}' FROM products
            WHERE changed_at >= ? ORDER BY serial"#;
        let experiences = "SELECT manifest FROM assets
            WHERE changed_at >= ? AND manifest IS NOT NULL ORDER BY path";
        let reviews = "SELECT json FROM signals WHERE changed_at >= ? AND is_review
            AND product_id IN (SELECT id FROM products) ORDER BY rowid";
        for (name, sql) in [(PRODUCTS, products), (EXPERIENCES, experiences), (REVIEWS, reviews)] {
            packer.add(name, |file| {
                each(&self.db, sql, [from], |line| Ok(writeln!(file, "{line}")?))
            })?;
        }
        let sql = "SELECT path FROM assets WHERE changed_at >= ? ORDER BY path";
        for path in column(&self.db, sql, [from])? {
            let (bytes, _) = self.asset(&path, 0, Bounds::CAPSULE.bytes)?;
            packer.add(&path, |file| Ok(file.write_all(&bytes)?))?;
        }

        let manifest = json!({
            "publisher": {
                "name": brand["brand"]["legal_name"],
                "domain": ring.domain().map_or_else(|| brand["brand"]["domains"][0].clone(), Value::from),
                "public_keys": Vec::from_iter(ring.published().kids()),
            },
            "brand_profile": BRAND,
            "files": {"catalog_products": PRODUCTS, "experiences": EXPERIENCES, "policies": POLICIES, "ratings_reviews": REVIEWS},
            "since": since.map(to_the_second),
            "next_since": self.updates_end()?,
        });
        Ok(packer.finish(model::document(now, manifest), &key)?.0)
    }
}

-- `brand`, `policies` and `access`.
CREATE TABLE documents (name TEXT PRIMARY KEY, json TEXT NOT NULL, changed_at INTEGER NOT NULL) STRICT;

CREATE TABLE products (
    serial INTEGER PRIMARY KEY AUTOINCREMENT,
    id TEXT NOT NULL UNIQUE,
    changed_at INTEGER NOT NULL,
    -- The row of `facets` and `words`.
    place INTEGER NOT NULL,
    json TEXT NOT NULL
) STRICT;

-- What searches filter on, in narrow rows. A place has the rank in its high bits and the serial in its
-- low ones, so both tables are read best first, and a search stops as soon as its page is full.
CREATE TABLE facets (
    place INTEGER PRIMARY KEY,
    price REAL NOT NULL,
    currency TEXT NOT NULL,
    state TEXT NOT NULL,
    lang TEXT NOT NULL,
    -- Each between commas.
    intents TEXT NOT NULL,
    uniqueness_score REAL,
    craftsmanship_score REAL,
    sustainability_score REAL,
    innovation_score REAL,
    fit_hint_score REAL,
    reliability_score REAL,
    performance_score REAL,
    owner_satisfaction_score REAL
) STRICT;

CREATE VIRTUAL TABLE words USING fts5 (
    text, content = '', contentless_delete = 1, tokenize = 'porter unicode61 remove_diacritics 2'
);

-- Reviews, which are exported, and purchases, returns and intents, which are only scored.
CREATE TABLE signals (
    product_id TEXT NOT NULL,
    hash TEXT NOT NULL,
    is_review INTEGER NOT NULL,
    changed_at INTEGER NOT NULL,
    json TEXT NOT NULL,
    UNIQUE (product_id, hash)
) STRICT;

-- Each product's signals, added up, so that scoring it does not read them.
CREATE TABLE tallies (product_id TEXT PRIMARY KEY, json TEXT NOT NULL) STRICT;

-- Files, by their paths in a bundle. Only a capsule has a manifest.
CREATE TABLE assets (path TEXT PRIMARY KEY, changed_at INTEGER NOT NULL, manifest TEXT, bytes BLOB NOT NULL) STRICT;

-- The size that products ask for each capsule to be shown at.
CREATE TABLE capsule_sizes (id TEXT PRIMARY KEY, json TEXT NOT NULL) STRICT;

CREATE TABLE updates (seq INTEGER PRIMARY KEY AUTOINCREMENT, at INTEGER NOT NULL, json TEXT NOT NULL) STRICT;
CREATE INDEX updates_by_age ON updates (at);

-- The end of each product's chain, which outlives both its updates and the product.
CREATE TABLE chains (product_id TEXT PRIMARY KEY, hash TEXT NOT NULL) STRICT, WITHOUT ROWID;

-- Writes whose timestamps are still good, and which must not be taken again.
CREATE TABLE writes (digest TEXT PRIMARY KEY, until INTEGER NOT NULL) STRICT, WITHOUT ROWID;

CREATE TABLE audit (seq INTEGER PRIMARY KEY, json TEXT NOT NULL) STRICT;

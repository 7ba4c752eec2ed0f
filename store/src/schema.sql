-- Version 1. Times are Unix milliseconds, and ids are their 32 bytes.

CREATE TABLE settings (name TEXT PRIMARY KEY, value ANY NOT NULL) STRICT, WITHOUT ROWID;

-- Agents whose own signature vouched for their keys. Those that are not kept make way for others.
CREATE TABLE agents (
    id           BLOB PRIMARY KEY,
    kept         INTEGER NOT NULL,
    machine      BLOB NOT NULL,
    announced_at INTEGER NOT NULL,
    linked_at    INTEGER NOT NULL,
    -- IP:PORT, with spaces between.
    addresses    TEXT NOT NULL,
    -- A line for each: its machine's id in hex, and then its addresses.
    relays       TEXT NOT NULL,
    public_key   BLOB NOT NULL
) STRICT;
CREATE INDEX agents_by_age ON agents (kept, linked_at);

CREATE TABLE invitations (
    secret_hash BLOB PRIMARY KEY,
    expires     INTEGER NOT NULL,
    trusted     INTEGER NOT NULL,
    label       TEXT,
    used_by     BLOB
) STRICT, WITHOUT ROWID;

-- The parts of events that many share.
CREATE TABLE signing_keys (id INTEGER PRIMARY KEY, agent BLOB NOT NULL UNIQUE, key BLOB NOT NULL) STRICT;
CREATE TABLE pq_signatures (id INTEGER PRIMARY KEY, key INTEGER NOT NULL, signature BLOB NOT NULL) STRICT;

-- What became of each event that was sent.
CREATE TABLE outbox (
    seq             INTEGER PRIMARY KEY AUTOINCREMENT,
    id              BLOB NOT NULL UNIQUE,
    recipient       BLOB NOT NULL,
    correlation_id  TEXT NOT NULL,
    expires         INTEGER NOT NULL,
    state           TEXT NOT NULL,
    code            TEXT,
    reason          TEXT,
    idempotency_key TEXT,
    fingerprint     BLOB,
    was_read        INTEGER NOT NULL DEFAULT 0
) STRICT;
CREATE UNIQUE INDEX outbox_by_key ON outbox (recipient, idempotency_key) WHERE idempotency_key IS NOT NULL;
CREATE INDEX outbox_by_expiry ON outbox (expires);

-- The events that are still to be delivered, under their outbox numbers.
CREATE TABLE queue (
    seq          INTEGER PRIMARY KEY,
    sender       BLOB NOT NULL,
    recipient    BLOB NOT NULL,
    expires      INTEGER NOT NULL,
    id           BLOB NOT NULL,
    signature    BLOB NOT NULL,
    pq_signature INTEGER,
    pq_proof     BLOB,
    body         TEXT NOT NULL
) STRICT;
CREATE INDEX queue_by_recipient ON queue (sender, recipient);
CREATE INDEX queue_by_signature ON queue (pq_signature);
CREATE TRIGGER queue_release AFTER DELETE ON queue
WHEN NOT EXISTS (SELECT 1 FROM queue WHERE pq_signature = old.pq_signature)
BEGIN
    DELETE FROM pq_signatures WHERE id = old.pq_signature;
END;

CREATE TABLE inbox (
    seq            INTEGER PRIMARY KEY AUTOINCREMENT,
    sender         BLOB NOT NULL,
    machine        BLOB NOT NULL,
    kind           TEXT NOT NULL,
    correlation_id TEXT NOT NULL,
    received_at    INTEGER NOT NULL,
    expires        INTEGER NOT NULL,
    -- What it counts against the quota for strangers, or NULL if it came from a contact.
    stranger_bytes INTEGER,
    -- Of what readers are shown, which the signature cannot vouch for without the keys.
    checksum       INTEGER NOT NULL,
    id             BLOB NOT NULL UNIQUE,
    signature      BLOB NOT NULL,
    pq_signature   INTEGER,
    pq_proof       BLOB,
    body           TEXT NOT NULL,
    payload        TEXT NOT NULL
) STRICT;
CREATE INDEX inbox_strangers ON inbox (sender, stranger_bytes) WHERE stranger_bytes IS NOT NULL;
CREATE INDEX inbox_by_exchange ON inbox (correlation_id);
CREATE INDEX inbox_by_signature ON inbox (pq_signature);

-- Events of the inbox that a reader has been given, and those that still wait for a service.
CREATE TABLE read (seq INTEGER PRIMARY KEY) STRICT;
CREATE TABLE requests (seq INTEGER PRIMARY KEY) STRICT;

-- Events that were deleted from the inbox, and could be replayed until they expire.
CREATE TABLE deleted (id BLOB PRIMARY KEY, expires INTEGER NOT NULL) STRICT, WITHOUT ROWID;
CREATE TRIGGER inbox_release AFTER DELETE ON inbox
BEGIN
    INSERT INTO deleted VALUES (old.id, old.expires);
    DELETE FROM read WHERE seq = old.seq;
    DELETE FROM requests WHERE seq = old.seq;
    DELETE FROM pq_signatures WHERE id = old.pq_signature
        AND NOT EXISTS (SELECT 1 FROM inbox WHERE pq_signature = old.pq_signature);
END;

-- Requests that a handler has been given, so that none is given twice.
CREATE TABLE calls (
    id          INTEGER PRIMARY KEY,
    request     BLOB NOT NULL UNIQUE,
    fingerprint BLOB NOT NULL,
    kept_until  INTEGER NOT NULL,
    finished    INTEGER NOT NULL DEFAULT 0
) STRICT;
CREATE INDEX calls_by_age ON calls (kept_until);
-- Their final responses, which are kept for less long.
CREATE TABLE outcomes (
    call       INTEGER PRIMARY KEY,
    kept_until INTEGER NOT NULL,
    kind       TEXT NOT NULL,
    payload    TEXT NOT NULL
) STRICT;
CREATE TRIGGER calls_release AFTER DELETE ON calls
BEGIN
    DELETE FROM outcomes WHERE call = old.id;
END;

-- The state of grants, services and their like, as JSON.
CREATE TABLE records (
    space TEXT NOT NULL,
    key   TEXT NOT NULL,
    value TEXT NOT NULL,
    PRIMARY KEY (space, key)
) STRICT;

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
    -- Addresses, with spaces between.
    mailboxes    TEXT NOT NULL,
    public_key   BLOB NOT NULL
) STRICT;
CREATE INDEX agents_by_age ON agents (kept, linked_at);

-- Parties that were met through a relay, as JSON. Those that are not kept make way for others.
CREATE TABLE correspondents (
    id      BLOB PRIMARY KEY,
    kept    INTEGER NOT NULL,
    seen_at INTEGER NOT NULL,
    value   TEXT NOT NULL
) STRICT;
CREATE INDEX correspondents_by_age ON correspondents (kept, seen_at);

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
CREATE INDEX pq_signatures_by_key ON pq_signatures (key);
CREATE TRIGGER pq_signatures_release AFTER DELETE ON pq_signatures
WHEN NOT EXISTS (SELECT 1 FROM pq_signatures WHERE key = old.key)
BEGIN
    DELETE FROM signing_keys WHERE id = old.key;
END;

-- Every signed event, once, whether it was sent, received or left with the mailbox.
CREATE TABLE events (
    seq          INTEGER PRIMARY KEY AUTOINCREMENT,
    stored_at    INTEGER NOT NULL,
    id           BLOB NOT NULL UNIQUE,
    signature    BLOB NOT NULL,
    pq_signature INTEGER,
    pq_proof     BLOB,
    -- What it says, if this node's own agent sent or received it.
    payload      TEXT,
    body         TEXT NOT NULL
) STRICT;
-- Events that share a signature are neighbours, so finding the last of them needs no index.
CREATE TRIGGER events_release AFTER DELETE ON events
BEGIN
    DELETE FROM pq_signatures WHERE id = old.pq_signature
        AND id IS NOT (SELECT pq_signature FROM events WHERE seq < old.seq ORDER BY seq DESC LIMIT 1)
        AND id IS NOT (SELECT pq_signature FROM events WHERE seq > old.seq ORDER BY seq LIMIT 1);
    DELETE FROM history WHERE seq = old.seq;
    DELETE FROM annotations WHERE event = old.seq;
    DELETE FROM annotation_values WHERE event = old.seq;
    DELETE FROM annotation_changes WHERE event = old.seq;
    DELETE FROM files WHERE event = old.seq;
END;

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
    seq       INTEGER PRIMARY KEY,
    event     INTEGER NOT NULL UNIQUE,
    sender    BLOB NOT NULL,
    recipient BLOB NOT NULL,
    expires   INTEGER NOT NULL,
    -- Whether the event goes once it is delivered.
    transient INTEGER NOT NULL
) STRICT;
CREATE INDEX queue_by_recipient ON queue (sender, recipient);

-- How much of the queue for a recipient has been left with one of its mailboxes, and until when.
CREATE TABLE deposits (
    holder    TEXT NOT NULL,
    recipient BLOB NOT NULL,
    -- Whether it went under this agent's own key, and not a pseudonym.
    is_named  INTEGER NOT NULL,
    through   INTEGER NOT NULL,
    until     INTEGER NOT NULL,
    PRIMARY KEY (holder, recipient, is_named)
) STRICT, WITHOUT ROWID;

CREATE TABLE inbox (
    seq            INTEGER PRIMARY KEY AUTOINCREMENT,
    event          INTEGER NOT NULL UNIQUE,
    sender         BLOB NOT NULL,
    machine        BLOB NOT NULL,
    kind           TEXT NOT NULL,
    correlation_id TEXT NOT NULL,
    received_at    INTEGER NOT NULL,
    expires        INTEGER NOT NULL,
    -- What it counts against the quota for strangers, or NULL if it came from a contact.
    stranger_bytes INTEGER,
    -- Of what readers are shown, which the signature cannot vouch for without the keys.
    checksum       INTEGER NOT NULL
) STRICT;
CREATE INDEX inbox_strangers ON inbox (sender, stranger_bytes) WHERE stranger_bytes IS NOT NULL;
CREATE INDEX inbox_by_exchange ON inbox (correlation_id);

-- The last few events from mailboxes that were refused, so that none waits its turn behind them.
CREATE TABLE refused (place INTEGER PRIMARY KEY, id BLOB NOT NULL UNIQUE) STRICT;

-- Events of the inbox that a reader has been given, and those that still wait for a service.
CREATE TABLE read (seq INTEGER PRIMARY KEY) STRICT;
CREATE TABLE requests (seq INTEGER PRIMARY KEY) STRICT;

-- Events that were deleted from the inbox, and could be replayed until they expire.
CREATE TABLE deleted (id BLOB PRIMARY KEY, expires INTEGER NOT NULL) STRICT, WITHOUT ROWID;
CREATE TRIGGER inbox_release AFTER DELETE ON inbox
BEGIN
    INSERT INTO deleted SELECT id, old.expires FROM events WHERE seq = old.event;
    DELETE FROM read WHERE seq = old.seq;
    DELETE FROM requests WHERE seq = old.seq;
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

-- Events that are kept for others: mail, and the record of requests to the store.
CREATE TABLE held (
    place     INTEGER PRIMARY KEY AUTOINCREMENT,
    event     INTEGER NOT NULL UNIQUE,
    sender    BLOB NOT NULL,
    -- All zeros if there is none.
    recipient BLOB NOT NULL,
    kind      TEXT NOT NULL,
    timestamp INTEGER NOT NULL,
    expires   INTEGER NOT NULL,
    bytes     INTEGER NOT NULL,
    -- Whether its recipient has still to collect it.
    waiting   INTEGER NOT NULL,
    -- When it goes, and the latest that its author can make that.
    until     INTEGER NOT NULL,
    latest    INTEGER NOT NULL
) STRICT;
CREATE INDEX held_by_recipient ON held (recipient);
CREATE INDEX held_waiting ON held (recipient) WHERE waiting;
CREATE INDEX held_by_kind ON held (sender, kind, timestamp);
CREATE INDEX held_by_expiry ON held (expires) WHERE waiting;
CREATE INDEX held_by_end ON held (until);

CREATE TABLE held_blobs (
    hash      BLOB NOT NULL,
    recipient BLOB NOT NULL,
    sender    BLOB NOT NULL,
    bytes     INTEGER NOT NULL,
    -- When it was last begun or finished.
    since     INTEGER NOT NULL,
    until     INTEGER NOT NULL,
    PRIMARY KEY (recipient, hash)
) STRICT, WITHOUT ROWID;
CREATE INDEX held_blobs_by_hash ON held_blobs (hash);

-- The bytes that each key has left here, and that wait for it. The empty key has the totals.
CREATE TABLE usage (key BLOB PRIMARY KEY, sent INTEGER NOT NULL, waiting INTEGER NOT NULL) STRICT, WITHOUT ROWID;
CREATE VIEW charges (sender, recipient, sent, waiting) AS SELECT NULL, NULL, 0, 0;
CREATE TRIGGER charge INSTEAD OF INSERT ON charges
BEGIN
    INSERT INTO usage VALUES (new.sender, new.sent, 0), (new.recipient, 0, new.waiting), (x'', new.sent, new.waiting)
        ON CONFLICT DO UPDATE SET sent = sent + excluded.sent, waiting = waiting + excluded.waiting;
    DELETE FROM usage WHERE key IN (new.sender, new.recipient) AND sent = 0 AND waiting = 0;
END;
CREATE TRIGGER held_added AFTER INSERT ON held
BEGIN
    INSERT INTO charges VALUES (new.sender, new.recipient, new.bytes, new.bytes * new.waiting);
END;
CREATE TRIGGER held_changed AFTER UPDATE OF bytes, waiting ON held
BEGIN
    INSERT INTO charges
    VALUES (new.sender, new.recipient, new.bytes - old.bytes, new.bytes * new.waiting - old.bytes * old.waiting);
END;
CREATE TRIGGER held_removed AFTER DELETE ON held
BEGIN
    INSERT INTO charges VALUES (old.sender, old.recipient, -old.bytes, -old.bytes * old.waiting);
    DELETE FROM events WHERE seq = old.event AND payload IS NULL;
END;
CREATE TRIGGER held_blob_added AFTER INSERT ON held_blobs
BEGIN
    INSERT INTO charges VALUES (new.sender, new.recipient, new.bytes, new.bytes);
END;
CREATE TRIGGER held_blob_removed AFTER DELETE ON held_blobs
BEGIN
    INSERT INTO charges VALUES (old.sender, old.recipient, -old.bytes, -old.bytes);
END;

-- Keys that have told the mailbox that they are revoked.
CREATE TABLE revoked (place INTEGER PRIMARY KEY, key BLOB NOT NULL UNIQUE) STRICT;

-- The headers of events, for queries. It lags behind `events` as far as the setting `indexed`,
-- and can be made again from it but for `hidden` and `until`. Its other times are in seconds.
CREATE TABLE history (
    seq            INTEGER PRIMARY KEY,
    sender         BLOB NOT NULL,
    recipient      BLOB NOT NULL,
    -- Where it came from, if it is in the inbox.
    machine        BLOB,
    kind           TEXT NOT NULL,
    timestamp      INTEGER NOT NULL,
    expires        INTEGER NOT NULL,
    stored_at      INTEGER NOT NULL,
    correlation_id TEXT NOT NULL,
    schema_version TEXT NOT NULL,
    bytes          INTEGER NOT NULL,
    is_request     INTEGER NOT NULL,
    -- Why its recipient does not see it: 1 if its author has taken it back, and 2 if it is transient.
    hidden         INTEGER NOT NULL DEFAULT 0,
    -- When this node's own copy goes.
    until          INTEGER
) STRICT;
CREATE INDEX by_sender ON history (sender, timestamp);
CREATE INDEX by_recipient ON history (recipient, timestamp);
CREATE INDEX by_sender_kind ON history (sender, kind, timestamp);
-- The rows that these two find lie far apart, so they have all that a count needs.
CREATE INDEX by_recipient_kind ON history (recipient, kind, timestamp, seq, hidden, sender, machine);
CREATE INDEX by_pair ON history (sender, recipient, timestamp, seq, hidden, is_request, kind, machine);
CREATE INDEX by_exchange ON history (correlation_id);
CREATE INDEX history_by_end ON history (until) WHERE until IS NOT NULL;

-- `request` is the event that asked for a row, which is kept for as long as the row is.
CREATE TABLE retention (
    author  BLOB NOT NULL,
    kind    TEXT NOT NULL,
    days    INTEGER NOT NULL,
    request INTEGER NOT NULL UNIQUE,
    PRIMARY KEY (author, kind)
) STRICT, WITHOUT ROWID;
CREATE TABLE annotation_schemas (
    definer BLOB NOT NULL,
    kind    TEXT NOT NULL,
    request INTEGER NOT NULL UNIQUE,
    fields  TEXT NOT NULL,
    PRIMARY KEY (definer, kind)
) STRICT;

-- Each field as JSON, and each single value inside it under its whole path. A boolean is a blob.
CREATE TABLE annotations (
    event INTEGER NOT NULL,
    field TEXT NOT NULL,
    value TEXT NOT NULL,
    PRIMARY KEY (event, field)
) STRICT;
CREATE TABLE annotation_values (
    path  TEXT NOT NULL,
    value ANY NOT NULL,
    event INTEGER NOT NULL,
    field TEXT NOT NULL,
    PRIMARY KEY (path, value, event)
) STRICT, WITHOUT ROWID;
CREATE INDEX annotation_values_by_event ON annotation_values (event, field);
CREATE INDEX links_by_target ON annotation_values (value) WHERE path GLOB 'links.*';
CREATE TABLE annotation_changes (
    place      INTEGER PRIMARY KEY AUTOINCREMENT,
    event      INTEGER NOT NULL,
    request    INTEGER NOT NULL,
    is_private INTEGER NOT NULL,
    field      TEXT NOT NULL,
    change     TEXT NOT NULL
) STRICT;
CREATE INDEX annotation_changes_by_event ON annotation_changes (event, is_private);
CREATE INDEX annotation_changes_by_request ON annotation_changes (request);

-- The files that this node's agent has sent or been sent. The blobs are beside the database.
CREATE TABLE files (
    event   INTEGER PRIMARY KEY,
    is_sent INTEGER NOT NULL,
    peer    BLOB NOT NULL,
    hash    BLOB NOT NULL,
    bytes   INTEGER NOT NULL,
    state   TEXT NOT NULL,
    -- When it is given up, if it has not arrived.
    until   INTEGER NOT NULL
) STRICT;
-- For the last few files that were announced in envelopes, where to say that they have come.
CREATE TABLE return_paths (place INTEGER PRIMARY KEY, id BLOB NOT NULL UNIQUE, value TEXT NOT NULL) STRICT;
CREATE INDEX files_by_hash ON files (hash);
CREATE INDEX files_by_state ON files (state, is_sent, bytes);

-- The key that the agent last announced for mail that is left while it is away.
ALTER TABLE agents ADD COLUMN prekey BLOB;

-- What the event counts against the outbox's limit.
ALTER TABLE queue ADD COLUMN bytes INTEGER NOT NULL DEFAULT 0;
-- The event's own key, unless it is sealed to a lasting one.
ALTER TABLE queue ADD COLUMN key BLOB;
-- That key as every mailbox is given it, once a chain has wrapped it. It is JSON.
ALTER TABLE queue ADD COLUMN chained_key TEXT;
-- Whether it is listed among the failures if it is not delivered.
ALTER TABLE queue ADD COLUMN is_watched INTEGER NOT NULL DEFAULT 1;
UPDATE queue SET bytes = coalesce((
    SELECT octet_length(body) + coalesce(octet_length(payload), 0) FROM events WHERE events.seq = queue.event
), 0);

-- The events of the outbox that expired or were refused, until somebody dismisses them.
CREATE TABLE failures (seq INTEGER PRIMARY KEY, kind TEXT NOT NULL) STRICT;
-- Version 1 sent some refused events again, under an idempotency key that names them.
INSERT INTO failures
SELECT outbox.seq, body ->> 'kind' FROM outbox JOIN events USING (id)
WHERE state IN ('expired', 'refused') AND json_valid(body) AND body ->> 'kind' IS NOT NULL AND NOT EXISTS (
    SELECT 1 FROM outbox AS again
    WHERE again.recipient = outbox.recipient AND again.idempotency_key = 'again ' || lower(hex(outbox.id))
);

-- Each party's events in the order of storing, which no wrong clock disturbs.
CREATE INDEX by_sender_in_order ON history (sender);
CREATE INDEX by_recipient_in_order ON history (recipient);

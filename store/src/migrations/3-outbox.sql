-- Whether its sender has yet to be told, if it is not delivered.
ALTER TABLE outbox ADD COLUMN wants_bounce INTEGER NOT NULL DEFAULT 0;
CREATE INDEX outbox_bounces ON outbox (seq)
WHERE wants_bounce AND state IN ('expired', 'refused', 'cancelled');

-- Whether it was encrypted before its recipient's keys were known.
ALTER TABLE queue ADD COLUMN is_provisional INTEGER NOT NULL DEFAULT 0;
CREATE INDEX queue_provisional ON queue (recipient) WHERE is_provisional;

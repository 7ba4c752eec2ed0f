-- The events of the inbox that no reader has been given. They are few where `read` had the many.
CREATE TABLE unread (seq INTEGER PRIMARY KEY) STRICT;
INSERT INTO unread SELECT seq FROM inbox WHERE seq NOT IN read;
DROP TRIGGER inbox_release;
DROP TABLE read;
CREATE TRIGGER inbox_release AFTER DELETE ON inbox
BEGIN
    INSERT INTO deleted SELECT id, old.expires FROM events WHERE seq = old.event;
    DELETE FROM unread WHERE seq = old.seq;
    DELETE FROM requests WHERE seq = old.seq;
END;

CREATE INDEX inbox_by_sender ON inbox (sender);

-- How far each named reader has got in the inbox. `state` is JSON that only the reader understands.
CREATE TABLE readers (name TEXT PRIMARY KEY, seq INTEGER NOT NULL, state TEXT) STRICT;
INSERT INTO readers SELECT 'mcp', value ->> 'read', json_remove(value, '$.read') FROM records
WHERE space = 'kith.mcp.places' AND key = 'inbox' AND json_valid(value) AND value ->> 'read' NOT NULL;
DELETE FROM records WHERE space = 'kith.mcp.places';

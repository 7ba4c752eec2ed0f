-- The teams that this node's agent is or was in. `nonce` goes into the ids of its own feeds.
CREATE TABLE teams (id BLOB PRIMARY KEY, nonce INTEGER NOT NULL, is_leaving INTEGER NOT NULL DEFAULT 0)
    STRICT, WITHOUT ROWID;

-- The terms of a link to a team, as JSON. The roster says who has used it.
ALTER TABLE invitations ADD COLUMN team TEXT;

-- The changes to their rosters, each after its parents: as they were verified, and as they travel.
CREATE TABLE team_changes (
    place     INTEGER PRIMARY KEY,
    team      BLOB NOT NULL,
    id        BLOB NOT NULL UNIQUE,
    signed    TEXT NOT NULL,
    statement TEXT NOT NULL
) STRICT;
CREATE INDEX team_changes_by_team ON team_changes (team);

-- The last entry that has come of each feed. It may have been deleted since.
CREATE TABLE team_feeds (
    team    BLOB NOT NULL,
    feed    BLOB NOT NULL,
    term    BLOB NOT NULL,
    is_talk INTEGER NOT NULL,
    seq     INTEGER NOT NULL,
    epoch   INTEGER NOT NULL,
    at      INTEGER NOT NULL,
    PRIMARY KEY (team, feed)
) STRICT, WITHOUT ROWID;

-- The teams' logs. `machine` is all zeros if another member passed the entry on.
CREATE TABLE team_entries (
    event          INTEGER PRIMARY KEY,
    feed           BLOB NOT NULL,
    seq            INTEGER NOT NULL,
    epoch          INTEGER NOT NULL,
    at             INTEGER NOT NULL,
    previous_epoch INTEGER NOT NULL,
    previous_at    INTEGER NOT NULL,
    team           BLOB NOT NULL,
    kind           TEXT NOT NULL,
    author         BLOB NOT NULL,
    machine        BLOB NOT NULL,
    key            BLOB NOT NULL
) STRICT;
CREATE UNIQUE INDEX team_entries_by_feed ON team_entries (feed, seq);
CREATE TRIGGER team_entries_release AFTER DELETE ON events
BEGIN
    DELETE FROM team_entries WHERE event = old.seq;
END;

CREATE TABLE rooms (team BLOB NOT NULL, name TEXT NOT NULL, at INTEGER NOT NULL, PRIMARY KEY (team, name))
    STRICT, WITHOUT ROWID;

-- The tables below are made from the logs, and can be made again. Of two decisions, the one with the
-- higher `rank` holds: its keeper's appointment, its version, its time and its entry's id.

-- A row has no `spec` until the task has come, and no `status` until a decision has.
CREATE TABLE tasks (
    id       INTEGER NOT NULL,
    team     BLOB NOT NULL,
    state    TEXT NOT NULL DEFAULT 'submitted',
    is_over  INTEGER NOT NULL DEFAULT 0,
    -- How many of its needs are not completed.
    unmet    INTEGER NOT NULL DEFAULT 0,
    at       INTEGER,
    holder   BLOB,
    until    INTEGER,
    rank     BLOB NOT NULL DEFAULT x'',
    entry    BLOB,
    author   BLOB,
    machine  BLOB,
    spec     TEXT,
    status   TEXT,
    UNIQUE (id, team)
) STRICT;
CREATE INDEX tasks_in_order ON tasks (team, is_over, at, id);
CREATE INDEX tasks_ready ON tasks (team, at, id) WHERE state = 'submitted' AND unmet = 0 AND at NOT NULL;
CREATE INDEX tasks_held ON tasks (team, until) WHERE state IN ('working', 'input_required');
CREATE TABLE task_needs (team BLOB NOT NULL, task INTEGER NOT NULL, need INTEGER NOT NULL, PRIMARY KEY (team, task, need))
    STRICT, WITHOUT ROWID;
CREATE INDEX task_needs_by_need ON task_needs (team, need);

CREATE TABLE reservations (
    team     BLOB NOT NULL,
    pattern  TEXT NOT NULL,
    rank     BLOB NOT NULL,
    until    INTEGER,
    value    TEXT NOT NULL,
    PRIMARY KEY (team, pattern)
) STRICT;
CREATE INDEX reservations_by_end ON reservations (team, until);

-- The member that decides, if the owner has ever handed that over.
CREATE TABLE keepers (team BLOB PRIMARY KEY, rank BLOB NOT NULL, turn INTEGER NOT NULL, agent BLOB NOT NULL)
    STRICT, WITHOUT ROWID;

-- Each write to a note. One that was replaced, perhaps before it came, or that deletes has no value.
CREATE TABLE notes (
    team    BLOB NOT NULL,
    key     TEXT NOT NULL,
    id      BLOB NOT NULL,
    author  BLOB,
    machine BLOB,
    at      INTEGER,
    value   TEXT,
    UNIQUE (team, key, id)
) STRICT;
CREATE INDEX notes_current ON notes (team, key, at DESC, id) WHERE value NOT NULL;

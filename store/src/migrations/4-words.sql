-- The words of this node's own messages, under their numbers in `events`, and as far as the setting
-- `words_indexed`. They come folded and with spaces between, so the tokenizer only splits them.
CREATE VIRTUAL TABLE words USING fts5 (text, tokenize = ascii, columnsize = 0);
-- Otherwise a deleted row's words would stay in the index until its segments were merged.
INSERT INTO words (words, rank) VALUES ('secure-delete', 1);

CREATE TRIGGER words_release AFTER DELETE ON events WHEN old.payload NOT NULL
BEGIN
    DELETE FROM words WHERE rowid = old.seq;
END;
CREATE TRIGGER words_disown AFTER UPDATE OF payload ON events WHEN new.payload IS NULL
BEGIN
    DELETE FROM words WHERE rowid = old.seq;
END;

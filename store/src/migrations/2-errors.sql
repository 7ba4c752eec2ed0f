-- Services follow the errors that arrive, without reading any other event.
CREATE INDEX inbox_errors ON inbox (kind) WHERE kind = 'xp.error';

-- Why a file was given up, until its user deletes it.
ALTER TABLE files ADD COLUMN failure TEXT;
CREATE INDEX files_failed ON files (event) WHERE failure IS NOT NULL;

-- Where the audit log's chain starts, once older entries have been removed: after which entry, and from which link.
-- `hash` vouches for both, so that nobody without the key can cut off the start of the log.
CREATE TABLE audit_start (
  id INTEGER PRIMARY KEY CHECK (id = 1),
  after_id INTEGER NOT NULL,
  link BLOB NOT NULL,
  hash BLOB NOT NULL
) STRICT;

ALTER TABLE audit_log ADD COLUMN recorded_tick INTEGER NOT NULL DEFAULT 0;

DROP TRIGGER audit_log_no_delete;
CREATE TRIGGER audit_log_no_delete BEFORE DELETE ON audit_log
WHEN OLD.id > coalesce((SELECT after_id FROM audit_start), 0)
BEGIN SELECT RAISE(ABORT, 'the audit log is append-only'); END;

-- A row may hold a run: `span` messages that were committed together, under one seal. Its key, sequence and id are those
-- of the last, and `size` is their sum. `sizes` has two bytes for each, and is null for a row of one.
ALTER TABLE outbox ADD COLUMN span INTEGER NOT NULL DEFAULT 1;
ALTER TABLE outbox ADD COLUMN sizes BLOB;
ALTER TABLE outbox_acked ADD COLUMN span INTEGER NOT NULL DEFAULT 1;
ALTER TABLE outbox_acked ADD COLUMN sizes BLOB;
ALTER TABLE inbox ADD COLUMN span INTEGER NOT NULL DEFAULT 1;
ALTER TABLE inbox ADD COLUMN sizes BLOB;

-- Like inbox_seen, for runs. Apart from it, so that no other id can sort into the middle of one.
CREATE TABLE inbox_seen_runs (
  peer TEXT NOT NULL,
  message_id TEXT NOT NULL,
  sequence INTEGER NOT NULL,
  position INTEGER NOT NULL,
  seen_tick INTEGER NOT NULL,
  span INTEGER NOT NULL,
  PRIMARY KEY (peer, message_id)
) STRICT, WITHOUT ROWID;

CREATE TRIGGER inbox_run_forgotten AFTER DELETE ON inbox_seen_runs
BEGIN
  INSERT INTO inbox_forgotten VALUES (old.peer, old.sequence, 1 + (random() & 0xffffffffffff))
  ON CONFLICT DO UPDATE SET through_sequence = max(through_sequence, excluded.through_sequence), mark = excluded.mark;
END;

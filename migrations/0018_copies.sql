-- 1 while the lane has queues, because its channel has consumers or is unordered. Its waiting rows then have no claims.
ALTER TABLE inbox_lanes ADD COLUMN copied INTEGER NOT NULL DEFAULT 0;

-- One consumer's view of a lane. The consumer is '' where the channel names none.
CREATE TABLE inbox_queues (
  id INTEGER PRIMARY KEY,
  lane INTEGER NOT NULL REFERENCES inbox_lanes ON DELETE CASCADE,
  consumer TEXT NOT NULL,
  ordered INTEGER NOT NULL,
  -- Null while the channel has this consumer. After that: the last position that it must not be given again.
  removed_after INTEGER,
  waiting INTEGER NOT NULL DEFAULT 0,
  dead_letters INTEGER NOT NULL DEFAULT 0,
  suspects INTEGER NOT NULL DEFAULT 0,
  -- In JSON, the ranges of positions that were replayed for this consumer alone.
  sole_ranges TEXT,
  UNIQUE (lane, consumer)
) STRICT;

-- The messages that a consumer has yet to finish. A row holds `span` neighbours with one state, from first_position to
-- position; `members` lists them if there are gaps. Statuses: 1 fresh, 2 leased, 3 returned, 4 dead letter.
CREATE TABLE inbox_copies (
  queue INTEGER NOT NULL REFERENCES inbox_queues ON DELETE CASCADE,
  position INTEGER NOT NULL,
  first_position INTEGER NOT NULL,
  span INTEGER NOT NULL,
  members BLOB,
  status INTEGER NOT NULL,
  token TEXT,
  until_tick INTEGER NOT NULL,
  attempts INTEGER NOT NULL,
  cause TEXT,
  sealed_reason BLOB,
  PRIMARY KEY (queue, position)
) STRICT, WITHOUT ROWID;

CREATE INDEX inbox_copies_waiting ON inbox_copies (queue, position) WHERE status < 4;
CREATE INDEX inbox_copies_due ON inbox_copies (queue, until_tick, position) WHERE status < 4;
CREATE INDEX inbox_copies_leased ON inbox_copies (queue, until_tick) WHERE status = 2;

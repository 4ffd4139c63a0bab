-- Columns named *_at are wall-clock milliseconds, for showing.
-- Columns named *_tick are milliseconds of the steady clock, for deciding.

-- Triggers bump a topic's version; the watcher wakes that topic's listeners.
CREATE TABLE topics (
  name TEXT PRIMARY KEY,
  version INTEGER NOT NULL DEFAULT 0
) STRICT, WITHOUT ROWID;

CREATE TABLE keyring (
  id INTEGER PRIMARY KEY CHECK (id = 1),
  version INTEGER NOT NULL,
  salt BLOB NOT NULL,
  sealed_secret BLOB NOT NULL
) STRICT;

-- The last reading of the steady clock, with the two clocks from which the next process carries it on.
CREATE TABLE steady_clock (
  id INTEGER PRIMARY KEY CHECK (id = 1),
  tick INTEGER NOT NULL,
  wall_ms INTEGER NOT NULL,
  uptime_ms INTEGER NOT NULL
) STRICT;

-- One row a file in the spool folder. A file is owned once a message or a transfer refers to it.
CREATE TABLE spool_files (
  name TEXT PRIMARY KEY,
  reserved_bytes INTEGER NOT NULL,
  owned INTEGER NOT NULL DEFAULT 0,
  confirmed INTEGER NOT NULL DEFAULT 1,
  size INTEGER NOT NULL DEFAULT 0,
  sealed BLOB NOT NULL
) STRICT, WITHOUT ROWID;

CREATE INDEX spool_files_unowned ON spool_files (name) WHERE owned = 0;

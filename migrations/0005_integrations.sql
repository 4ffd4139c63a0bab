-- What the running node last saw of each integration, for commands beside it. An integration's settings, and the text
-- of its last error, are sealed in `kv`.
CREATE TABLE integration_states (
  name TEXT PRIMARY KEY,
  -- Taken in or handed on since the node started.
  messages INTEGER NOT NULL
) STRICT, WITHOUT ROWID;

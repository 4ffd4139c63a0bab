-- When a slow lane last moved, and when a lane last dropped messages, so that `status` can tell a backlog that drains
-- from one that is stuck. At most one row a lane, named BOX/PEER/CHANNEL.
CREATE TABLE lane_notes (
  lane TEXT PRIMARY KEY,
  -- How many messages it had handed on at the last look. Null unless its head was old.
  finished INTEGER,
  moved_tick INTEGER,
  dropped INTEGER NOT NULL,
  dropped_tick INTEGER
) STRICT, WITHOUT ROWID;

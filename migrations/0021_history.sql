-- What channels with `keep` hold of their messages. `box` is the one that a message passed through.
CREATE TABLE history_lanes (
  id INTEGER PRIMARY KEY,
  box TEXT NOT NULL,
  peer TEXT NOT NULL,
  channel TEXT NOT NULL,
  messages INTEGER NOT NULL DEFAULT 0,
  bytes INTEGER NOT NULL DEFAULT 0,
  UNIQUE (box, peer, channel)
) STRICT;

-- A row of the outbox or the inbox, with the seal that it had there. Ids rise with time.
CREATE TABLE history (
  id INTEGER PRIMARY KEY,
  lane INTEGER NOT NULL REFERENCES history_lanes,
  -- The last message's id without its stamp, so that the ids of a run sort together.
  id_key TEXT NOT NULL,
  message_id TEXT NOT NULL,
  sequence INTEGER NOT NULL,
  previous INTEGER,
  span INTEGER NOT NULL,
  -- How many of its messages have not been purged. One that has been has no content.
  messages INTEGER NOT NULL,
  size INTEGER NOT NULL,
  sizes BLOB,
  members BLOB,
  created_at INTEGER NOT NULL,
  kept_tick INTEGER NOT NULL,
  -- The end of its time to live, after which it is not sent again to fill a gap.
  expires_tick INTEGER,
  -- The room that it takes, without its spool file, which other rows may name too.
  bytes INTEGER NOT NULL,
  spool TEXT,
  sealed BLOB NOT NULL
) STRICT;

CREATE INDEX history_by_id ON history (id_key, lane);
CREATE INDEX history_by_lane ON history (lane, id);
CREATE INDEX history_spool ON history (spool) WHERE spool IS NOT NULL;

-- What happened to the messages of one row, from one sequence to another.
CREATE TABLE history_events (
  history INTEGER NOT NULL REFERENCES history ON DELETE CASCADE,
  serial INTEGER NOT NULL,
  first_sequence INTEGER NOT NULL,
  last_sequence INTEGER NOT NULL,
  kind TEXT NOT NULL,
  consumer TEXT,
  sink TEXT,
  sent_at INTEGER,
  happened_at INTEGER NOT NULL,
  times INTEGER NOT NULL,
  sealed_detail BLOB,
  PRIMARY KEY (history, serial)
) STRICT, WITHOUT ROWID;

-- The search index covers the history a block of rows at a time. Rows after the last block are not indexed yet.
CREATE TABLE history_blocks (
  first_id INTEGER PRIMARY KEY,
  last_id INTEGER NOT NULL,
  earliest_at INTEGER NOT NULL,
  latest_at INTEGER NOT NULL,
  entries INTEGER NOT NULL,
  indexed_rows INTEGER NOT NULL,
  removed_rows INTEGER NOT NULL
) STRICT;

-- A block's entries, divided by their hashes, so that a search opens one part of each block.
CREATE TABLE history_index (
  block INTEGER NOT NULL REFERENCES history_blocks ON DELETE CASCADE,
  part INTEGER NOT NULL,
  sealed BLOB NOT NULL,
  PRIMARY KEY (block, part)
) STRICT;

-- How far this node is in sending a gap's messages again from its history.
CREATE TABLE gap_resends (
  peer TEXT NOT NULL,
  channel TEXT NOT NULL,
  last_sequence INTEGER NOT NULL,
  -- The next row of the history to look at. Null once all are back in the outbox.
  next_row INTEGER,
  through_sequence INTEGER NOT NULL,
  -- The highest sequence that the history did not have. 0 if it had all.
  lacking_through INTEGER NOT NULL,
  messages INTEGER NOT NULL,
  finished INTEGER NOT NULL,
  -- The last of those messages that the peer has acknowledged.
  accepted_id TEXT,
  PRIMARY KEY (peer, channel, last_sequence)
) STRICT, WITHOUT ROWID;

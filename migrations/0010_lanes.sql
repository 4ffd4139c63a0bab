-- A run may skip the sequences of other lanes, and hold messages of several commits. `members` then lists its messages,
-- and `first_sequence` says where it starts. Both are null for a run whose ids simply count up.
ALTER TABLE outbox ADD COLUMN first_sequence INTEGER;
ALTER TABLE outbox ADD COLUMN members BLOB;
ALTER TABLE outbox_acked ADD COLUMN first_sequence INTEGER;
ALTER TABLE outbox_acked ADD COLUMN members BLOB;
ALTER TABLE inbox ADD COLUMN members BLOB;
-- The sequence of the message that its lane had before this row's first; 0 if there was none. Null in older rows.
ALTER TABLE outbox ADD COLUMN previous INTEGER;

-- The room that a lane's rows take, dead letters included. 200 bytes a row stand for its other columns and indexes.
ALTER TABLE outbox_lanes ADD COLUMN bytes INTEGER NOT NULL DEFAULT 0;
ALTER TABLE inbox_lanes ADD COLUMN bytes INTEGER NOT NULL DEFAULT 0;
UPDATE outbox_lanes SET bytes = held.bytes FROM (
  SELECT lane, sum(200 + length(sealed) + iif(spool IS NULL, 0, size)) AS bytes FROM outbox GROUP BY lane
) AS held WHERE held.lane = id;
UPDATE inbox_lanes SET bytes = held.bytes FROM (
  SELECT lane, sum(200 + length(sealed) + iif(spool IS NULL, 0, size)) AS bytes FROM inbox GROUP BY lane
) AS held WHERE held.lane = id;
ALTER TABLE channels ADD COLUMN max_bytes INTEGER;

-- The last message that the peer accepted. A peer that has no record of it has gone back in time.
ALTER TABLE outbox_lanes ADD COLUMN accepted_id TEXT;
-- A lane's positions only rise, even after the inbox has been empty.
ALTER TABLE inbox_lanes ADD COLUMN last_position INTEGER NOT NULL DEFAULT 0;
-- How many messages at the head may hold the one that a consumer dies on.
ALTER TABLE inbox_lanes ADD COLUMN suspects INTEGER NOT NULL DEFAULT 0;

-- Drops that the audit log does not have yet, and when it last got an entry for this lane.
CREATE TABLE outbox_drops (
  lane INTEGER PRIMARY KEY REFERENCES outbox_lanes ON DELETE CASCADE,
  count INTEGER NOT NULL,
  first_id TEXT NOT NULL,
  last_id TEXT NOT NULL,
  audited_tick INTEGER NOT NULL,
  -- How long after that entry the next one is due.
  pause_ms INTEGER NOT NULL
) STRICT;

-- Received ids as ranges: every message that the sender's lane had from the first sequence to the last.
CREATE TABLE inbox_ranges (
  lane INTEGER NOT NULL REFERENCES inbox_lanes,
  epoch TEXT NOT NULL,
  first_sequence INTEGER NOT NULL,
  last_sequence INTEGER NOT NULL,
  first_position INTEGER NOT NULL,
  last_position INTEGER NOT NULL,
  seen_tick INTEGER NOT NULL,
  -- The process that made these ids has said that it is done with those below this sequence.
  finished_below INTEGER NOT NULL,
  -- The whole ids of the newest.
  newest BLOB NOT NULL,
  PRIMARY KEY (lane, epoch, first_sequence)
) STRICT, WITHOUT ROWID;
CREATE TRIGGER inbox_range_forgotten AFTER DELETE ON inbox_ranges
BEGIN
  INSERT INTO inbox_forgotten
  SELECT peer, old.last_sequence, 1 + (random() & 0xffffffffffff) FROM inbox_lanes WHERE id = old.lane
  ON CONFLICT DO UPDATE SET through_sequence = max(through_sequence, excluded.through_sequence), mark = excluded.mark;
END;

-- Ids and idempotency keys that were forgotten before their time, to make room.
CREATE TABLE forgotten_early (
  what TEXT PRIMARY KEY,
  count INTEGER NOT NULL,
  last_tick INTEGER NOT NULL
) STRICT, WITHOUT ROWID;

-- Messages that a receiver acknowledged and no longer knows of. In `box` outbox the receiver is the peer.
CREATE TABLE gaps (
  box TEXT NOT NULL,
  peer TEXT NOT NULL,
  channel TEXT NOT NULL,
  first_sequence INTEGER NOT NULL,
  last_sequence INTEGER NOT NULL,
  found_at INTEGER NOT NULL,
  cleared INTEGER NOT NULL DEFAULT 0,
  PRIMARY KEY (peer, box, channel, last_sequence)
) STRICT, WITHOUT ROWID;

-- Which store answers for each peer. A restored store keeps its id, and a new one has another.
CREATE TABLE peer_stores (
  peer TEXT PRIMARY KEY,
  store_id TEXT NOT NULL
) STRICT, WITHOUT ROWID;

-- These made every commit of a message write one more page. The versions of their two topics now come from the lanes.
DROP TRIGGER outbox_enqueued;
DROP TRIGGER inbox_changed;
DELETE FROM topics WHERE name IN ('outbox', 'inbox');

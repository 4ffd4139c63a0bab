-- A lane is one channel to or from one peer: the unit of order. Its counters make `status` cost the same for any
-- backlog. Statuses are the numbers of OutboxRecordStatus: 1 pending, 3 retryable, 4 dead letter.

CREATE TABLE outbox_lanes (
  id INTEGER PRIMARY KEY,
  peer TEXT NOT NULL,
  channel TEXT NOT NULL,
  last_sequence INTEGER NOT NULL DEFAULT 0,
  waiting INTEGER NOT NULL DEFAULT 0,
  dead_letters INTEGER NOT NULL DEFAULT 0,
  -- "In flight" is kept here, so that sending a message does not write its row again.
  in_flight INTEGER NOT NULL DEFAULT 0,
  sent_through INTEGER NOT NULL DEFAULT 0,
  replays INTEGER NOT NULL DEFAULT 0,
  delivered INTEGER NOT NULL DEFAULT 0,
  retries INTEGER NOT NULL DEFAULT 0,
  dropped INTEGER NOT NULL DEFAULT 0,
  UNIQUE (peer, channel)
) STRICT;

CREATE TABLE outbox (
  sequence INTEGER PRIMARY KEY,
  lane INTEGER NOT NULL REFERENCES outbox_lanes,
  message_id TEXT NOT NULL,
  status INTEGER NOT NULL DEFAULT 1,
  -- Answered tries that count toward the limit, and all earlier sends.
  attempts INTEGER NOT NULL DEFAULT 0,
  sends INTEGER NOT NULL DEFAULT 0,
  created_at INTEGER NOT NULL,
  created_tick INTEGER NOT NULL,
  expires_tick INTEGER,
  retry_tick INTEGER,
  size INTEGER NOT NULL,
  spool TEXT,
  cause TEXT,
  sealed_reason BLOB,
  sealed BLOB NOT NULL
) STRICT;

CREATE INDEX outbox_waiting ON outbox (lane) WHERE status < 4;
CREATE INDEX outbox_set_back ON outbox (status, lane) WHERE status > 1;
CREATE INDEX outbox_expiry ON outbox (expires_tick) WHERE expires_tick IS NOT NULL AND status < 4;
CREATE INDEX outbox_spool ON outbox (spool) WHERE spool IS NOT NULL;
-- Dead letters that the peer never refused: it may have them, with the ACK lost.
CREATE INDEX outbox_in_doubt ON outbox (lane) WHERE status = 4 AND cause = 'expired';

-- Acked messages, without their content, so that a sender can ask what became of one.
CREATE TABLE outbox_acked (
  sequence INTEGER PRIMARY KEY,
  lane INTEGER NOT NULL,
  message_id TEXT NOT NULL,
  attempts INTEGER NOT NULL,
  created_at INTEGER NOT NULL,
  size INTEGER NOT NULL,
  acked_tick INTEGER NOT NULL
) STRICT;

CREATE TABLE idempotency_keys (
  sequence INTEGER PRIMARY KEY,
  key_hash BLOB NOT NULL UNIQUE,
  request_hash BLOB NOT NULL,
  message_id TEXT NOT NULL,
  created_tick INTEGER NOT NULL
) STRICT;

CREATE TABLE inbox_lanes (
  id INTEGER PRIMARY KEY,
  peer TEXT NOT NULL,
  channel TEXT NOT NULL,
  waiting INTEGER NOT NULL DEFAULT 0,
  dead_letters INTEGER NOT NULL DEFAULT 0,
  received INTEGER NOT NULL DEFAULT 0,
  -- Counts every change that could free a message for a waiting consumer.
  changes INTEGER NOT NULL DEFAULT 0,
  UNIQUE (peer, channel)
) STRICT;

CREATE TABLE inbox (
  position INTEGER PRIMARY KEY,
  lane INTEGER NOT NULL REFERENCES inbox_lanes,
  message_id TEXT NOT NULL,
  sequence INTEGER NOT NULL,
  status INTEGER NOT NULL DEFAULT 1,
  created_at INTEGER NOT NULL,
  created_tick INTEGER NOT NULL,
  expires_tick INTEGER,
  size INTEGER NOT NULL,
  spool TEXT,
  cause TEXT,
  sealed_reason BLOB,
  sealed BLOB NOT NULL
) STRICT;

CREATE INDEX inbox_waiting ON inbox (lane) WHERE status < 4;
CREATE INDEX inbox_dead ON inbox (status, lane) WHERE status > 1;
CREATE INDEX inbox_expiry ON inbox (expires_tick) WHERE expires_tick IS NOT NULL AND status < 4;
CREATE INDEX inbox_spool ON inbox (spool) WHERE spool IS NOT NULL;

-- Apart from the messages, so that a claim does not write their payloads again.
CREATE TABLE inbox_claims (
  position INTEGER PRIMARY KEY REFERENCES inbox ON DELETE CASCADE,
  token TEXT,
  -- 1 while a consumer owes an answer. Either way nobody can claim the message before until_tick.
  leased INTEGER NOT NULL,
  until_tick INTEGER NOT NULL,
  attempts INTEGER NOT NULL DEFAULT 0
) STRICT;

-- The ids that each peer has delivered, and the row that each one was given.
CREATE TABLE inbox_seen (
  peer TEXT NOT NULL,
  message_id TEXT NOT NULL,
  sequence INTEGER NOT NULL,
  position INTEGER NOT NULL,
  seen_tick INTEGER NOT NULL,
  PRIMARY KEY (peer, message_id)
) STRICT, WITHOUT ROWID;

-- Large messages that have arrived in part: at most one a lane.
CREATE TABLE inbox_transfers (
  peer TEXT NOT NULL,
  channel TEXT NOT NULL,
  message_id TEXT NOT NULL,
  spool TEXT NOT NULL,
  touched_tick INTEGER NOT NULL,
  PRIMARY KEY (peer, channel)
) STRICT, WITHOUT ROWID;

INSERT INTO topics (name) VALUES ('outbox'), ('replays'), ('inbox');

CREATE TRIGGER outbox_enqueued AFTER UPDATE OF last_sequence ON outbox_lanes
BEGIN UPDATE topics SET version = version + 1 WHERE name = 'outbox'; END;
CREATE TRIGGER outbox_replayed AFTER UPDATE OF replays ON outbox_lanes
BEGIN UPDATE topics SET version = version + 1 WHERE name = 'replays'; END;
CREATE TRIGGER inbox_changed AFTER UPDATE OF changes ON inbox_lanes
BEGIN UPDATE topics SET version = version + 1 WHERE name = 'inbox'; END;

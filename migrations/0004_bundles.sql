-- What this node owes a peer for the messages that came in bundles. Every export repeats these until the peer has read one.
CREATE TABLE bundle_receipts (
  serial INTEGER PRIMARY KEY AUTOINCREMENT,
  peer TEXT NOT NULL,
  message_id TEXT NOT NULL,
  sequence INTEGER NOT NULL,
  -- For a rejection: the key of its sealed reason, the bundle that it answers, and the sender's count of replays then.
  reason_key TEXT,
  bundle_id TEXT,
  replays INTEGER,
  -- 1 if later messages may have passed the rejected one, which therefore must not be let in after all.
  final INTEGER NOT NULL,
  UNIQUE (peer, message_id)
) STRICT;

CREATE INDEX bundle_receipts_in_order ON bundle_receipts (peer);
CREATE INDEX bundle_receipts_rejected ON bundle_receipts (reason_key) WHERE reason_key IS NOT NULL;

-- The bundles that this node wrote, back to the last one that the peer has answered.
CREATE TABLE bundle_exports (
  serial INTEGER PRIMARY KEY,
  peer TEXT NOT NULL,
  bundle_id TEXT NOT NULL UNIQUE,
  receipts_through INTEGER NOT NULL,
  forgotten_mark INTEGER NOT NULL,
  answered INTEGER NOT NULL DEFAULT 0
) STRICT;

-- The last bundle of each peer whose receipts were all applied.
CREATE TABLE bundle_imports (
  peer TEXT PRIMARY KEY,
  bundle_id TEXT NOT NULL
) STRICT, WITHOUT ROWID;

-- A bundle can turn up after the ids in it were forgotten. This says how far forgetting has gone, and the mark changes
-- each time that it goes on.
CREATE TABLE inbox_forgotten (
  peer TEXT PRIMARY KEY,
  through_sequence INTEGER NOT NULL,
  mark INTEGER NOT NULL
) STRICT, WITHOUT ROWID;

CREATE TRIGGER inbox_id_forgotten AFTER DELETE ON inbox_seen
BEGIN
  INSERT INTO inbox_forgotten VALUES (old.peer, old.sequence, 1 + (random() & 0xffffffffffff))
  ON CONFLICT DO UPDATE SET through_sequence = max(through_sequence, excluded.through_sequence), mark = excluded.mark;
END;

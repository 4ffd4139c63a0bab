-- One `stowline fleet upgrade`. While it runs, `spool` names the hub's one copy of the release, which the outbox rows of
-- each wave name too.
CREATE TABLE rollouts (
  number INTEGER PRIMARY KEY,
  -- What the sites know it by. It is random, since a restored hub gives out its numbers again.
  token TEXT NOT NULL UNIQUE,
  state TEXT NOT NULL,
  target TEXT NOT NULL,
  actor TEXT NOT NULL,
  label TEXT NOT NULL,
  size INTEGER NOT NULL,
  spool TEXT,
  created_at INTEGER NOT NULL
) STRICT;

CREATE TABLE rollout_sites (
  rollout INTEGER NOT NULL REFERENCES rollouts (number) ON DELETE CASCADE,
  peer TEXT NOT NULL,
  state TEXT NOT NULL,
  -- Null until the site's turn has come.
  wave INTEGER,
  reason TEXT,
  changed_at INTEGER NOT NULL,
  PRIMARY KEY (rollout, peer)
) STRICT, WITHOUT ROWID;

INSERT INTO topics (name) VALUES ('rollouts');

CREATE TRIGGER rollouts_insert AFTER INSERT ON rollouts
BEGIN UPDATE topics SET version = version + 1 WHERE name = 'rollouts'; END;

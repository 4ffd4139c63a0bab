-- The node's own namespaces start with a slash, which no user's can.
CREATE TABLE kv (
  namespace TEXT NOT NULL,
  key BLOB NOT NULL,
  sealed BLOB NOT NULL,
  PRIMARY KEY (namespace, key)
) STRICT;

-- Scopes and resources are separated by commas.
CREATE TABLE peers (
  peer_id TEXT PRIMARY KEY,
  display_name TEXT NOT NULL DEFAULT '',
  auth_token_hash TEXT UNIQUE,
  scopes TEXT NOT NULL DEFAULT '',
  resources TEXT NOT NULL DEFAULT '',
  enabled INTEGER NOT NULL DEFAULT 1
) STRICT, WITHOUT ROWID;

CREATE TABLE peer_fingerprints (
  fingerprint TEXT PRIMARY KEY,
  peer_id TEXT NOT NULL REFERENCES peers ON DELETE CASCADE
) STRICT, WITHOUT ROWID;

CREATE INDEX peer_fingerprints_by_peer ON peer_fingerprints (peer_id);

-- What the running node last knew of each tunnel, as JSON, for commands in other processes.
CREATE TABLE links (
  peer TEXT PRIMARY KEY,
  state TEXT NOT NULL
) STRICT, WITHOUT ROWID;

CREATE TABLE credentials (
  provider TEXT PRIMARY KEY,
  key_version INTEGER NOT NULL,
  salt BLOB NOT NULL,
  iv BLOB NOT NULL,
  data BLOB NOT NULL
) STRICT;

-- A linked list, the most urgent channel at its head.
CREATE TABLE channels (
  name TEXT PRIMARY KEY,
  prev TEXT,
  next TEXT,
  ttl_ms INTEGER,
  drop_oldest INTEGER NOT NULL DEFAULT 0
) STRICT, WITHOUT ROWID;

-- Each hash covers its entry and the hash before it. `before` and `after` are JSON.
CREATE TABLE audit_log (
  id INTEGER PRIMARY KEY,
  recorded_at INTEGER NOT NULL,
  actor TEXT NOT NULL,
  action TEXT NOT NULL,
  subject TEXT NOT NULL,
  before TEXT NOT NULL,
  after TEXT NOT NULL,
  hash BLOB NOT NULL
) STRICT;

-- Vouches for the last entry, so that cutting off the end of the log shows too.
CREATE TABLE audit_head (
  id INTEGER PRIMARY KEY CHECK (id = 1),
  hash BLOB NOT NULL
) STRICT;

CREATE TRIGGER audit_log_no_update BEFORE UPDATE ON audit_log
BEGIN SELECT RAISE(ABORT, 'the audit log is append-only'); END;
CREATE TRIGGER audit_log_no_delete BEFORE DELETE ON audit_log
BEGIN SELECT RAISE(ABORT, 'the audit log is append-only'); END;

INSERT INTO topics (name) VALUES ('peers'), ('credentials'), ('channels'), ('settings');

CREATE TRIGGER peers_insert AFTER INSERT ON peers
BEGIN UPDATE topics SET version = version + 1 WHERE name = 'peers'; END;
CREATE TRIGGER peers_update AFTER UPDATE ON peers
BEGIN UPDATE topics SET version = version + 1 WHERE name = 'peers'; END;
CREATE TRIGGER peers_delete AFTER DELETE ON peers
BEGIN UPDATE topics SET version = version + 1 WHERE name = 'peers'; END;

CREATE TRIGGER peer_fingerprints_insert AFTER INSERT ON peer_fingerprints
BEGIN UPDATE topics SET version = version + 1 WHERE name = 'peers'; END;
CREATE TRIGGER peer_fingerprints_update AFTER UPDATE ON peer_fingerprints
BEGIN UPDATE topics SET version = version + 1 WHERE name = 'peers'; END;
CREATE TRIGGER peer_fingerprints_delete AFTER DELETE ON peer_fingerprints
BEGIN UPDATE topics SET version = version + 1 WHERE name = 'peers'; END;

CREATE TRIGGER credentials_insert AFTER INSERT ON credentials
BEGIN UPDATE topics SET version = version + 1 WHERE name = 'credentials'; END;
CREATE TRIGGER credentials_update AFTER UPDATE ON credentials
BEGIN UPDATE topics SET version = version + 1 WHERE name = 'credentials'; END;
CREATE TRIGGER credentials_delete AFTER DELETE ON credentials
BEGIN UPDATE topics SET version = version + 1 WHERE name = 'credentials'; END;

CREATE TRIGGER channels_insert AFTER INSERT ON channels
BEGIN UPDATE topics SET version = version + 1 WHERE name = 'channels'; END;
CREATE TRIGGER channels_update AFTER UPDATE ON channels
BEGIN UPDATE topics SET version = version + 1 WHERE name = 'channels'; END;
CREATE TRIGGER channels_delete AFTER DELETE ON channels
BEGIN UPDATE topics SET version = version + 1 WHERE name = 'channels'; END;

CREATE TRIGGER kv_insert AFTER INSERT ON kv WHEN NEW.namespace GLOB '/*'
BEGIN UPDATE topics SET version = version + 1 WHERE name = 'settings'; END;
CREATE TRIGGER kv_update AFTER UPDATE ON kv WHEN NEW.namespace GLOB '/*'
BEGIN UPDATE topics SET version = version + 1 WHERE name = 'settings'; END;
CREATE TRIGGER kv_delete AFTER DELETE ON kv WHEN OLD.namespace GLOB '/*'
BEGIN UPDATE topics SET version = version + 1 WHERE name = 'settings'; END;

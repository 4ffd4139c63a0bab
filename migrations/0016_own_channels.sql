-- The reserved features that each peer last announced, separated by commas.
CREATE TABLE peer_features (
  peer TEXT PRIMARY KEY,
  features TEXT NOT NULL
) STRICT, WITHOUT ROWID;

-- `own` moves when a message arrives on an own channel, so that other traffic does not wake its handler.
INSERT INTO topics (name) VALUES ('features'), ('own');
CREATE TRIGGER peer_features_insert AFTER INSERT ON peer_features
BEGIN UPDATE topics SET version = version + 1 WHERE name = 'features'; END;
CREATE TRIGGER peer_features_update AFTER UPDATE ON peer_features
BEGIN UPDATE topics SET version = version + 1 WHERE name = 'features'; END;

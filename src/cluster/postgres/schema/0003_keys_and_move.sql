-- The key before the current one, sealed under that. Hubs take up a new key one by one, and old values wait for their turn.
CREATE TABLE former_key (sealed_root BYTEA NOT NULL);

-- The store that is being moved in, or was. No hub runs until it is finished.
CREATE TABLE move (
  -- Of all that the source holds. A source that has changed is copied again from the start.
  fingerprint TEXT NOT NULL,
  -- Rows first, and then spool files.
  copied BIGINT NOT NULL DEFAULT 0,
  finished BIGINT NOT NULL DEFAULT 0
);

-- A message that came from NATS has a new sequence, so its id does not lead to its row.
CREATE INDEX outbox_moved ON outbox (message_id) WHERE previous IS NULL;

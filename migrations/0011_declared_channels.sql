-- Where a channel comes from. One with neither was listed by its first message, so a config may simply declare it.
ALTER TABLE channels ADD COLUMN declared_in TEXT;
ALTER TABLE channels ADD COLUMN added INTEGER NOT NULL DEFAULT 0;

UPDATE channels SET added = 1 WHERE ttl_ms IS NOT NULL OR drop_oldest OR max_bytes IS NOT NULL;

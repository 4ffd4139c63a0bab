-- What happens to a channel's messages after they have arrived. `consumers` holds names with commas between them.
ALTER TABLE channels ADD COLUMN consumers TEXT;
ALTER TABLE channels ADD COLUMN ordered INTEGER NOT NULL DEFAULT 1;
ALTER TABLE channels ADD COLUMN keep_ms INTEGER;
ALTER TABLE channels ADD COLUMN confirm INTEGER NOT NULL DEFAULT 0;

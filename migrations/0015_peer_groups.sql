-- The groups that a peer is in, separated by commas.
ALTER TABLE peers ADD COLUMN group_names TEXT NOT NULL DEFAULT '';

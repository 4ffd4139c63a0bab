ALTER TABLE channels ADD COLUMN compress INTEGER NOT NULL DEFAULT 1;

-- Whether that bundle said that its writer reads compressed records.
ALTER TABLE bundle_imports ADD COLUMN reads_packed INTEGER NOT NULL DEFAULT 0;

-- On a hub: each site's last report about its health. `sealed` is null for a site that makes none.
CREATE TABLE site_reports (
  peer TEXT PRIMARY KEY,
  route TEXT NOT NULL,
  reported_at INTEGER NOT NULL,
  problems INTEGER NOT NULL,
  sealed BLOB
) STRICT;

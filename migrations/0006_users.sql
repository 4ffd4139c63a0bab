-- The people who may use the console.
CREATE TABLE users (
  name TEXT PRIMARY KEY,
  role TEXT NOT NULL CHECK (role IN ('viewer', 'admin')),
  created_at INTEGER NOT NULL,
  last_login_at INTEGER
) STRICT, WITHOUT ROWID;

-- Apart from the users, so that no query for a user can return a hash. Only the login path reads it.
CREATE TABLE user_credentials (
  name TEXT PRIMARY KEY REFERENCES users ON DELETE CASCADE,
  password_hash TEXT NOT NULL
) STRICT, WITHOUT ROWID;

-- The browser holds a session's id, and this table its SHA-256.
CREATE TABLE user_sessions (
  id_hash TEXT PRIMARY KEY,
  name TEXT NOT NULL REFERENCES users ON DELETE CASCADE,
  expires_tick INTEGER NOT NULL
) STRICT, WITHOUT ROWID;

CREATE INDEX user_sessions_by_user ON user_sessions (name, expires_tick);

-- One row for each send to a group. Its messages have the sequences from the first to the last, in the order of
-- `members`, which are separated by commas. Their ids differ from `first_id` only in the sequence.
CREATE TABLE group_sends (
  first_sequence INTEGER PRIMARY KEY,
  last_sequence INTEGER NOT NULL,
  first_id TEXT NOT NULL,
  group_name TEXT NOT NULL,
  channel TEXT NOT NULL,
  created_at INTEGER NOT NULL,
  members TEXT NOT NULL
) STRICT;

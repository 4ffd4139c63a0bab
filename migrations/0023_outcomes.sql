-- One row for each message that was sent with `confirm`. Its state is waiting, consumed, refused, unconfirmed if
-- its receiver could not report, or in_doubt if its report may be lost.
CREATE TABLE outcomes (
  sequence INTEGER PRIMARY KEY,
  message_id TEXT NOT NULL,
  lane INTEGER NOT NULL,
  state TEXT NOT NULL DEFAULT 'waiting',
  -- 1 once no later report can change it.
  is_final INTEGER NOT NULL DEFAULT 0,
  changed_tick INTEGER NOT NULL,
  sealed_reason BLOB
) STRICT;
CREATE INDEX outcomes_by_state ON outcomes (state, changed_tick);

-- The inbox lanes that have had a message with marks, such as one that asks for its outcome.
CREATE TABLE marked_lanes (
  lane INTEGER PRIMARY KEY REFERENCES inbox_lanes ON DELETE CASCADE
) STRICT;

INSERT INTO topics (name) VALUES ('marks');
CREATE TRIGGER marked_lanes_insert AFTER INSERT ON marked_lanes
BEGIN UPDATE topics SET version = version + 1 WHERE name = 'marks'; END;

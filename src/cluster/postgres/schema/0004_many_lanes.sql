-- Each send asks for the last sequence, and each claim for the lanes that hold something. With 100,000 lanes, reading
-- them all takes over 10 ms, during which no other hub can commit. Keeping an index costs a commit about 0.01 ms.
CREATE INDEX outbox_lanes_by_sequence ON outbox_lanes (last_sequence);
CREATE INDEX inbox_lanes_waiting ON inbox_lanes (id) WHERE waiting > 0;

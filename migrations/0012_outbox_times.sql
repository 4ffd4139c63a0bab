-- When a row was last set back or retried by hand, by the calendar. Null until then.
ALTER TABLE outbox ADD COLUMN updated_at INTEGER;

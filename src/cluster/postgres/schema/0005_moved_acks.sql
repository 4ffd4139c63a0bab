-- The same as outbox_moved, for a message from NATS once it is acked. Its row names its own sequence as the first.
CREATE INDEX outbox_acked_moved ON outbox_acked (message_id) WHERE first_sequence = sequence;

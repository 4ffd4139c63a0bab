-- What only a cluster has.

-- SQLite's functions, so that one statement serves both.
CREATE FUNCTION iif(boolean, anycompatible, anycompatible) RETURNS anycompatible LANGUAGE sql IMMUTABLE
AS 'SELECT CASE WHEN $1 THEN $2 ELSE $3 END';
CREATE FUNCTION max(anycompatible, anycompatible) RETURNS anycompatible LANGUAGE plpgsql IMMUTABLE STRICT
AS 'BEGIN RETURN greatest($1, $2); END';
CREATE FUNCTION min(anycompatible, anycompatible) RETURNS anycompatible LANGUAGE plpgsql IMMUTABLE STRICT
AS 'BEGIN RETURN least($1, $2); END';
CREATE FUNCTION hex(bytea) RETURNS text LANGUAGE sql IMMUTABLE AS $$SELECT upper(encode($1, 'hex'))$$;
CREATE FUNCTION instr(text, text) RETURNS integer LANGUAGE sql IMMUTABLE AS 'SELECT strpos($1, $2)';
CREATE FUNCTION random_integer() RETURNS bigint LANGUAGE sql AS 'SELECT (random() * 2 ^ 53)::bigint';
CREATE FUNCTION json_each(text) RETURNS TABLE (value text) LANGUAGE sql IMMUTABLE ROWS 4
AS 'SELECT json_array_elements_text($1::json)';
CREATE AGGREGATE total(bigint) (SFUNC = int8pl, STYPE = bigint, INITCOND = 0);
CREATE FUNCTION with_comma(text, text) RETURNS text LANGUAGE sql IMMUTABLE STRICT AS $$SELECT $1 || ',' || $2$$;
CREATE AGGREGATE group_concat(text) (SFUNC = with_comma, STYPE = text);

-- The steady clock is the server's, counted from the mark.
INSERT INTO steady_clock VALUES (1, 0, extract(epoch FROM clock_timestamp()) * 1000, 0);
CREATE FUNCTION steady_tick() RETURNS bigint LANGUAGE plpgsql AS $$
BEGIN
  RETURN (SELECT tick + floor(date_part('epoch', clock_timestamp()) * 1000) - wall_ms FROM steady_clock WHERE id = 1);
END $$;

-- Waits until no other transaction is writing, and returns the time. A session from before the tables were restored
-- is ended, since its process goes by what it knew of the old ones.
CREATE FUNCTION take_turn() RETURNS bigint LANGUAGE plpgsql AS $$
BEGIN
  PERFORM pg_advisory_xact_lock(hashtext(current_schema()), 0);
  IF nullif(current_setting('stowline.tables', true), '') <> 'members'::regclass::oid::text THEN
    PERFORM pg_terminate_backend(pg_backend_pid());
  END IF;
  RETURN steady_tick();
END $$;

-- No timeout ends a session whose process froze in the middle of a request or an answer. Those who wait for it do.
CREATE FUNCTION evict_stalled() RETURNS void LANGUAGE sql AS $$
  SELECT pg_terminate_backend(pid) FROM pg_locks JOIN pg_stat_activity USING (pid)
  WHERE locktype = 'advisory' AND granted AND classid = hashtext(current_schema())::oid AND objid = 0 AND objsubid = 2
    AND datname = current_database() AND usename = session_user AND wait_event_type = 'Client'
    AND state_change < clock_timestamp() - interval '6 seconds'
$$;

-- The hubs and commands that have written. While one is connected, it holds the advisory lock of its id.
CREATE TABLE members (
  id BIGINT PRIMARY KEY,
  -- Null for a command.
  hub TEXT COLLATE "C",
  commits BIGINT NOT NULL DEFAULT 0,
  seen_at TIMESTAMPTZ NOT NULL DEFAULT now()
) WITH (fillfactor = 20);

-- Whether another session holds this advisory lock.
CREATE FUNCTION is_running(bigint) RETURNS boolean LANGUAGE sql
AS 'SELECT CASE WHEN pg_try_advisory_lock_shared($1) THEN NOT pg_advisory_unlock_shared($1) ELSE true END';

-- Ends the sessions that a process has given up and the server still keeps.
CREATE FUNCTION end_sessions(text) RETURNS void LANGUAGE sql AS $$
  SELECT count(pg_terminate_backend(pid, 5000)) FROM pg_stat_activity
  WHERE application_name = $1 AND usename = session_user AND pid <> pg_backend_pid()
$$;

-- Which hub has a stream of which agent. Of several, the oldest sends.
CREATE TABLE tunnels (
  peer TEXT COLLATE "C" NOT NULL,
  member BIGINT NOT NULL,
  serial BIGINT GENERATED ALWAYS AS IDENTITY,
  -- The agent's process, and where it connects from.
  instance TEXT COLLATE "C",
  host TEXT COLLATE "C" NOT NULL,
  -- Set from when a newer stream has come until this one has shown that it is alive.
  doubted_tick BIGINT,
  PRIMARY KEY (peer, member)
);
CREATE INDEX tunnels_by_member ON tunnels (member);

-- Returns how many commits of a member the database has, once none of them can still be under way.
-- Its agents have had to leave it meanwhile.
CREATE FUNCTION rejoin(member_id BIGINT, hub_name TEXT) RETURNS bigint LANGUAGE sql AS $$
  SELECT take_turn();
  DELETE FROM tunnels WHERE member = member_id;
  INSERT INTO members (id, hub) VALUES (member_id, hub_name) ON CONFLICT (id) DO UPDATE SET seen_at = now()
  RETURNING commits
$$;

CREATE FUNCTION announce_topic() RETURNS trigger LANGUAGE plpgsql
AS $$BEGIN PERFORM pg_notify(TG_TABLE_SCHEMA, ''); RETURN NULL; END$$;
CREATE TRIGGER topic_moved AFTER INSERT OR UPDATE ON topics FOR EACH ROW EXECUTE FUNCTION announce_topic();

-- A spool file's sealed blocks, a few to a row, from the block `first` on.
CREATE TABLE spool_blocks (
  name TEXT COLLATE "C" NOT NULL REFERENCES spool_files ON DELETE CASCADE,
  first BIGINT NOT NULL,
  sealed BYTEA NOT NULL,
  PRIMARY KEY (name, first)
);

CREATE TABLE room (is_full BOOLEAN NOT NULL);
INSERT INTO room VALUES (false);

-- The reserve is a table that is dropped when the disk is full, so that messages can still leave. Emptying it would need
-- room. It is unlogged, and so costs no WAL.
CREATE FUNCTION has_reserve() RETURNS boolean LANGUAGE sql
AS $$SELECT coalesce(pg_relation_size(to_regclass('reserve')), 0) > 0$$;

CREATE FUNCTION make_reserve(bytes BIGINT) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
  DROP TABLE IF EXISTS reserve;
  CREATE UNLOGGED TABLE reserve (filler BYTEA);
  ALTER TABLE reserve ALTER filler SET STORAGE PLAIN;
  INSERT INTO reserve SELECT repeat('x', 8000)::bytea FROM generate_series(1, bytes / 8192);
END $$;

CREATE FUNCTION give_up_reserve() RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
  had_reserve CONSTANT boolean := has_reserve();
BEGIN
  DROP TABLE IF EXISTS reserve;
  UPDATE room SET is_full = true WHERE NOT is_full;
  RETURN had_reserve;
END $$;

-- A disk that was full has to take the reserve twice over, or it would be full again at once. A dropped table's file
-- stays until the commit.
CREATE FUNCTION keep_reserve(bytes BIGINT) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
  IF has_reserve() OR NOT pg_try_advisory_xact_lock(hashtext(current_schema()), 1) THEN RETURN; END IF;
  PERFORM make_reserve(bytes) FROM room WHERE is_full;
  PERFORM make_reserve(bytes);
  UPDATE room SET is_full = false WHERE is_full;
EXCEPTION WHEN disk_full THEN
  UPDATE room SET is_full = true WHERE NOT is_full;
END $$;

DO $$
DECLARE
  part record;
BEGIN
  FOR part IN
    SELECT relname, attname, atttypid FROM pg_class c JOIN pg_attribute ON attrelid = c.oid
    WHERE relnamespace = current_schema()::regnamespace AND relkind = 'r' AND attnum > 0
  LOOP
    -- Statistics of a queue mislead: a lane that held all rows a minute ago may hold none now.
    EXECUTE format('ALTER TABLE %I ALTER %I SET STATISTICS 0', part.relname, part.attname);
    -- Sealed values do not compress.
    IF part.atttypid = 'bytea'::regtype THEN
      EXECUTE format('ALTER TABLE %I ALTER %I SET STORAGE EXTERNAL', part.relname, part.attname);
    END IF;
  END LOOP;
END $$;

-- These rows change with nearly every commit. With room in its page, a new version needs no new index entry.
ALTER TABLE outbox_lanes SET (fillfactor = 50);
ALTER TABLE inbox_lanes SET (fillfactor = 50);
ALTER TABLE inbox_ranges SET (fillfactor = 50);

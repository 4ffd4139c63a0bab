import assert from "node:assert/strict";
import { SqliteOutboxReader } from "../../../src/messages/outbox/outbox_reader.ts";

Deno.test("a stream can end while the database is away, though it never read one of its lanes", () => {
  const away = () => assert.fail("The database was asked.");
  const context = { table: { statements: {} }, store: { db: { reader: { get: away } } }, inFlight: { note() {} } };
  new SqliteOutboxReader(context, "site").noteInFlight("lab", 0, 0);
});

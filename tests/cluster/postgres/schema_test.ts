import assert from "node:assert/strict";
import { MIGRATIONS } from "../../../src/cluster/postgres/schema/migrate.ts";
import { checksumOf } from "../../../src/store/migration_history.ts";

Deno.test("a released migration never changes, since every cluster that has had it would then refuse to open", () => {
  assert.deepEqual(Object.fromEntries(MIGRATIONS.map((migration) => [migration.name, checksumOf(migration)])), {
    "0001_store.sql": "f2f33ce360897397786702d43d5a82d67c44a43865cce1413b241de6ed4a3981",
    "0002_cluster.sql": "8d8e3d841fd1aece669445d31c8acab3ba14e1d960f6b0c376b5111c386d996f",
    "0003_keys_and_move.sql": "9ef211cfaba40fb89681fc729a3d1f776f9f1729f46b5d7845dfd92af3b890f0",
    "0004_many_lanes.sql": "d527a7ba4c64143066655645e5328f68b278b663dfaceac4352b651add384ba1",
    "0005_moved_acks.sql": "64231c4b8f3f53f2383f359dee86ad8dc2dfd71c8b9961a1da246278c8b359e0",
  });
});

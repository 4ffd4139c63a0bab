import assert from "node:assert/strict";
import { randomBytes } from "../../../src/base/bytes/bytes.ts";
import { followKeyring } from "../../../src/cluster/postgres/cluster_keyring.ts";
import { Keys } from "../../../src/crypto/keys.ts";
import { whyNotReady } from "../../../src/health/readiness.ts";
import type { Database } from "../../../src/store/database.ts";

Deno.test("a hub is not ready while it lacks the new key, and finds it without a request", () => {
  const [older, newer] = [randomBytes(32), randomBytes(32)];
  const keyFile = Deno.makeTempFileSync();
  using undo = new DisposableStack();
  undo.defer(() => Deno.removeSync(keyFile));
  Deno.writeTextFileSync(keyFile, `${older.toHex()}\n`);
  const keys = Keys.create(older);
  let stored = keys.keyring;
  let wake = () => {};
  const db = {
    reader: { get: () => ({ ...stored, former: null }) },
    watcher: { listen: (_topic: string, listener: () => void) => wake = listener },
    writer: { beforeCommit: new Set() },
  };
  const shown: boolean[] = [];
  const lacksKey = followKeyring(db as unknown as Database, keys, keyFile, (lacks) => shown.push(lacks));
  const reason = () => whyNotReady({ isClusterUp: true, isStoreDamaged: false, lacksKey: lacksKey() });
  assert.equal(reason(), undefined);

  stored = keys.rotated(newer).keyring;
  assert.throws(wake, /key has changed/);
  assert.match(reason()!, /new key/);

  Deno.writeTextFileSync(keyFile, `${newer.toHex()}\n`, { append: true });
  assert.equal(reason(), undefined);
  assert.deepEqual(shown, [true, true, false]);
});

import assert from "node:assert/strict";
import { createLog } from "../../../src/base/log.ts";
import { ServerLink } from "../../../src/cluster/postgres/connection/server_link.ts";
import { parsePostgresUrl } from "../../../src/config/postgres_url.ts";

const log = createLog({ level: "error", format: "json" });

function withNoServer(hub: string | null) {
  using listener = Deno.listen({ hostname: "127.0.0.1", port: 0 });
  const url = parsePostgresUrl(`postgres://stowline@127.0.0.1:${listener.addr.port}/stowline`)!;
  return { url, plaintext: false, schema: "stowline", durability: "full" as const, upgrade: true, member: 1, hub };
}

Deno.test("a command says why the database is away", async () => {
  await assert.rejects(ServerLink.open(withNoServer(null), log), /is away\. .*127\.0\.0\.1:\d+.*refused/);
});

Deno.test("a hub that waits for its database can be stopped", async () => {
  const stop = new AbortController();
  const stopsAtWarning = Object.assign(Object.create(log), { warn: () => stop.abort() });
  const opening = ServerLink.open(withNoServer("hub-1"), stopsAtWarning, stop.signal);
  await assert.rejects(opening, (error) => error === stop.signal.reason);
});

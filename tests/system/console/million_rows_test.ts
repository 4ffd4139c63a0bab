import assert from "node:assert/strict";
import { ConsoleClient, linkOf, valuesOf } from "../../support/console_client.ts";
import { Lab } from "../../support/lab.ts";

const ROWS = 1_000_000;
const NUMBERS = `WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < ${ROWS})`;
const ID = "printf('00000000-0000-8000-8000-%012x', i)";
// Every tenth is a dead letter, and the last hundred are in a channel of their own, where a scan would find them last.
const LANE_AND_STATUS = `iif(i > ${ROWS - 100}, 2, 1), iif(i % 10 = 0, 4, 1)`;

// The times are printed and not asserted. The rows are not really sealed, so their types do not show.
Deno.test("pages of an outbox and an inbox with a million rows each", async () => {
  await using lab = new Lab();
  const hub = await lab.hub();
  await hub.json(["peer", "add", "site", "--agent"]); // Mail for a peer that is not there would become dead letters.
  for (const [box, order] of [["outbox", "sequence"], ["inbox", "position, sequence"]] as const) {
    hub.sql(`INSERT INTO ${box}_lanes (id, peer, channel, waiting, dead_letters)
             VALUES (1, 'site', 'bulk', 899910, 99990), (2, 'site', 'rare', 90, 10)`);
    hub.sql(`${NUMBERS} INSERT INTO ${box} (${order}, message_id, lane, status, created_at, created_tick, size, sealed)
             SELECT ${order.replace(/\w+/g, "i")}, ${ID}, ${LANE_AND_STATUS}, 0, 0, 1, x'00' FROM n`);
  }
  const ops = await ConsoleClient.of(await hub.start());
  const timed = async (path: string) => {
    const startMs = performance.now();
    const page = await ops.page(path);
    console.log(`${(performance.now() - startMs).toFixed(0).padStart(5)} ms  /console${path}`);
    return page;
  };

  assert.match((await timed("")).text, /Waiting in outbox 900,000 .* Waiting in inbox 900,000 .* Dead letters 200,000/);
  for (const box of ["outbox", "inbox"]) {
    const lists = {
      [`/${box}`]: "1,000,000",
      [`/${box}?after=999000`]: "1,000,000",
      [`/${box}?channel=rare`]: "100",
      [`/${box}?status=${box === "outbox" ? "pending" : "ready"}`]: "900,000",
      [`/dead-letters?box=${box}`]: "100,000",
    };
    for (const [path, total] of Object.entries(lists)) {
      const { html, text } = await timed(path);
      assert.equal(valuesOf(html, "pick").length, 50);
      assert(text.includes(` ${total} messages, the oldest first`) && linkOf(html, "Next"), path);
    }
  }
  assert.match((await timed("/outbox?status=retryable")).text, /No message matches/);
  assert.match((await timed("/outbox/message?id=00000000-0000-8000-8000-0000000f4240")).text, /Sequence 1000000/);
});

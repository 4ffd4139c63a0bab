// Flips a bit in each page of a small store in turn. SWEEP_ROUNDS=N tries N other bits of each page.
import assert from "node:assert/strict";
import { cpSync } from "node:fs";
import { encodeContent } from "../../../src/base/message/content.ts";
import { checkLocked, failedChecks, repairByHand } from "../../../src/operations/repair/repair.ts";
import { flipBit, readOutbox } from "../../support/damage.ts";
import { message, Site, utf8 } from "../../support/stores.ts";

const ROUNDS = Number(Deno.env.get("SWEEP_ROUNDS") ?? 1);
const RECEIVED = 22;
const LONE = 12;

async function fill(site: Site) {
  await using services = await site.open();
  await services.self.update("create", "test", () => ({ id: "site", token: "token" }));
  await services.vault.put("erp", utf8("secret"), "test");
  const send = (n: number, channel: string, bytes: number) =>
    services.outbox.send("test", [message(utf8(`${n}`.padEnd(bytes, ".")), channel)]);
  for (let n = 0; n < 20; n++) await send(n, n % 2 ? "lab" : "alarms", n === 7 ? 9000 : 1100);
  await services.outbox.send("test", Array.from({ length: 20 }, (_, n) => message(utf8(`${n}`), `runs-${n % 2}`)));
  const content = encodeContent(message(utf8("")).heading, new Uint8Array(700));
  for (let sequence = 1; sequence <= LONE; sequence++) {
    await services.inbox.writerFor("hub").accept("orders", undefined, [{ id: `in-${sequence}`, sequence, content }]);
  }
  // These make a run that skips sequences, and a range of ids.
  const run = (await services.outbox.readerFor("hub").read("runs-0", 0, 100, 2 ** 20)).messages;
  await services.inbox.writerFor("hub").accept("runs-0", undefined, run);
  return await readOutbox(services);
}

async function deliver(site: Site) {
  await using services = await site.open();
  const sent = await readOutbox(services);
  const received = (await services.inbox.claim({ max: 100, waitMs: 0, leaseMs: 1000 })).length;
  await services.outbox.send("test", [message(utf8("one more"), "lab")]);
  return { sent, received };
}

Deno.test("a flipped bit in any page gives delivery, or a report and a repair that works", async () => {
  using site = new Site('durability = "relaxed"');
  const { config, runtime, paths } = site;
  const accepted = await fill(site);
  const sound = `${paths.dir}-sound`;
  cpSync(paths.dir, sound, { recursive: true });
  const file = Deno.readFileSync(paths.database);
  const pageBytes = file[16]! << 8;
  const tally = { harmless: 0, repaired: 0, lost: 0 };
  let seed = 1;
  const below = (limit: number) => (seed = seed * 48271 % 2147483647) % limit;

  for (let turn = 0; turn < ROUNDS * file.length / pageBytes; turn++) {
    const start = turn * pageBytes % file.length;
    // Most of a page is unused or sealed, so half of the flips go to its header.
    const used = Array.from({ length: pageBytes }, (_, place) => start + place).filter((offset) => file[offset] !== 0);
    const offset = below(2) === 0 || used.length === 0 ? start + below(16) : used[below(used.length)]!;
    const bit = below(8);
    const place = `bit ${bit} of byte ${offset - start} in page ${start / pageBytes + 1}`;
    Deno.removeSync(paths.dir, { recursive: true });
    cpSync(sound, paths.dir, { recursive: true });
    flipBit(paths.database, offset, bit);
    try {
      const { ok } = await checkLocked(config, runtime);
      const repair = ok ? undefined : await repairByHand(config, runtime, "test", true);
      if (repair) assert.deepEqual(failedChecks(repair.report), []);
      const { sent, received } = await deliver(site);
      const gone = (box: string) => repair?.rebuild?.gone.filter((lane) => lane.box === box) ?? [];
      const count = (box: string) => gone(box).reduce((sum, lane) => sum + lane.count, 0);
      assert.deepEqual([sent.size + count("outbox"), received + count("inbox")], [accepted.size, RECEIVED]);
      for (const [sequence, payload] of accepted) {
        const isNamed = gone("outbox").flatMap((lane) => lane.sequences).some(([a, b]) =>
          a <= sequence && sequence <= b!
        );
        assert.ok(sent.get(sequence) === payload || isNamed, `message ${sequence} is gone in silence`);
      }
      assert.ok(gone("outbox").length + gone("inbox").length <= 1 && count("outbox") + count("inbox") <= 10);
      if (!repair) tally.harmless++;
      else tally[count("outbox") + count("inbox") > 0 ? "lost" : "repaired"]++;
    } catch (cause) {
      throw new Error(`After flipping ${place}`, { cause });
    }
  }
  console.log(tally);
  assert.ok(tally.repaired > 10, "the flips did no damage");
});

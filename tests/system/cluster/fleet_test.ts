import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { randomBytes } from "node:crypto";
import { join } from "node:path";
import { openServices } from "../../../src/app/services.ts";
import { collect } from "../../../src/base/bytes/bytes.ts";
import { loadConfig } from "../../../src/config/load.ts";
import { claim, letter } from "../../support/contracts/mailboxes.ts";
import { clusterHub, inProcessAgent } from "../../support/cluster_lab.ts";
import { quietRuntime } from "../../support/in_process.ts";
import { Lab } from "../../support/lab.ts";
import { NatsLab } from "../../support/nats.ts";
import { until } from "../../support/wait.ts";

const AGENTS = Array.from({ length: 50 }, (_, index) => `site-${index}`);
const CHANNELS = ["lab", "orders"];
const PATIENCE_MS = 180_000;
// Paces the load. Nothing is asserted of it.
const pause = (delayMs: number) => new Promise((resolve) => setTimeout(resolve, delayMs));

/** One direction's books. Each lane's payloads count from 0. */
class Books {
  readonly sent = new Map<string, number>();
  readonly received = new Map<string, number[]>();
  sentCount = 0;
  receivedCount = 0;

  next(agent: string, channel: string) {
    const number = this.sent.get(`${agent}/${channel}`) ?? 0;
    this.sent.set(`${agent}/${channel}`, number + 1);
    this.sentCount++;
    return String(number);
  }

  note(agent: string, channel: string, payload: Uint8Array) {
    const lane = this.received.getOrInsert(`${agent}/${channel}`, []);
    lane.push(Number(new TextDecoder().decode(payload)));
    this.receivedCount++;
  }

  reconcile() {
    const result = { lost: 0, repeated: 0, outOfOrder: 0 };
    for (const [lane, count] of this.sent) {
      const numbers = this.received.get(lane) ?? [];
      result.lost += count - new Set(numbers).size;
      result.repeated += numbers.length - new Set(numbers).size;
      result.outOfOrder += numbers.filter((number, index) => number < (numbers[index - 1] ?? 0)).length;
    }
    return result;
  }
}

Deno.test("50 agents lose, repeat and reorder nothing when a hub and then the stream's leader are killed", async () => {
  await using nats = await NatsLab.start(3);
  await using lab = new Lab();
  const first = await clusterHub(lab, "first", nats.settings());
  const second = await clusterHub(lab, "second", nats.settings(), first);
  await Promise.all([first.start(), second.start()]);

  await using running = new AsyncDisposableStack();
  const agents = [];
  {
    await using command = await openServices(loadConfig(first.config, () => undefined), quietRuntime(), "command");
    for (const [index, name] of AGENTS.entries()) {
      const { join_token } = await command.enrolment.add({ peer_id: name, scopes: ["tunnel:connect"] }, "test");
      const urls = index % 2 ? [first.url, second.url] : [second.url, first.url];
      agents.push({ name, ...running.use(await inProcessAgent(join(lab.dir, name), join_token!, urls)).services });
    }
  }
  const connected = async () =>
    (await second.api.status()).agents.filter((agent: { connected: boolean }) => agent.connected).length;
  await until("one hub shows the agents of both", async () => await connected() === AGENTS.length, PATIENCE_MS);

  const [up, down] = [new Books(), new Books()];
  const flags = { sending: true, receiving: true };
  running.defer(() => void (flags.sending = flags.receiving = false));
  const repeat = async (flag: keyof typeof flags, step: (round: number) => Promise<unknown>) => {
    for (let round = 0; flags[flag]; round++) await step(round);
  };
  const senders = [
    ...agents.map(({ name, outbox }) =>
      repeat("sending", async (round) => {
        const channel = CHANNELS[round % 2]!;
        await outbox.send("app", [1, 2, 3].map(() => letter(up.next(name, channel), { peer: "hub", channel })));
        await pause(400 + Math.random() * 400);
      })
    ),
    // As a careful program would: with keys, and again at the other hub until one has answered.
    repeat("sending", async (round) => {
      const lines = AGENTS.filter((_, index) => (index + round) % 5 === 0).flatMap((to) =>
        CHANNELS.map((channel) => {
          const payload = down.next(to, channel);
          return JSON.stringify({ type: "test", to, channel, payload, idempotency_key: `${to}/${channel}/${payload}` });
        })
      );
      await until("a hub has taken the batch", async () => {
        const { status } = await [first, second][round++ % 2]!.api.call("POST", "/v1/messages/batch", lines.join("\n"));
        return status < 300;
      }, PATIENCE_MS);
      await pause(50);
    }),
  ];
  const receivers = [
    ...agents.map(({ name, inbox }) =>
      repeat("receiving", async () => {
        const messages = await claim(inbox, { waitMs: 1000 });
        for (const { channel, payload } of messages) down.note(name, channel, payload!);
        await inbox.ack(messages.map(({ receipt }) => receipt));
      })
    ),
    repeat("receiving", async () => {
      const messages = await second.api.claim({ max: 1000, wait_ms: 200, lease_ms: 5000 }).catch(() =>
        pause(100).then(() => [])
      );
      for (const { from, channel, payload } of messages) up.note(from, channel, payload);
      if (messages.length > 0) await until("they are acked", () => second.api.settle("ack", messages), PATIENCE_MS);
    }),
  ];
  const failure = Promise.all([...senders, ...receivers]).then(() => undefined, (error) => error);
  const flowing = async (when: string) => {
    const [upGoal, downGoal] = [up.sentCount + 300, down.sentCount + 100];
    await until(
      `messages flow both ways ${when}`,
      () => up.receivedCount >= upGoal && down.receivedCount >= downGoal,
      PATIENCE_MS,
    );
  };

  await flowing("at first");
  const movers = agents.filter(({ links }) => links.all().get("hub")?.address === first.url);
  assert(movers.length > 0 && movers.length < agents.length, "both hubs have agents");
  assert.equal((await first.kill()).signal, "SIGKILL");
  await flowing("without the first hub");
  await until("its agents have moved", async () => await connected() === AGENTS.length, PATIENCE_MS);
  assert(movers.every(({ links }) => links.all().get("hub")?.address === second.url));

  const leader = await nats.leaderOf("KV_stowline-lanes");
  assert.equal((await leader.process.kill()).signal, "SIGKILL");
  await flowing("without the leader");
  assert.notEqual(await nats.leaderOf("KV_stowline-lanes"), leader);

  flags.sending = false;
  await Promise.all(senders);
  await until("all has arrived, and nothing is left to repeat", async () => {
    const boxes = [
      await second.api.status(),
      ...await Promise.all(agents.map(async ({ outbox, inbox }) => ({
        outbox: { pending: (await outbox.list({}, 1)).messages.length },
        inbox: { ready: (await inbox.list({}, 1)).messages.length },
      }))),
    ];
    return boxes.every(({ outbox, inbox }) =>
      !outbox.pending && !outbox.in_flight && !outbox.retryable && !inbox.ready && !inbox.leased
    );
  }, PATIENCE_MS);
  flags.receiving = false;
  assert.ifError(await failure);

  const clean = { lost: 0, repeated: 0, outOfOrder: 0 };
  assert.deepEqual({ up: up.reconcile(), down: down.reconcile() }, { up: clean, down: clean });
  for (const { outbox } of agents) {
    const { messages } = await outbox.list({ status: "acked" }, 100_000);
    assert(messages.length > 0 && messages.every(({ attempts }) => attempts === 1), "the faults used no attempts");
  }

  // The object store, too, works with a server down.
  const scan = new Uint8Array(randomBytes(2_500_000));
  const [{ name, outbox, inbox }] = agents;
  await outbox.send("app", [letter(scan, { peer: "hub" })]);
  const [{ payload }] = await second.api.receive(1, { lease_ms: 2000 }, PATIENCE_MS);
  await second.api.send(payload, { to: name });
  const [back] = await claim(inbox, { waitMs: PATIENCE_MS });
  assert(Buffer.from(scan).equals(await collect((await inbox.payload(back!.receipt)).chunks)));
  await second.stop();
});

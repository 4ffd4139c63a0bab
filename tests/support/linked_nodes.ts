// A hub and an agent in one process and on one virtual clock, whose messages the test carries across by hand.
import { MachineClock, VirtualTime } from "../../scripts/simulation/virtual_time.ts";
import { openServices, type Services } from "../../src/app/services.ts";
import { readStatus } from "../../src/app/status.ts";
import { quietRuntime, writeConfig } from "./in_process.ts";

export async function linkedNodes(agentSettings: object = {}) {
  const closing = new AsyncDisposableStack();
  const dir = closing.adopt(Deno.makeTempDirSync(), (dir) => Deno.removeSync(dir, { recursive: true }));
  const time = new VirtualTime();
  const runtime = quietRuntime([], { clock: new MachineClock(time) });
  const run = <T>(work: Promise<T>) => time.finish(work);
  const storage = { dir: "data", durability: "relaxed" };
  const hubConfig = writeConfig(`${dir}/hub`, { storage, tunnel: { listen: "127.0.0.1:0" } });
  const agentConfig = writeConfig(`${dir}/site`, { storage, tunnel: { url: "https://127.0.0.1:1" }, ...agentSettings });
  const open = async (config, access: "node" | "command") =>
    closing.use(await run(openServices(config, runtime, access)));
  const hub = await open(hubConfig, "node");
  const agent = await open(agentConfig, "node");

  async function carry(from: Services, to: Services, sender: string, receiver: string) {
    const reader = from.outbox.readerFor(receiver);
    const writer = to.inbox.writerFor(sender);
    await run(writer.features!.note(from.inbox.writerFor(receiver).features!.understood));
    for (const { channel } of await reader.channels()) {
      const { messages } = await run(reader.read(channel, 0, 1000, 1e7));
      const verdicts = await run(writer.accept(channel, undefined, messages));
      await run(reader.settle(channel, messages.map((message, at) => ({ ...message, outcome: verdicts[at]! }))));
    }
  }
  return {
    hub,
    agent,
    time,
    run,
    /** Another process on the hub's store. */
    besideHub: () => open(hubConfig, "command"),
    /** Carries all that waits up, and then down. */
    async exchange() {
      await time.pass(1);
      await carry(agent, hub, "site", "hub");
      await carry(hub, agent, "hub", "site");
    },
    /** Carries what waits at the hub, and nothing back. */
    carryDown: () => carry(hub, agent, "hub", "site"),
    claim: (node: Services, more: object = {}) =>
      run(node.inbox.claim({ max: 1000, waitMs: 0, leaseMs: 1000, ...more })),
    /** Does the chores of expiry and pruning. */
    async tidy({ local: { store: { db }, outbox, inbox } }: Services) {
      for (const { upkeep } of [outbox, inbox]) await run(db.write((tx) => [upkeep.expire(tx), upkeep.prune(tx)]));
    },
    problemsOf: async (node: Services, kind: string) =>
      (await readStatus(node)).problems.filter((problem) => problem.kind === kind),
    [Symbol.asyncDispose]: () => run(closing.disposeAsync()),
  };
}

export const receiptsOf = (messages: readonly { receipt: string }[]) => messages.map(({ receipt }) => receipt);

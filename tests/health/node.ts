// A node's services and health watch on a clock that the test moves, with no tunnel and no API.
import { MachineClock, VirtualTime } from "../../scripts/simulation/virtual_time.ts";
import { openServices } from "../../src/app/services.ts";
import { readStatus } from "../../src/app/status.ts";
import { watchHealth } from "../../src/health/watch.ts";
import { quietRuntime, writeConfig } from "../support/in_process.ts";
import { message, utf8 } from "../support/stores.ts";

export async function openNode(role: "hub" | "agent", settings: object = {}) {
  const closing = new AsyncDisposableStack();
  const dir = closing.adopt(Deno.makeTempDirSync(), (dir) => Deno.removeSync(dir, { recursive: true }));
  const time = new VirtualTime();
  const runtime = quietRuntime([], { clock: new MachineClock(time) });
  const tunnel = role === "hub" ? { listen: "127.0.0.1:0" } : { url: "https://127.0.0.1:1" };
  const config = writeConfig(dir, { tunnel, ...settings });
  const open = (access: "node" | "command") => time.finish(openServices(config, runtime, access));
  const running = closing.use(new AsyncDisposableStack());
  const services = running.use(await open("node"));
  running.use(watchHealth({ ...services, ...runtime, laneNotes: services.local.laneNotes }));

  return {
    services,
    time,
    run: <T>(work: Promise<T>) => time.finish(work),
    status: (channels?: string[]) => readStatus(services, channels),
    /** Each problem as `kind peer/channel`. */
    kinds: async () =>
      (await readStatus(services)).problems.map(({ kind, about }) => `${kind} ${about.peer}/${about.channel}`),
    async statusBeside() {
      const beside = await open("command");
      return await readStatus(beside).finally(() => time.finish(Promise.resolve(beside[Symbol.asyncDispose]())));
    },
    async send(peer: string, channel: string, count = 1, payload = utf8("x")) {
      const messages = Array.from({ length: count }, () => ({ ...message(payload, channel), peer }));
      return await time.finish(services.outbox.send("test", messages));
    },
    stop: () => time.finish(running.disposeAsync()),
    [Symbol.asyncDispose]: () => time.finish(closing.disposeAsync()),
  };
}

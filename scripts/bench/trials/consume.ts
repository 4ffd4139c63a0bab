import { WARM_UP_SHARE } from "./compared.ts";
import { BULK, Pair } from "./pair.ts";
import type { Trial } from "./trial.ts";

/** A consumer at the hub empties its inbox, claiming and acknowledging as many at a time as it may. */
export const consume: Trial = {
  systems: ["stowline"],
  async run(setting) {
    const count = setting.scaled(100_000);
    const pair = await Pair.start(setting);
    const { port, token } = pair.rig.hub.endpoint;
    const call = async <T>(verb: string, fields: object): Promise<T> => {
      const init = { method: "POST", headers: { authorization: `Bearer ${token}` }, body: JSON.stringify(fields) };
      return await (await fetch(`http://127.0.0.1:${port}/v1/inbox/${verb}`, init)).json() as T;
    };
    const take = async (wanted: number): Promise<number> => {
      const startMs = performance.now();
      for (let left = wanted; left > 0;) {
        const { messages } = await call<{ messages: { receipt: string }[] }>("claim", { max: Math.min(left, 1000) });
        const { settled } = await call<{ settled: number }>("ack", {
          receipts: messages.map(({ receipt }) => receipt),
        });
        if (!settled) throw new Error(`The inbox ran dry with ${left} of ${wanted} messages to go.`);
        left -= settled;
      }
      return performance.now() - startMs;
    };
    const warmUp = Math.ceil(count * WARM_UP_SHARE);
    await pair.warmUp({ ...BULK, count: warmUp + count });
    await take(warmUp);
    return pair.measure(count, BULK.bytes, () => take(count));
  },
};

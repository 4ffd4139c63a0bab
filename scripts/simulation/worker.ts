// One thread's part of a run: it plays each seed that it is sent, and answers with the result. Null ends it.
import { messageOf } from "../../src/base/errors.ts";
import { Simulation } from "./simulation.ts";
import { Tally } from "./tally.ts";

/** What happened in one seed, and which promise it broke, if any. */
export interface SeedResult {
  readonly counts: Readonly<Record<string, number>>;
  readonly failure?: string;
}

const thread = self as unknown as Pick<Worker, "onmessage" | "postMessage">;
const simulation = new Simulation();

thread.onmessage = async ({ data: seed }: MessageEvent<number | null>) => {
  if (seed === null) {
    simulation[Symbol.dispose]();
    thread.postMessage(null);
    return;
  }
  const tally = new Tally();
  const failure = await simulation.play(seed, tally).then(() => undefined, messageOf);
  thread.postMessage({ counts: tally.counts, failure } satisfies SeedResult);
};

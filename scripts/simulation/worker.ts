// One thread's part of a run: it plays each seed that it is sent, and answers with the result.
import { messageOf } from "../../src/base/errors.ts";
import { simulate } from "./scenario.ts";
import { Tally } from "./tally.ts";

export interface SeedResult {
  readonly counts: Readonly<Record<string, number>>;
  readonly failure?: string;
}

const thread = self as unknown as Pick<Worker, "onmessage" | "postMessage">;

thread.onmessage = async ({ data: seed }: MessageEvent<number>) => {
  const tally = new Tally();
  const failure = await simulate(seed, tally).then(() => undefined, messageOf);
  thread.postMessage({ counts: tally.counts, failure } satisfies SeedResult);
};

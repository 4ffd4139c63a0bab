import { messageOf } from "../base/errors.ts";

/** The result of one step of `doctor` or `selftest`. */
export interface Finding {
  readonly step: string;
  readonly status: "ok" | "warning" | "failed" | "skipped";
  /** For a warning or a failure: what is wrong, and its remedy. */
  readonly detail: string;
}

/** What a step that did not fail has seen. A step that fails throws. */
export type Observation = string | { readonly warning: string } | { readonly skipped: string };
/** One check, under the name that its finding gets. */
export type Step = readonly [name: string, run: () => Observation | Promise<Observation>];

/** Runs the steps in order, up to the first that fails. */
export async function* walk(steps: Iterable<Step>): AsyncGenerator<Finding> {
  for (const [step, run] of steps) {
    try {
      const seen = await run();
      if (typeof seen === "string") yield { step, status: "ok", detail: seen };
      else if ("warning" in seen) yield { step, status: "warning", detail: seen.warning };
      else yield { step, status: "skipped", detail: seen.skipped };
    } catch (error) {
      yield { step, status: "failed", detail: messageOf(error) };
      return;
    }
  }
}

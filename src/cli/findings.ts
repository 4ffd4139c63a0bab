import type { Finding } from "../operations/checklist.ts";
import { plural, printable } from "../base/text/text.ts";
import type { Invocation } from "./invocation.ts";
import { remark, say, sayJson } from "./output.ts";

/** Shows each finding as it comes, and returns the exit code. `more` adds to the JSON, once all have come. */
export async function reportFindings(
  cli: Invocation,
  findings: AsyncIterable<Finding>,
  more: () => object = () => ({}),
): Promise<number> {
  const steps: Finding[] = [];
  for await (const finding of findings) {
    steps.push(finding);
    const { step, status, detail } = finding;
    const lines = detail.split("\n").map(printable).join(`\n${" ".repeat(19)}`);
    if (!cli.json) say(`${(status === "failed" ? "FAILED" : status).padEnd(9)}${step.padEnd(10)}${lines}`);
  }
  const failed = steps.find(({ status }) => status === "failed");
  const warnings = steps.filter(({ status }) => status === "warning").length;
  if (cli.json) sayJson({ ok: !failed, failed: failed?.step ?? null, steps, ...more() });
  else if (failed) remark(`stowline: The ${failed.step} step failed. ${failed.detail}`);
  else say(warnings > 0 ? `Passed, with ${plural(warnings, "warning")}.` : "Passed.");
  return failed ? 1 : 0;
}

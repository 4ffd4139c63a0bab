// Turns the summary of `deno test` into one plain line. Deno's JUnit report would be easier to read,
// but it leaves out a test file that throws while loading.
import { stripVTControlCharacters } from "node:util";

export function closingLine(output: string, succeeded: boolean): string {
  const summary = stripVTControlCharacters(output).match(/^(?:ok|FAILED) \| \d+ passed.*$/gm)?.at(-1) ?? "";
  const count = (word: string): number => Number(summary.match(new RegExp(`(\\d+) ${word}`))?.[1] ?? 0);
  // A run that crashed, or that used `only`, has failed although no test did.
  const failed = Math.max(count("failed"), succeeded ? 0 : 1);
  const skipped = count("ignored") > 0 ? `, ${count("ignored")} skipped` : "";
  return `${count("passed")} passed, ${failed} failed${skipped}`;
}

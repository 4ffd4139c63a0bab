import assert from "node:assert/strict";
import { join } from "node:path";
import { withTempDir } from "../../../scripts/build/project.ts";
import { systemClock } from "../../../src/base/time/clock.ts";
import { Candidate, type TrialTerms } from "../../../src/operations/upgrade/candidate.ts";

const report = (connected: boolean) =>
  `echo '${JSON.stringify({ version: "1.0.0", connected, error: connected ? null : "No route.", migrates: false })}'`;
const forEver = (line: string) => `while ${line}; do sleep 0.05; done`;
/** A hundred times as fast, so that minutes pass in a moment. */
const fastClock = { ...systemClock, monotonicMs: () => 100 * systemClock.monotonicMs() };

function judge(script: string, terms: Partial<TrialTerms> = {}, clock = systemClock) {
  return withTempDir(async (dir) => {
    Deno.writeTextFileSync(join(dir, "release"), script);
    await using candidate = new Candidate(join(dir, "release"), [], clock, new AbortController().signal, "rehearsal");
    return await candidate.untilProven({ timeoutMs: 200_000, stayUpMs: 200, mustConnect: true, ...terms });
  });
}

Deno.test("a release passes only if it starts, connects and goes on answering", async () => {
  const steadyClock = { ...systemClock, monotonicMs: () => 10 * systemClock.monotonicMs() };
  await Promise.all([
    judge(`echo noise; ${report(false)}; ${forEver(report(true))}`),
    judge(forEver(report(false)), { mustConnect: false }),
    assert.rejects(
      judge("echo 'error: boom\n    at main' >&2; exit 3"),
      /It exited with code 3. It said: error: boom$/,
    ),
    assert.rejects(judge(`${report(true)}; kill -SEGV $$`), /It was ended by SIGSEGV/),
    assert.rejects(judge("exit 0"), /It exited with code 0/),
    assert.rejects(judge("exec sleep 600", {}, fastClock), /It did not start within/),
    assert.rejects(judge(`${report(true)}; exec sleep 600`, {}, fastClock), /stopped answering/),
    assert.rejects(judge(forEver(report(false)), { timeoutMs: 20_000 }, steadyClock), /did not connect .* No route/),
  ]);
});

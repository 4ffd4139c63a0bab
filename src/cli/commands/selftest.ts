import { tmpdir } from "node:os";
import { resolve } from "node:path";
import { walk } from "../../operations/checklist.ts";
import { sealedOff } from "../../operations/local_pair.ts";
import { Selftest } from "../../operations/selftest/selftest.ts";
import type { Command } from "../command.ts";
import { reportFindings } from "../findings.ts";
import { stopSignal } from "../signals.ts";

export const command: Command = {
  summary: "Prove this machine: a hub and an agent through an outage and a restart",
  options: { dir: { value: "FOLDER", help: "Work on this folder's disk (default: the temporary folder)" } },
  details: "It needs no config, no root and no network beyond loopback, touches no real node, and removes its files.",
  example: "stowline selftest --dir /var/lib/stowline",
  async run(cli) {
    // The outage is meant, so its warnings would only alarm.
    const runtime = sealedOff({ ...cli.runtime, log: { ...cli.runtime.log, warn: () => {} } });
    await using test = new Selftest(resolve(cli.text("dir") ?? tmpdir()), runtime, stopSignal());
    const figures = (): object => ({ fsync_ms: test.fsyncMs ?? null, messages: test.messages });
    return await reportFindings(cli, walk(test.steps()), figures);
  },
};

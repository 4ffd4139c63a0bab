// The new release's side of a trial.
import { startNode } from "../../app/node.ts";
import type { Runtime } from "../../app/runtime.ts";
import { pathsOf } from "../../app/store.ts";
import { utf8 } from "../../base/bytes/bytes.ts";
import { writeAll } from "../../base/files/io.ts";
import { HUB } from "../../base/message/delivery.ts";
import { sleep } from "../../base/time/clock.ts";
import { VERSION } from "../../base/version.ts";
import type { Config } from "../../config/schema.ts";
import { ReleaseFolder } from "../../sites/upgrade/release_folder.ts";
import { pendingMigrations } from "../../store/migrations.ts";
import { openToInspect } from "../../store/open.ts";
import { endWithParent, giveUpSwitching } from "./process.ts";
import type { TrialKind, TrialReport } from "./trial_report.ts";

const REPORT_EVERY_MS = 200;

/** Runs the node and reports on it, until the signal aborts. It repairs nothing, and takes no other release. */
export async function runOnTrial(kind: TrialKind, own: Config, runtime: Runtime, stop: AbortSignal): Promise<void> {
  endWithParent();
  // This throws if the parent has ended before that, and the next try may be using the same files.
  writeAll(Deno.stdout, utf8("\n"));
  giveUpSwitching();
  const isRehearsal = kind === "rehearsal";
  const config = isRehearsal ? forRehearsal(own) : { ...own, storage: { ...own.storage, upgrade: false } };
  const migrates = isRehearsal && hasPendingMigrations(config);
  await using node = await startNode(config, { ...runtime, isRehearsal });
  while (!stop.aborted) {
    const link = node.services.links.all().get(HUB);
    const report: TrialReport = {
      version: VERSION,
      connected: link?.connected ?? false,
      error: link?.last_error ?? null,
      migrates,
    };
    writeAll(Deno.stdout, utf8(`${JSON.stringify(report)}\n`));
    await sleep(runtime.clock, REPORT_EVERY_MS, stop);
  }
}

/** Off the store and the port, which are the old release's. The copy may become the store, so it is written durably. */
function forRehearsal(config: Config): Config {
  const dir = new ReleaseFolder(pathsOf(config)).scratch;
  return {
    ...config,
    storage: { ...config.storage, dir, upgrade: true, durability: "full" },
    api: { ...config.api, listen: { host: "127.0.0.1", port: 0 } },
  };
}

function hasPendingMigrations(config: Config): boolean {
  using connection = openToInspect(pathsOf(config));
  return pendingMigrations(connection).length > 0;
}

import { resolve } from "node:path";
import { lockExistingStore, pathsOf } from "../../app/store.ts";
import { plural, printable } from "../../base/text/text.ts";
import { formatSize } from "../../base/text/units.ts";
import { backUp } from "../../store/backup.ts";
import type { Command } from "../command.ts";
import { usageError } from "../invocation.ts";
import { remark } from "../output.ts";
import { stopSignal } from "../signals.ts";

export const command: Command = {
  summary: "Write the store and its spool to one file; the node may be running",
  args: ["FILE"],
  options: { force: { help: "Replace an earlier backup of that name" } },
  details: "The backup holds neither the master key nor the config. Without that key it cannot be restored.",
  example: "stowline backup /mnt/usb/ward-3.backup",
  async run(cli) {
    if (cli.args[0] === "-") throw usageError("A backup goes to a file, not to stdout.");
    const config = cli.config();
    const paths = pathsOf(config);
    const { clock } = cli.runtime;
    using _lock = await lockExistingStore(config, cli.runtime, "command");
    const signal = stopSignal();
    try {
      const backup = await backUp(paths, resolve(cli.args[0]!), clock, { replace: cli.flag("force"), signal });
      const { file, bytes, spool_files, missing_files } = backup;
      cli.print(
        backup,
        printable(`Wrote ${file}: ${formatSize(bytes)}, with ${plural(spool_files, "large message")}.`),
      );
      if (missing_files > 0) {
        remark(`The store has lost ${plural(missing_files, "spool file")}. See \`stowline check\`.`);
      }
    } catch (error) {
      if (!signal.aborted) throw error;
      remark("Stopped. No backup was written.");
      return 1;
    }
  },
};

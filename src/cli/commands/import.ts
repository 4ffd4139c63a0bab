import { importBundle } from "../../operations/bundles.ts";
import { cargoText } from "../../bundles/cargo.ts";
import { plural, printable } from "../../base/text/text.ts";
import { formatSize } from "../../base/text/units.ts";
import type { Command } from "../command.ts";
import { remark } from "../output.ts";
import { ProgressLine } from "../progress.ts";
import { stopSignal } from "../signals.ts";

export const command: Command = {
  summary: "Take in a bundle that the other side exported",
  args: ["FILE"],
  options: {
    "ignore-age": { help: "Do not count the bundle's age against times to live, as when a clock is wrong" },
  },
  details: "Importing a bundle twice, or out of order, does no harm. The next `export` carries the receipts back. " +
    "It exits 1 if any message has to come again. The node may be running.",
  example: "stowline import /media/usb/monday.bundle",
  async run(cli) {
    await using services = await cli.services();
    using line = new ProgressLine(cli);
    const { id, peer, deadLetters, held: byChannel, ...counts } = await importBundle(services, {
      path: cli.args[0]!,
      ignoreAge: cli.flag("ignore-age"),
      actor: cli.actor,
      signal: stopSignal(),
      progress: (bytes, total) =>
        line.show({ bytes, total }, `Importing: ${formatSize(bytes)} of ${formatSize(total)}`),
    });
    line[Symbol.dispose]();
    const { accepted, rejected, expired, acked, cargo } = counts;
    const held = [...byChannel].map(([channel, holdup]) => ({ channel, ...holdup }));
    const lines = [
      `From ${peer}: ${plural(accepted, "message")} accepted (repeats are stored once), ${rejected} rejected.`,
      expired > 0 && `${expired} expired on the way. See \`stowline inbox list --status dead_letter\`.`,
      `Its receipts took ${plural(acked, "message")} out of the outbox, and made ${
        plural(deadLetters, "dead letter")
      }.`,
      cargo.length > 0 && `It brought ${cargoText(cargo)}. Export once the running node has dealt with that.`,
      accepted + rejected > 0 && "The next export carries the receipts back.",
    ].filter((line) => line !== false);
    cli.print(
      { bundle_id: id, from: peer, ...counts, dead_letters: deadLetters, held },
      lines.map(printable).join("\n"),
    );
    for (const { channel, messages, reason } of cli.json ? [] : held) {
      remark(`stowline: Did not take in ${plural(messages, "message")} on ${channel}. ${reason}`);
    }
    return held.length > 0 ? 1 : 0;
  },
};

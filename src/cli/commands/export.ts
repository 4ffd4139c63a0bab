import { exportBundle } from "../../operations/bundles.ts";
import { KIB } from "../../base/bytes/bytes.ts";
import { cargoText } from "../../bundles/cargo.ts";
import { plural, printable, quote } from "../../base/text/text.ts";
import { formatSize, parseSize } from "../../base/text/units.ts";
import type { Command } from "../command.ts";
import { usageError } from "../invocation.ts";
import { ProgressLine } from "../progress.ts";
import { stopSignal } from "../signals.ts";

const MIN_BYTES = 4 * KIB;

export const command: Command = {
  summary: "Write waiting messages and receipts to a sealed bundle, to carry by hand",
  args: ["FILE"],
  options: {
    to: { value: "AGENT", help: "On a hub: the agent that the bundle is for" },
    "max-bytes": { value: "SIZE", help: "Keep the file within this size, such as 700MB" },
    compress: { help: "Compress it, though no bundle of the other side has said that it reads that" },
    "no-compress": { help: "Do not compress it, so that any release can import it" },
  },
  details: "Messages stay in the outbox, and in every later bundle, until `import` brings their receipts. " +
    "FILE must not exist. The node may be running.",
  example: "stowline export /media/usb/monday.bundle",
  async run(cli) {
    const path = cli.args[0]!;
    const to = cli.text("to");
    const maxBytes = sizeLimit(cli.text("max-bytes"));
    if (path === "-" || path === "") throw usageError("A bundle goes to a file. Name one.");
    if (cli.flag("compress") && cli.flag("no-compress")) {
      throw usageError("Give --compress or --no-compress, not both.");
    }
    const isChosen = cli.flag("compress") || cli.flag("no-compress");
    await using services = await cli.services();
    if (services.config.role === "hub" && !to) throw usageError("A hub needs --to AGENT.");
    if (services.config.role === "agent" && to) {
      throw usageError("--to is for a hub only: an agent exports to its hub.");
    }

    using line = new ProgressLine(cli);
    const { id, peer, bytes, messages, receipts, cargo, held_back, left, compressed } = await exportBundle(services, {
      path,
      to,
      maxBytes,
      compress: isChosen ? cli.flag("compress") : undefined,
      actor: cli.actor,
      signal: stopSignal(),
      progress: (messages, total, bytes) =>
        line.show({ messages, total, bytes }, `Exporting: ${messages} of ${total} messages, ${formatSize(bytes)}`),
    });
    line[Symbol.dispose]();
    const lines = [
      `Wrote ${plural(messages, "message")} and ${plural(receipts, "receipt")} for ${peer} to ${path} ` +
      `(${formatSize(bytes)}${compressed ? ", compressed" : ""}).`,
      ...cargo.length > 0 ? [`It also holds ${cargoText(cargo)} for the site.`] : [],
      ...held_back.length > 0
        ? [`Held back ${cargoText(held_back)}, until a bundle from ${peer} shows that its release can take that.`]
        : [],
      ...left.map(({ channel, messages, reason }) =>
        `Left out ${plural(messages, "message")} on ${channel}. ${reason}`
      ),
    ];
    cli.print(
      { file: path, bundle_id: id, to: peer, bytes, messages, receipts, cargo, held_back, left, compressed },
      lines.map(printable).join("\n"),
    );
  },
};

function sizeLimit(text: string | undefined): number | undefined {
  const bytes = text === undefined ? undefined : parseSize(text);
  if (text === undefined || (bytes ?? 0) >= MIN_BYTES) return bytes;
  throw usageError(`--max-bytes takes a size of at least 4KiB, such as 700MB, not ${quote(text)}.`);
}

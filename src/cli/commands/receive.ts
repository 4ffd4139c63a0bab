import { fstatSync, fsyncSync } from "node:fs";
import { claimedJson } from "../../messages/inbox/claimed_json.ts";
import { concat, NO_BYTES, utf8 } from "../../base/bytes/bytes.ts";
import { every } from "../../base/time/clock.ts";
import { writeAll } from "../../base/files/io.ts";
import { includesName } from "../../base/text/names.ts";
import { printable } from "../../base/text/text.ts";
import { formatSize } from "../../base/text/units.ts";
import { type ClaimedMessage, DEFAULT_LEASE_MS, type Inbox } from "../../messages/inbox/inbox.ts";
import { expectsReply } from "../../messages/requests/request.ts";
import type { Command } from "../command.ts";
import { remark, sayBytes } from "../output.ts";
import { stopSignal } from "../signals.ts";

const CLAIM_SIZE = 100;
const FOLLOW_WAIT_MS = 60_000;
const STDOUT = 1;

type Chunks = Iterable<Uint8Array> | AsyncIterable<Uint8Array>;

export const command: Command = {
  summary: "Print the messages in the inbox, and remove them",
  options: {
    follow: { short: "f", help: "Keep waiting for more" },
    channel: { value: "NAME", help: "Only this channel" },
    consumer: { value: "NAME", help: "Take this consumer's copies, in channels that have consumers" },
    max: { value: "N", help: "Stop after this many" },
    wait: { value: "DURATION", help: "Wait this long for the first one" },
  },
  details:
    "Payloads go to stdout, with a line end between two, and what they are to stderr: `--max 1 > FILE` saves one\n" +
    "exactly. With --json each message is one line. A message is removed only after it has been written.\n" +
    "A request stays, and is printed with a receipt for `stowline reply`.",
  example: "stowline receive --follow --json",
  async run(cli) {
    const follow = cli.flag("follow");
    const channels = cli.list("channel");
    const consumer = cli.text("consumer");
    let left = cli.integer("max", 1) ?? Infinity;
    let waitMs = cli.duration("wait") ?? 0;
    const signal = stopSignal();
    await using services = await cli.services();
    const { inbox, runtime: { clock } } = services;
    const print = cli.json ? printJson : plainPrinter(follow);
    for (const { name, consumers } of consumer === undefined ? services.channels.list() : []) {
      if (consumers.length === 0 || (channels && !includesName(channels, name))) continue;
      remark(`Channel ${name} has consumers. To read it, add --consumer with one of: ${consumers.join(", ")}.`);
    }

    while (left > 0 && !signal.aborted) {
      const request = { max: Math.min(left, CLAIM_SIZE), leaseMs: DEFAULT_LEASE_MS, channels, consumer, signal };
      const messages = await inbox.claim({ ...request, waitMs: follow ? FOLLOW_WAIT_MS : waitMs });
      if (messages.length === 0 && !follow) break;
      left -= messages.length;
      waitMs = 0;
      const receipts = messages.map(({ receipt }) => receipt);
      const stopExtending = every(
        clock,
        DEFAULT_LEASE_MS / 3,
        () => void inbox.extend(receipts, DEFAULT_LEASE_MS).catch(() => {}),
      );
      await deliver(messages, inbox, print).finally(stopExtending);
    }
  },
};

async function deliver(
  messages: ClaimedMessage[],
  inbox: Inbox,
  print: (message: ClaimedMessage, chunks: Chunks) => Promise<void>,
): Promise<void> {
  let printed = 0;
  try {
    for (const message of messages) {
      await print(message, message.payload ? [message.payload] : (await inbox.payload(message.receipt)).chunks);
      printed++;
    }
  } finally {
    if (printed > 0 && fstatSync(STDOUT).isFile()) fsyncSync(STDOUT);
    const { requests = [], others = [] } = Object.groupBy(
      messages.slice(0, printed),
      ({ heading }) => expectsReply(heading) ? "requests" : "others",
    );
    await Promise.all([
      inbox.ack(others.map(({ receipt }) => receipt)),
      ...requests.map(({ receipt, expiresInMs = DEFAULT_LEASE_MS }) => inbox.extend([receipt], expiresInMs)),
      inbox.nack(messages.slice(printed).map(({ receipt }) => receipt), { retryAfterMs: 0 }),
    ]);
  }
}

function plainPrinter(follow: boolean): (message: ClaimedMessage, chunks: Chunks) => Promise<void> {
  let isFirst = true;
  const endLine = (): void => {
    if (!Deno.stdout.isTerminal()) writeAll(Deno.stdout, utf8("\n"));
  };
  return async ({ receipt, id, from, channel, heading, size }, chunks) => {
    if (!isFirst && !follow) endLine();
    isFirst = false;
    remark(printable(`${heading.type} from ${from} on ${channel}, ${formatSize(size)} (${id})`));
    if (expectsReply(heading)) remark(`It is a request. Answer it with: stowline reply ${receipt} FILE`);
    await sayBytes(chunks);
    if (follow) endLine();
  };
}

/** Written as it is read, so that a large message needs no more memory than a small one. */
async function printJson(message: ClaimedMessage, chunks: Chunks): Promise<void> {
  const fields = { ...claimedJson(message), receipt: expectsReply(message.heading) ? message.receipt : undefined };
  let text = `${printable(JSON.stringify(fields)).slice(0, -1)},"payload_base64":"`;
  let carried = NO_BYTES;
  for await (const chunk of chunks) {
    const bytes = concat([carried, chunk]);
    carried = bytes.subarray(bytes.length - bytes.length % 3);
    text += bytes.subarray(0, bytes.length - carried.length).toBase64();
    if (message.payload) continue;
    writeAll(Deno.stdout, utf8(text));
    text = "";
  }
  writeAll(Deno.stdout, utf8(`${text}${carried.toBase64()}"}\n`));
}

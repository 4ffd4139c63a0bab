import { openHistory } from "../../app/history.ts";
import { messageOf } from "../../base/errors.ts";
import { plural } from "../../base/text/text.ts";
import { formatSize, isoTime } from "../../base/text/units.ts";
import { isUnfiltered, parseFilter, parseMetadata } from "../../messages/history/filter_text.ts";
import type { HistoryChange, HistoryCounts, HistoryFilter, TrailEntry } from "../../messages/history/history.ts";
import { pageJson, tracedJson } from "../../messages/history/history_json.ts";
import type { Command, Group } from "../command.ts";
import { type Invocation, usageError } from "../invocation.ts";
import { type Cell, fields, remark, sayBytes, table } from "../output.ts";
import { ProgressLine } from "../progress.ts";

const DEFAULT_LIMIT = 100;

const PEER_OPTIONS = {
  from: { value: "PEER", help: "Only messages received from this peer" },
  to: { value: "PEER", help: "Only messages sent to this peer" },
};
const FILTER_OPTIONS = {
  channel: { value: "NAME", help: "Only this channel" },
  ...PEER_OPTIONS,
  direction: { value: "WAY", help: "Only messages that this node has sent, or received" },
  type: { value: "TYPE", help: "Only this type" },
  "correlation-id": { value: "ID", help: "Only this correlation id" },
  meta: { value: "KEY=VALUE", help: "Only messages with this metadata; may be repeated" },
  since: { value: "TIME", help: "Only from this time on: 2026-03-01, 2026-03-01T08:30:00Z, or an age such as 2h" },
  until: { value: "TIME", help: "Only before this time" },
};
const CHANGE_OPTIONS = {
  ...FILTER_OPTIONS,
  all: { help: "Take every message; needed if there is no filter" },
  "dry-run": { help: "Count the messages, and change nothing" },
};

const list: Command = {
  summary: "Find messages, the newest first",
  args: ["[ID...]"],
  options: {
    ...FILTER_OPTIONS,
    limit: { value: "N", help: `How many (default: ${DEFAULT_LIMIT})` },
    cursor: { value: "CURSOR", help: "Go on where an earlier list ended" },
  },
  details: "A time without an offset is in UTC.",
  example: "stowline history list --channel lab --meta control_id=MSG0077",
  async run(cli) {
    const filter = filterOf(cli);
    const limit = cli.integer("limit", 1) ?? DEFAULT_LIMIT;
    await using services = await cli.services();
    const page = await (await openHistory(services)).list(filter, limit, cli.text("cursor"));
    const hasOutcomes = page.messages.some(({ outcome }) => outcome);
    const rows = page.messages.map(({ id, createdAt, box, peer, channel, heading, size, status, outcome }) => {
      const way = `${box === "inbox" ? "from" : "to"} ${peer}`;
      return [
        id,
        isoTime(createdAt),
        way,
        channel,
        heading?.type,
        heading?.correlationId || null,
        formatSize(size),
        status,
        ...hasOutcomes ? [outcome?.state] : [],
      ];
    });
    const header = ["ID", "CREATED", "PEER", "CHANNEL", "TYPE", "CORRELATION ID", "SIZE", "STATUS"];
    if (hasOutcomes) header.push("OUTCOME");
    const isOff = !services.channels.list().some(({ keep_ms }) => keep_ms);
    const none = isOff ? "No channel has a history. Run `stowline channel update NAME --keep 30d`." : "No messages.";
    cli.print(pageJson(page), rows.length > 0 ? table([header, ...rows]) : none);
    if (page.next && !cli.json) remark(`There are more: add --cursor ${page.next}`);
  },
};

const show: Command = {
  summary: "Show one message, and all that happened to it on this node",
  args: ["ID"],
  options: { payload: { help: "Print its payload instead, which is audited" }, ...PEER_OPTIONS },
  example: "stowline history show 5f0c7a1e-93b2-8c41-a7d0-00000000002a",
  async run(cli) {
    const id = cli.args[0]!;
    const filter = filterOf(cli);
    await using services = await cli.services();
    const history = await openHistory(services);
    if (cli.flag("payload")) return await sayBytes((await history.reveal(id, filter, cli.actor)).chunks);
    const message = await history.trace(id, filter);
    const { trail, ...summary } = tracedJson(message);
    const steps = table([["TIME", "STEP", "BY", "DETAIL"], ...message.trail.map(trailRow)]);
    cli.print({ ...summary, trail }, `${fields(summary)}\n\n${steps}`);
  },
};

const replay: Command = {
  summary: "Deliver messages again",
  args: ["[ID...]"],
  options: { ...CHANGE_OPTIONS, consumer: { value: "NAME", help: "Give them to this consumer only" } },
  details: "Received messages go into the inbox again, and sent ones into the outbox, each under a new id. " +
    "Messages that are still being tried are left out. So are earlier replays, unless you give their ids.",
  example: "stowline history replay --channel lab --since 2h --consumer ehr --dry-run",
  async run(cli) {
    const consumer = cli.text("consumer");
    const filter = chosenBy(cli, consumer !== undefined);
    await using services = await cli.services();
    const history = await openHistory(services);
    await report(cli, "replay", "Replayed", (change) => history.replay(filter, { ...change, consumer }));
  },
};

const purge: Command = {
  summary: "Erase messages for good",
  args: ["[ID...]"],
  options: CHANGE_OPTIONS,
  details: "It erases from this node's history only: not from its outbox, its inbox, its backups or other nodes.",
  example: "stowline history purge --meta patient=4711",
  async run(cli) {
    const filter = chosenBy(cli, false);
    await using services = await cli.services();
    const history = await openHistory(services);
    await report(cli, "purge", "Purged", (change) => history.purge(filter, change));
  },
};

export const command: Group = {
  summary: "Find, replay and erase the messages that channels keep",
  commands: { list, show, replay, purge },
};

function filterOf(cli: Invocation): HistoryFilter {
  try {
    return parseFilter({
      ids: cli.args.length > 0 ? cli.args : undefined,
      channel: cli.text("channel"),
      from: cli.text("from"),
      to: cli.text("to"),
      direction: cli.text("direction"),
      type: cli.text("type"),
      correlation_id: cli.text("correlation-id"),
      metadata: parseMetadata(cli.all("meta")),
      since: cli.text("since"),
      until: cli.text("until"),
    }, cli.runtime.clock.wallMs());
  } catch (error) {
    throw usageError(messageOf(error));
  }
}

function chosenBy(cli: Invocation, isNarrowed: boolean): HistoryFilter {
  const filter = filterOf(cli);
  if (!isUnfiltered(filter) || isNarrowed || cli.flag("all") || cli.flag("dry-run")) return filter;
  throw usageError("Give ids or a filter, or --all for every message.");
}

/** Runs a replay or a purge with a line of progress, and prints what it came to. */
async function report(
  cli: Invocation,
  verb: string,
  past: string,
  run: (change: HistoryChange) => Promise<HistoryCounts>,
): Promise<void> {
  const dryRun = cli.flag("dry-run");
  const line = new ProgressLine(cli);
  const progress = (done: number, total: number): void => line.show({ done, total }, `${past} ${done} of ${total}`);
  const { matched, changed } = await run({ actor: cli.actor, dryRun, progress }).finally(() => line[Symbol.dispose]());
  const missed = changed < matched ? ` Another ${matched - changed} left the history meanwhile.` : "";
  cli.print(
    { matched, [past.toLowerCase()]: changed, dry_run: dryRun },
    dryRun ? `This would ${verb} ${plural(matched, "message")}.` : `${past} ${plural(changed, "message")}.${missed}`,
  );
}

function trailRow({ at, step, consumer, sink, detail, times }: TrailEntry): Cell[] {
  const by = [consumer, sink && `sink ${sink}`].filter(Boolean).join(", ");
  return [
    isoTime(at),
    times > 1 ? `${step} (${times} times)` : step,
    by || null,
    detail?.replace(/[\r\n]+/g, " ").trim(),
  ];
}

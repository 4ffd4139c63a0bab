import { collect } from "../../base/bytes/bytes.ts";
import { hasCode } from "../../base/errors.ts";
import type { HistoryCalls, HistoryEntry, HistoryTrail } from "../../client/history_types.ts";
import { fromApiNames, toApiJson } from "../../client/http_history.ts";
import { checkFields } from "../../http/api/fields.ts";
import { chosenBy, filterOf, PURGE_FIELDS, REPLAY_FIELDS, SELECTION_FIELDS } from "../../http/api/history_fields.ts";
import { parseObject } from "../../http/api/json.ts";
import type { FieldsSchema } from "../../http/api/route.ts";
import type { History } from "../../messages/history/history.ts";
import { pageJson, tracedJson } from "../../messages/history/history_json.ts";
import { openHistory } from "../history.ts";
import type { Services } from "../services.ts";
import { checkText } from "./local_namespace.ts";
import { PROGRAM, type ProgramCalls } from "./program_calls.ts";

const PAGE = 100;

/** The history of a node in this process. It reads a filter as the API does, so a mistake widens none. */
export function localHistory(services: Services, calls: ProgramCalls): HistoryCalls {
  const { clock } = services.runtime;
  const run = <T>(call: (history: History) => Promise<T>): Promise<T> =>
    calls.run(async () => await call(await openHistory(services)));
  const ifKept = <T>(call: (history: History) => Promise<T>): Promise<T | undefined> =>
    run((history) =>
      call(history).catch((error) => {
        if (hasCode(error, "not_found")) return undefined;
        throw error;
      })
    );
  return {
    async *list(selection = {}, { signal } = {}): AsyncGenerator<HistoryEntry> {
      const filter = calls.now(() => filterOf(read(SELECTION_FIELDS, selection), clock.wallMs()));
      let cursor: string | undefined;
      do {
        signal?.throwIfAborted();
        const page = await run((history) => history.list(filter, PAGE, cursor));
        yield* pageJson(page).messages.map((message) => fromApiNames<HistoryEntry>(message));
        cursor = page.next;
      } while (cursor);
    },
    get: (id) =>
      ifKept(async (history) => fromApiNames<HistoryTrail>(tracedJson(await history.trace(checkText("message", id))))),
    payload: (id) =>
      ifKept(async (history) => {
        const { chunks } = await history.reveal(checkText("message", id), {}, PROGRAM);
        return new Uint8Array(await collect(chunks));
      }),
    replay: (selection) =>
      run(async (history) => {
        const fields = read(REPLAY_FIELDS, selection);
        const change = { actor: PROGRAM, dryRun: fields.dry_run, consumer: fields.consumer ?? undefined };
        const { matched, changed } = await history.replay(chosenBy(fields, clock.wallMs()), change);
        return { matched, replayed: changed };
      }),
    purge: (selection) =>
      run(async (history) => {
        const fields = read(PURGE_FIELDS, selection);
        const change = { actor: PROGRAM, dryRun: fields.dry_run };
        const { matched, changed } = await history.purge(chosenBy(fields, clock.wallMs()), change);
        return { matched, purged: changed };
      }),
  };
}

function read<Schema extends FieldsSchema>(schema: Schema, given: object): ReturnType<typeof checkFields<Schema>> {
  return checkFields(schema, parseObject(toApiJson(given), Object.keys(schema.entries)));
}

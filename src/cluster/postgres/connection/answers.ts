// Reads what the server has answered to a pipeline of statements.
import { diskFullError, StoreError, StowlineError } from "../../../base/errors.ts";
import type { Statement } from "../../../store/sql.ts";
import { decodeValue, type SqlValue } from "./values.ts";

const DISK_FULL = "53100";
const LOCK_TIMEOUT = "55P03";
// A lost connection, a read-only server, a deadlock, a lack of resources, or an operator's or a timeout's doing.
const PASSING = /^(08|25006|25P03|40|53|57)/;
// What follows a field's name and its table's and column's numbers, and what follows its type.
const FIELD_BYTES = { beforeType: 6, fromType: 12 };

const decoder = new TextDecoder();

/** A statement as one connection knows it. */
export interface Prepared {
  readonly name: string;
  readonly statement: Statement;
  /** Undefined until the server has described it. */
  fields?: readonly { name: string; oid: number }[];
}

/** One execution of a statement, and then its result. */
export interface Execution {
  readonly prepared: Prepared;
  readonly rows: Record<string, SqlValue>[];
  /** How many rows it changed. */
  count: number;
  /** True if it stopped at its limit of rows. */
  hasMore: boolean;
}

/** How a pipeline ended. */
export interface PipelineEnd {
  /** What failed. Nothing after it was run. */
  failure?: { error: StowlineError; execution: Execution | undefined };
  hasWarning: boolean;
}

/** Fills in the executions, in order. */
export function readAnswers(bytes: Uint8Array, executions: readonly Execution[]): PipelineEnd {
  const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  const result: PipelineEnd = { hasWarning: false };
  let done = 0;
  for (let at = 0, end = 0; at < bytes.length; at = end) {
    const start = at + 5;
    end = at + 1 + view.getUint32(at + 1);
    const execution = executions[done]!;
    switch (String.fromCharCode(bytes[at]!)) {
      case "D":
        execution.rows.push(readRow(execution.prepared, bytes, view, start));
        break;
      case "C":
        execution.count = countIn(bytes, end);
        done++;
        break;
      case "s":
        execution.hasMore = true;
        done++;
        break;
      case "T":
        execution.prepared.fields = readFields(execution.prepared.statement, bytes, view, start);
        break;
      case "n":
        execution.prepared.fields = [];
        break;
      case "N":
        result.hasWarning = true;
        break;
      // What follows is the server hanging up, which must not make a commit that happened look like a failure.
      case "Z":
        return result;
      case "E":
        result.failure = { error: errorFrom(decoder.decode(bytes.subarray(start, end))), execution };
    }
  }
  return result;
}

function readRow({ fields }: Prepared, bytes: Uint8Array, view: DataView, start: number): Record<string, SqlValue> {
  const row: Record<string, SqlValue> = {};
  let at = start + 2;
  for (const { name, oid } of fields!) {
    const length = view.getInt32(at);
    at += 4;
    row[name] = length < 0 ? null : decodeValue(oid, bytes, view, at, at + length);
    at += Math.max(0, length);
  }
  return row;
}

/** The server folds names to lower case, so they are taken from the declaration. */
function readFields({ columns }: Statement, bytes: Uint8Array, view: DataView, start: number): Prepared["fields"] {
  let at = start + 2;
  return Array.from({ length: view.getInt16(start) }, () => {
    const nameEnd = bytes.indexOf(0, at);
    const folded = decoder.decode(bytes.subarray(at, nameEnd));
    const typeAt = nameEnd + 1 + FIELD_BYTES.beforeType;
    at = typeAt + FIELD_BYTES.fromType;
    const name = Object.keys(columns).find((declared) => declared.toLowerCase() === folded) ?? folded;
    return { name, oid: view.getUint32(typeAt) };
  });
}

/** The number at the end of a tag such as `UPDATE 3`, or 0. */
function countIn(bytes: Uint8Array, end: number): number {
  let count = 0;
  for (let at = end - 2, place = 1; bytes[at]! >= 0x30 && bytes[at]! <= 0x39; at--, place *= 10) {
    count += (bytes[at]! - 0x30) * place;
  }
  return count;
}

/** Only the code and the message are used: the detail may quote a row. */
function errorFrom(text: string): StowlineError {
  const field = (letter: string): string => text.split("\0").find((part) => part.startsWith(letter))?.slice(1) ?? "";
  const code = field("C");
  const problem = `PostgreSQL failed: ${field("M")} (${code}).`;
  if (code === DISK_FULL) return diskFullError(new Error(problem));
  if (code === LOCK_TIMEOUT) return new StowlineError("locked", "Another hub or program is holding the database.");
  if (PASSING.test(code)) return new StowlineError("unavailable", `${problem} Try again.`);
  return new StoreError("backend", `${problem} See the server's log.`);
}

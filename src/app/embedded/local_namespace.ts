import { bytesOf, invalid, readRange } from "../../client/arguments.ts";
import type { Namespace, NamespaceEntry } from "../../client/types.ts";
import type { KvEntry } from "../../kv/kv.ts";
import type { LocalStores } from "../local_stores.ts";
import type { ProgramCalls } from "./program_calls.ts";

/** A namespace of the key-value store, for a program in the same process. */
export function localNamespace({ kv, store: { db } }: LocalStores, calls: ProgramCalls, name: string): Namespace {
  const namespace = calls.now(() => kv.namespace(checkText("namespace", name)));
  return {
    get: (key) => calls.run(async () => ownCopy(await namespace.get(bytesOf("key", key)))),
    put: (key, value) => calls.run(() => namespace.put(bytesOf("key", key), bytesOf("value", value))),
    async delete(key) {
      await calls.run(() => namespace.delete(bytesOf("key", key)));
    },
    async *iterate(range = {}) {
      for (const entry of calls.each(() => kv.rowsOf(name).iterate(db.reader, readRange(range)))) yield ownEntry(entry);
    },
  };
}

/** Returns a name, or throws if the program has passed something other than a string. */
export function checkText(kind: string, name: string): string {
  if (typeof name === "string") return name;
  throw invalid(`The name of a ${kind} is a string.`);
}

/** Bytes with a buffer of their own, which a program may keep or change. */
export function ownCopy(bytes: Uint8Array | undefined): Uint8Array | undefined {
  return bytes && new Uint8Array(bytes);
}

/** An entry whose bytes a program may keep or change. */
export function ownEntry({ key, value }: KvEntry): NamespaceEntry {
  return { key: new Uint8Array(key), value: new Uint8Array(value) };
}

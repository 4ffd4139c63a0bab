// Real damage to a closed store's files, and what is still delivered afterwards.
import { DatabaseSync } from "node:sqlite";
import type { Services } from "../../src/app/services.ts";
import { decodeContent } from "../../src/base/message/content.ts";
import { text } from "./stores.ts";

export function flipBit(path: string, offset: number, bit: number) {
  const bytes = Deno.readFileSync(path);
  bytes[offset]! ^= 1 << bit;
  Deno.writeFileSync(path, bytes);
}

/** Where the leaf pages of a table or an index start, in the order of their keys. */
export function leavesOf(database: string, name: string) {
  using db = new DatabaseSync(database);
  const query = "SELECT pgoffset, pgsize, ncell FROM dbstat WHERE name = ? AND pagetype = 'leaf' ORDER BY path";
  return db.prepare(query).all(name) as { pgoffset: number; pgsize: number; ncell: number }[];
}

/** Reads the outbox as the tunnel does. Gives each message's payload by its sequence. */
export async function readOutbox({ outbox }: Services) {
  const payloads = new Map<number, string>();
  const reader = outbox.readerFor("hub");
  for (const { channel } of await reader.channels()) {
    for (let after = 0;;) {
      const { messages } = await reader.read(channel, after, 1000, 2 ** 24);
      if (messages.length === 0) break;
      for (const { sequence, content } of messages) {
        payloads.set(sequence, `${channel} ${text(decodeContent(content).payload)}`);
      }
      after = messages.at(-1)!.sequence;
    }
  }
  return payloads;
}

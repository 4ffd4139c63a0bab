import assert from "node:assert/strict";
import { storeJoined } from "../../../src/messages/inbox/arrivals.ts";

Deno.test("a batch is stored with the one that it continues, and keeps its own verdicts", () => {
  const batch = (channel: string, after: string | undefined, ids: string, size: unknown = 1) => (
    { channel, after, messages: [...ids].map((id) => ({ id })), sizes: [...ids].map(() => size) }
  );
  const batches = [
    batch("lab", "0", "ab"),
    batch("lab", "b", "c"),
    batch("lab", "x", "d"),
    batch("bills", "d", "e", { kind: "rejected" }),
    batch("bills", "e", "f"),
    batch("bills", undefined, "g"),
  ];
  const calls: string[] = [];
  const verdicts = storeJoined(batches, ({ after, messages }) => {
    calls.push(`${after}:${messages.map(({ id }) => id).join("")}`);
    return messages.map(({ id }) => id);
  });
  assert.deepEqual(calls, ["0:abc", "x:d", "d:e", "e:f", "undefined:g"]);
  assert.deepEqual(verdicts, [["a", "b"], ["c"], ["d"], ["e"], ["f"], ["g"]]);
});

import assert from "node:assert/strict";
import type { ApiClient } from "./api_client.ts";

export const idsOf = (messages: { message_id: string }[]) => messages.map(({ message_id }) => message_id);

/** Sends until the node answers 507. Returns the ids that it accepted. */
export async function fillUp(api: ApiClient, payloadBytes: number, query = "", each = () => {}) {
  const accepted: string[] = [];
  for (;;) {
    const { status, json, headers } = await api.call(
      "POST",
      `/v1/messages?type=fill${query}`,
      new Uint8Array(payloadBytes),
    );
    each();
    if (status !== 202) {
      assert.deepEqual([status, json.code], [507, "store_full"]);
      assert(Number(headers.get("retry-after")) > 0);
      assert(accepted.length > 0, "It was full from the start.");
      return accepted;
    }
    assert(accepted.push(json.message_id) < 5000, "It never filled up.");
  }
}

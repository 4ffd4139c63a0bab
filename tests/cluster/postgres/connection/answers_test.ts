import assert from "node:assert/strict";
import { concat, utf8 } from "../../../../src/base/bytes/bytes.ts";
import { readAnswers } from "../../../../src/cluster/postgres/connection/answers.ts";

const answer = (kind: string, body: string) =>
  concat([utf8(kind), Uint8Array.of(0, 0, 0, body.length + 4), utf8(body)]);

Deno.test("a commit has not failed if the server hangs up just after its answer", () => {
  const commit = { prepared: {}, rows: [], count: 0, hasMore: false };
  const hangUp = answer("E", "SFATAL\0C57P01\0Mterminating connection\0\0");
  const done = concat([answer("C", "COMMIT\0"), answer("Z", "I")]);
  assert.equal(readAnswers(concat([done, hangUp]), [commit]).failure, undefined);
  assert.equal(readAnswers(concat([hangUp, answer("Z", "I")]), [commit]).failure.error.code, "unavailable");
});

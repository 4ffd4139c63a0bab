import assert from "node:assert/strict";
import fc from "fast-check";
import { decodeValue, encodeValue, oidOf } from "../../../src/cluster/postgres/connection/values.ts";
import { toPostgres } from "../../../src/cluster/postgres/dialect.ts";
import { parsePostgresUrl, whyNoPostgresUrl } from "../../../src/config/postgres_url.ts";

Deno.test("a statement is respelt, and its quoted text is left alone", () => {
  const tables = new Map([["links", ["peer", "state"]]]);
  for (
    const [sqlite, postgres] of [
      ["SELECT '?', ?2, ?, ?1", "SELECT '?', $2, $3, $1"],
      [
        "SELECT 1 FROM (SELECT ')') WHERE a IS ?",
        "SELECT 1 FROM (SELECT ')') AS rows_25 WHERE a IS NOT DISTINCT FROM $1",
      ],
      [
        "SELECT a IN (SELECT CAST(b AS INTEGER) FROM f(')')), a NOT IN (SELECT CAST(1 AS INTEGER))",
        "SELECT a = ANY (ARRAY(SELECT CAST(b AS BIGINT) FROM f(')'))), a NOT IN (SELECT CAST(1 AS BIGINT))",
      ],
      ["SELECT 1 FROM (SELECT 1) named", "SELECT 1 FROM (SELECT 1) named"],
      ["SELECT 1 FROM a CROSS JOIN b x ON c CROSS JOIN d", "SELECT 1 FROM a JOIN b x ON c CROSS JOIN d"],
      [
        "INSERT OR IGNORE INTO a VALUES (?) RETURNING b",
        "INSERT INTO a VALUES ($1) ON CONFLICT DO NOTHING RETURNING b",
      ],
      [
        "REPLACE INTO links VALUES (?, ?)",
        "INSERT INTO links VALUES ($1, $2) ON CONFLICT ON CONSTRAINT links_pkey " +
        "DO UPDATE SET (peer, state) = ROW(excluded.*)",
      ],
    ]
  ) assert.equal(toPostgres(sqlite!, tables).replace(/\s+/g, " "), postgres);
});

Deno.test("text with zeros in it comes back whole, and keeps its order", () => {
  const text = fc.string({ unit: fc.constantFrom("\0", "\x01", "\x02", "a") });
  const property = fc.property(text, text, (first, second) => {
    const [one, other] = [first, second].map(encodeValue) as [string, string];
    const bytes = new TextEncoder().encode(one);
    assert(!one.includes("\0"));
    assert.equal(decodeValue(oidOf("text"), bytes, new DataView(bytes.buffer), 0, bytes.length), first);
    assert.equal(one < other, first < second);
  });
  fc.assert(property, { seed: 1, numRuns: 500 });
});

Deno.test("a URL names a user, hosts and a database, and never a password", () => {
  assert.deepEqual(parsePostgresUrl("postgresql://hub%40site@db-1,[::1]:5433/fleet?sslmode=require"), {
    user: "hub@site",
    hosts: [{ host: "db-1", port: 5432 }, { host: "::1", port: 5433 }],
    database: "fleet",
    asksForTls: true,
  });
  for (const rest of ["hub:secret@db/fleet", "db/fleet", "hub@db", "hub@db:0/fleet", "hub@db,/fleet", "%@db/fleet"]) {
    assert.equal(parsePostgresUrl(`postgres://${rest}`), undefined, rest);
  }
});

Deno.test("a URL that is refused is told what is wrong with it", () => {
  for (
    const [rest, why] of Object.entries({
      "hub:sesame@db/fleet": /^must be a URL without a password.*password_file$/,
      "hub@db/fleet?password=sesame": /without a password/,
      "db:5432/fleet?sslmode=disable": /with a user and a database/,
      "hub@db:5432/fleet?sslmode=disable": /^has an sslmode.*cluster.plaintext = true$/,
      "hub@db/fleet?sslmode=require&sslrootcert=ca.pem": /one parameter at most.*cluster.ca_file/,
    })
  ) assert.match(whyNoPostgresUrl(`postgres://${rest}`), why);
});

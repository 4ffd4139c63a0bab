import assert from "node:assert/strict";
import { fleetTokensOf, hubEnrolment } from "../../src/app/fleet_enrolment.ts";
import { systemClock } from "../../src/base/time/clock.ts";
import { decodeJoinToken, encodeJoinToken } from "../../src/peers/join_token.ts";
import { generateToken } from "../../src/peers/peer.ts";
import { openHub, quietRuntime } from "../support/in_process.ts";

async function hubWithToken(maxUses: number) {
  const time = { laterMs: 0 };
  const clock = { ...systemClock, wallMs: () => systemClock.wallMs() + time.laterMs };
  const hub = await openHub({ peers: [{ peer_id: "declared" }] }, quietRuntime([], { clock }));
  const services = hub.subject;
  const tokens = fleetTokensOf(services);
  const [{ id }, secret] = await tokens.create({ groups: ["wards"], maxUses, lifeMs: 3_600_000 }, "test");
  const enrol = (name: string, token = generateToken()) =>
    hubEnrolment(services).enrol(secret, { name, token }, "here");
  return { ...hub, services, tokens, id, secret, time, enrol, uses: () => tokens.list()[0].uses };
}

Deno.test("enrolment: sites that ask at once get no more places than the token has", async () => {
  await using hub = await hubWithToken(3);
  const outcomes = await Promise.allSettled(["a", "a", "b", "c", "d"].map((name) => hub.enrol(name)));
  const causes = outcomes.map(({ reason }) => /in use|used up/.exec(reason?.message)?.[0]);
  assert.deepEqual(causes, [undefined, "in use", undefined, undefined, "used up"]);
  const { scopes, groups } = hub.services.peers.find("b");
  assert.deepEqual([scopes, groups, hub.uses()], [["tunnel:connect"], ["wards"], 3]);
  const entries = await hub.services.audit.list({ limit: 10 });
  assert.deepEqual(entries.filter(({ actor }) => actor === `fleet-token:${hub.id}`).map(({ subject }) => subject), [
    "c",
    "b",
    "a",
  ]);
  assert(!JSON.stringify(entries).includes(hub.secret));
});

Deno.test("enrolment: a site that asks again gets its first answer, whatever has changed", async () => {
  await using hub = await hubWithToken(5);
  const token = generateToken();
  const [first, second] = await Promise.all([hub.enrol("a", token), hub.enrol("a", token)]);
  assert.deepEqual(second, first);
  hub.time.laterMs = 3_600_000;
  await assert.rejects(hub.enrol("b"), /expired at/);
  await hub.tokens.revoke(hub.id, "test");
  await assert.rejects(hub.enrol("b"), /was revoked/);
  assert.deepEqual(await hub.enrol("renamed", token), first);
  await hub.services.peers.updatePeer("a", { enabled: false }, "test");
  await assert.rejects(hub.enrol("a", token), /is disabled/);
  assert.equal(hub.uses(), 1);
});

Deno.test("enrolment: no name in use is taken over, and the fleet token never becomes a login", async () => {
  await using hub = await hubWithToken(5);
  const program = await hub.services.enrolment.add({ peer_id: "Süd", scopes: ["admin"], enabled: false }, "test");
  for (const name of ["declared", "Süd", "Süd".normalize("NFD")]) await assert.rejects(hub.enrol(name), /is in use/);
  for (const name of ["", "a b", "a,b", "../a"]) await assert.rejects(hub.enrol(name), /cannot be the name/);
  for (const token of ["", "short", hub.secret]) await assert.rejects(hub.enrol("a", token), /own token/);
  await assert.rejects(hub.enrol("a", program.token), /is no agent/);
  assert.equal(hub.services.peers.resolveFromToken(hub.secret), undefined);
  assert.equal(hub.uses(), 0);
});

Deno.test("enrolment: a fleet token is found in what the command printed, and one that is cut short is named", () => {
  const fields = { url: "https://hub.example.org", fingerprint: null, fleet_token: "stf_secret" };
  const text = encodeJoinToken(fields);
  assert.deepEqual(
    decodeJoinToken(`It is shown only now.\r\n\r\n> ${text.slice(0, 40)}\r\n> ${text.slice(40)}\r\n`),
    fields,
  );
  assert.throws(() => decodeJoinToken(text.slice(0, -9)), /not a whole fleet token/);
});

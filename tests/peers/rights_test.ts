import assert from "node:assert/strict";
import { allowedNames, normalizePeer } from "../../src/peers/peer.ts";

const peer = (fields: object) => normalizePeer({ peer_id: "p", ...fields });

Deno.test("a program's scopes, resources and fingerprints are kept as they are given", () => {
  const fields = {
    scopes: ["relay:connect", "db:read", "admin:users", "service:gitea:read"],
    resources: ["service:gitea", "host:10.0.0.1:22", "repo:team/*"],
    fingerprints: [`SHA256:${"aB+/".repeat(10)}xyz`, "ed25519:AAAAC3Nza+/="],
  };
  assert.deepEqual(peer(fields), { ...peer({}), ...fields });
});

Deno.test("a program's resource neither sets nor lifts one of the node's limits", () => {
  assert.equal(allowedNames(peer({ resources: ["service:gitea"] }), "channel"), undefined);
  assert.deepEqual(allowedNames(peer({ resources: ["service:gitea", "channel:lab", "x"] }), "channel"), ["lab", "x"]);
});

Deno.test("a near miss of one of the node's own is refused", () => {
  const scopes = {
    "messages:send": ["message:send", "messages:sned", "Messages:Send", "messages.send", "send"],
    "messages:receive": ["messages:recieve"],
    "kv:write": ["kv:wirte", "kv-write"],
    "tunnel:connect": ["tunnel", "tunel:connect"],
    admin: ["admn", "Admin"],
  };
  for (const [meant, typos] of Object.entries(scopes)) {
    for (const typo of typos) assert.throws(() => peer({ scopes: [typo] }), RegExp(`Did you mean ${meant}\\?`), typo);
  }
  for (const typo of ["chanel:lab", "channels:lab", "Channel:lab", "ns:lab", "credential:lab"]) {
    assert.throws(() => peer({ resources: [typo] }), /Did you mean/, typo);
  }
  for (const cut of ["ab:cd:ef", "sha256:abcd", "abcd", "stl_a-token"]) {
    assert.throws(() => peer({ fingerprints: [cut] }), /64 hex digits/, cut);
  }
});

Deno.test("what a stored list could not hold is refused", () => {
  for (const field of ["scopes", "resources", "fingerprints"]) {
    for (const items of [["own:a,admin"], ["own:a b"], ["own:\u001b"], [""], [7], "own:a"]) {
      assert.throws(() => peer({ [field]: items }), { code: "invalid_request" }, `${field} ${items}`);
    }
  }
});

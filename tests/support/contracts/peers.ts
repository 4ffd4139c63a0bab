import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import type { NewPeer, PeerResolver, PeerStore } from "../../../src/peers/peer.ts";
import { type Factory, type Subject, suite } from "./subject.ts";

export const sha256 = (text: string) => createHash("sha256").update(text).digest("hex");
const [PRINT, OTHER_PRINT] = [sha256("one certificate"), sha256("another")];
const withColons = (hex: string) => hex.match(/../g)!.join(":");

const WARD = {
  peer_id: "ward",
  display_name: "Station 3, Süd",
  auth_token_hash: sha256("ward-token"),
  fingerprints: [PRINT],
  scopes: ["tunnel:connect", "status:read"],
  resources: ["channel:lab", "shared"],
  enabled: true,
};
const RETIRED = {
  peer_id: "retired",
  auth_token_hash: sha256("retired-token"),
  fingerprints: [OTHER_PRINT],
  enabled: false,
};

/** `factory` gives a provider that holds exactly these peers. */
export function identityProviderContract(
  name: string,
  factory: (peers: NewPeer[]) => Subject<PeerResolver> | Promise<Subject<PeerResolver>>,
) {
  const test = suite(`identity provider, ${name}`, () => factory([WARD, RETIRED, { peer_id: "bare" }]));

  test("resolves a token, synchronously, and nothing that only resembles it", (peers) => {
    assert.deepEqual(peers.resolveFromToken("ward-token"), WARD);
    for (const token of ["", "Ward-token", "ward-token ", WARD.auth_token_hash, "null"]) {
      assert.equal(peers.resolveFromToken(token), undefined, token);
    }
  });

  test("resolves a fingerprint as OpenSSL prints it, in either case", (peers) => {
    const printed = withColons(PRINT).toUpperCase();
    for (const text of [PRINT, PRINT.toUpperCase(), withColons(PRINT), printed, `sha256 Fingerprint=${printed}\n`]) {
      assert.equal(peers.resolveFromFingerprint(text)?.peer_id, "ward", text);
    }
    for (const text of ["", "ward", PRINT.slice(2), sha256("unknown")]) {
      assert.equal(peers.resolveFromFingerprint(text), undefined, text);
    }
  });

  test("finds and lists a disabled peer, and never resolves it", (peers) => {
    assert.equal(peers.resolveFromToken("retired-token"), undefined);
    assert.equal(peers.resolveFromFingerprint(OTHER_PRINT), undefined);
    assert.equal(peers.find("retired")?.enabled, false);
    assert.equal(peers.find("nobody"), undefined);
    assert.deepEqual(peers.list().map(({ peer_id }) => peer_id).sort(), ["bare", "retired", "ward"]);
  });
}

/** The provider's contract too. Once a change has resolved, the store that made it has to show it. */
export function identityStoreContract(name: string, factory: Factory<PeerStore>) {
  identityProviderContract(name, async (peers) => {
    const made = await factory();
    for (const peer of peers) await made.subject.addPeer(peer, "test");
    return made;
  });
  const test = suite(`identity store, ${name}`, factory);

  test("putPeer adds a peer or replaces it whole, and addPeer only adds", async (peers) => {
    assert.deepEqual(await peers.putPeer(WARD, "test"), WARD);
    await assert.rejects(peers.addPeer({ peer_id: "ward" }, "test"), { code: "conflict" });
    await peers.putPeer(WARD, "test");
    await peers.putPeer({ peer_id: "ward", auth_token_hash: sha256("second") }, "test");
    const emptied = { display_name: "", fingerprints: [], scopes: [], resources: [] };
    assert.deepEqual(peers.list(), [{ ...WARD, ...emptied, auth_token_hash: sha256("second") }]);
    assert.equal(peers.resolveFromToken("ward-token"), undefined);
    assert.equal(peers.resolveFromFingerprint(PRINT), undefined);
  });

  test("updatePeer changes only what it is given, at once", async (peers) => {
    await peers.addPeer(WARD, "test");
    const changed = await peers.updatePeer("ward", { enabled: false, scopes: undefined }, "test");
    assert.deepEqual(changed, { ...WARD, enabled: false });
    assert.equal(peers.resolveFromToken("ward-token"), undefined);
    await peers.updatePeer("ward", { enabled: true, auth_token_hash: sha256("new") }, "test");
    assert.equal(peers.resolveFromToken("ward-token"), undefined);
    assert.deepEqual(peers.resolveFromToken("new")?.resources, WARD.resources);
  });

  test("updating or removing an unknown peer is an error", async (peers) => {
    await assert.rejects(peers.updatePeer("nobody", { enabled: false }, "test"), { kind: "not_found" });
    await assert.rejects(peers.removePeer("nobody", "test"), { kind: "not_found" });
    assert.deepEqual(peers.list(), []);
  });

  test("two peers share no token and no fingerprint, until one is removed", async (peers) => {
    await peers.addPeer({ ...WARD, enabled: false }, "test");
    const other = await peers.addPeer({ peer_id: "other" }, "test");
    const clashes = [{ auth_token_hash: WARD.auth_token_hash }, { fingerprints: [withColons(PRINT).toUpperCase()] }];
    for (const clash of clashes) {
      await assert.rejects(peers.addPeer({ peer_id: "third", ...clash }, "test"), { code: "conflict" });
      await assert.rejects(peers.putPeer({ peer_id: "other", ...clash }, "test"), { code: "conflict" });
      await assert.rejects(peers.updatePeer("other", clash, "test"), { code: "conflict" });
    }
    assert.deepEqual([peers.find("other"), peers.find("third")], [other, undefined]);
    await peers.removePeer("ward", "test");
    for (const clash of clashes) await peers.updatePeer("other", clash, "test");
    assert.equal(peers.resolveFromToken("ward-token")?.peer_id, "other");
    assert.equal(peers.resolveFromFingerprint(PRINT)?.peer_id, "other");
  });

  test("of several that ask for one token at once, one gets it", async (peers) => {
    const tries = ["a", "b", "c"].map((peer_id) => peers.addPeer({ peer_id, auth_token_hash: sha256("one") }, "test"));
    assert.equal((await Promise.allSettled(tries)).filter(({ status }) => status === "fulfilled").length, 1);
    assert.equal(peers.list().length, 1);
  });

  test("refuses a malformed peer", async (peers) => {
    const flaws = [
      { peer_id: "a/b" },
      { scopes: ["root"] },
      { resources: ["a,b"] },
      { fingerprints: ["AB:CD"] },
      { auth_token_hash: "the token itself" },
      { display_name: "two\nlines" },
    ];
    for (const flaw of flaws) {
      await assert.rejects(peers.putPeer({ peer_id: "p", ...flaw }, "test"), { code: "invalid_request" });
    }
    assert.deepEqual(peers.list(), []);
  });

  test("tells a listener of a change that it can already see, until it cancels", async (peers) => {
    const seen: number[] = [];
    const cancel = peers.onChange(() => seen.push(peers.list().length));
    await peers.addPeer(WARD, "test");
    assert.equal(seen.at(-1), 1);
    await peers.removePeer("ward", "test");
    assert.equal(seen.at(-1), 0);
    cancel();
    await peers.addPeer(WARD, "test");
    assert.equal(seen.at(-1), 0);
  });
}

import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { readdirSync } from "node:fs";
import { join } from "node:path";
import { withTempDir } from "../../../scripts/build/project.ts";
import { PLATFORM } from "../../../src/base/version.ts";
import { resolveConfig } from "../../../src/config/load.ts";
import { keepRelease, requireWelcome } from "../../../src/operations/upgrade/admission.ts";
import { makeReleaseKey, signRelease } from "../../../src/operations/upgrade/sign.ts";
import { bytesOf, readRelease } from "../../../src/sites/upgrade/release_file.ts";
import { ReleaseFolder } from "../../../src/sites/upgrade/release_folder.ts";
import { storePaths } from "../../../src/store/paths.ts";

const EXECUTABLE = `#!/bin/sh\n# Stowline 9.0.0 for ${PLATFORM}\n`;
const configWith = (remote: string) =>
  resolveConfig(`[tunnel]\nurl = "https://hub"\n[remote]\n${remote}`, "/site/stowline.toml", () => undefined);

function signer(dir: string) {
  const keyFile = join(dir, "release.key");
  const key = makeReleaseKey(keyFile);
  const sign = async (text: string | Uint8Array, more = {}) => {
    const executable = join(dir, crypto.randomUUID());
    Deno.writeFileSync(executable, typeof text === "string" ? new TextEncoder().encode(text) : text);
    return (await signRelease({ executable, keyFile, out: `${executable}.release`, ...more })).file;
  };
  return { key, keyFile, sign };
}
const offerOf = async (file: string) => ({ rollout: "r", actor: "a", size: 1, label: await readRelease(file) });

Deno.test("a signature is Ed25519 over the version, the platform and the hash", () =>
  withTempDir(async (dir) => {
    const { key, keyFile, sign } = signer(dir);
    assert.equal(Deno.statSync(keyFile).mode! & 0o777, 0o600);
    const file = await sign(EXECUTABLE);
    const { signature } = await readRelease(file);
    const bytes = (text: string) => Uint8Array.fromBase64(text, { alphabet: "base64url" });
    const publicKey = await crypto.subtle.importKey("raw", bytes(key.slice(-43)), "Ed25519", false, ["verify"]);
    const text = `stowline release 1\n9.0.0\n${PLATFORM}\n${createHash("sha256").update(EXECUTABLE).digest("hex")}\n`;
    assert(await crypto.subtle.verify("Ed25519", publicKey, bytes(signature), new TextEncoder().encode(text)));

    // The same key as Notepad saves it, on a file that is signed already.
    const saved = `\ufeff${Deno.readTextFileSync(keyFile).trim()} \r\n`;
    Deno.writeFileSync(keyFile, new Uint8Array(Uint16Array.from(saved, (it) => it.charCodeAt(0)).buffer));
    assert.deepEqual(Deno.readFileSync(await sign(Deno.readFileSync(file))), Deno.readFileSync(file));
  }));

Deno.test("signing refuses what could not work, and overwrites nothing", () =>
  withTempDir(async (dir) => {
    const { key, keyFile, sign } = signer(dir);
    assert.throws(() => makeReleaseKey(keyFile), /exists/);
    await assert.rejects(sign(EXECUTABLE, { out: keyFile }), /exists/);
    await assert.rejects(sign(""), /does not state its version/);
    await assert.rejects(sign(EXECUTABLE, { version: "9.1.0" }), /npm run build -- --version 9.1.0/);
    await assert.rejects(sign("", { version: "../1", platform: PLATFORM }), /not a version/);
    await assert.rejects(sign(EXECUTABLE, { executable: dir }), /is not a file/);
    assert.throws(() => configWith(`release_key = "${Deno.readTextFileSync(keyFile).trim()}"`), (error: Error) => {
      return /release_key must be/.test(error.message) && !error.message.includes("stowline-private-");
    });
    Deno.writeTextFileSync(keyFile, key);
    await assert.rejects(sign(EXECUTABLE), /the public half/);
  }));

Deno.test("a site refuses a release that is not signed as it stands, not for it, or older", () =>
  withTempDir(async (dir) => {
    const { key, sign } = signer(dir);
    const config = configWith(`allow = ["upgrade"]\nrelease_key = "${key}"`);
    const file = await sign(EXECUTABLE);
    const offer = await offerOf(file);
    assert.throws(() => requireWelcome(configWith('allow = ["upgrade"]'), offer), /under \[remote\].*release_key = /);
    for (const change of [{ version: "9.0.1" }, { platform: "other" }, { sha256: "0".repeat(64) }, { signature: "" }]) {
      assert.throws(() => requireWelcome(config, { ...offer, label: { ...offer.label, ...change } }), /not signed by/);
    }
    const platform = PLATFORM === "linux-x64" ? "linux-arm64" : "linux-x64";
    const foreign = await offerOf(await sign("", { version: "9.0.0", platform }));
    assert.throws(() => requireWelcome(config, foreign), /Send the file for that platform/);
    const older = await sign("", { version: "0.0.9", platform: PLATFORM });
    await assert.rejects(async () => requireWelcome(config, await offerOf(older)), /0.0.9 is older than the site's/);

    const folder = new ReleaseFolder(storePaths(dir, "stowline"));
    await assert.rejects(keepRelease(folder, offer, bytesOf(older)), /not the one that was signed/);
    await assert.rejects(keepRelease(folder, offer, bytesOf(file, 1)), /cut short/);
    Deno.writeFileSync(file, Deno.readFileSync(file).with(3, 0));
    await assert.rejects(keepRelease(folder, offer, bytesOf(file)), /has changed since it was signed/);
    assert.deepEqual(readdirSync(folder.dir), []);
  }));

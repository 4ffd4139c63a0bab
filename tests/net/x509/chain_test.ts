import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import fc from "fast-check";
import { parseCertificate, parseIssuer, parseTrustAnchor } from "../../../src/net/x509/certificate.ts";
import { checkChain } from "../../../src/net/x509/chain.ts";
import { MalformedError } from "../../../src/net/x509/der.ts";
import type { TlsRole } from "../../../src/net/x509/extensions.ts";
import { der, toPem } from "../../support/certificates.ts";
import { FUZZED } from "../../support/properties.ts";
import { temporaryFolder } from "../commands.ts";
import { anyChain, directory, dns, exclude, HOST, ID, issue, type Link, NOW_MS, permit } from "./chains.ts";

/** `ok`, or why the guard refuses. */
function ourVerdict([root, ...rest]: Buffer[], role: TlsRole) {
  try {
    const chain = { leaf: parseCertificate(rest.at(-1)!), extras: rest.slice(0, -1).map(parseIssuer), nowMs: NOW_MS };
    return checkChain({ ...chain, role, host: role === "server" ? HOST : undefined }, [parseTrustAnchor(root)])?.kind ??
      "ok";
  } catch (error) {
    assert(error instanceof MalformedError, String(error));
    return "malformed";
  }
}

/** `ok`, or what OpenSSL prints. As the guard does, it takes any certificate in the CA file for trusted. */
function opensslVerdict([root, ...rest]: Buffer[], role: TlsRole, folder: string) {
  const files = { root: [root], others: rest, leaf: rest.slice(-1) };
  for (const [name, ders] of Object.entries(files)) {
    Deno.writeTextFileSync(`${folder}/${name}`, ders.map((each) => toPem(each)).join(""));
  }
  const command =
    `verify -trusted root -untrusted others -partial_chain -attime ${NOW_MS / 1000} -purpose ssl${role} ` +
    `-policy_check -policy anyPolicy ${role === "server" ? `-verify_hostname ${HOST} ` : ""}leaf`;
  const { success, stderr } = new Deno.Command("openssl", { args: command.split(" "), cwd: folder }).outputSync();
  return success ? "ok" : new TextDecoder().decode(stderr);
}

const having = (...pairs: [string, Buffer | string][]): Link => ({
  extensions: pairs.map(([id, value]) => ({
    id,
    value: typeof value === "string" ? Buffer.from(value, "hex") : value,
    critical: true,
  })),
});
const withPolicy = (id: string): Link => ({
  extensions: [{ id: ID.policies, value: der(0x30, der(0x30, der(0x06, id))) }],
});
const POLICY_A: [string, string] = [ID.policies, "3007300506032a0301"];
const REQUIRE_POLICY: [string, string] = [ID.policyConstraints, "3003800100"];
const A_IS_B: [string, string] = [ID.policyMappings, "300c300a06032a030106032a0302"];

Deno.test("the guard and OpenSSL agree on each rule of a path", () => {
  using folder = temporaryFolder();
  const cases: [string, Link, Link][] = [
    ["ok", {}, having([ID.keyUsage, "03020780"])],
    ["wrong_key_usage", {}, having([ID.keyUsage, "03020204"])],
    ["wrong_purpose", {}, having([ID.purposes, "30060604551d2500"])],
    ["ok", having([ID.nameConstraints, permit(directory(" pLANT", 0x13))]), {}],
    ["outside_constraints", having([ID.nameConstraints, permit(directory("Plant"))]), { oddity: "other_organization" }],
    ["outside_constraints", having([ID.nameConstraints, exclude(directory("Plant"))]), {}],
    [
      "outside_constraints",
      having([ID.nameConstraints, permit(dns("plant.test"))]),
      having([ID.altNames, der(0x30, dns(HOST), dns("other.test"))]),
    ],
    ["ok", having(POLICY_A, [ID.inhibitAnyPolicy, "020100"]), {}],
    ["ok", having(POLICY_A, REQUIRE_POLICY), withPolicy("2a0301")],
    ["no_policy", having(POLICY_A, REQUIRE_POLICY), withPolicy("2a0302")],
    ["ok", having(POLICY_A, REQUIRE_POLICY, A_IS_B), withPolicy("2a0302")],
    ["no_policy", having(POLICY_A, REQUIRE_POLICY, [ID.inhibitAnyPolicy, "020100"]), withPolicy("551d2000")],
    ["unknown_extension", having([ID.unknown, "0500"]), {}],
    ["ok", {}, { oddity: "respelled_issuer" }],
    ["issuers_name", {}, { oddity: "self_issued" }],
    ["unknown_extension", having([ID.subjectKeyId, "040101"]), {}],
    ["malformed", having([ID.netscapeType, "0300"]), {}],
    ["malformed", having([ID.nameConstraints, exclude(directory("Other", 0x21))]), {}],
  ];
  for (const [index, [expected, issuingCa, leaf]] of cases.entries()) {
    const chain = issue([{}, issuingCa, leaf]);
    assert.equal(ourVerdict(chain, "server"), expected, `case ${index}`);
    assert.equal(opensslVerdict(chain, "server", folder.path) === "ok", expected === "ok", `case ${index}`);
  }
});

Deno.test("the guard accepts no generated chain that OpenSSL refuses", () => {
  using folder = temporaryFolder();
  const verdicts: string[] = [];
  const property = fc.property(anyChain, fc.constantFrom<TlsRole>("server", "client"), (links, role) => {
    const chain = issue(links);
    verdicts.push(ourVerdict(chain, role));
    if (verdicts.at(-1) === "ok") assert.equal(opensslVerdict(chain, role, folder.path), "ok");
  });
  fc.assert(property, FUZZED);
  assert(verdicts.filter((verdict) => verdict === "ok").length > verdicts.length / 10);
  assert(new Set(verdicts).size > 8);
});

// Generated chains: a root, up to two CAs and a leaf, each of which is ordinary but for a choice or two.
import { Buffer } from "node:buffer";
import { generateKeyPairSync, sign } from "node:crypto";
import fc from "fast-check";
import { der, extension } from "../../support/certificates.ts";
import { mutationsOf } from "./mutations.ts";

export const HOST = "hub.plant.test";
export const NOW_MS = Date.UTC(2030, 0, 1);

const KEYS = Array.from({ length: 5 }, () => generateKeyPairSync("ec", { namedCurve: "P-256" }));
const ECDSA_SHA256 = der(0x30, der(0x06, "2a8648ce3d040302"));
const [POLICY_A, POLICY_B, ANY_POLICY] = ["2a0301", "2a0302", "551d2000"].map((id) => der(0x06, id));

const text = (tag: number, value: string) => der(tag, Buffer.from(value));
const attribute = (id: string, value: Buffer) => der(0x31, der(0x30, der(0x06, id), value));
const organization = (name: string, tag = 0x0c) => attribute("55040a", text(tag, name));
const purposes = (...ids: string[]) => der(0x30, ...ids.map((id) => der(0x06, id)));
const policies = (...ids: Buffer[]) => der(0x30, ...ids.map((id) => der(0x30, id)));

export const dns = (name: string) => text(0x82, name);
export const directory = (name: string, tag?: number) => der(0xa4, der(0x30, organization(name, tag)));
export const permit = (...names: Buffer[]) => der(0x30, der(0xa0, ...names.map((name) => der(0x30, name))));
export const exclude = (...names: Buffer[]) => der(0x30, der(0xa1, ...names.map((name) => der(0x30, name))));

export const ID = {
  subjectKeyId: "551d0e",
  keyUsage: "551d0f",
  altNames: "551d11",
  basicConstraints: "551d13",
  nameConstraints: "551d1e",
  revocationPoints: "551d1f",
  policies: "551d20",
  policyMappings: "551d21",
  authorityKeyId: "551d23",
  policyConstraints: "551d24",
  purposes: "551d25",
  inhibitAnyPolicy: "551d36",
  netscapeType: "6086480186f8420101",
  unknown: "2a0304",
};

const NAMES = [
  ...["plant.test", ".plant.test", "HUB.plant.test", "*.plant.test", "ant.test", "other.test"].map(dns),
  ...["Plant", " pLANT", "Other"].flatMap((name) => [directory(name), directory(name, 0x13)]),
  ...["plant.test", ".plant.test", "ops@plant.test", "Ops@plant.test", "a@b.plant.test"].map((name) =>
    text(0x81, name)
  ),
  ...["plant.test", ".plant.test", "https://a.plant.test/x", "urn:plant"].map((name) => text(0x86, name)),
  der(0x88, "2a03"),
];
const anyAltName = fc.constantFrom(...NAMES, der(0x87, "0a000001"), der(0x87, "c0a80001"));
const anySubtrees = fc.array(fc.constantFrom(...NAMES, der(0x87, "0a000000ff000000")), { minLength: 1, maxLength: 2 });
const oneOf = (...values: (Buffer | string)[]) =>
  fc.constantFrom(...values.map((value) => typeof value === "string" ? Buffer.from(value, "hex") : value));

const VALUES: [string, fc.Arbitrary<Buffer>][] = [
  [ID.keyUsage, oneOf("03020780", "03020520", "030205a0", "03020204", "03020186", "03020308")],
  [ID.basicConstraints, oneOf("3000", "30030101ff", "30060101ff020100", "30060101ff020101", "3003020100")],
  [ID.altNames, fc.array(anyAltName, { maxLength: 2 }).map((names) => der(0x30, dns(HOST), ...names))],
  [ID.altNames, anyAltName.map((name) => der(0x30, name))],
  [ID.nameConstraints, anySubtrees.map((names) => permit(...names))],
  [ID.nameConstraints, anySubtrees.map((names) => exclude(...names))],
  [ID.purposes, fc.subarray(["2b06010505070301", "2b06010505070302", "551d2500"]).map((ids) => purposes(...ids))],
  [ID.policies, fc.subarray([POLICY_A, POLICY_B, ANY_POLICY]).map((ids) => policies(...ids))],
  [ID.policyMappings, oneOf(der(0x30, der(0x30, POLICY_A, POLICY_B)), der(0x30, der(0x30, ANY_POLICY, POLICY_B)))],
  [ID.policyConstraints, oneOf("3003800100", "300480020500", "300480020c00", "3003810100", "3006800100810100")],
  [ID.inhibitAnyPolicy, oneOf("020100", "020101")],
  [ID.netscapeType, oneOf("03020640", "03020780", "03020204")],
  [ID.subjectKeyId, oneOf("04020500", "04020c00")],
  [ID.authorityKeyId, oneOf("3003800101", "3003800102", "3003820101", "3003820109")],
  [ID.unknown, oneOf("0500")],
];

/** One certificate of a chain, by how it departs from the ordinary. */
export interface Link {
  extensions?: { id: string; value: Buffer; critical?: boolean }[];
  oddity?: "expired" | "early" | "other_key" | "other_organization" | "respelled_issuer" | "self_issued" | "email";
}

const anyExtension = fc.oneof(...VALUES.map(([id, values]) =>
  fc.record({
    id: fc.constant(id),
    value: fc.oneof({ arbitrary: values, weight: 5 }, values.chain(mutationsOf)),
    critical: fc.constantFrom(false, false, true),
  })
));
const anyLink: fc.Arbitrary<Link> = fc.record({
  extensions: fc.array(anyExtension, { maxLength: 2 }),
  oddity: fc.constantFrom(
    ...Array(24).fill(undefined),
    ...["expired", "early", "other_key", "other_organization", "respelled_issuer", "self_issued", "email"],
  ),
});

/** From the root down to the leaf. */
export const anyChain = fc.noBias(fc.array(anyLink, { minLength: 2, maxLength: 4 }));

/** Encodes and signs the links, and returns the certificates in the same order. */
export function issue(links: readonly Link[]): Buffer[] {
  const names: { commonName: string; owner: string; email?: boolean }[] = [];
  const encodeName = ({ commonName, owner, email }: typeof names[number], respelled = false) =>
    der(
      0x30,
      respelled ? organization(`${owner.toUpperCase()} `, 0x13) : organization(owner),
      attribute("550403", text(0x0c, commonName)),
      email ? attribute("2a864886f70d010901", text(0x16, "ops@other.test")) : "",
    );
  return links.map(({ extensions = [], oddity }, depth) => {
    const isLeaf = depth === links.length - 1;
    const above = Math.max(0, depth - 1);
    const own = {
      commonName: isLeaf ? HOST : `CA ${depth}`,
      owner: oddity === "other_organization" ? "Other" : "Plant",
      email: oddity === "email",
    };
    names.push(oddity === "self_issued" ? names[above] ?? own : own);
    const ordinary = isLeaf
      ? { id: ID.altNames, value: der(0x30, dns(HOST)) }
      : { id: ID.basicConstraints, value: der(0x30, "0101ff"), critical: true };
    const chosen = new Map([ordinary, ...extensions].map((each) => [each.id, each]));
    const signed = der(
      0x30,
      der(0xa0, "020102"),
      der(0x02, "01"),
      ECDSA_SHA256,
      encodeName(names[above], oddity === "respelled_issuer"),
      der(
        0x30,
        text(0x17, oddity === "early" ? "310101000000Z" : "200101000000Z"),
        text(0x17, oddity === "expired" ? "290101000000Z" : "400101000000Z"),
      ),
      encodeName(names[depth]),
      KEYS[depth].publicKey.export({ type: "spki", format: "der" }),
      der(0xa3, der(0x30, ...[...chosen.values()].map(({ id, value, critical }) => extension(id, value, critical)))),
    );
    const signature = sign("sha256", signed, KEYS[oddity === "other_key" ? 4 : above].privateKey);
    return der(0x30, signed, ECDSA_SHA256, der(0x03, "00", signature));
  });
}

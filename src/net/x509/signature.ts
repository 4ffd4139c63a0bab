import { Buffer } from "node:buffer";
import { constants, createPublicKey, verify } from "node:crypto";
import { DerReader, Tag } from "./der.ts";
import type { Certificate } from "./certificate.ts";
import { MIN_RSA_BITS } from "./public_key.ts";

interface Scheme {
  keyTypes: readonly string[];
  hash: string | null;
  pssSaltLength?: number;
}

const RSA_PSS = "2a864886f70d01010a";

/** By object identifier. MD5 and SHA-1 are left out because their signatures can be forged. */
const SCHEMES = new Map<string, Scheme>([
  ["2a8648ce3d040302", { keyTypes: ["ec"], hash: "sha256" }],
  ["2a8648ce3d040303", { keyTypes: ["ec"], hash: "sha384" }],
  ["2a8648ce3d040304", { keyTypes: ["ec"], hash: "sha512" }],
  ["2a864886f70d01010b", { keyTypes: ["rsa"], hash: "sha256" }],
  ["2a864886f70d01010c", { keyTypes: ["rsa"], hash: "sha384" }],
  ["2a864886f70d01010d", { keyTypes: ["rsa"], hash: "sha512" }],
  ["2b6570", { keyTypes: ["ed25519"], hash: null }],
  ["2b6571", { keyTypes: ["ed448"], hash: null }],
]);

const PSS_HASHES = new Map([
  ["608648016503040201", "sha256"],
  ["608648016503040202", "sha384"],
  ["608648016503040203", "sha512"],
]);

/** Whether the issuer's key signed the certificate. `unsupported` is an algorithm or key that is too weak or unknown. */
export function checkSignature(certificate: Certificate, issuer: Certificate): "valid" | "invalid" | "unsupported" {
  try {
    const scheme = DerReader.readAll(certificate.signatureAlgorithm, readScheme);
    const key = createPublicKey({ key: Buffer.from(issuer.publicKey), format: "der", type: "spki" });
    if (!scheme || (key.asymmetricKeyDetails?.modulusLength ?? MIN_RSA_BITS) < MIN_RSA_BITS) return "unsupported";
    if (!scheme.keyTypes.includes(key.asymmetricKeyType ?? "")) return "invalid";
    // The runtime calls every P-521 signature over so short a hash invalid.
    if (key.asymmetricKeyDetails?.namedCurve === "secp521r1" && scheme.hash === "sha256") return "unsupported";
    const padded = scheme.pssSaltLength === undefined
      ? key
      : { key, padding: constants.RSA_PKCS1_PSS_PADDING, saltLength: scheme.pssSaltLength };
    return verify(scheme.hash, certificate.signedBytes, padded, certificate.signature) ? "valid" : "invalid";
  } catch {
    return "unsupported";
  }
}

function readScheme(algorithm: DerReader): Scheme | undefined {
  const id = algorithm.oid();
  if (id === RSA_PSS) return algorithm.nested(Tag.sequence, readPssParameters);
  if (!algorithm.atEnd) algorithm.any();
  return SCHEMES.get(id);
}

function readPssParameters(parameters: DerReader): Scheme | undefined {
  const [hashId] = parameters.nested(0xa0, (field) => field.list(Tag.sequence, (parts) => parts.any()));
  // A mask function with another hash needs no check here: the signature then fails to verify.
  parameters.expect(0xa1);
  const salt = parameters.nextIs(0xa2)
    ? parameters.nested(0xa2, (field) => field.expect(Tag.integer).value)
    : undefined;
  const hash = PSS_HASHES.get(hashId?.value.toString("hex") ?? "");
  if (!hash) return undefined;
  return { keyTypes: ["rsa", "rsa-pss"], hash, pssSaltLength: salt?.readUIntBE(0, salt.length) ?? 20 };
}

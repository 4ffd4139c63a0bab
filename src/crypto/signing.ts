// Ed25519 signatures, by the runtime. Each half of a key says in its first words which half it is.
import { Buffer } from "node:buffer";
import { createPrivateKey, createPublicKey, generateKeyPairSync, sign, verify } from "node:crypto";

const PUBLIC_PREFIX = "stowline-public-";
const PRIVATE_PREFIX = "stowline-private-";
const PUBLIC_FORM = /^stowline-public-([\w-]{43})$/;
const PRIVATE_FORM = /^stowline-private-([\w-]{43})\.([\w-]{43})$/;
const CURVE = { kty: "OKP", crv: "Ed25519" };

/** A new private key, as one word. */
export function generateSigningKey(): string {
  const { d, x } = generateKeyPairSync("ed25519").privateKey.export({ format: "jwk" });
  return `${PRIVATE_PREFIX}${d}.${x}`;
}

/** The public half of a private key. Undefined if the text is not one. */
export function publicKeyOf(privateKey: string): string | undefined {
  const x = PRIVATE_FORM.exec(privateKey)?.[2];
  return x && PUBLIC_PREFIX + x;
}

export function isPublicKey(text: string): boolean {
  return PUBLIC_FORM.test(text);
}

/** The signature, in URL-safe base64. */
export function signText(privateKey: string, text: string): string {
  const [, d, x] = PRIVATE_FORM.exec(privateKey)!;
  const key = createPrivateKey({ key: { ...CURVE, d, x }, format: "jwk" });
  return sign(null, Buffer.from(text), key).toString("base64url");
}

export function isSignedBy(publicKey: string, text: string, signature: string): boolean {
  try {
    const key = createPublicKey({ key: { ...CURVE, x: PUBLIC_FORM.exec(publicKey)![1] }, format: "jwk" });
    return verify(null, Buffer.from(text), key, Buffer.from(signature, "base64url"));
  } catch {
    // The key is no point of the curve, or the signature has the wrong length.
    return false;
  }
}

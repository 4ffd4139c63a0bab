import { Buffer } from "node:buffer";

/** One BEGIN…END block of a PEM text. */
export interface PemBlock {
  /** Such as `CERTIFICATE`. */
  readonly label: string;
  readonly der: Buffer;
  /** Whether it needs a passphrase, in either of the two forms that OpenSSL writes. */
  readonly isEncrypted: boolean;
}

const BLOCK = /-----BEGIN ([A-Z0-9 #]+)-----((?:[^-]|-(?!-))*)-----END \1-----/g;

/** The blocks of a PEM text. They may be indented, quoted, or on one line with `\n` written out, as JSON has them. */
export function pemBlocks(text: string): PemBlock[] {
  return Array.from(text.matchAll(BLOCK), ([, label = "", body = ""]) => ({
    label,
    der: Buffer.from(body.replace(/\\[rn]|[^A-Za-z0-9+/]/g, ""), "base64"),
    isEncrypted: label.startsWith("ENCRYPTED") || body.includes("ENCRYPTED"),
  }));
}

/** The DER of each certificate in a PEM text. */
export function decodePem(pem: string): Buffer[] {
  return pemBlocks(pem).filter(({ label }) => label === "CERTIFICATE").map(({ der }) => der);
}

/** One block in the strict form, which is the only one that the runtime's TLS reads. */
export function encodePem(der: Buffer, label = "CERTIFICATE"): string {
  return `-----BEGIN ${label}-----\n${der.toString("base64").replace(/.{1,64}/g, "$&\n")}-----END ${label}-----\n`;
}

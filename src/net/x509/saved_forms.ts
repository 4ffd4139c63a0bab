// Certificates and keys as tools and people save them. Each form is either read, or named with the command that converts it.
import { Buffer } from "node:buffer";
import { StowlineError } from "../../base/errors.ts";
import { sniffEncoding } from "../../base/text/text.ts";
import { DerReader, type Element } from "./der.ts";
import { encodePem, type PemBlock, pemBlocks } from "./pem.ts";

/** What is wanted of a file, and what to call the file in an error and in a command. */
interface Wanted {
  readonly what: "certificate" | "private key";
  readonly source: string;
  readonly path: string;
}

const CERTIFICATE_LABELS = ["CERTIFICATE", "X509 CERTIFICATE", "TRUSTED CERTIFICATE", "PKCS7", "CMS"];
const KEY_LABELS = ["PRIVATE KEY", "RSA PRIVATE KEY", "EC PRIVATE KEY"];

/** The label of a bare DER structure, by its first bytes in hex. `L` stands for a length. */
const LABELS_BY_START = ([
  ["30L02010330L06092a864886f70d0107", "PKCS12"],
  ["30L06092a864886f70d010702", "PKCS7"],
  ["30L30L06(?:092a864886f70d0105|0a2a864886f70d010c)", "ENCRYPTED PRIVATE KEY"],
  ["30L30L06", "PUBLIC KEY"],
  ["30L30L02010030L31", "CERTIFICATE REQUEST"],
  ["30L30L(?:a003|02)", "CERTIFICATE"],
  ["30L02010[01]30", "PRIVATE KEY"],
  ["30L02010002", "RSA PRIVATE KEY"],
  ["30L02010104", "EC PRIVATE KEY"],
  ["feedfeed|cececece", "JAVA KEYSTORE"],
] as const).map(([start, label]) => ({
  start: new RegExp(`^(?:${start.replaceAll("L", "(?:[0-7].|80|81..|82.{4}|83.{6})")})`),
  label,
}));

/** The certificates in PEM, DER, bare base64 or PKCS #7, as strict PEM. `path` is absent for text that is in no file. */
export function certificatesAsPem(saved: Uint8Array | string, path?: string): string {
  const wanted: Wanted = { what: "certificate", source: path ?? "The certificate file", path: path ?? "FILE" };
  const blocks = blocksIn(saved, wanted);
  const found = blocks.filter(({ label }) => CERTIFICATE_LABELS.includes(label));
  const certificates = found.flatMap((block) => certificatesInBlock(block, wanted));
  if (certificates.length === 0) throw new StowlineError("tls", explainAbsence(blocks, wanted));
  return certificates.map((der) => encodePem(der)).join("");
}

/** The first private key in PEM, DER or bare base64, as strict PEM. `source` is what an error calls it. */
export function keyAsPem(saved: Uint8Array | string, path?: string, source: string = path ?? "The key"): string {
  const wanted: Wanted = { what: "private key", source, path: path ?? "FILE" };
  const blocks = blocksIn(saved, wanted);
  const key = blocks.find(({ label, isEncrypted }) => KEY_LABELS.includes(label) && !isEncrypted);
  if (!key) throw new StowlineError("tls", explainAbsence(blocks, wanted));
  return encodePem(key.der, key.label);
}

function blocksIn(saved: Uint8Array | string, { source }: Wanted): PemBlock[] {
  const bytes = typeof saved === "string"
    ? Buffer.from(saved)
    : Buffer.from(saved.buffer, saved.byteOffset, saved.length);
  // Not `decodeText`: the notes around a block may be in any code page, and are of no use here.
  const text = new TextDecoder(sniffEncoding(bytes)).decode(bytes);
  const blocks = pemBlocks(text);
  if (blocks.length < text.split("-----BEGIN ").length - 1) {
    throw new StowlineError("tls", `${source} is cut short: a BEGIN line has no END line. Copy the whole file again.`);
  }
  if (blocks.length > 0) return blocks;
  const der = /^[\sA-Za-z0-9+/=]+$/.test(text) ? Buffer.from(text, "base64") : bytes;
  const label = labelOf(der);
  return label ? [{ label, der, isEncrypted: label.startsWith("ENCRYPTED") }] : [];
}

function labelOf(der: Buffer): string | undefined {
  const head = der.toString("hex", 0, 40);
  return LABELS_BY_START.find(({ start }) => start.test(head))?.label;
}

function certificatesInBlock({ label, der }: PemBlock, { source, path }: Wanted): Buffer[] {
  // Windows gives a PKCS #7 bundle the label of a certificate.
  if (labelOf(der) !== "PKCS7") return splitCertificates(der, label);
  try {
    const [, content] = elementsIn(DerReader.first(der));
    const certificates = elementsIn(elementsIn(content)[0]).find(({ tag }) => tag === 0xa0);
    return elementsIn(certificates).map(({ encoded }) => encoded);
  } catch {
    const command = `openssl pkcs7 -print_certs -inform der -in ${path} -out cert.pem`;
    throw new StowlineError(
      "tls",
      `${source} is a PKCS #7 bundle that is not strict DER. Convert it with \`${command}\`.`,
    );
  }
}

/** DER files are joined with `cat` as PEM files are. What is damaged stays whole, for the parser to say what is wrong. */
function splitCertificates(der: Buffer, label: string): Buffer[] {
  try {
    const { encoded } = DerReader.first(der);
    const rest = der.subarray(encoded.length);
    const isFollowed = label !== "TRUSTED CERTIFICATE" && labelOf(rest) === "CERTIFICATE";
    return isFollowed ? [encoded, ...splitCertificates(rest, label)] : [encoded];
  } catch {
    return [der];
  }
}

function elementsIn(element: Element | undefined): Element[] {
  if (!element) return [];
  return DerReader.readAll(element.encoded, (whole) => whole.list(element.tag, (items) => items.any()));
}

function explainAbsence(blocks: readonly PemBlock[], { what, source, path }: Wanted): string {
  const has = (ending: string): boolean => blocks.some(({ label }) => label.endsWith(ending));
  if (has("PKCS12")) {
    const options = what === "certificate" ? "-nokeys -out cert.pem" : "-nocerts -nodes -out key.pem";
    return `${source} is a PFX (PKCS #12) file. Convert it with \`openssl pkcs12 -in ${path} ${options}\`, ` +
      "and add -legacy if an older system made it.";
  }
  if (has("JAVA KEYSTORE")) {
    return `${source} is a Java keystore. Convert it with \`keytool -importkeystore -srckeystore ${path} ` +
      "-destkeystore all.p12`, and then `openssl pkcs12 -in all.p12 -nodes -out all.pem`.";
  }
  if (what === "private key") {
    if (blocks.some(({ isEncrypted }) => isEncrypted)) {
      return `${source} cannot be read: it has a passphrase. Remove that with \`openssl pkey -in ${path} -out key.pem\`.`;
    }
    if (has("OPENSSH PRIVATE KEY")) {
      return `${source} is in OpenSSH's form. Convert a copy with \`ssh-keygen -p -N "" -m pkcs8 -f ${path}\`.`;
    }
    return `${source} cannot be read as a private key: ${
      describeContent(blocks)
    }. Give the certificate's key, as PEM or DER.`;
  }
  if (has("CERTIFICATE REQUEST")) {
    return `${source} is a request for a certificate (CSR). Give the certificate that the CA issued for it.`;
  }
  return `${source} has no BEGIN CERTIFICATE block: ${
    describeContent(blocks)
  }. Give a certificate, as PEM, DER or PKCS #7.`;
}

function describeContent(blocks: readonly PemBlock[]): string {
  const labels = new Set(blocks.map(({ label }) => label));
  return labels.size > 0 ? `it holds only ${[...labels].join(" and ")}` : "it is empty, or in no known form";
}

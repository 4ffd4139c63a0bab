import type { Buffer } from "node:buffer";
import { isIP } from "node:net";
import { addressBytes, formatAddress } from "../address.ts";
import { DerReader, type Element, Tag } from "./der.ts";
import type { Extensions } from "./extensions.ts";

export interface DistinguishedName {
  encoded: Buffer;
  /** Such as `O=Acme, CN=hub`; short and printable, because a stranger chose it and it goes into logs. */
  text: string;
  commonName?: string;
}

type Named = Extensions & { subject: DistinguishedName };

const DNS_NAME = 0x82;
const IP_ADDRESS = 0x87;
const MAX_TEXT_LENGTH = 200;
const LABELS = new Map([["550403", "CN"], ["550406", "C"], ["55040a", "O"], ["55040b", "OU"]]);

export function readName(fields: DerReader): DistinguishedName {
  const { encoded } = fields.expect(Tag.sequence);
  const attributes = DerReader
    .readAll(encoded, (name) => name.list(Tag.sequence, (sets) => sets.list(Tag.set, readAttribute)))
    .flat()
    .filter(({ label }) => label !== undefined);
  return {
    encoded,
    text: printable(attributes.map(({ label, text }) => `${label}=${text}`).join(", ")) || "(unnamed)",
    commonName: attributes.findLast(({ label }) => label === "CN")?.text,
  };
}

/** The hosts that a certificate is for, to show in a message. */
export function describeHosts(certificate: Named): string {
  const addresses = valuesOf(certificate.altNames ?? [], IP_ADDRESS).map(formatAddress);
  return printable([...dnsNames(certificate), ...addresses].join(", ")) || "no host";
}

/** `host` is in the form that `canonicalHost` gives, as below. */
export function isForHost(certificate: Named, host: string): boolean {
  const address = addressBytes(host);
  if (address) return valuesOf(certificate.altNames ?? [], IP_ADDRESS).some((value) => value.equals(address));
  const parent = /^[^.]+(\.[^.]+\..+)$/.exec(host)?.[1];
  return dnsNames(certificate).some((name) => name === host || (parent !== undefined && name === `*${parent}`));
}

/** Whether a CA's name constraints let it vouch for the host, the only name that a connection relies on. */
export function mayVouchFor(ca: Extensions, host: string): boolean {
  const address = addressBytes(host);
  const tag = isIP(host) ? IP_ADDRESS : DNS_NAME;
  const covers = (subtree: Buffer): boolean => address ? inNetwork(address, subtree) : inDomain(host, dnsText(subtree));
  const permitted = valuesOf(ca.permittedNames, tag);
  return (permitted.length === 0 || permitted.some(covers)) && !valuesOf(ca.excludedNames, tag).some(covers);
}

function inNetwork(address: Buffer, addressAndMask: Buffer): boolean {
  return addressAndMask.length === address.length * 2 &&
    address.every((byte, i) =>
      ((byte ^ addressAndMask.readUInt8(i)) & addressAndMask.readUInt8(address.length + i)) === 0
    );
}

function inDomain(host: string, domain: string): boolean {
  return domain === "" || host === domain || host.endsWith(domain.startsWith(".") ? domain : `.${domain}`);
}

/** As in curl and Node, the common name counts only where there are no alternative names. */
function dnsNames({ altNames, subject }: Named): string[] {
  if (altNames) return valuesOf(altNames, DNS_NAME).map(dnsText);
  return subject.commonName === undefined ? [] : [lowerAscii(subject.commonName)];
}

function readAttribute(set: DerReader): { label: string | undefined; text: string } {
  return set.nested(Tag.sequence, (attribute) => {
    const label = LABELS.get(attribute.oid());
    const { tag, value } = attribute.any();
    return { label, text: tag === Tag.bmpString ? new TextDecoder("utf-16be").decode(value) : value.toString("utf8") };
  });
}

function valuesOf(names: readonly Element[], tag: number): Buffer[] {
  return names.filter((name) => name.tag === tag).map(({ value }) => value);
}

function dnsText(value: Buffer): string {
  return lowerAscii(value.toString("latin1"));
}

/** `toLowerCase` alone would turn the Kelvin sign into a `k`. */
function lowerAscii(text: string): string {
  return text.replace(/[A-Z]+/g, (letters) => letters.toLowerCase());
}

function printable(text: string): string {
  return text.slice(0, MAX_TEXT_LENGTH).replace(/[\p{C}\p{Zl}\p{Zp}]/gu, "?");
}

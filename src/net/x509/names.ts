// The hosts that a certificate is for.
import type { Buffer } from "node:buffer";
import { addressBytes, formatAddress } from "../address.ts";
import type { Certificate } from "./certificate.ts";
import type { Element } from "./der.ts";
import { lowerAscii, shortPrintable } from "./distinguished_name.ts";
import { NameTag } from "./extensions.ts";

/** The hosts that a certificate is for, to show in a message. */
export function describeHosts(certificate: Certificate): string {
  const addresses = valuesOf(certificate.altNames ?? [], NameTag.ip).map(formatAddress);
  return shortPrintable([...dnsNames(certificate), ...addresses].join(", ")) || "no host";
}

/** Whether the certificate names the host, which is in the form that `canonicalHost` gives. */
export function isForHost(certificate: Certificate, host: string): boolean {
  const address = addressBytes(host);
  if (address) return valuesOf(certificate.altNames ?? [], NameTag.ip).some((value) => value.equals(address));
  const parent = /^[^.]+(\.[^.]+\..+)$/.exec(host)?.[1];
  return dnsNames(certificate).some((name) => name === host || (parent !== undefined && name === `*${parent}`));
}

/** The values of the names of one kind. */
export function valuesOf(names: readonly Element[], tag: number): Buffer[] {
  return names.filter((name) => name.tag === tag).map(({ value }) => value);
}

/** A DNS name, an address for mail or a URI, as it is compared. */
export function asciiName(value: Buffer): string {
  return lowerAscii(value.toString("latin1"));
}

/** As in curl and Node, the common name counts only where there are no alternative names. */
function dnsNames({ altNames, subject }: Certificate): string[] {
  return altNames ? valuesOf(altNames, NameTag.dns).map(asciiName) : subject.commonNames.slice(-1).map(lowerAscii);
}

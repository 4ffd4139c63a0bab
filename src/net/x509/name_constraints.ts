// The names that a CA may vouch for: RFC 5280, section 4.2.1.10.
import type { Buffer } from "node:buffer";
import { addressBytes, formatAddress } from "../address.ts";
import type { Certificate } from "./certificate.ts";
import { DerReader, type Element } from "./der.ts";
import { type DistinguishedName, isWithin, lowerAscii, readName, shortPrintable } from "./distinguished_name.ts";
import { NameTag } from "./extensions.ts";
import { asciiName, valuesOf } from "./names.ts";

/** One name that a certificate claims. */
interface ClaimedName {
  tag: number;
  text: string;
  /** Throws if the name or the subtree cannot be read, or is of an unknown kind. */
  isIn(subtree: Buffer): boolean;
}

const DOTTED_HOST = /^[\w-]+(\.[\w-]+)+$/;

/**
 * A name that the constraints of `ca` rule out, among those of the certificates `below` it, which start with the leaf.
 * The host counts as one too, since a wildcard may cover a name that is excluded.
 */
export function forbiddenName(ca: Certificate, below: readonly Certificate[], host?: string): string | undefined {
  const [leaf, ...issuers] = below;
  if (!leaf || ca.permittedNames.length + ca.excludedNames.length === 0) return undefined;
  const names = [
    ...host === undefined ? [] : [hostName(host)],
    ...hostsInCommonName(leaf),
    ...[leaf, ...issuers.filter(({ isSelfIssued }) => !isSelfIssued)].flatMap(namesOf),
  ];
  const forbidden = names.find((name) => !isAllowed(name, ca));
  return forbidden && shortPrintable(forbidden.text);
}

function isAllowed({ tag, isIn }: ClaimedName, ca: Certificate): boolean {
  const permitted = valuesOf(ca.permittedNames, tag);
  try {
    return (permitted.length === 0 || permitted.some(isIn)) && !valuesOf(ca.excludedNames, tag).some(isIn);
  } catch {
    return false;
  }
}

function namesOf({ subject, altNames = [] }: Certificate): ClaimedName[] {
  return [
    ...subject.parts.length > 0 ? [directoryName(subject.text, () => subject)] : [],
    ...subject.emailAddresses.map(emailAddress),
    ...altNames.map(alternativeName),
  ];
}

/** Other programs take such a common name for a host, so a CA's constraints bind it. */
function hostsInCommonName({ subject, altNames = [] }: Certificate): ClaimedName[] {
  if (valuesOf(altNames, NameTag.dns).length > 0) return [];
  return subject.commonNames.filter((name) => DOTTED_HOST.test(name)).map(lowerAscii).map(dnsName);
}

function alternativeName({ tag, value }: Element): ClaimedName {
  switch (tag) {
    case NameTag.dns:
      return dnsName(asciiName(value));
    case NameTag.ip:
      return ipAddress(value);
    case NameTag.email:
      return emailAddress(value.toString("latin1"));
    case NameTag.uri:
      return uri(asciiName(value));
    case NameTag.directory:
      return directoryName("a directory name among the alternative names", () => DerReader.readAll(value, readName));
    default:
      return { tag, text: "an alternative name of a kind that cannot be checked", isIn: unreadable };
  }
}

function hostName(host: string): ClaimedName {
  const address = addressBytes(host);
  return address ? ipAddress(address) : dnsName(host);
}

function dnsName(text: string): ClaimedName {
  const isIn = (subtree: Buffer): boolean => {
    const domain = asciiName(subtree);
    return domain === "" || isHostOf(text, domain) || text.endsWith(`.${domain}`);
  };
  return { tag: NameTag.dns, text, isIn };
}

function ipAddress(address: Buffer): ClaimedName {
  const isIn = (subtree: Buffer): boolean => {
    const mask = subtree.subarray(address.length);
    return mask.length === address.length && address.every((byte, i) => ((byte ^ subtree[i]!) & mask[i]!) === 0);
  };
  return { tag: NameTag.ip, text: formatAddress(address), isIn };
}

function emailAddress(text: string): ClaimedName {
  const isIn = (subtree: Buffer): boolean => {
    const [, user, host = ""] = /^(.*)@(.*)$/.exec(text) ?? unreadable();
    const [, onlyUser, domain = ""] = /^(?:(.*)@)?(.*)$/.exec(subtree.toString("latin1")) ?? unreadable();
    return (!onlyUser || onlyUser === user) && isHostOf(lowerAscii(host), lowerAscii(domain));
  };
  return { tag: NameTag.email, text, isIn };
}

function uri(text: string): ClaimedName {
  const isIn = (subtree: Buffer): boolean => {
    const [, host = ""] = /^[^:]+:\/\/([^:/@]+)(?::\d+)?(?:\/|$)/.exec(text) ?? unreadable();
    return isHostOf(host, asciiName(subtree));
  };
  return { tag: NameTag.uri, text, isIn };
}

function directoryName(text: string, read: () => DistinguishedName): ClaimedName {
  return { tag: NameTag.directory, text, isIn: (subtree) => isWithin(read(), DerReader.readAll(subtree, readName)) };
}

/** A constraint that starts with a dot stands for every host below it, and any other for that one host. */
function isHostOf(host: string, constraint: string): boolean {
  return constraint.startsWith(".") ? host.endsWith(constraint) : host === constraint;
}

function unreadable(): never {
  throw new Error("The name cannot be compared.");
}

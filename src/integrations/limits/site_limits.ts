import { StowlineError } from "../../base/errors.ts";

/** What a site lets the integrations from its hub reach. Its own integrations have no limits. */
export interface SiteLimits {
  /** The folders and files that they may name. */
  readonly paths: readonly string[];
  /** The same, with the links in them followed as they were when the site chose. */
  followedPaths(): Promise<readonly string[]>;
  /** The names, addresses and CIDR blocks that they may dial or listen on. */
  readonly hosts: readonly string[];
  /** The node's own files and folders, which no entry of `paths` opens. */
  readonly ownPaths: readonly string[];
  /** The certificate files that the site has chosen. They may be read, but no folder may hold one. */
  readonly certificateFiles: readonly string[];
  /** The URLs, addresses, proxies and certificate files that the site has chosen for this credential. */
  placesOf(credential: string): readonly string[];
  /** Every address of a host name. */
  lookUp(name: string): Promise<readonly string[]>;
  /** The sentence that names the line with which the site would allow one more. */
  lineToAdd(key: "paths" | "hosts", value: string): string;
  lineToAddPlaces(credential: string, places: readonly string[]): string;
}

/** The error for what the site does not allow. */
export function beyondLimits(message: string): StowlineError {
  return new StowlineError("forbidden", message);
}

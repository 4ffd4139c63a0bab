// A credential goes only where the site has chosen. That a host may be dialled is not enough.
import { printable } from "../../base/text/text.ts";
import type { Integration } from "../../integration_settings/integration.ts";
import { reachOf } from "../settings/reach.ts";
import { beyondLimits, type SiteLimits } from "./site_limits.ts";

/** All that decides who gets an integration's credentials: its URL or address, its proxy, and its certificate files. */
export function routeOf(integration: Integration): string[] {
  return reachOf(integration, "dial", "listen", "proxy", "file").map(({ value }) => value);
}

/** Throws unless the site has chosen every part of the integration's route for this credential. */
export function checkCredential(limits: SiteLimits, credential: string, integration: Integration): void {
  const places = limits.placesOf(credential);
  const missing = routeOf(integration).filter((part) => !places.some((place) => covers(place, part))).map(shown);
  if (missing.length === 0) return;
  // The credential's name is in the line, which is why it must not be the secret itself.
  const advice = limits.lineToAddPlaces(credential, missing);
  throw beyondLimits(printable(`The site has not chosen ${missing.join(" and ")} for this credential. ${advice}`));
}

/** A URL without a path covers its whole server. Any other place covers only itself. */
function covers(place: string, part: string): boolean {
  const chosen = URL.parse(place);
  const wanted = URL.parse(part);
  if (!chosen?.host || !wanted?.host) return place === part;
  const rest = ({ pathname, search }: URL): string => (pathname || "/") + search;
  return serverOf(chosen) === serverOf(wanted) && (rest(chosen) === "/" || rest(chosen) === rest(wanted));
}

/** The rest of a URL may hold a token or a password. */
function shown(part: string): string {
  const url = URL.parse(part);
  return url?.host ? serverOf(url) : part;
}

function serverOf({ protocol, host }: URL): string {
  return `${protocol}//${host.toLowerCase()}`;
}

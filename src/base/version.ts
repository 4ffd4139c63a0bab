import manifest from "../../package.json" with { type: "json" };

/** This release's version, from package.json. */
export const VERSION: string = manifest.version;

/** The kind of machine that this is, as in the name of a release file. */
export const PLATFORM: string = `${Deno.build.os}-${Deno.build.arch === "aarch64" ? "arm64" : "x64"}`;

/** A version as Stowline writes one: `1.2.3`, or `1.2.3-rc.1` for one that comes before that. */
export const VERSION_FORM = /^\d{1,9}\.\d{1,9}\.\d{1,9}(-[0-9A-Za-z][0-9A-Za-z.-]{0,39})?$/;

/** Whether the first version comes after the second. */
export function isNewer(version: string, than: string): boolean {
  const ours = partsOf(version);
  const theirs = partsOf(than);
  const at = ours.findIndex((part, index) => part !== theirs[index]);
  if (at < 0) return false;
  const one = ours[at]!;
  const other = theirs[at];
  return other === undefined || one > other;
}

/** Parts that sort as text: numbers are padded, and a version without a suffix ends in the last character. */
function partsOf(version: string): string[] {
  const [numbers, suffix = "~"] = version.split(/-(.*)/);
  return `${numbers}.${suffix}`.split(".").map((part) => /^\d+$/.test(part) ? part.padStart(40, "0") : part);
}

import { extname } from "node:path";
import { utf8 } from "../../base/bytes/bytes.ts";

// Of the 255 bytes that file systems allow, some are left for what tells two files of one name apart.
const MAX_STEM_BYTES = 200;
const MAX_EXTENSION_BYTES = 20;
const MAX_ALTERNATIVES = 1000;
const TEMPORARY = /^[.~]|~$|\.(te?mp|part|partial|filepart|crdownload|download|swp|lock)$|^(thumbs\.db|desktop\.ini)$/i;
// Also what Windows refuses, since the folder may be a share.
const UNSAFE = /[\p{Cc}\u2028-\u202e\u2066-\u2069<>:"|?*]|^[. -]+|[. ]+$/gu;
const DEVICE = /^(con|prn|aux|nul|com\d|lpt\d)(\.|$)/i;

/** True for the names that programs give to hidden or unfinished files. */
export function isTemporary(name: string): boolean {
  return TEMPORARY.test(name);
}

/** A test of names against patterns with `*` and `?`, which ignores case. With no pattern, every name matches. */
export function nameMatcher(patterns: readonly string[]): (name: string) => boolean {
  const sources = patterns.map((pattern) =>
    pattern.replace(/[$()+.[\\\]^{|}]/g, "\\$&").replace(/\*+/g, ".*").replaceAll("?", ".")
  );
  const expression = new RegExp(`^(?:${sources.join("|") || ".*"})$`, "isu");
  return (name) => expression.test(name);
}

/** A plain, visible name inside one folder, whatever the sender wrote. Empty if nothing of it is left. */
export function safeName(wanted: string): string {
  const last = wanted.toWellFormed().split(/[/\\]/).at(-1)!;
  if (/^[. ]*$/.test(last)) return "";
  const name = last.replace(UNSAFE, "_").replace(DEVICE, "_$&");
  const [stem, extension] = split(name);
  return (cut(stem) + extension).replace(/[. ]+$/, "_");
}

/** The name, and then others to try while it is taken. With the tag, a name that comes daily needs two tries. */
export function* alternatives(name: string, tag: string): Generator<string> {
  const [stem, extension] = split(name);
  yield name;
  for (let count = 1; count <= MAX_ALTERNATIVES; count++) {
    yield `${cut(stem)}-${tag}${count > 1 ? `-${count}` : ""}${extension}`;
  }
}

function split(name: string): [stem: string, extension: string] {
  const extension = utf8(extname(name)).length <= MAX_EXTENSION_BYTES ? extname(name) : "";
  return [name.slice(0, name.length - extension.length), extension];
}

function cut(stem: string): string {
  return stem.slice(0, new TextEncoder().encodeInto(stem, new Uint8Array(MAX_STEM_BYTES)).read);
}

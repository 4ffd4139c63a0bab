// A report as it travels: JSON under raw deflate, with a bound on both sizes.
import { deflateRawSync, inflateRawSync } from "node:zlib";
import * as v from "valibot";
import { KIB, utf8 } from "../base/bytes/bytes.ts";
import { SITE_REPORT, type SiteReport } from "./report.ts";

/** Small enough for a thin link, and for a proxy that limits the size of a request. */
export const MAX_PACKED_BYTES = 16 * KIB;
const MAX_UNPACKED_BYTES = 64 * KIB;

/** The report's bytes. If it is too large, its lists lose their last entries. */
export function packReport(report: SiteReport, maxBytes = Infinity): Uint8Array {
  const json = utf8(JSON.stringify(report));
  const packed = deflateRawSync(json);
  const { channels, integrations, problems } = report;
  const longest = Math.max(channels.length, integrations.length, problems.length);
  const fits = packed.length <= Math.min(maxBytes, MAX_PACKED_BYTES) && json.length <= MAX_UNPACKED_BYTES;
  if (fits || longest === 0) return packed;
  const kept = longest >> 1;
  return packReport({
    ...report,
    channels: channels.slice(0, kept),
    integrations: integrations.slice(0, kept),
    problems: problems.slice(0, kept),
  }, maxBytes);
}

/** The report in these bytes, or undefined if they are not one. */
export function unpackReport(packed: Uint8Array): SiteReport | undefined {
  if (packed.length > MAX_PACKED_BYTES) return undefined;
  try {
    const json = inflateRawSync(packed, { maxOutputLength: MAX_UNPACKED_BYTES }).toString();
    return v.parse(SITE_REPORT, JSON.parse(json));
  } catch {
    return undefined;
  }
}

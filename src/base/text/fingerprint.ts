import { StowlineError } from "../errors.ts";

const LABEL = /^sha-?(?:2-)?256(?:\s+fingerprint\s*=|:)\s*/;
const DIGITS = /^(?:[0-9a-f]{64}|[0-9a-f]{2}(?::[0-9a-f]{2}){31})$/;

/** A SHA-256 fingerprint as 64 lower-case hex digits, from any of the ways in which tools print one. */
export function normalizeFingerprint(text: string): string {
  const digits = text.trim().toLowerCase().replace(LABEL, "");
  if (DIGITS.test(digits)) return digits.replaceAll(":", "");
  // The text is not repeated: it may be a token that was pasted in the wrong place.
  throw new StowlineError(
    "invalid_request",
    "A fingerprint is a certificate's SHA-256: 64 hex digits, with or without colons. " +
      "Print it with `openssl x509 -in cert.pem -noout -fingerprint -sha256`.",
  );
}

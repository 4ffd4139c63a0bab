const encoder = new TextEncoder();

export const NO_BYTES: Uint8Array = new Uint8Array(0);
export const KIB = 1024;
export const MIB = 1024 * KIB;

/** The text's bytes in UTF-8. */
export function utf8(text: string): Uint8Array<ArrayBuffer> {
  return encoder.encode(text);
}

/** Null where there is no such file, or the program may not read it. */
let kernelGenerator: Deno.FsFile | null | undefined;

/**
 * Secret random bytes, read from the kernel at this moment. The runtime's own generator lives in the process, so a
 * virtual machine that goes back to a snapshot would replay it. Keep none for later, for the same reason.
 */
export function randomBytes(length: number): Uint8Array<ArrayBuffer> {
  const bytes = new Uint8Array(length);
  if (kernelGenerator === undefined) kernelGenerator = openKernelGenerator();
  if (!kernelGenerator) return crypto.getRandomValues(bytes);
  for (let filled = 0; filled < length;) {
    const count = kernelGenerator.readSync(filled === 0 ? bytes : bytes.subarray(filled));
    if (!count) throw new Error("/dev/urandom gives no random bytes.");
    filled += count;
  }
  return bytes;
}

function openKernelGenerator(): Deno.FsFile | null {
  try {
    // This call waits until the kernel is seeded, which the file alone would not do early in a boot.
    crypto.getRandomValues(new Uint8Array(1));
    return Deno.statSync("/dev/urandom").isCharDevice ? Deno.openSync("/dev/urandom") : null;
  } catch {
    return null;
  }
}

/** The parts as one array. A single part is returned as it is, not copied. */
export function concat(parts: readonly Uint8Array[]): Uint8Array {
  if (parts.length === 1) return parts[0]!;
  const whole = new Uint8Array(parts.reduce((sum, part) => sum + part.length, 0));
  let offset = 0;
  for (const part of parts) {
    whole.set(part, offset);
    offset += part.length;
  }
  return whole;
}

/** Whether two arrays hold the same bytes. Not constant-time: for values that are no secret from the caller. */
export function sameBytes(a: Uint8Array, b: Uint8Array): boolean {
  return a.length === b.length && a.every((byte, index) => byte === b[index]);
}

/** Decodes standard or URL-safe base64, padded or not. Undefined if the text is neither. */
export function fromBase64(text: string): Uint8Array | undefined {
  try {
    return Uint8Array.fromBase64(text, { alphabet: /[-_]/.test(text) ? "base64url" : "base64" });
  } catch {
    return undefined;
  }
}

/** Encodes bytes as URL-safe base64, without padding. */
export function toBase64Url(bytes: Uint8Array): string {
  return bytes.toBase64({ alphabet: "base64url", omitPadding: true });
}

/** Gathers a stream that the caller knows to be small. */
export async function collect(chunks: AsyncIterable<Uint8Array>): Promise<Uint8Array> {
  return concat(await Array.fromAsync(chunks));
}

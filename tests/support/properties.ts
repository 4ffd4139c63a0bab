import { Buffer } from "node:buffer";
import fc from "fast-check";
import { StowlineError } from "../../src/base/errors.ts";

export const SEEDED = { seed: 20_261_220, numRuns: 300 };
/** For the fuzzing of a parser. STOWLINE_FUZZ_RUNS asks for a longer run, and STOWLINE_FUZZ_SEED for other input. */
export const FUZZED = {
  seed: Number(Deno.env.get("STOWLINE_FUZZ_SEED") ?? SEEDED.seed),
  numRuns: Number(Deno.env.get("STOWLINE_FUZZ_RUNS") ?? SEEDED.numRuns),
};
export const anyText = fc.string({ unit: "binary" });

/** What the parser returns, or undefined if it refuses with an error for users. Any other error fails the test. */
export function orRefused<T>(parse: () => T): T | undefined {
  try {
    return parse();
  } catch (error) {
    if (error instanceof StowlineError) return undefined;
    throw error;
  }
}

/** One way in which an editor saves a text. */
export const anySaving = fc.record({
  encoding: fc.constantFrom("utf8", "utf16le", "utf16be"),
  bom: fc.constantFrom("", "\ufeff"),
  lineEnd: fc.constantFrom("\n", "\r\n", "\r"),
}).map(({ encoding, bom, lineEnd }) => (text: string) => {
  const bytes = Buffer.from(bom + text.replaceAll("\n", lineEnd), encoding === "utf8" ? "utf8" : "utf16le");
  return new Uint8Array(encoding === "utf16be" ? bytes.swap16() : bytes);
});

/** One way in which a network cuts a stream. */
export const anyCutting = fc.array(fc.integer({ min: 1, max: 40 }), { minLength: 1 }).map(
  (sizes) => (bytes: Uint8Array) => {
    const chunks: Uint8Array[] = [];
    for (let offset = 0; offset < bytes.length; offset += chunks.at(-1)!.length) {
      chunks.push(bytes.subarray(offset, offset + sizes[chunks.length % sizes.length]!));
    }
    return chunks;
  },
);

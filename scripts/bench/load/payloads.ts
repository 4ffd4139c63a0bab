// The payloads of a load. They are made before the clock starts, and every system gets the very same bytes.
import { Buffer } from "node:buffer";
import { createHash } from "node:crypto";

/** So many that none repeats within what a node compresses at once. */
const MOST_PAYLOADS = 8000;
const POOL_BYTES = 8 * 2 ** 20;
const START_MS = Date.UTC(2026, 0, 5);
const QUANTITIES = [["temperature", "Cel"], ["humidity", "%"], ["pressure", "kPa"], ["vibration", "mm/s"]] as const;
const ANALYTES = ["2345-7^Glucose", "2951-2^Sodium", "2823-3^Potassium", "2160-0^Creatinine", "718-7^Hemoglobin"];
const SURNAMES = ["OKAFOR", "LINDQVIST", "TANAKA", "MOREAU", "SILVA", "NOVAK", "HADDAD"];

/** What the messages of a load hold. */
export interface Payloads {
  /** The size of each, or roughly their mean if they have a `content`. */
  readonly bytes: number;
  /** JSON readings or HL7 results, of varying size. Without it, random text. */
  readonly content?: "readings" | "hl7";
}

const pools = new Map<string, readonly Buffer[]>();

/** The payloads that a load takes in turn. */
export function poolOf({ bytes, content }: Payloads): readonly Buffer[] {
  const key = `${bytes} ${content}`;
  if (!pools.has(key)) {
    const make = content === undefined ? randomText : { readings: reading, hl7: labResult }[content];
    const length = Math.min(MOST_PAYLOADS, Math.ceil(POOL_BYTES / bytes));
    pools.set(key, Array.from({ length }, (_, index) => Buffer.from(make(index, bytes))));
  }
  return pools.get(key)!;
}

/** An HL7 v2 ORU^R01 message, whose control id is its index. */
export function labResult(index: number, meanBytes: number): string {
  const noise = noiseOf(index, 256);
  const time = new Date(START_MS + index * 1000).toISOString().replace(/\D/g, "").slice(0, 14);
  const segments = [
    `MSH|^~\\&|ANALYSER|WARD3|LIS|CENTRAL|${time}||ORU^R01|${index}|P|2.5.1`,
    `PID|1||${noise.readUInt32LE(1)}^^^HOSP^MR||${SURNAMES[noise[5]! % SURNAMES.length]}^A||${
      1930 + noise[6]! % 90
    }0314`,
    `OBR|1|${noise.readUInt32LE(7)}||24323-8^Metabolic panel^LN|||${time}`,
  ];
  for (let at = 0; at < partCount(noise, (meanBytes - 190) / 60); at++) {
    const value = noise[16 + at % 240]! / 10;
    segments.push(`OBX|${at + 1}|NM|${ANALYTES[at % ANALYTES.length]}^LN||${value}|mmol/L|3.5-17.5|N|||F`);
  }
  return `${segments.join("\r")}\r`;
}

function reading(index: number, meanBytes: number): string {
  const noise = noiseOf(index, 256);
  const values = Array.from({ length: partCount(noise, (meanBytes - 81) / 51) }, (_, at) => {
    const [name, unit] = QUANTITIES[at % QUANTITIES.length]!;
    return { name, value: noise.readUInt16LE(16 + 2 * at % 240) / 100, unit };
  });
  const time = new Date(START_MS + index * 250 + noise[1]!).toISOString();
  return JSON.stringify({ device: `line-${noise[2]! % 8}/sensor-${noise[3]! % 40}`, time, count: index, values });
}

function randomText(index: number, bytes: number): string {
  return noiseOf(index, bytes).toString("base64url").slice(0, bytes);
}

/** At least one. Most messages have few parts, and a few have many. */
function partCount(noise: Buffer, mean: number): number {
  return 1 + Math.round(-Math.log((noise[0]! + 1) / 256) * Math.max(0, mean - 1));
}

/** Bytes that look random, and are the same in every run. */
function noiseOf(index: number, outputLength: number): Buffer {
  return createHash("shake128", { outputLength }).update(String(index)).digest();
}

import { Buffer } from "node:buffer";
import { channelName, type Load } from "./driver.ts";
import { poolOf } from "./payloads.ts";

const made = new Map<string, Buffer[]>();

/** Part of a load as Stowline's JSON Lines. Each line is made once, during the warm-up. */
export function linesOf(load: Load, first: number, length: number): Buffer {
  const key = `${load.bytes} ${load.content} ${load.channels} ${load.isNamed} ${load.to}`;
  if (!made.has(key)) made.set(key, poolOf(load).map((payload, index) => lineOf(load, payload.toString(), index)));
  const lines = made.get(key)!;
  return Buffer.concat(Array.from({ length }, (_, at) => lines[(first + at) % lines.length]!));
}

function lineOf(load: Load, text: string, index: number): Buffer {
  const channel = load.channels === undefined ? "" : `"channel":"${channelName(load, index)}",`;
  const payload = load.content === "readings" ? text : JSON.stringify(text);
  const names = load.isNamed ? `"correlation_id":"order-${index}","metadata":{"control_id":"MSG${index}"},` : "";
  const to = load.to === undefined ? "" : `"to":"${load.to}",`;
  return Buffer.from(`{"type":"bench",${to}${channel}${names}"payload":${payload}}\n`);
}
